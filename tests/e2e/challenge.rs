//! A challenge of digits, by each way in.

use std::fs;

use crate::recognizer::{builtin, recognizer};
use crate::support::audio::convert;
use crate::support::pipe::Pipe;
use crate::support::*;

const PASSED: &str = "org.voxverify.challenge=passed";
const FAILED: &str = "org.voxverify.wrong-digits=true";

fn asking(method: &str, digits: &str) -> String {
    format!("{method}\nVendor-Specific-Parameters: org.voxverify.digits={digits}")
}

fn findings(result: &Message) -> (&str, &str) {
    (result.decision(), result.header("Vendor-Specific-Parameters"))
}

/// With the English voice, of whom there is only one recording of each digit.
fn bank(settings: &str, others: &[&str]) -> Server {
    let server = Server::start(&format!("{DIGITS}\nlog = 'trace'\n{settings}")).with_bank(others);
    server.enrol_for_digits("en");
    server.must("repository set bank --detect-replay false");
    server
}

#[test]
fn the_right_digits_in_the_right_voice_pass_and_a_recording_does_not() {
    let server = bank("", &["fr"]);
    let mut call = Call::to(&server);
    let mut answer = |id, digits, samples: &[i16]| {
        call.start("verify", id);
        call.speak(VERIFIER, &asking("VERIFY", digits), samples)
    };
    assert_eq!(findings(&answer("en", "58301629", &spoken("58301629"))), ("accepted", PASSED));
    assert_eq!(findings(&answer("fr", "58301629", &spoken("58301629"))), ("rejected", PASSED));
    for recording in [spoken("58301624"), voice("en", 3)] {
        let result = answer("en", "58301629", &recording);
        assert_eq!((findings(&result), result.cumulative("verification-score")), (("rejected", FAILED), "-1.00000"));
    }

    let result = recognizer(&server).recognize("", &builtin("verify", "en;digits=58301629"), &spoken("58301629"));
    assert_eq!((result.instance("decision"), result.header("Vendor-Specific-Parameters")), ("accepted", PASSED));
    let result = recognizer(&server).recognize("", &builtin("verify", "en;digits=58301629"), &voice("en", 5));
    assert_eq!((result.instance("decision"), result.instance("flags")), ("rejected", "wrong-digits"));

    fs::write(server.path("answer.wav"), convert(&spoken("58301629"), "-t wav")).unwrap();
    let passed = server.json("voiceprint identify -r bank answer.wav --digits 58301629");
    assert!(passed["id"] == "en" && passed["challenge_passed"] == true, "{passed}");
    server.must_exit(1, "voiceprint verify -r bank en answer.wav --digits 58301628", "wrong-digits");
    server.must_exit(2, "voiceprint verify -r bank en answer.wav --digits 583", "4 to 20 digits");
    let by_sip = format!("call --server {} --repository bank verify en answer.wav --digits", server.address("sip"));
    server.must_exit(0, &format!("{by_sip} 58301629"), "en: accepted");

    let entries = server.entries("decision", "en");
    assert!(
        entries[0]["challenge"] == "passed"
            && entries[1]["flags"][0] == "wrong-digits"
            && entries[1]["score"].as_f64() > Some(0.5)
    );
    let metrics = String::from_utf8(server.get("/metrics").1).unwrap();
    assert!(
        metrics.contains("flags_total{flag=\"wrong-digits\"} 4") && metrics.contains("digits_seconds_count 9"),
        "{metrics}"
    );
    assert!(![server.log(), server.must("audit list --json"), metrics].concat().contains("5830162"));
}

#[test]
fn another_persons_digits_do_not_lend_a_recording_their_freshness() {
    let server = bank("", &["it"]);
    let digits = spoken("583016");
    let customer = [voice("it", 3), voice("it", 5)].concat();
    let between_each = "583016"
        .chars()
        .zip(customer.chunks(3200))
        .flat_map(|(digit, piece)| [&spoken(&digit.to_string()), piece].concat());
    let forgeries = [
        [&digits[..], &customer].concat(),
        [&customer[..], &digits].concat(),
        [&digits, &customer[..7000]].concat(),
        between_each.collect(),
    ];
    for (number, forgery) in forgeries.iter().enumerate() {
        let (status, result) = server
            .api("POST /repositories/bank/voiceprints/it/verifications?digits=583016", &convert(forgery, "-t wav"));
        assert!(status == 200 && result["decision"] == "rejected", "{number}: {result}");
    }

    // Nor may the recording come in another phrase of the session, or wait in the buffer.
    let mut call = Call::to(&server);
    call.start("verify", "it");
    assert_eq!(call.speak(VERIFIER, "VERIFY\nVer-Buffer-Utterance: true", &voice("it", 3)).decision(), "accepted");
    let result = call.speak(VERIFIER, &asking("VERIFY\nVer-Buffer-Utterance: true", "583016"), &digits);
    assert_eq!(findings(&result), ("rejected", PASSED));
    call.must(VERIFIER, &asking("VERIFY-FROM-BUFFER", "583016"));
    assert_eq!(call.completion().cumulative("verification-score"), result.cumulative("verification-score"));
    assert_refused(&call.ask(VERIFIER, "VERIFY"), "404 001", "each phrase needs one");
}

#[test]
fn a_caller_who_misheard_may_answer_again_but_each_wrong_answer_counts_toward_the_lock_out() {
    let client = "[[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.1']\nlockout = true\nrights = { '*' = ['verify'] }";
    let server = bank(&format!("lockout_rejections = 2\n{client}"), &[]);
    let mut call = Call::to(&server);
    call.start("verify", "en");
    let mut answer = |said| call.speak(VERIFIER, &asking("VERIFY", "740192"), &spoken(said));
    assert_eq!(findings(&answer("740195")), ("rejected", FAILED));
    assert_eq!(findings(&answer("740192")), ("accepted", PASSED));
    assert_eq!([answer("7401"), answer("192740")].each_ref().map(findings), [("rejected", FAILED); 2]);
    assert!(answer("740192").header("Vendor-Specific-Parameters").contains("locked"));
}

#[test]
fn challenges_that_take_all_their_places_leave_those_of_other_uploads_free() {
    let server = bank("", &[]);
    let answer = convert(&spoken("583016"), "-t wav");
    let head = format!(
        "POST /v1/repositories/bank/voiceprints/en/verifications?digits=583016 HTTP/1.1\r\nHost: a\r\n\
         Authorization: Bearer {}\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        server.admin_token(),
        answer.len()
    );
    let mut under_way = [(); 8].map(|()| Pipe::tcp(server.address("http")));
    for pipe in &mut under_way {
        pipe.send(head.as_bytes());
        // A body is asked for only once it has a place.
        assert_eq!(pipe.receive().brief(), "100");
    }
    server.must("voiceprint verify -r bank en @en3");
    under_way.iter_mut().for_each(|pipe| pipe.send(&answer));
    assert_eq!(under_way.map(|mut pipe| pipe.receive().brief()), ["200"; 8]);
}

#[test]
fn without_its_model_the_server_refuses_digits_and_does_all_else() {
    let server = bank("whisper_dir = 'absent'", &[]);
    let reason = "voxverify models fetch --digits";
    assert!(server.log().contains(reason) && server.json("status")["spoken_digits"] == false);
    let mut call = Call::to(&server);
    call.start("verify", "en");
    assert_refused(&call.ask(VERIFIER, &asking("VERIFY", "583016")), "407 001", reason);
    let mut call = recognizer(&server);
    for grammar in ["builtin:speech/digits".into(), builtin("verify", "en;digits=583016")] {
        assert_refused(&call.begin_recognition("", &grammar), "407 004", reason);
    }
    server.must_exit(2, "voiceprint verify -r bank en @en3 --digits 583016", reason);
    assert_eq!(call.recognize("", &builtin("verify", "en"), &voice("en", 3)).instance("decision"), "accepted");
}
