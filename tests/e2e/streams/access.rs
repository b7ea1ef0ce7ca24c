//! Who may send, read and claim streams, and how much.

use tokio_tungstenite::tungstenite::Message;

use super::*;

const PCM: &str = "/stream/pcm?rate=8000";

fn bearer(token: &str) -> String {
    format!("Bearer {}", token.trim())
}

#[test]
fn raw_audio_needs_an_operators_token_or_one_that_is_used_once() {
    let server = bank("", &[]);
    let status = |path: &str, token: &str| {
        open_socket(&server, path, &[("authorization", &bearer(token))]).map_or_else(|it| it.0, |_| 101)
    };
    let [desktop, viewer] =
        ["streams", "viewer"].map(|role| server.must(&format!("token create {role} --role {role}")));
    let once = server.must("live token");
    assert_eq!([status(PCM, "vv_wrong"), status(PCM, &desktop), status(PCM, &viewer)], [401, 403, 403]);
    for wrong in ["rate=7999", "encoding=opus", "channels=3", "voiceprnt=a"] {
        assert_eq!(status(&format!("/stream/pcm?{wrong}"), &once), 400, "{wrong}");
    }
    assert_eq!([status(PCM, &once), status(PCM, &once)], [101, 401]);
    let made_by_desktop = server.api_as(desktop.trim(), "POST /stream-tokens", b"").1;
    assert_eq!(status(PCM, made_by_desktop["token"].as_str().unwrap()), 403);
}

#[test]
fn a_desktops_token_reaches_its_repositories_and_a_panels_one_call() {
    let server = bank("", &["en"]);
    let desktop = server.must("token create desktop --role streams -r bank");
    let mut call = Fork::open(&server, "");
    let elsewhere = Fork::open(&server, "&repository=default&voiceprint=a");
    elsewhere.stream.await_gist("not-enrolled");
    let operator = server.must("token create branch --role operator -r bank");
    for (request, body) in [
        ("GET", Value::Null),
        ("DELETE", Value::Null),
        ("POST /panel", Value::Null),
        ("PUT /claim", json!({ "repository": "bank", "voiceprint": "en" })),
        ("PUT /consent", json!({ "state": "given" })),
    ] {
        assert_eq!(elsewhere.stream.ask_as(&operator, request, body).0, 404, "{request}");
    }
    assert_eq!(server.api_as(desktop.trim(), "GET /streams", b"").1["items"].as_array().unwrap().len(), 1);
    assert_eq!(
        call.stream.ask_as(&desktop, "PUT /claim", json!({ "repository": "default", "voiceprint": "a" })).0,
        403
    );

    let panel =
        call.stream.ask("POST /panel", json!({ "repository": "bank" })).1["token"].as_str().unwrap().to_string();
    let other = Fork::open(&server, "");
    assert_eq!(other.stream.ask_as(&panel, "GET", Value::Null).0, 403);
    for request in ["GET /streams", "GET /events", "GET /status", "POST /stream-tokens"] {
        assert_eq!(server.api_as(&panel, request, b"").0, 403, "{request}");
    }
    assert_eq!(call.stream.ask_as(&panel, "POST /panel", Value::Null).0, 403);

    call.say(&talk("ru", 0..10));
    for mode in ["verify", "enrol"] {
        assert_eq!(call.stream.ask_as(&panel, "PUT /claim", json!({ "voiceprint": "en", "mode": mode })).0, 200);
        assert_eq!(call.stream.ask_as(&panel, "PUT /consent", json!({ "state": "opted-out" })).0, 409, "{mode}");
    }
    server.must("voiceprint show -r bank en");

    let own = call.stream.ask_as(&desktop, "POST /panel", Value::Null).1["token"].as_str().unwrap().to_string();
    assert_eq!(call.stream.ask_as(&own, "PUT /consent", json!({ "state": "given" })).0, 403);
    assert_eq!(call.stream.ask_as(&own, "GET", Value::Null).0, 200);
    server.must("token revoke desktop");
    assert_eq!(call.stream.ask_as(&own, "GET", Value::Null).0, 401);
}

#[test]
fn a_client_has_its_rights_and_its_quota_and_a_proxy_does_not_hide_its_guesses() {
    let client = "[[clients]]\nname = 'pbx'\npassword = 'sixteen-characters'\nrights = { bank = ['verify'] }\n\
        streams = { repository = 'bank', claim = { number = '\\+1555(\\w+)', voiceprint = '${1}' } }";
    let server = bank(&format!("max_sessions_per_client = 2\n{client}"), &["en"]);
    let login = web::login("pbx", "sixteen-characters");
    let headers = [("authorization", &login["Authorization: ".len()..]), ("x-forwarded-for", "192.0.2.1")];
    server.must("voiceprint enrol -r bank 0123 @fr0 @fr1");
    let mut by_rule = Fork::open_with(&server, "&caller=%2B15550123", &headers);
    by_rule.say(&talk("ru", 0..10));
    assert_eq!(by_rule.stream.await_gist("rejected")["claimed_by"], "rule");
    assert_eq!(server.json("voiceprint show -r bank 0123")["misses"], 1);
    assert_eq!(by_rule.stream.ask("PUT /claim", json!({ "voiceprint": "en", "mode": "enrol" })).0, 403);
    let second = Fork::open_with(&server, "&repository=default&voiceprint=en", &headers);
    second.stream.await_gist("claim-refused");
    assert_eq!(open_socket(&server, PCM, &headers).unwrap_err().0, 503);
    server.must(&format!("live end {}", by_rule.stream.id));
    assert_eq!(why_closed(&mut by_rule.socket), "an operator ended the stream");
    drop(by_rule);
    eventually("a free place", || open_socket(&server, PCM, &headers).ok());
}

#[test]
fn a_socket_that_breaks_a_limit_is_closed_and_told_why() {
    let server = Server::start("idle_seconds = 2\nmax_body_bytes = 100000");
    let token = bearer(&server.admin_token());
    for (path, message, why) in [
        (PCM, Message::binary(vec![0; 100_001]), "max_body_bytes"),
        (PCM, Message::text("a".repeat(70_000)), "64 KiB"),
        (PCM, Message::binary(vec![0; 320]), "idle_seconds"),
        (PCM, Message::text(r#"{"sampleRate": 16000}"#), "differ on `rate`"),
        ("/stream/pcm", Message::binary(vec![0; 320]), "put `rate` in the URL"),
    ] {
        let mut socket = open_socket(&server, path, &[("authorization", &token)]).unwrap();
        socket.send(message).unwrap();
        let said = why_closed(&mut socket);
        assert!(said.contains(why), "{said}");
    }
    eventually("no stream", || (server.json("status")["streams"] == 0).then_some(()));
}
