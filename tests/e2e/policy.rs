//! Suspensions, watchlists and opt-outs hold, by whichever way in they are tried. The data service's ways are in dst/.

use serde_json::json;
use sqlx::raw_sql;

use crate::support::call::REPOSITORY;
use crate::support::*;

const DELETE: &str = "DELETE-VOICEPRINT";
const HIT: &str = "org.voxverify.watchlist=fraud";

async fn age_every_voiceprint(server: &Server) {
    raw_sql("UPDATE voiceprints SET used_at = 1").execute(&mut server.database().await).await.unwrap();
}

#[test]
fn a_client_cannot_delete_a_suspended_locked_or_watched_voiceprint_nor_tell_which_it_is() {
    let client = "[[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.1']\nlockout = true\nrights = { bank = ['verify', 'enrol', 'delete'] }";
    let server = Server::start(&format!("lockout_rejections = 1\n{client}")).with_bank(&["en", "fr", "ru"]);
    let mut call = Call::to(&server);
    call.start("verify", "ru");
    call.verify_prompt("it", 2);
    server.must("voiceprint suspend -r bank en");
    server.watch_for("fr");
    for id in ["en", "fr", "ru"] {
        let refusal = call.about(id, DELETE);
        assert_eq!(refusal.brief(), "407 001");
        assert_eq!(refusal.header("Completion-Reason"), "\"only an operator can erase this voiceprint\"");
        assert!(call.exists(id) && server.entries("deletion-refused", id).len() == 1);
    }
    assert_refused(&call.about("en", TRAIN), "407 001", "suspended");

    server.must("voiceprint delete -r bank fr");
    assert_eq!(server.entries("deleted", "fr")[0]["watchlists"], json!(["fraud"]));
    server.must("voiceprint resume -r bank en");
    assert_eq!(call.about("en", DELETE).brief(), "200");
}

#[tokio::test]
async fn a_suspension_outlasts_an_opt_out_retention_and_a_move_until_an_operator_ends_it() {
    let server = Server::start("").with_bank(&["en", "fr"]);
    for id in ["en", "fr"] {
        server.must(&format!("voiceprint suspend -r bank {id}"));
    }
    server.must_exit(0, "consent opt-out -r bank en", "was erased");
    server.must("consent give -r bank en");
    age_every_voiceprint(&server).await;
    server.must("repository set bank --retention-days 1");
    let mut call = Call::to(&server);
    for id in ["en", "fr"] {
        assert!(!call.exists(id));
        assert_refused(&call.about(id, TRAIN), "407 001", "suspended");
        server.must_exit(2, &format!("voiceprint enrol -r bank {id} @it0 @it1"), "suspended");
        server.must_exit(3, &format!("voiceprint show -r bank {id}"), "erased while suspended");
    }
    server.must_exit(2, "repository delete bank", "suspensions");
    server.must("export -r bank all.vv --transfer-key transfer");
    server.must("import -r copy all.vv --transfer-key transfer");
    server.must_exit(2, "voiceprint enrol -r copy fr @it0 @it1", "suspended");

    server.must("voiceprint resume -r bank fr");
    server.must("voiceprint enrol -r bank fr @it0 @it1");
}

#[tokio::test]
async fn neither_retention_nor_an_opt_out_ends_a_watchlisting() {
    let mut server = Server::start("").with_bank(&["en", "fr", "it"]);
    server.watch_for("fr");
    server.watch_for("it");
    age_every_voiceprint(&server).await;
    server.must("repository set bank --retention-days 1");
    server.kill_and_restart();
    eventually("the sweep", || (server.entries("expired", "en").len() == 1).then_some(()));
    server.must_exit(1, "consent opt-out -r bank fr", "not erased, because it is on the watchlist fraud");
    assert_eq!(server.api("PUT /repositories/bank/consents/it", br#"{"state": "opted-out"}"#).0, 409);
    server.must_exit(2, "voiceprint verify -r bank fr @fr2", "opted out");
    server.must("export -r bank all.vv --transfer-key transfer");
    server.must("import -r copy all.vv --transfer-key transfer");
    for repository in ["bank", "copy"] {
        server.must_exit(2, &format!("voiceprint enrol -r {repository} alias @fr2 @fr3"), "watchlist");
    }

    server.must("group remove -r bank fraud fr");
    server.must("group delete -r bank fraud");
    for id in ["fr", "it"] {
        assert_eq!(server.entries("deleted", id)[0]["reason"], "the caller had opted out");
    }
}

#[test]
fn a_watchlist_becomes_an_ordinary_group_only_when_that_is_asked_for() {
    let server = Server::start("").with_bank(&["fr"]);
    server.watch_for("fr");
    let is_watchlist = || server.json("group list -r bank")[0]["watchlist"] == true;
    server.must_exit(2, "group create -r bank fraud", "group set fraud --watchlist false");
    assert_eq!(server.api("PUT /repositories/bank/groups/fraud", b"{}").0, 409);
    server.must("group create -r bank fraud --watchlist");
    assert!(is_watchlist());
    server.must("group set -r bank fraud --watchlist false");
    assert!(!is_watchlist());
    server.must_exit(2, "group set -r bank frad --watchlist true", "has no group frad");
}

#[test]
fn a_hit_in_training_bars_the_enrolment_however_the_call_goes_on() {
    let client =
        "[[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.1']\ncommit_on_hangup = true\nrights = { bank = ['enrol'] }";
    let server = Server::start(client).with_bank(&["fr"]);
    server.watch_for("fr");
    let mut call = Call::to(&server);
    call.train("new", "en");
    assert_eq!(call.verify_prompt("fr", 2).header("Vendor-Specific-Parameters"), HIT);
    assert_refused(&call.ask(VERIFIER, "END-SESSION"), "407 011", "watchlist");
    call.must(VERIFIER, "VERIFY-ROLLBACK");
    assert_refused(&call.verify_prompt("en", 2), "VERIFICATION-COMPLETE 011", "watchlist");
    call.sip.bye();
    eventually("the last refusal", || (server.entries("enrolment-refused", "new").len() == 4).then_some(()));
    server.must_exit(2, "voiceprint enrol -r bank new @en0 @en1 @fr2", "watchlist");
    server.must_exit(3, "voiceprint show -r bank new", "no such voiceprint");
    server.must("voiceprint enrol -r bank new @en0 @en1");
}

#[test]
fn a_hit_in_verification_outlasts_a_rollback_and_a_new_session_but_not_the_call() {
    let server = Server::start("").with_bank(&["en", "fr"]);
    server.watch_for("fr");
    let mut call = Call::to(&server);
    call.about("en", &format!("{VERIFY}\nAdapt-Model: true"));
    assert_eq!(call.verify_prompt("en", 2).decision(), "accepted");
    assert_eq!(call.verify_prompt("fr", 2).header("Vendor-Specific-Parameters"), HIT);
    call.must(VERIFIER, "VERIFY-ROLLBACK");
    call.must(VERIFIER, "VERIFY");
    let earlier = call.ask(VERIFIER, "STOP\nAbort-Verification: false");
    call.must(VERIFIER, "END-SESSION");
    call.start("verify", "en");
    for result in [earlier, call.verify_prompt("en", 3)] {
        assert_eq!((result.decision(), result.header("Vendor-Specific-Parameters")), ("rejected", HIT));
    }
    assert_eq!(server.json("voiceprint show -r bank en")["adaptations"], 0);

    let mut next = Call::to(&server);
    next.start("verify", "en");
    assert_eq!(next.verify_prompt("en", 4).decision(), "accepted");
}

#[test]
fn training_that_is_aborted_is_no_verification_off_the_record() {
    let server = Server::start("").with_bank(&["en"]);
    let mut call = Call::to(&server);
    call.start("train", "en");
    assert_eq!(call.verify_prompt("en", 2).cumulative("verification-score"), "1.00000");
    call.must(VERIFIER, "END-SESSION\nAbort-Model: true");
    let score = server.entries("training-matched", "en")[0]["score"].as_f64().unwrap();
    assert!((0.5..1.0).contains(&score), "{score}");
    server.must_exit(1, "voiceprint verify -r bank en @en2", "replay");
    server.must("voiceprint enrol -r bank en @en3");
    assert_eq!(server.entries("training-matched", "en").len(), 2);
}

#[test]
fn every_attempt_on_a_suspended_voiceprint_is_audited() {
    let server = Server::start("").with_bank(&["en", "fr"]);
    let mut call = Call::to(&server);
    call.start("verify", "en");
    server.must("voiceprint suspend -r bank en");
    call.verify_prompt("en", 2);
    call.about("en", VERIFY);
    call.start("verify", "en;fr");
    call.about("en", TRAIN);
    server.must_exit(2, "voiceprint verify -r bank en @en2", "suspended");
    server.must_exit(2, "voiceprint enrol -r bank en @en2", "suspended");
    for (kind, count) in [("verification-refused", 4), ("enrolment-refused", 2)] {
        let reasons: Vec<_> = server.entries(kind, "en").iter().map(|it| it["reason"].clone()).collect();
        assert_eq!(reasons, vec!["the voiceprint is suspended"; count]);
    }
}

#[test]
fn a_uri_that_a_repository_has_lost_creates_no_other() {
    let server = Server::start("").with_bank(&[]);
    let mut call = Call::to(&server);
    call.train("en", "en");
    server.must("repository set bank --uri https://bank.example/new");
    assert_refused(&call.ask(VERIFIER, "END-SESSION"), "407 007", "retired");
    for request in [TRAIN, VERIFY, DELETE, "QUERY-VOICEPRINT"] {
        assert_refused(&call.about("en", request), "407 007", "retired");
    }
    server.must(&format!("repository set bank --uri {REPOSITORY}"));
    assert!(!call.exists("en"));

    server.must("repository delete bank");
    for uri in [REPOSITORY, "bank"] {
        let request = format!("{TRAIN}\nRepository-URI: {uri}\nVoiceprint-Identifier: en");
        assert_refused(&call.ask(VERIFIER, &request), "407 007", "retired");
    }
    server.must(&format!("repository create retail --uri {REPOSITORY}"));
    call.enrol("en");
}

#[test]
fn an_opt_out_says_where_it_was_recorded_and_what_it_erased() {
    let server = Server::start("").with_bank(&["en"]);
    let forgotten = server.must_exit(0, "consent opt-out en", "Nothing was erased: default has no voiceprint");
    assert!(forgotten.contains("still enrolled in bank"), "{forgotten}");
    let meant = server.json("consent opt-out -r bank en");
    assert_eq!(
        [&meant["repository"], &meant["erased"], &meant["enrolled_elsewhere"]],
        [&json!("bank"), &json!(true), &json!([])]
    );
}
