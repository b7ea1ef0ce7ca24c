//! What operators do, and how it binds calls.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use sqlx::{query_scalar, raw_sql};

use crate::support::audio::{PCMA, convert};
use crate::support::*;

#[test]
fn suspension_and_consent_bind_a_call_that_is_under_way() {
    let server = Server::start("").with_bank(&["en"]);
    let mut call = Call::to(&server);
    call.start("verify", "en");
    for (bar, reason, lift) in [
        ("voiceprint suspend -r bank en", "suspended", "voiceprint resume -r bank en"),
        ("repository set bank --require-consent true", "has not given", "consent give -r bank en"),
        ("consent withdraw -r bank en", "withdrawn", "consent give -r bank en --note signed"),
    ] {
        server.must(bar);
        assert_refused(&call.verify_prompt("en", 2), "VERIFICATION-COMPLETE 001", reason);
        server.must(lift);
        assert_eq!(call.verify_prompt("en", 2).decision(), "accepted");
    }
    assert_refused(&call.about("fr", TRAIN), "407 001", "has not given");

    server.must("repository set bank --require-consent false");
    call.train("fr", "fr");
    for id in ["en", "fr"] {
        server.must(&format!("consent opt-out -r bank {id}"));
    }
    assert_refused(&call.ask(VERIFIER, "END-SESSION"), "407 001", "opted out");
    assert_refused(&call.about("en", TRAIN), "407 001", "opted out");
    assert!(!call.exists("en") && !call.exists("fr"));
}

#[test]
fn replays_and_watchlist_hits_reach_the_ivr_and_the_audit_trail() {
    let server = Server::start("").with_bank(&["en", "fr"]);
    server.must("voiceprint verify -r bank en @en2");
    server.must("group create -r bank fraud --watchlist");
    server.must("group add -r bank fraud fr");
    let decoding = "-V1 -t gsm - -t raw -b 16 -e signed -L - trim 0.37 3.1 vol 0.4".split(' ');
    let decoded = run(Command::new("sox").args(decoding), &convert(&voice("en", 2), "-t gsm"));
    let replay = decoded.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect();
    for (id, speech, parameter, flag) in [
        ("en", replay, "org.voxverify.replay=true", "replay"),
        ("group:*", voice("fr", 2), "org.voxverify.watchlist=fraud", "watchlist:fraud"),
    ] {
        let mut call = Dial { codec: PCMA, ..Dial::default() }.call(&server);
        call.must(VERIFIER, &format!("SET-PARAMS\nLogging-Tag: tag-{flag}"));
        call.start("verify", id);
        let result = call.verify(&speech);
        assert_eq!((result.decision(), result.header("Vendor-Specific-Parameters")), ("rejected", parameter));
        assert_eq!(server.json(&format!("audit list --search tag-{flag}"))[0]["detail"]["flags"], json!([flag]));
    }
    assert_refused(&Call::to(&server).about("group:none", VERIFY), "407 010", "no such group");
}

#[test]
fn the_command_line_tells_each_outcome_by_its_exit_code() {
    let mut server = Server::start("").with_bank(&["en", "it"]);
    server.must_exit(0, "voiceprint identify -r bank @it2", "it  accepted");
    server.must_exit(1, "voiceprint verify -r bank en @it3", "rejected");
    server.must_exit(2, "voiceprint verify -r bank en missing.wav", "cannot read missing.wav");
    server.must_exit(2, "repository delete bank", "holds voiceprints");
    server.must_exit(3, "voiceprint show en", "no such voiceprint");
    fs::write(server.path("token"), "vv_wrong").unwrap();
    server.must_exit(4, "status --token-file token", "bearer token");
    server.must_exit(0, "completions bash", "bulk-enrol");
    server.kill();
    server.must_exit(5, "status", "no answer from");
}

#[test]
fn an_operator_unlocks_a_voiceprint_and_hangs_up_a_call() {
    let client = "[[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.1']\nlockout = true\nrights = { bank = ['verify'] }";
    let server = Server::start(&format!("lockout_rejections = 1\n{client}")).with_bank(&["en"]);
    let mut call = Call::to(&server);
    let mut attempt = |speaker| {
        call.start("verify", "en");
        call.verify_prompt(speaker, 2).decision().to_string()
    };
    assert_eq!([attempt("it"), attempt("en")], ["rejected"; 2]);
    server.must("voiceprint unlock -r bank en");
    assert_eq!(attempt("en"), "accepted");

    let session = &server.json("session list")[0];
    assert_eq!((&session["client"], &session["resources"].as_array().unwrap().len()), (&json!("ivr"), &2));
    server.must(&format!("session end {}", session["id"].as_str().unwrap()));
    call.sip.hung_up();
    eventually("the call to go", || (server.json("session list") == json!([])).then_some(()));
}

#[tokio::test]
async fn erasure_leaves_no_piece_of_a_voice_in_any_file() {
    let server = Server::on_sqlite().with_bank(&["en"]);
    server.must("voiceprint verify -r bank en @en2");
    let sql = "SELECT sealed FROM voiceprints UNION ALL SELECT sealed FROM enrolment_audio UNION ALL SELECT sealed FROM replay_traces";
    let sealed: Vec<Vec<u8>> = query_scalar(sql).fetch_all(&mut server.database().await).await.unwrap();
    server.must("voiceprint enrol -r bank fr @fr0 @fr1");
    let records_found = || {
        let files = server.path("data").read_dir().unwrap().flat_map(|file| fs::read(file.unwrap().path()).unwrap());
        let content: Vec<u8> = files.collect();
        let pieces: std::collections::HashSet<&[u8]> = content.windows(16).collect();
        sealed.iter().filter(|record| record.chunks_exact(16).any(|piece| pieces.contains(piece))).count()
    };
    assert_eq!(records_found(), 1 + 2 + 3);
    server.must("voiceprint delete -r bank en");
    assert_eq!(records_found(), 0);
}

#[tokio::test]
async fn the_audit_trail_is_whole_exported_as_text_and_shows_tampering() {
    let server = Server::start("").with_bank(&[]);
    let mut call = Call::to(&server);
    call.must(VERIFIER, "SET-PARAMS\nLogging-Tag: @SUM(A1)");
    call.train("=1+1", "en");
    call.must(VERIFIER, "END-SESSION");
    call.start("verify", "=1+1");
    let score: f64 = call.verify_prompt("en", 2).cumulative("verification-score").parse().unwrap();

    server.must("audit export trail.jsonl");
    let lines = fs::read_to_string(server.path("trail.jsonl")).unwrap();
    let trail: Vec<Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        trail.iter().map(|it| &it["kind"]).eq(["token-created", "repository-created", "enrolled", "decision"].iter())
    );
    let detail = &trail[3]["detail"];
    let model = &server.json("status")["model"];
    assert!(
        (detail["score"].as_f64().unwrap() - score).abs() < 1e-3
            && trail[1]["actor"] == format!("token:{}", trail[0]["detail"]["name"].as_str().unwrap())
    );
    assert_eq!([&detail["threshold"], &detail["model"], &detail["tag"]], [&json!(0.5), model, &json!("@SUM(A1)")]);
    server.must("audit export trail.csv --kind decision");
    let table = fs::read_to_string(server.path("trail.csv")).unwrap();
    assert!(table.lines().count() == 2 && table.contains("'=1+1") && table.contains("'@SUM(A1)"), "{table}");

    assert_eq!(server.json("audit check")["head"], trail[3]["hash"]);
    raw_sql("UPDATE changes SET voiceprint = 'x' WHERE sequence = 3")
        .execute(&mut server.database().await)
        .await
        .unwrap();
    server.must_exit(1, "audit check --json", "\"broken_at\": 3");
}

#[test]
fn an_identifier_of_dots_never_stands_for_another_voiceprint() {
    let server = Server::start("");
    server.must("voiceprint enrol lock @en0 @en1");
    for dots in [".", ".."] {
        server.must_exit(3, &format!("voiceprint unlock {dots}"), "no such voiceprint");
    }
    server.must("voiceprint show lock");
}
