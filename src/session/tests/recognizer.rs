//! The recognizer's timers, keys, queue and results.

use super::*;
use crate::voiceprints::VoiceprintError;

const DIGITS: &str = "builtin:speech/digits?length=4";
const KEYS: &str = "builtin:dtmf/digits?minlength=2;maxlength=4";
const VOICE: &str = "builtin:speech/verify?repository=r;voiceprint=a";

fn recognizing(headers: &str, grammars: &str) -> Simulation {
    let mut call = call();
    assert_eq!(call.outcome(Recognizer, &recognize(headers, grammars)), "200 IN-PROGRESS");
    call
}

impl Simulation {
    fn results(&mut self) -> Vec<String> {
        self.receive().iter().map(recognised).collect()
    }

    /// The result, which must come after exactly this long.
    fn result_after(&mut self, milliseconds: u64) -> String {
        if milliseconds > 0 {
            self.wait(ms(milliseconds - 1));
            assert!(self.results().iter().all(|it| it == "START-OF-INPUT"), "it came early");
            self.wait(ms(1));
        }
        self.results().pop().expect("it came late")
    }
}

#[test]
fn each_method_is_taken_only_in_its_states() {
    let requests = [
        "DEFINE-GRAMMAR\nContent-Type: text/uri-list=>builtin:digits",
        "INTERPRET\nInterpret-Text: 1\nContent-Type: text/uri-list=>builtin:digits",
        "GET-RESULT",
        "START-INPUT-TIMERS",
        "STOP",
        "VERIFY",
    ];
    type Reach = fn(&mut Simulation);
    let recognized_and_stopped: Reach = |call| {
        call.press("1234");
        call.ask(Recognizer, "STOP");
    };
    let states: [(Reach, _); 4] = [
        (|call| drop(call.ask(Recognizer, "STOP")), [200, 200, 402, 402, 200, 401]),
        (|_| {}, [402, 402, 402, 200, 200, 401]),
        (|call| call.press("1234"), [200, 200, 200, 402, 200, 401]),
        (recognized_and_stopped, [200, 200, 402, 402, 200, 401]),
    ];
    for (reach, expected) in states {
        let status = |request| {
            let mut call = recognizing("", KEYS);
            reach(&mut call);
            call.receive();
            call.send(Recognizer, request);
            call.heard()[0][..3].parse::<u16>().unwrap()
        };
        assert_eq!(requests.map(status), expected);
    }
}

#[test]
fn keys_end_by_their_number_their_terminator_or_their_timers() {
    for (headers, keys, wait, expected) in [
        ("", "1234", 0, "000 1234"),
        ("", "007", 5000, "000 007"),
        ("DTMF-Interdigit-Timeout: 900", "1", 900, "001"),
        ("", "1*", 0, "001"),
        ("DTMF-Term-Char: #", "12#", 0, "000 12"),
        ("DTMF-Term-Char: #", "#", 0, "001"),
        ("DTMF-Term-Char: #", "1234", 9400, "008 1234"),
        ("DTMF-Term-Char: #\nRecognition-Timeout: 0", "1234", 10_000, "000 1234"),
        ("DTMF-Term-Timeout: 700", "1234", 700, "000 1234"),
        ("DTMF-Term-Timeout: 700", "12345", 0, "001"),
        ("Recognition-Timeout: 1000", "1", 1000, "014"),
        ("No-Input-Timeout: 3000", "", 3000, "002"),
    ] {
        let mut call = recognizing(headers, KEYS);
        call.press(keys);
        assert_eq!(call.result_after(wait), expected, "{headers} {keys}");
    }
}

#[test]
fn only_the_kinds_of_input_that_a_grammar_takes_barge_in_and_they_do_so_once() {
    for (grammars, expected) in [(KEYS, "dtmf"), (DIGITS, "speech"), (&format!("{DIGITS}\n{KEYS}"), "speech")] {
        let mut call = recognizing("", grammars);
        call.speak(ms(600));
        call.press("1");
        let [event] = &call.receive()[..] else { panic!("{grammars}") };
        assert_eq!(
            (event.headers.first("Input-Type"), event.headers.first("Proxy-Sync-Id").is_some()),
            (Some(expected), true)
        );
    }
    let mut call = recognizing("Start-Input-Timers: false", &format!("{VOICE}\n{KEYS}"));
    call.wait(ms(60_000));
    assert_eq!(call.outcome(Recognizer, "START-INPUT-TIMERS"), "200");
    assert_eq!(call.result_after(5000), "002");
}

#[test]
fn keys_that_were_typed_ahead_count_unless_they_are_old_or_cleared() {
    let two = "builtin:dtmf/digits?length=2";
    let mut call = call();
    call.press("12345");
    for expected in ["000 12", "000 34"] {
        assert_eq!(recognised(&call.ask(Recognizer, &recognize("", two))), expected);
    }
    call.ask(Recognizer, &recognize("Clear-DTMF-Buffer: true", two));
    call.press("678");
    assert_eq!(recognised(&call.last()), "000 67");
    call.ask(Recognizer, "SET-PARAMS\nDTMF-Buffer-Time: 1000");
    call.wait(ms(1000));
    call.ask(Recognizer, &recognize("", two));
    call.press("90");
    assert_eq!(recognised(&call.last()), "000 90");
}

#[test]
fn spoken_digits_end_with_the_cause_that_fits_what_was_heard() {
    for (headers, heard, speech, expected) in [
        ("", vec![("1234", 0.9), ("1235", 0.6)], 1500, "000 1234"),
        (
            "N-Best-List-Length: 3",
            vec![("1234", 0.9), ("123", 0.7), ("1235", 0.6), ("1236", 0.4)],
            1500,
            "000 1234 1235",
        ),
        ("Confidence-Threshold: 0.95", vec![("1234", 0.9)], 1500, "001"),
        ("", vec![], 1500, "001"),
        ("", vec![("12345", 0.9)], 1500, "001"),
        ("", vec![("12", 0.9)], 1500, "013"),
        ("", vec![("12", 0.1)], 1500, "001"),
        ("Recognition-Timeout: 1000", vec![("1234", 0.9)], 1500, "008 1234"),
        ("Recognition-Timeout: 1000", vec![("12", 0.9)], 1500, "014"),
        ("Recognition-Timeout: 1000", vec![], 1500, "015"),
        ("No-Input-Timeout: 1000", vec![], 0, "002"),
    ] {
        let mut call = recognizing(headers, DIGITS);
        call.heard_as = heard;
        assert_eq!(recognised(&call.say(speech)), expected, "{headers} {:?}", call.heard_as);
    }
}

#[test]
fn a_string_that_could_go_on_is_given_the_longer_pause_and_is_then_heard_whole() {
    let mut call = recognizing("", DIGITS);
    call.heard_as = vec![("1", 0.9)];
    call.speak(ms(300));
    call.pause(1400);
    assert_eq!(call.heard(), ["START-OF-INPUT"]);
    call.speak(ms(1000));
    call.wait(ms(1600));
    assert!(matches!(&call.jobs[0].1, Job::Transcribe(clip, ..) if clip.duration() > ms(2600)));
    call.heard_as = vec![("1234", 0.9)];
    assert_eq!(recognised(&call.last()), "000 1234");

    call.ask(Recognizer, &recognize("", DIGITS));
    call.speak(ms(1000));
    call.pause(900);
    assert_eq!(recognised(&call.last()), "000 1234");
}

#[test]
fn keys_take_the_place_of_unfinished_speech_and_of_its_waveform() {
    let mut call = recognizing("Save-Waveform: true", &format!("{DIGITS}\n{KEYS}"));
    call.heard_as = vec![("12", 0.9)];
    call.speak(ms(600));
    call.pause(900);
    call.press("5678");
    let result = call.last();
    assert_eq!((recognised(&result).as_str(), result.headers.first("Waveform-URI")), ("000 5678", Some("")));
}

#[test]
fn the_result_can_be_had_again_under_other_constraints() {
    let mut call = recognizing("Confidence-Threshold: 0.95", DIGITS);
    call.heard_as = vec![("1234", 0.9), ("1235", 0.3)];
    assert_eq!(recognised(&call.say(1500)), "001");
    assert_eq!(recognised(&call.ask(Recognizer, "GET-RESULT")), "200");
    let lax = "GET-RESULT\nConfidence-Threshold: 0.2\nN-Best-List-Length: 5";
    assert_eq!(recognised(&call.ask(Recognizer, lax)), "200 1234 1235");
    assert_eq!(call.outcome(Recognizer, &recognize("", "builtin:boolean")), "407 004");
    assert_eq!(call.outcome(Recognizer, "GET-RESULT"), "402");
}

#[test]
fn a_hotword_passes_over_what_does_not_match_and_tells_of_no_input() {
    let mut call = recognizing("Recognition-Mode: hotword\nHotword-Max-Duration: 3000", &format!("{DIGITS}\n{KEYS}"));
    call.speak(ms(4000));
    call.pause(1000);
    call.press("1*");
    call.heard_as = vec![];
    call.speak(ms(1000));
    call.pause(1000);
    assert!(call.heard().is_empty());
    call.heard_as = vec![("1234", 0.9)];
    assert_eq!(recognised(&call.say(1000)), "000 1234");

    let mut call = recognizing("Recognition-Mode: hotword\nRecognition-Timeout: 1000", DIGITS);
    call.heard_as = vec![];
    assert_eq!(recognised(&call.say(1200)), "003");
}

#[test]
fn recognitions_queue_and_a_failure_or_a_newcomer_cancels_them() {
    let mut call = recognizing("", KEYS);
    let [queued, cancellable] = ["false", "true"].map(|it| recognize(&format!("Cancel-If-Queue: {it}"), KEYS));
    for _ in 0..3 {
        assert_eq!(call.outcome(Recognizer, &queued), "200 PENDING");
    }
    call.press("1234*");
    assert_eq!(call.results(), ["START-OF-INPUT", "000 1234", "START-OF-INPUT", "001", "011", "011"]);

    call.ask(Recognizer, &cancellable);
    call.send(Recognizer, &queued);
    assert_eq!(call.results(), ["011", "200 IN-PROGRESS"]);
    let first = call.last_id;
    let outcomes: Vec<_> = (0..9).map(|_| call.outcome(Recognizer, &queued)).collect();
    assert_eq!(outcomes[7..], ["200 PENDING", "407 006"]);
    let mut stopped =
        |request: &str| call.ask(Recognizer, request).headers.first("Active-Request-Id-List").map(String::from);
    assert_eq!(stopped(&format!("STOP\nActive-Request-Id-List: {first}")), Some(first.to_string()));
    assert_eq!(stopped("STOP").unwrap().split(',').count(), 8);
    assert_eq!(stopped("STOP"), None);
}

#[test]
fn a_match_fills_the_verification_buffer_and_a_failure_leaves_it_empty() {
    for (heard, expected) in [(vec![("1234", 0.9)], "VERIFICATION-COMPLETE 000"), (vec![], "VERIFICATION-COMPLETE 005")]
    {
        let mut call = recognizing("Ver-Buffer-Utterance: true", DIGITS);
        call.heard_as = heard;
        call.ask(Verifier, VERIFY);
        assert_eq!(call.outcome(Verifier, "CLEAR-BUFFER"), "402 006");
        assert_eq!(call.outcome(Recorder, "RECORD\nVer-Buffer-Utterance: true"), "402 004");
        // Another channel's end does not end this one's use.
        call.allocate(&[Verifier, Recognizer]);
        assert_eq!(call.outcome(Verifier, "VERIFY-FROM-BUFFER"), "200 IN-PROGRESS");
        assert_eq!(brief(&call.say(1500)), expected);
    }
    let mut alone = Simulation::new(Client::loopback(), &[Recognizer]);
    assert_eq!(alone.outcome(Recognizer, &recognize("Ver-Buffer-Utterance: true", DIGITS)), "403 006");
}

#[test]
fn a_decided_session_is_not_added_to_and_an_enrolment_is_reported_only_once_stored() {
    let mut call = call();
    for _ in 0..2 {
        call.ask(Recognizer, &recognize("", VOICE));
        call.speak(ms(1500));
        call.wait(ms(900));
        assert!(matches!(&call.jobs[0].1, Job::Evaluate(evaluation, _) if evaluation.session.phrases() == 0));
        assert_eq!(recognised(&call.last()), "000 accepted");
    }
    let failures = [
        (None, "000 accepted"),
        (Some(VoiceprintError::DuplicateVoice), "000 rejected"),
        (Some(VoiceprintError::Suspended), "006"),
    ];
    for (failure, expected) in failures {
        call.ask(Recognizer, &recognize("", &VOICE.replace("verify", "enrol")));
        call.speak(ms(1500));
        call.wait(ms(900));
        call.finish(0, None);
        assert_eq!(call.heard(), ["START-OF-INPUT"]);
        call.finish(0, failure);
        assert_eq!(call.results(), [expected]);
    }
}

#[test]
fn while_a_challenge_is_unanswered_no_earlier_acceptance_is_reported() {
    let mut call = opened(VERIFY);
    call.utter(Verifier, "VERIFY", 2000);
    call.ask(Verifier, "VERIFY\nVendor-Specific-Parameters: org.voxverify.digits=1234");
    for request in ["GET-INTERMEDIATE-RESULT", "STOP\nAbort-Verification: false"] {
        let body = call.ask(Verifier, request).body;
        assert!(String::from_utf8_lossy(&body).contains("undecided") && !body.windows(8).any(|it| it == b"accepted"));
    }
    assert_eq!(call.outcome(Verifier, "VERIFY"), "404 001");
    assert_eq!(call.outcome(Verifier, "SET-PARAMS\nVendor-Specific-Parameters: org.voxverify.digits=1234"), "409");
    let mut call = opened(VERIFY);
    for digits in ["", "123", "12 34", "1234\";org.voxverify.digits=\"5678"] {
        let request = format!("VERIFY\nVendor-Specific-Parameters: org.voxverify.digits=\"{digits}\"");
        assert_eq!(call.outcome(Verifier, &request), "404 001");
    }
    let mut training = opened(TRAIN);
    assert_eq!(training.outcome(Verifier, "VERIFY\nVendor-Specific-Parameters: org.voxverify.digits=1234"), "404 001");
}
