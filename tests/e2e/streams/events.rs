//! Server-sent events and webhooks.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::support::web::Site;

#[test]
fn a_follower_gets_every_type_once_across_a_restart() {
    let mut server = bank(&format!("http = '{}'\nlockout_rejections = 1", vacant_address()), &["en", "ru"]);
    let mut follower = node("events.mjs", &server).args(["follow", "0", "6"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut events = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    server.must("voiceprint verify -r bank en @en2");
    assert_eq!(events.next().unwrap(), "verdict en accepted");
    server.kill_and_restart();
    server.must("repository set bank --detect-duplicates true");
    server.must("voiceprint enrol -r bank twin @en3 @en4 @en5");
    std::fs::write(server.path("guesser"), server.must("token create guesser --role operator --lockout true")).unwrap();
    server.must_exit(1, "voiceprint verify -r bank en @it2 --token-file guesser", "rejected");
    server.watch_for("ru");
    server.must_exit(1, "voiceprint verify -r bank twin @ru2", "watchlist");
    let mut later: Vec<String> = events.collect();
    later.sort();
    let expected =
        ["duplicate-voice twin", "lock-out en", "verdict en rejected", "verdict twin rejected", "watchlist-hit ru"];
    assert!(follower.wait().unwrap().success() && later == expected, "{later:?}");

    for (name, limit) in [("streams", ""), ("viewer", " -r default")] {
        std::fs::write(server.path(name), server.must(&format!("token create {name} --role {name}{limit}"))).unwrap();
        assert_eq!(server.must(&format!("events --after 0 --no-follow --token-file {name}")), "");
    }
}

#[test]
fn a_webhook_is_signed_and_is_retried_in_order_across_a_restart() {
    static IS_UP: AtomicBool = AtomicBool::new(false);
    let site = Site::start(None, |_| {
        (if IS_UP.load(Ordering::SeqCst) { "204 No Content" } else { "503 Down" }.into(), Vec::new())
    });
    let mut server = bank(&format!("allow_uris = ['http://{}/hooks/']", site.address), &["en"]);
    server.must_exit(2, &format!("webhook create desk http://{}/other", site.address), "allow_uris");
    let secret = server.must(&format!("webhook create desk http://{}/hooks/a --event verdict", site.address));
    server.must_exit(2, "webhook test desk", "503");
    let mut call = Fork::claiming(&server, "en");
    call.say(&talk("en", 0..8));
    call.stream.await_gist("accepted");
    call.say(&talk("it", 0..15));
    call.hang_up();
    let tries = [(); 2].map(|()| site.await_visit("accepted"));
    assert_eq!(tries[0].header("webhook-id"), tries[1].header("webhook-id"));
    assert!(server.json("webhook list")[0]["last_error"].as_str().unwrap().contains("503"));

    server.kill();
    assert!(site.visits().iter().all(|it| !it.text().contains("rejected")));
    IS_UP.store(true, Ordering::SeqCst);
    server.restart();
    let last = site.await_visit("rejected");
    let earlier: Vec<String> =
        site.visits().iter().map(|it| gist(&serde_json::from_slice(&it.body).unwrap())).collect();
    assert_eq!(earlier, ["accepted", "speaker-changed"]);
    let headers: Value =
        ["webhook-id", "webhook-timestamp", "webhook-signature"].map(|it| (it, last.header(it))).into_iter().collect();
    let verify = || {
        let mut command = node("events.mjs", &server);
        command.args(["verify", secret.trim(), &headers.to_string()]);
        command
    };
    assert_eq!(printed(&mut verify(), &last.body), "verdict");
    assert!(outcome(&mut verify()).1.contains("No matching signature"));
    assert!(!server.must("audit list").contains(secret.trim()) && !server.must("webhook list").contains(secret.trim()));
}

#[test]
fn an_event_that_cannot_be_delivered_is_given_up_on_record() {
    let site = Site::start(None, |_| ("500 Broken".into(), Vec::new()));
    let server = bank(&format!("webhook_tries = 2\nallow_uris = ['http://{}/']", site.address), &["en"]);
    server.must(&format!("webhook create desk http://{}/", site.address));
    server.must("voiceprint verify -r bank en @en2");
    eventually("the entry", || server.must("audit list").contains("webhook-failed").then_some(()));
    assert_eq!(site.visits().len(), 2);
    server.must("webhook delete desk");
    assert_eq!(server.json("webhook list"), json!([]));
}
