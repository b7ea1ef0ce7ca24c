use super::*;
use crate::support::postgres::new_database;

#[test]
fn any_node_answers_for_any_stream_and_tells_of_its_loss() {
    let database = new_database();
    let mut own = Server::node(&database, "").with_bank(&["en"]);
    let other = Server::node(&database, "");
    let once = format!("Bearer {}", other.must("live token").trim());
    let mut call = Fork::open_with(&own, "&caller=15555550123", &[("authorization", &once)]);
    assert_eq!(open_socket(&other, "/stream/pcm?rate=8000", &[("authorization", &once)]).unwrap_err().0, 401);
    let stream = other.stream_of(call.stream.status()["call_id"].as_str().unwrap());
    call.say(&talk("en", 0..10));
    assert_eq!(stream.ask("PUT /claim", json!({ "repository": "bank", "voiceprint": "group:a" })).0, 422);
    assert_eq!(stream.claim("en", "verify")["voiceprint"], "en");
    stream.await_gist("accepted");
    assert_eq!(other.json("live list --caller 15555550123")[0]["id"], *stream.id);

    let unclaimed = Fork::open(&own, "");
    let seen = other.stream_of(unclaimed.stream.status()["call_id"].as_str().unwrap());
    unclaimed.hang_up();
    seen.await_status("nothing to be kept", |it| it["error"].is_string());

    let _socket = call.socket;
    own.kill();
    assert_eq!(stream.await_gist("lost")["state"], "ended");
    eventually("the event", || (stream.verdicts() == ["accepted", "lost"]).then_some(()));
    stream.await_gist("lost");
}
