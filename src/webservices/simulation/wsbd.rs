//! One line's WS-BD handlers, asked in two sessions.

use std::time::Duration;

use axum::http::Method;
use voxverify_access::Client;

use super::{NODE, document_of, request};
use crate::testing::principal;
use crate::webservices::{Endpoints, Wsbd, WsbdSettings};

/// A message is a method and a path beneath the line's, and on the next lines a body. `$A` and `$B` are two sessions.
/// Nobody calls the line, so a capture times out at the first look.
pub fn run_wsbd<'a>(messages: impl Iterator<Item = &'a str>) {
    let settings = WsbdSettings {
        capture_timeout: Duration::ZERO,
        prevention_period: Duration::ZERO,
        storage: 1 << 20,
        misspell_status: false,
        endpoints: Endpoints { sip: None, sip_tls: None, mrcp: None, mrcp_tls: None },
    };
    let who = principal(Client::loopback());
    NODE.runtime.block_on(async {
        let wsbd = Wsbd::new(&["desk".parse().unwrap()], settings, &NODE.services);
        let ask = async |method, path: &str, body: &str| {
            document_of(wsbd.handle(request(&who, method, &format!("wsbd/desk/{path}"), body.into())).await).await
        };
        let register = async || field(&ask(Method::POST, "register", "").await.unwrap(), "sessionId").unwrap();
        let [a, b] = [register().await, register().await];
        let mut holder = None;
        for message in messages.map(|it| it.replace("$A", &a).replace("$B", &b)) {
            let (line, body) = message.split_once('\n').unwrap_or((&message, ""));
            let Some((Ok(method), path)) = line.split_once(' ').map(|(it, path)| (it.parse::<Method>(), path)) else {
                continue;
            };
            let Some(answer) = ask(method.clone(), path, body).await else { continue };
            let status = field(&answer, "status").expect("every result has one");
            if status == "success" {
                follow_lock(&mut holder, &method, path);
            }
        }
    });
}

fn field(document: &str, name: &str) -> Option<String> {
    let document = roxmltree::Document::parse(document).unwrap();
    document.root_element().children().find(|it| it.tag_name().name() == name)?.text().map(String::from)
}

/// After an operation has succeeded. Only the lock's holder may have used the sensor.
fn follow_lock(holder: &mut Option<String>, method: &Method, path: &str) {
    let mut segments = path.split('/').filter(|it| !it.is_empty());
    let operation = segments.next().unwrap_or_default();
    let session = segments.next().map(str::to_lowercase);
    match (method.as_str(), operation) {
        ("POST", "lock") => assert!(std::mem::replace(holder, session.clone()).is_none_or(|it| Some(it) == session)),
        ("PUT", "lock") => *holder = session,
        ("DELETE", "lock" | "register") if *holder == session => *holder = None,
        (_, "initialize" | "configure" | "capture" | "cancel") => assert_eq!(*holder, session),
        _ => {}
    }
}
