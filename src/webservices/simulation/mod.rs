//! The web services with no socket, for the fuzzers. Their handlers run on a real store and engine.

mod documents;
mod dst;
mod wsbd;

use std::sync::{Arc, LazyLock};

use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use tokio::runtime::Runtime;
use voxverify_access::Principal;

pub use self::documents::run_document;
pub use self::dst::run_dst;
pub use self::wsbd::run_wsbd;
use super::request::{Refusal, Request};
use crate::content::AllowList;
use crate::session::Services;
use crate::testing::{open, services_on, sqlite};

/// Subscriptions may name it. No notifier runs, so nothing is sent there.
const SINK: &str = "http://127.0.0.1:9/";

/// One for all inputs, since it takes a while to set up.
struct Node {
    runtime: Runtime,
    services: Arc<Services>,
    _folder: tempfile::TempDir,
}

static NODE: LazyLock<Node> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let allowed = AllowList { prefixes: vec![SINK.parse().unwrap()], networks: Vec::new() };
    let services = runtime.block_on(async { services_on(open(&sqlite(&folder)).await, allowed) });
    let voiceprints = &services.voiceprints;
    runtime.block_on(voiceprints.store.adopt_model(voiceprints.engine.fingerprint())).unwrap();
    Node { runtime, services, _folder: folder }
});

fn request(who: &Principal, method: Method, path: &str, body: String) -> Request {
    Request {
        who: who.clone(),
        method,
        path: path.split('/').filter(|it| !it.is_empty()).map(String::from).collect(),
        asks_for_wsdl: false,
        base: "http://192.0.2.1".into(),
        is_private: true,
        body: body.into(),
    }
}

/// The document, if the answer is in XML. It must then be well formed.
async fn document_of(answer: Result<Response, Refusal>) -> Option<String> {
    let response = answer.into_response();
    assert_ne!(response.status(), StatusCode::SERVICE_UNAVAILABLE);
    response.headers().get("content-type").filter(|kind| kind.to_str().unwrap().contains("/xml"))?;
    let body = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap();
    let document = String::from_utf8(body.into()).unwrap();
    roxmltree::Document::parse(&document).unwrap();
    Some(document)
}
