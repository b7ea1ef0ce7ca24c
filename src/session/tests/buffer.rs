use super::*;

const RECORD: &str = "RECORD\nVer-Buffer-Utterance: true\nCapture-On-Speech: true";
const BUFFERED: &str = "VERIFY\nVer-Buffer-Utterance: true";

/// In whole seconds, as a new session would find them.
fn contents(call: &mut Simulation) -> Vec<u64> {
    call.ask(Verifier, VERIFY);
    call.send(Verifier, "VERIFY-FROM-BUFFER");
    let clips = match call.jobs.front() {
        Some((_, Job::Evaluate(evaluation, _))) => {
            evaluation.clips.iter().map(|clip| clip.duration().as_secs()).collect()
        }
        _ => Vec::new(),
    };
    assert_eq!(brief(&call.last()), format!("VERIFICATION-COMPLETE {}", if clips.is_empty() { "005" } else { "000" }));
    clips
}

#[test]
fn both_resources_fill_it_and_only_clear_buffer_empties_it() {
    let mut call = opened(VERIFY);
    call.utter(Verifier, BUFFERED, 1000);
    call.utter(Verifier, "VERIFY", 5000);
    call.utter(Recorder, RECORD, 2000);
    call.utter(Recorder, "RECORD", 5000);
    call.ask(Verifier, "END-SESSION");
    assert_eq!([contents(&mut call), contents(&mut call)], [[1, 2], [1, 2]]);
    call.ask(Verifier, "CLEAR-BUFFER");
    assert!(contents(&mut call).is_empty());
}

#[test]
fn verify_from_buffer_waits_for_a_recording_and_fails_with_it() {
    for (speech, ending) in [
        (1000, ["RECORD-COMPLETE 000", "VERIFICATION-COMPLETE 000"]),
        (0, ["RECORD-COMPLETE 002", "VERIFICATION-COMPLETE 005"]),
    ] {
        let mut call = opened(VERIFY);
        call.utter(Recorder, RECORD, 1000);
        call.ask(Recorder, RECORD);
        assert_eq!(call.outcome(Verifier, "VERIFY-FROM-BUFFER"), "200 IN-PROGRESS");
        call.speak(ms(speech));
        call.receive();
        call.wait(ms(5000));
        call.settle();
        assert_eq!(call.heard(), ending);
    }
}

#[test]
fn one_operation_uses_it_at_a_time() {
    let mut call = opened(VERIFY);
    call.ask(Recorder, RECORD);
    assert_eq!(["CLEAR-BUFFER", "VERIFY-ROLLBACK", BUFFERED].map(|it| call.outcome(Verifier, it)), ["402 006"; 3]);
    call.ask(Recorder, "STOP");
    call.ask(Verifier, BUFFERED);
    assert_eq!([call.outcome(Recorder, RECORD), call.outcome(Verifier, "CLEAR-BUFFER")], ["402 004", "402 006"]);
    call.ask(Verifier, "STOP");
    assert_eq!(call.outcome(Recorder, RECORD), "200 IN-PROGRESS");
}

#[test]
fn rollback_takes_only_the_very_last_utterance_out_of_it() {
    let mut call = opened(VERIFY);
    call.utter(Recorder, RECORD, 1000);
    call.utter(Recorder, RECORD, 2000);
    call.ask(Verifier, "VERIFY-ROLLBACK");
    call.ask(Verifier, "VERIFY-ROLLBACK");
    call.utter(Verifier, BUFFERED, 3000);
    call.utter(Verifier, "VERIFY", 4000);
    call.ask(Verifier, "VERIFY-ROLLBACK");
    assert_eq!(contents(&mut call), [1, 3]);
}

#[test]
fn the_oldest_utterances_make_room() {
    let mut call = opened(VERIFY);
    for seconds in [50, 40, 29] {
        call.utter(Recorder, RECORD, 1000 * seconds);
    }
    assert_eq!(contents(&mut call), [50, 40, 29]);
    call.utter(Recorder, RECORD, 2000);
    assert_eq!(contents(&mut call), [40, 29, 2]);
}

#[test]
fn it_exists_only_while_there_is_a_verifier() {
    let mut call = call();
    call.utter(Recorder, RECORD, 1000);
    call.allocate(&[Recorder]);
    assert_eq!(call.outcome(Recorder, RECORD), "403 004");
    call.allocate(Resource::ALL);
    assert!(contents(&mut call).is_empty());
}

#[test]
fn rollback_spares_a_good_recording_after_a_failed_one_and_undoes_a_phrase_that_was_read_again() {
    let mut call = opened(VERIFY);
    call.utter(Recorder, RECORD, 1000);
    call.utter(Recorder, &format!("{RECORD}\nNo-Input-Timeout: 1"), 0);
    call.ask(Verifier, "VERIFY-ROLLBACK");
    assert_eq!(contents(&mut call), [1]);

    let mut call = opened(VERIFY);
    call.utter(Verifier, BUFFERED, 1000);
    for request in ["VERIFY-FROM-BUFFER", "VERIFY-ROLLBACK", "VERIFY"] {
        call.ask(Verifier, request);
    }
    assert_eq!(length_in(&call.ask(Verifier, "GET-INTERMEDIATE-RESULT")), 0);
}
