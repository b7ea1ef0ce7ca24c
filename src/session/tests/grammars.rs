//! How grammars reach the recognizer, and which it refuses.

use super::*;
use crate::voiceprints::VoiceprintError;

const SRGS: &str = "Content-Type: application/srgs+xml";

fn referring_to(uri: &str) -> String {
    format!("<grammar root='a'><rule id='a'><ruleref uri='{uri}'/></rule></grammar>")
}

fn grammar_in(message: &Message) -> String {
    String::from_utf8_lossy(&message.body).split("grammar=\"").nth(1).unwrap().split('"').next().unwrap().into()
}

#[test]
fn a_grammar_that_we_do_not_have_gets_its_cause_and_a_reason_that_quotes_none_of_it() {
    let verify = "builtin:speech/verify?repository=r;voiceprint=a";
    for (grammars, expected, reason) in [
        ("builtin:grammar/boolean", "407 004", "no general recognizer"),
        ("yes or no", "407 004", "no general recognizer"),
        ("session:absent", "407 004", "no defined grammar"),
        ("", "407 004", "no grammar"),
        ("builtin:digits?length=21", "407 005", "from 1 to 20"),
        ("builtin:dtmf/digits?minlength=5&maxlength=4", "407 005", "contradict"),
        ("builtin:speech/verify?voiceprint=a", "407 005", "needs `repository`"),
        (&format!("{verify};digit=90210"), "407 005", "parameters are"),
        (&format!("{verify}%3Bdigits=90210"), "407 005", "inside `voiceprint`"),
        (&format!("{verify};digits="), "407 005", "is empty"),
        (&format!("{verify};digits=90210;digits=90211"), "407 005", "twice"),
        (&format!("{verify};digits=902"), "407 005", "4 to 20 digits"),
        (&format!("{verify};threshold=90210"), "407 005", "from -1 to 1"),
        (&format!("{verify}\nbuiltin:digits"), "407 005", "only with DTMF"),
        (&format!("{verify}\n{verify};digits=90210"), "407 005", "only with DTMF"),
        ("builtin:speech/enrol?repository=r;voiceprint=a,b", "407 005", "more than 1"),
        (&"builtin:digits\n".repeat(17), "407 005", "at most 16"),
    ] {
        let refusal = call().ask(Recognizer, &recognize("", grammars));
        let given = refusal.headers.first("Completion-Reason").unwrap();
        assert!(
            brief(&refusal) == expected && given.contains(reason) && !given.contains("902"),
            "{grammars}: {refusal:?}"
        );
    }
    let mut call = call();
    assert_eq!(call.outcome(Recognizer, "RECOGNIZE\nContent-Type: application/srgs=>#ABNF 1.0;"), "407 005");
    assert_eq!(call.outcome(Recognizer, &recognize("Speech-Language: de-DE", "builtin:digits")), "407 010");
    let other_digits =
        recognize("Vendor-Specific-Parameters: org.voxverify.digits=5678", &format!("{verify};digits=1234"));
    assert_eq!(call.outcome(Recognizer, &other_digits), "407 005");
    let french = referring_to("builtin:digits").replace("root=", "xml:lang='fr-CA' root=");
    assert_eq!(call.outcome(Recognizer, &format!("RECOGNIZE\n{SRGS}=>{french}")), "407 010");
    assert_eq!(call.outcome(Recognizer, &recognize("Speech-Language: de-DE", verify)), "200 IN-PROGRESS");
}

#[test]
fn a_uri_is_read_in_each_of_its_spellings() {
    for grammar in
        ["builtin:digits?length=4", "BUILTIN:Grammar/Digits?minlength=2&maxlength=%34;", "builtin:speech/digits"]
    {
        let mut call = call();
        call.ask(Recognizer, &recognize("", grammar));
        let result = call.say(1500);
        assert_eq!(recognised(&result), "000 1234", "{grammar}");
    }
    let mut call = call();
    call.send(
        Recognizer,
        &recognize("", "builtin:verify?repository=https%3A%2F%2Fb.example%2F%3Fa%3D1&voiceprint=+44%20a"),
    );
    let Job::Begin(claim) = &call.jobs[0].1 else { panic!("no session was begun") };
    assert_eq!((claim.repository.as_str(), claim.ids[0].as_str()), ("https://b.example/?a=1", "+44 a"));
}

#[test]
fn a_defined_grammar_lasts_until_it_is_defined_again() {
    let mut call = call();
    let define = |body: &str| format!("DEFINE-GRAMMAR\n{SRGS}\nContent-ID: <pin@form>=>{body}");
    assert_eq!(call.outcome(Recognizer, &define(&referring_to("builtin:dtmf/digits?length=2"))), "200 000");
    assert_eq!(call.outcome(Recognizer, &define("<grammar><rule id='a'>yes</rule></grammar>")), "407 005");
    call.ask(Recognizer, &recognize("", "session:pin@form"));
    call.press("42");
    let result = call.last();
    assert_eq!((recognised(&result), grammar_in(&result)), ("000 42".into(), "session:pin@form".into()));
    assert_eq!(call.outcome(Recognizer, &define("")), "200 000");
    assert_eq!(call.outcome(Recognizer, &recognize("", "session:pin@form")), "407 004");

    let unnamed = format!("DEFINE-GRAMMAR\n{SRGS}=>{}", referring_to("builtin:digits"));
    assert_eq!(call.outcome(Recognizer, &unnamed), "406 016");
    let outcomes: Vec<_> =
        (0..65).map(|n| call.outcome(Recognizer, &unnamed.replace("=>", &format!("\nContent-ID: {n}=>")))).collect();
    assert_eq!(outcomes[63..], ["200 000", "407 016"]);
}

#[test]
fn a_grammar_is_fetched_before_the_response_and_a_failure_names_its_uri() {
    let mut call = call();
    let request = recognize("Content-Base: https://ivr.example/app/", "pin.grxml#a");
    call.send(Recognizer, &request);
    call.finish(0, Some(VoiceprintError::NoVoiceprint));
    let refusal = call.last();
    let failed = ["Failed-URI", "Failed-URI-Cause"].map(|name| refusal.headers.first(name).unwrap());
    assert_eq!((brief(&refusal).as_str(), failed), ("407 004", ["https://ivr.example/app/pin.grxml", "507"]));
    assert_eq!(call.outcome(Recognizer, &request), "200 IN-PROGRESS");

    call.ask(Recognizer, "STOP");
    for endless in ["pin.grxml", "deeper/pin.grxml"] {
        call.served = referring_to(endless).leak();
        assert_eq!(call.outcome(Recognizer, &request), "407 004");
    }
}

#[test]
fn a_text_is_interpreted_by_the_first_grammar_that_takes_it() {
    let mut call = call();
    let grammars = "builtin:digits?length=2\nbuiltin:dtmf/digits?length=4";
    for (text, expected) in [("Four oh 7-2", "000 4072"), ("12", "000 12"), ("1 2 3", "001"), ("one please", "001")] {
        call.send(
            Recognizer,
            &recognize(&format!("Interpret-Text: {text}"), grammars).replacen("RECOGNIZE", "INTERPRET", 1),
        );
        let outcomes: Vec<_> = call.receive().iter().map(recognised).collect();
        assert_eq!(outcomes, ["200 IN-PROGRESS".into(), format!("INTERPRETATION-COMPLETE {expected}")], "{text}");
    }
    let parts = "--x\nContent-Type: text/plain\nContent-ID: <t@ivr>\n\nnine 9\n--x\nContent-Type: text/uri-list\n\nbuiltin:digits\n--x--";
    let by_reference =
        format!("INTERPRET\nInterpret-Text: cid:t@ivr\nContent-Type: multipart/mixed; boundary=x=>{parts}");
    assert_eq!(recognised(&call.ask(Recognizer, &by_reference)), "INTERPRETATION-COMPLETE 000 99");
    assert_eq!(call.outcome(Recognizer, &by_reference.replace("cid:t", "cid:u")), "404 006");
    assert_eq!(call.outcome(Recognizer, "INTERPRET\nContent-Type: text/uri-list=>builtin:digits"), "406 006");
}
