//! The review queue.

use serde_json::{Value, json};

use crate::support::fork::{Fork, talk};
use crate::support::*;

#[track_caller]
fn the_item(server: &Server, kind: &str) -> Value {
    let items = server.json(&format!("review list --kind {kind}"));
    assert_eq!(items.as_array().unwrap().len(), 1, "{items}");
    items[0].clone()
}

#[track_caller]
fn assert_matched(item: &Value, claimed: &str, matched: &str) {
    let best = &item["matches"][0];
    assert!(item["voiceprint"] == claimed && best["id"] == matched && best["score"].as_f64() > Some(0.6), "{item}");
}

fn with_a_hit() -> (Server, String) {
    let server = Server::start("").with_bank(&["en", "ru"]);
    server.watch_for("ru");
    server.must_exit(
        1,
        "voiceprint verify -r bank en @ru2",
        "it matches ru on the watchlist fraud, with a score of 0.",
    );
    let id = the_item(&server, "watchlist-hit")["id"].to_string();
    (server, id)
}

#[test]
fn each_kind_of_item_says_what_matched_how_strongly_and_in_which_call() {
    let server = Server::start(&format!("{DIGITS}\nlockout_rejections = 2")).with_bank(&["en", "fr", "ru"]);
    server.watch_for("ru");
    server.must("voiceprint verify -r bank en @en2");
    server.must_exit(1, "voiceprint verify -r bank fr @it2", "rejected");
    assert_eq!(server.json("review list"), json!([]));

    let mut call = Call::to(&server);
    call.must(VERIFIER, "SET-PARAMS\nLogging-Tag: ivr-7");
    for phrase in [2, 3] {
        call.start("verify", "fr");
        let result = call.verify_prompt("ru", phrase);
        assert_eq!(result.header("Vendor-Specific-Parameters"), "org.voxverify.watchlist=fraud");
    }
    let hit = the_item(&server, "watchlist-hit");
    assert_matched(&hit, "fr", "ru");
    assert_eq!([&hit["watchlist"], &hit["call_id"]], ["fraud", "ivr-7"]);
    assert_eq!(hit["call"], server.json("session list")[0]["id"]);

    let mut call = Call::to(&server);
    for _ in 0..2 {
        call.start("verify", "en");
        assert_eq!(call.verify_prompt("en", 2).decision(), "rejected");
    }
    let replay = the_item(&server, "replay");
    assert_matched(&replay, "en", "en");
    assert_eq!(replay["replay_of"], json!({ "call": server.entries("decision", "en")[2]["call"], "enrolment": false }));

    server.must_exit(1, "voiceprint verify -r bank en @en3 --digits 5830162", "wrong-digits");
    assert_matched(&the_item(&server, "failed-challenge"), "en", "en");
    server.must("voiceprint enrol -r bank twin @fr3 @fr4");
    assert_matched(&the_item(&server, "duplicate-voice"), "twin", "fr");

    std::fs::write(server.path("token"), server.must("token create guesser --role operator --lockout true")).unwrap();
    for guess in ["@it3", "@it4"] {
        server.must_exit(1, &format!("voiceprint verify -r bank en {guess} --token-file token"), "rejected");
    }
    let lock = the_item(&server, "lock-out");
    assert!(lock["client"] == "token:guesser" && lock["matches"][0]["score"].as_f64().unwrap() < 0.5, "{lock}");
    assert!(lock["summary"].as_str().unwrap().contains("after 2 misses"), "{lock}");
    let of_fr = server.json("review list --voiceprint fr");
    assert!(of_fr.as_array().unwrap().iter().map(|it| &it["kind"]).eq(["duplicate-voice", "watchlist-hit"]), "{of_fr}");
}

#[test]
fn a_hit_on_a_live_call_learns_of_a_claim_that_comes_after_it() {
    let server = Server::start("").with_bank(&["en", "ru"]);
    server.watch_for("ru");
    let mut call = Fork::open(&server, "");
    call.say(&talk("ru", 0..12));
    let id = eventually("the hit", || server.json("review list")[0]["id"].as_i64());
    server.must_exit(2, &format!("review confirm {id} --note x --suspend"), "nobody was claimed in this call");
    call.stream.claim("en", "verify");
    let hit = the_item(&server, "watchlist-hit");
    assert_matched(&hit, "en", "ru");
    assert_eq!([&hit["live"], &hit["call"]], [&json!(true), &call.stream.status()["id"]]);
}

#[test]
fn a_confirmation_and_its_measures_are_stored_together_or_not_at_all() {
    let (mut server, id) = with_a_hit();
    server.must("group create -r bank staff");
    server.must("voiceprint delete -r bank ru");
    for (options, fault) in [
        ("--note= --suspend", "confirmed with a note"),
        ("--note x --suspend --watchlist staff", "has no watchlist \"staff\"; it has fraud"),
        ("--note x --suspend --voiceprint fr", "\"fr\" has no part in this item; the item names en, ru"),
        ("--note x --suspend --voiceprint en --voiceprint ru", "\"ru\" has no voiceprint in the repository bank"),
    ] {
        server.must_exit(2, &format!("review confirm {id} {options}"), fault);
    }
    assert_eq!(server.json("voiceprint show -r bank en")["suspended"], false);

    let confirming = format!("review confirm {id} --note taken-over --suspend --watchlist fraud");
    server.must_exit(0, &confirming, "confirmed; en is suspended; en is on the watchlist fraud");
    server.kill_and_restart();
    let standing = server.json("voiceprint show -r bank en");
    assert!(standing["suspended"] == true && standing["watchlist"] == "fraud", "{standing}");
    assert_eq!(server.json(&format!("review show {id}"))["resolution"]["note"], "taken-over");
    let told = server.must("audit list --voiceprint en --sentences --limit 3");
    let confirmed =
        "a watchlist hit, was confirmed, and en was suspended and put on the watchlist fraud. Note: “taken-over”";
    assert!([confirmed, "en was suspended.", "en was added to fraud."].iter().all(|it| told.contains(it)), "{told}");
    server.must("audit check");
}

#[test]
fn of_two_operators_who_close_an_item_at_once_only_one_does_and_it_can_be_reopened() {
    let (server, id) = with_a_hit();
    let close = |state| {
        server.api(&format!("PUT /reviews/{id}"), json!({ "state": state, "note": "x" }).to_string().as_bytes()).0
    };
    let statuses = std::thread::scope(|scope| {
        ["confirmed", "dismissed"].map(|state| scope.spawn(move || close(state))).map(|it| it.join().unwrap())
    });
    assert!(statuses == [200, 409] || statuses == [409, 200], "{statuses:?}");
    let is_gauged = |count| {
        let line = format!("voxverify_reviews_open{{kind=\"watchlist-hit\"}} {count}\n");
        String::from_utf8(server.get("/metrics").1).unwrap().contains(&line).then_some(())
    };
    eventually("an empty queue", || is_gauged(0));
    server.must(&format!("review reopen {id}"));
    eventually("one item", || is_gauged(1));
    assert!(
        the_item(&server, "watchlist-hit")["resolution"].is_null()
            && server.entries("review-reopened", "en").len() == 1
    );
    server.must_exit(3, "review dismiss 9999", "there is no such review item: \"9999\"");
}

#[test]
fn a_limited_token_reviews_only_its_own_repositories() {
    let (server, id) = with_a_hit();
    for (repository, status, items) in [("default", 404, 0), ("bank", 200, 1)] {
        let token = server.must(&format!("token create {repository} --role operator -r {repository}"));
        let ask = |request: &str, body: &str| server.api_as(token.trim(), request, body.as_bytes());
        assert_eq!(ask("GET /reviews", "").1["items"].as_array().unwrap().len(), items);
        assert_eq!(ask("GET /attention", "").1.to_string().contains("bank"), items > 0);
        assert_eq!(ask("GET /activity?by=day&periods=2", "").1.to_string().contains("watchlist"), items > 0);
        assert_eq!(ask(&format!("GET /reviews/{id}"), "").0, status);
        assert_eq!(ask(&format!("PUT /reviews/{id}"), r#"{"state": "dismissed"}"#).0, status);
    }
}
