use crate::support::audio::{PCMA, PCMU};
use crate::support::*;

#[test]
fn a_caller_enrols_and_after_a_crash_is_accepted_while_another_is_rejected() {
    let mut server = Server::start("");
    let mut call = Dial { codec: PCMU, resources: &[VERIFIER], ..Dial::default() }.call(&server);
    call.start("train", "account 7");
    for phrase in 0..2 {
        assert_eq!(call.verify(&voice("en", phrase)).brief(), "VERIFICATION-COMPLETE 000");
        call.control.take(|event| event.word(2) == "START-OF-INPUT");
    }
    assert!(!call.exists("account 7"));
    call.must(VERIFIER, "END-SESSION");
    server.kill_and_restart();

    for (speaker, decision) in [("en", "accepted"), ("fr", "rejected")] {
        let mut call = Dial { codec: PCMA, ..Dial::default() }.call(&server);
        call.start("verify", "account 7");
        assert_eq!(call.verify(&voice(speaker, 2)).decision(), decision);
        assert_eq!(call.sip.bye(), "200");
    }
}

#[test]
fn identification_names_every_known_voiceprint_exactly_and_best_first() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    for (id, speaker) in [("<é&\"x\">.voiceprint", "ru"), ("007", "it")] {
        call.train(id, speaker);
        call.must(VERIFIER, "END-SESSION");
    }
    call.start("verify", "007,nobody;<é&\"x\">.voiceprint");
    let result = call.verify_prompt("ru", 2);
    let ids: Vec<&str> =
        result.text().split("<voiceprint id=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert_eq!((ids, result.decision()), (vec!["&lt;&#233;&amp;&quot;x&quot;&gt;.voiceprint", "007"], "accepted"));
}

#[test]
fn a_voiceprint_is_queried_and_deleted_in_its_own_repository_only() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("en");
    let query = |uri| format!("QUERY-VOICEPRINT\nRepository-URI: {uri}\nVoiceprint-Identifier: en");
    let exists =
        ["https://bank.example/voices/", "https://other.example/voices"].map(|uri| call.must(VERIFIER, &query(uri)));
    assert_eq!(exists.each_ref().map(|it| it.header("Voiceprint-Exists")), ["true", "false"]);
    let deletions = [(); 2].map(|()| call.about("en", "DELETE-VOICEPRINT"));
    assert_eq!(deletions.each_ref().map(|it| it.header("Voiceprint-Exists")), ["true", "false"]);
    assert_eq!(call.verify_prompt("en", 2).brief(), "VERIFICATION-COMPLETE 010");
}

#[test]
fn a_recording_is_verified_from_the_buffer_and_adapts_the_voiceprint() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("en");
    call.about("en", "START-SESSION\nVerification-Mode: verify\nAdapt-Model: true");
    call.must(RECORDER, "RECORD\nVer-Buffer-Utterance: true\nFinal-Silence: 800");
    call.must(VERIFIER, "VERIFY-FROM-BUFFER");
    let packets = call.packets(&voice("en", 2));
    call.send(&packets);
    assert_eq!(call.completion().brief(), "RECORD-COMPLETE 000");
    let before = call.completion();
    assert!(before.decision() == "accepted" && before.text().contains("<adapted>true<"));
    call.must(VERIFIER, "END-SESSION");
    call.start("verify", "en");
    call.must(VERIFIER, "VERIFY-FROM-BUFFER");
    assert!(call.completion().cumulative("verification-score") > before.cumulative("verification-score"));
}

#[test]
fn results_come_from_the_audio_so_far() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("it");
    let packets = call.packets(&voice("it", 2));
    call.must(VERIFIER, "VERIFY\nSpeech-Complete-Timeout: 60000");
    call.send(&packets[..150]);
    let so_far = call.must(VERIFIER, "GET-INTERMEDIATE-RESULT");
    call.send(&packets[150..]);
    let stopped = call.ask(VERIFIER, "STOP\nAbort-Verification: false");
    let lengths = [&so_far, &stopped].map(|it| it.cumulative("utterance-length").parse::<u32>().unwrap());
    assert!(lengths[0] > 2500 && lengths[1] > lengths[0] + 2500, "{lengths:?}");
    assert_eq!((stopped.brief().as_str(), so_far.decision(), stopped.decision()), ("200 000", "accepted", "accepted"));
}

#[test]
fn a_client_that_never_ends_its_session_can_have_hanging_up_commit() {
    let client = |name, address, commits| {
        format!(
            "[[clients]]\nname = '{name}'\nnetworks = ['{address}']\ncommit_on_hangup = {commits}\nrights = {{ '*' = ['enrol'] }}\n"
        )
    };
    let server = Server::start(&(client("usual", "127.0.0.1", false) + &client("cpqd", "127.0.0.2", true)));
    for address in ["127.0.0.1", "127.0.0.2"] {
        let mut call = Dial::from(address).call(&server);
        call.train(address, "fr");
        call.sip.bye();
    }
    let mut call = Call::to(&server);
    eventually("the commit", || call.exists("127.0.0.2").then_some(()));
    assert!(!call.exists("127.0.0.1"));
}

#[test]
fn the_log_has_the_tag_and_the_decision_and_nothing_personal() {
    let server = Server::start("log = 'trace'");
    let mut call = Call::to(&server);
    call.must(VERIFIER, "SET-PARAMS\nLogging-Tag: ivr\" forged=\"\u{9b}31m");
    call.train("account-4242", "en");
    call.must(VERIFIER, "END-SESSION");
    call.start("verify", "account-4242");
    let saved = call.speak(VERIFIER, "VERIFY\nSave-Waveform: true", &voice("en", 2));
    call.ask(RECORDER, "RECORD\nRecord-URI: <https://refused.example/account-4242>");
    call.sip.transact("REGISTER", "", "");
    call.sip.invite("v=0\no=account-4242 broken");
    let log = server.log();
    let key = std::fs::read_to_string(server.path("data/key")).unwrap();
    assert!(log.contains(r#"tag="ivr\" forged=\"\u{9b}31m""#) && log.contains("decision=accepted"), "{log}");
    for secret in [
        "account-4242",
        &sip::CALLER_NUMBER[1..],
        &call.session,
        key.trim(),
        between(saved.header("Waveform-URI"), "/waveforms/", ">"),
    ] {
        assert!(!log.contains(secret), "{secret} in {log}");
    }
    assert!(log.lines().all(|line| line.len() < 400), "a line is long enough to hold audio or a template: {log}");
}
