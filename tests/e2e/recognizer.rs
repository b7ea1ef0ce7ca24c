//! IVRs that open only a recognizer, with real voices.

use crate::support::audio::{PCMU, convert};
use crate::support::call::REPOSITORY;
use crate::support::web::{Site, issued_path};
use crate::support::*;

pub fn recognizer(server: &Server) -> Call {
    Dial { resources: &[RECOGNIZER], codec: PCMU, ..Dial::default() }.call(server)
}

/// `rest` is a voiceprint, and any further parameters.
pub fn builtin(name: &str, rest: &str) -> String {
    format!("builtin:speech/{name}?repository={REPOSITORY};voiceprint={rest}")
}

/// The cause, the decision, and whether more is wanted.
fn verdict(result: &Message) -> String {
    format!(
        "{} {} {}",
        &result.header("Completion-Cause")[..3],
        result.instance("decision"),
        result.instance("needmoredata")
    )
}

#[test]
fn a_caller_is_enrolled_phrase_by_phrase_and_then_told_from_an_impostor() {
    let server = Server::start("").with_bank(&[]);
    let mut call = recognizer(&server);
    let enrol = builtin("enrol", "june");
    // A bystander speaks first. Once that has been found out, nothing of it stands in the caller's way.
    assert_eq!(verdict(&call.recognize("", &enrol, &voice("it", 0)[..24_000])), "000 undecided true");
    assert_eq!(verdict(&call.recognize("", &enrol, &voice("fr", 7))), "000 rejected false");
    assert_eq!(verdict(&call.recognize("", &enrol, &voice("fr", 0)[..24_000])), "000 undecided true");
    server.must_exit(3, "voiceprint show -r bank june", "no such voiceprint");
    assert_eq!(verdict(&call.recognize("", &enrol, &voice("fr", 1)[..32_000])), "000 accepted true");
    server.must("voiceprint show -r bank june");
    let other = call.recognize("", &enrol, &voice("it", 1));
    assert!(verdict(&other) == "000 rejected false" && other.header("Completion-Reason").contains("does not match"));
    let last = call.recognize("", &enrol, &voice("fr", 2));
    let stored = server.json("voiceprint show -r bank june")["speech_seconds"].as_f64().unwrap();
    assert!(
        verdict(&last) == "000 accepted false"
            && (0.0..0.11).contains(&(stored + 0.001 - last.instance("speech-seconds").parse::<f64>().unwrap()))
    );

    let mut call = recognizer(&server);
    let verify = builtin("verify", "june");
    assert_eq!(verdict(&call.recognize("", &verify, &voice("fr", 3)[..11_000])), "000 undecided true");
    let accepted = call.recognize("Confidence-Threshold: 1.0", &verify, &voice("fr", 5));
    assert_eq!((verdict(&accepted).as_str(), accepted.instance("voiceprint")), ("000 accepted false", "june"));
    assert_eq!(server.entries("decision", "june")[0]["phrases"], 2);
    assert_eq!(verdict(&call.recognize("", &verify, &voice("it", 3))), "000 rejected false");
    assert_eq!(verdict(&call.recognize("", &format!("{verify};threshold=1"), &voice("fr", 6))), "000 undecided true");

    server.must("voiceprint enrol -r bank carlo @it0 @it1");
    let found = recognizer(&server).recognize("", &builtin("verify", "group:*"), &voice("it", 5));
    assert_eq!((found.instance("decision"), found.instance("voiceprint")), ("accepted", "carlo"));
    assert!(String::from_utf8(server.get("/metrics").1).unwrap().contains("recognitions_total{cause=\"success\"} 11"));
}

#[test]
fn rights_consent_replays_watchlists_and_the_lock_out_bind_a_recognizer_too() {
    let client = format!(
        "[[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.1']\nlockout = true\nrights = {{ '{REPOSITORY}' = ['verify'] }}"
    );
    let server = Server::start(&format!("lockout_rejections = 2\n{client}")).with_bank(&["en", "fr", "ru"]);
    let attempt =
        |name, id, speaker, phrase| recognizer(&server).recognize("", &builtin(name, id), &voice(speaker, phrase));
    assert_refused(&attempt("enrol", "new", "it", 0), "401 006", "lacks the enrol right");
    assert_refused(&attempt("verify", "nobody", "it", 0), "407 004", "no such voiceprint");
    assert_refused(
        &recognizer(&server).begin_recognition("Save-Waveform: true", &builtin("verify", "en")),
        "401 006",
        "record",
    );
    server.must("consent withdraw -r bank fr");
    assert_refused(&attempt("verify", "fr", "fr", 2), "407 006", "withdrawn consent");

    server.watch_for("ru");
    let blocked =
        |result: Message| [result.instance("decision"), result.instance("score"), result.instance("flags")].join(" ");
    assert_eq!(blocked(attempt("verify", "en", "ru", 2)), "rejected -1.00000 watchlist:fraud");
    assert_eq!(blocked(attempt("verify", "en", "en", 1)), "rejected -1.00000 replay");
    assert_eq!(blocked(attempt("verify", "en", "en", 3)), "rejected -1.00000 locked");
    assert_eq!((server.entries("decision", "en").len(), server.entries("locked", "en").len()), (3, 1));
}

#[test]
fn an_account_number_both_names_the_caller_and_proves_it() {
    let server = Server::start(DIGITS).with_bank(&[]);
    server.enrol_for_digits("40927518");
    server.must("voiceprint enrol -r bank 63301294 @it0 @it1");
    for (number, expected) in [("40927518", "accepted"), ("63301294", "rejected")] {
        let mut call = Dial { resources: &[RECOGNIZER, VERIFIER], codec: PCMU, ..Dial::default() }.call(&server);
        let headers = "Ver-Buffer-Utterance: true\nSave-Waveform: true";
        let heard = call.recognize(headers, "builtin:grammar/digits?length=8", &spoken(number));
        assert_eq!((heard.brief().as_str(), heard.instance("")), ("RECOGNITION-COMPLETE 000", number));
        assert_eq!(server.get(&issued_path(heard.header("Waveform-URI"))).0, "200");
        call.start("verify", heard.instance(""));
        call.must(VERIFIER, "VERIFY-FROM-BUFFER");
        assert_eq!(call.completion().decision(), expected);
        assert_eq!(call.must(RECOGNIZER, "GET-RESULT").body, heard.body);
    }

    let mut call = recognizer(&server);
    for (grammar, samples, expected) in [
        ("builtin:digits?length=6", spoken("409"), "013"),
        ("builtin:digits?length=3", spoken("409275"), "001"),
        ("builtin:digits", voice("en", 3), "001"),
    ] {
        assert_eq!(
            call.recognize("", grammar, &samples).brief(),
            format!("RECOGNITION-COMPLETE {expected}"),
            "{grammar}"
        );
    }
    std::fs::write(server.path("said.wav"), convert(&spoken("7316"), "-t wav")).unwrap();
    let sip = server.address("sip");
    server.must_exit(0, &format!("call --server {sip} recognize builtin:digits said.wav"), "said.wav: 7316\n");
}

#[test]
fn keys_come_as_telephone_events_and_a_grammar_from_a_web_server() {
    let site = Site::start(None, |_| {
        let grammar =
            "<grammar root='pin'><rule id='pin'><ruleref uri='builtin:dtmf/digits?maxlength=8'/></rule></grammar>";
        ("200 OK\r\nContent-Type: application/srgs+xml".into(), grammar.into())
    });
    let server =
        Server::start(&format!("allow_uris = ['http://{}/']\nallow_networks = ['127.0.0.1/32']", site.address));
    let mut call = recognizer(&server);
    call.press("00");
    call.must(RECOGNIZER, "SET-PARAMS\nDTMF-Term-Char: #\nDTMF-Buffer-Time: 60000");
    assert_eq!(call.begin_recognition("", &format!("http://{}/pin.grxml", site.address)).brief(), "200");
    call.press("7119#");
    assert_eq!(call.control.take(|it| it.word(2) == "START-OF-INPUT").header("Input-Type"), "dtmf");
    assert_eq!(call.completion().instance(""), "007119");
    assert!(!server.log().contains("7119"));

    assert_eq!(call.must(RECOGNIZER, "GET-PARAMS").header("Recognition-Timeout"), "10000");
    let refusal = call.begin_recognition("", &format!("http://{}/pin.grxml", vacant_address()));
    assert_refused(&refusal, "407 004", "allow-list");
    call.begin_recognition("No-Input-Timeout: 10", "builtin:dtmf/digits");
    assert!(call.completion().text().contains("<noinput/>"));
}
