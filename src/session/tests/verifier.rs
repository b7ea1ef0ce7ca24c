use voxverify_audio::StreamId;
use voxverify_common::Cause;
use voxverify_engine::Unusable;
use voxverify_testing::syllables;

use super::*;
use crate::voiceprints::{Criteria, Flag, Turns, VoiceprintError};

#[test]
fn the_no_input_timer_runs_on_the_clock_from_when_it_is_started() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY\nStart-Input-Timers: false\nNo-Input-Timeout: 700");
    call.wait(ms(3_600_000));
    assert_eq!(call.outcome(Verifier, "START-INPUT-TIMERS"), "200");
    call.wait(ms(699));
    assert_eq!(call.outcome(Verifier, "START-INPUT-TIMERS"), "200");
    call.wait(ms(1));
    assert_eq!(call.heard(), ["VERIFICATION-COMPLETE 002"]);
}

#[test]
fn a_requests_timeout_does_not_carry_over_and_set_params_does_not_reach_back() {
    let mut call = opened(&format!("{VERIFY}\nStart-Input-Timers: false\nUnknown: ignored"));
    for (request, expires_after) in [("VERIFY\nNo-Input-Timeout: 100", 100), ("VERIFY", 9000)] {
        call.ask(Verifier, request);
        call.ask(Verifier, &format!("SET-PARAMS\nNo-Input-Timeout: {}", 9100 - expires_after));
        call.wait(ms(expires_after - 1));
        assert!(call.heard().is_empty());
        call.wait(ms(1));
        assert_eq!(call.heard(), ["VERIFICATION-COMPLETE 002"]);
    }
}

#[test]
fn an_utterance_spans_short_pauses_and_ends_when_packets_stop() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    call.speak(ms(1000));
    call.play(StreamId(0), &[0; 8 * 700]);
    call.speak(ms(1000));
    call.wait(ms(799));
    assert!(call.heard() == ["START-OF-INPUT"] && call.jobs.is_empty());
    call.wait(ms(1));
    let done = call.last();
    assert_eq!((brief(&done).as_str(), length_in(&done)), ("VERIFICATION-COMPLETE 000", 2700));
}

#[test]
fn of_several_streams_the_first_with_speech_is_the_one_heard() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    call.play(StreamId(1), &[0; 4000]);
    call.play(StreamId(2), &syllables(ms(1000)));
    call.play(StreamId(1), &syllables(ms(1000)));
    assert!((1000..=1300).contains(&length_in(&call.last())));
}

#[test]
fn speech_up_to_the_limit_is_scored_and_beyond_it_is_003() {
    for (length, cause) in [(59_000, "000"), (59_400, "000"), (61_000, "003")] {
        assert_eq!(brief(&opened(VERIFY).utter(Verifier, "VERIFY", length)), format!("VERIFICATION-COMPLETE {cause}"));
    }
}

#[test]
fn speech_under_way_is_004_only_on_request_and_not_on_a_new_audio_channel() {
    let strict = "VERIFY\nVendor-Specific-Parameters: org.voxverify.refuse-early-speech=true";
    let fresh = format!("{strict}\nNew-Audio-Channel: true");
    for (request, pause, expected, resets) in [
        (strict, 0, "VERIFICATION-COMPLETE 004", 0),
        (strict, 500, "200 IN-PROGRESS", 0),
        ("VERIFY", 0, "200 IN-PROGRESS", 0),
        (&fresh, 0, "200 IN-PROGRESS", 1),
    ] {
        let mut call = opened(VERIFY);
        call.speak(ms(500));
        call.wait(ms(pause));
        assert_eq!((call.outcome(Verifier, request).as_str(), call.audio_resets), (expected, resets));
    }
}

#[test]
fn each_bad_start_session_is_named_ends_the_old_session_and_is_repeated_on_verify() {
    let many: Vec<String> = (0..1001).map(|n| n.to_string()).collect();
    for (from, to, refusal) in [
        ("Repository-URI: r", "", "406 008"),
        ("Repository-URI: r", "Repository-URI:", "406 008"),
        ("Voiceprint-Identifier: a", "", "406 009"),
        ("Verification-Mode", "Voiceprint-Mode", "406"),
        ("verify", "enroll", "404"),
        ("a\nVerification-Mode: verify", "a;b\nVerification-Mode: train", "404"),
        ("verify", "verify\nAdapt-Model: 1", "404"),
        ("verify", "verify\nMin-Verification-Score: 1.01", "404"),
        ("verify", "verify\nNum-Min-Verification-Phrases: 3\nNum-Max-Verification-Phrases: 2", "409"),
        ("Identifier: a", &format!("Identifier: {}", many.join(";")), "409"),
    ] {
        let mut call = opened(VERIFY);
        assert_eq!(call.outcome(Verifier, &VERIFY.replace(from, to)), refusal);
        let repeated = if refusal.len() == 3 { format!("{refusal} 001") } else { refusal.into() };
        assert_eq!(call.outcome(Verifier, "VERIFY"), repeated);
    }
    opened(&VERIFY.replace("Identifier: a", &format!("Identifier: {}", many[..1000].join(","))));
}

#[test]
fn an_unknown_voiceprint_is_010_until_the_session_is_ended() {
    let mut call = call();
    call.send(Verifier, VERIFY);
    call.finish(0, Some(VoiceprintError::NoVoiceprint));
    call.send(Verifier, "VERIFY-FROM-BUFFER");
    call.send(Verifier, "END-SESSION");
    call.send(Verifier, "VERIFY");
    assert_eq!(call.heard(), ["407 010", "407 010", "200", "402 006"]);
}

#[test]
fn verify_outranks_start_session_outranks_set_params_and_a_minimum_raises_the_default_maximum() {
    let mut call = opened(&format!("{VERIFY}\nMin-Verification-Score: -.25"));
    call.ask(Verifier, "SET-PARAMS\nMin-Verification-Score: 0.9\nNum-Min-Verification-Phrases: 5");
    call.ask(Verifier, "VERIFY\nNum-Min-Verification-Phrases: 6");
    call.speak(ms(500));
    call.wait(ms(800));
    let Job::Evaluate(evaluation, None) = &call.jobs[0].1 else { panic!() };
    assert_eq!(evaluation.criteria, Criteria { threshold: Some(-0.25), min_phrases: 6, max_phrases: 6 });
}

#[test]
fn rollback_is_one_level_deep() {
    let mut call = opened(VERIFY);
    let lengths = [1000, 2000].map(|length| length_in(&call.utter(Verifier, "VERIFY", length)));
    assert!(lengths[1] > lengths[0] + 1900);
    call.ask(Verifier, "VERIFY-ROLLBACK");
    call.ask(Verifier, "VERIFY-ROLLBACK");
    call.ask(Verifier, "VERIFY");
    assert_eq!(length_in(&call.ask(Verifier, "GET-INTERMEDIATE-RESULT")), lengths[0]);
}

#[test]
fn a_sound_that_was_no_speech_ends_verify_only_if_no_caller_follows_it_in_time() {
    let no_speech = || Some(VoiceprintError::Unusable(Unusable::NoSpeech));
    for caller_follows in [true, false] {
        let mut call = opened(VERIFY);
        call.ask(Verifier, "VERIFY");
        call.speak(ms(1000));
        call.wait(ms(800));
        call.finish(0, no_speech());
        call.wait(ms(1000));
        assert_eq!(call.heard(), ["START-OF-INPUT"]);
        if caller_follows {
            call.speak(ms(2000));
            call.wait(ms(800));
            call.finish(0, None);
            assert!((2000..2600).contains(&length_in(&call.last())));
        } else {
            call.wait(ms(2300));
            call.finish(0, no_speech());
            assert_eq!(call.heard(), ["VERIFICATION-COMPLETE 011"]);
        }
    }
}

#[test]
fn rolling_back_an_unusable_utterance_keeps_the_good_one_before_it() {
    let mut call = opened(VERIFY);
    let good = length_in(&call.utter(Verifier, "VERIFY", 1000));
    call.ask(Verifier, "VERIFY");
    call.speak(ms(1000));
    call.wait(ms(800));
    call.finish(0, Some(VoiceprintError::Unusable(Unusable::Clipped)));
    assert_eq!(call.heard().last().unwrap(), "VERIFICATION-COMPLETE 011");
    call.ask(Verifier, "VERIFY-ROLLBACK");
    call.ask(Verifier, "VERIFY");
    assert_eq!(length_in(&call.ask(Verifier, "GET-INTERMEDIATE-RESULT")), good);
}

#[test]
fn stop_discards_the_audio_unless_it_asks_for_the_result() {
    for (stop, expected, counted) in [
        ("STOP", "200", 0),
        ("STOP\nAbort-Verification: true", "200", 0),
        ("STOP\nAbort-Verification: FALSE", "200 000", 1000),
    ] {
        for scoring_has_begun in [false, true] {
            let mut call = opened(VERIFY);
            call.ask(Verifier, "VERIFY");
            call.speak(ms(1000));
            call.wait(ms(if scoring_has_begun { 800 } else { 0 }));
            let stopped = call.ask(Verifier, stop);
            assert_eq!(
                (brief(&stopped).as_str(), stopped.headers.first("Active-Request-Id-List")),
                (expected, Some("2"))
            );
            assert_eq!(stopped.body.is_empty(), counted == 0);
            call.wait(ms(60_000));
            assert!(call.heard().is_empty());
            call.ask(Verifier, "VERIFY");
            assert_eq!(length_in(&call.ask(Verifier, "GET-INTERMEDIATE-RESULT")), counted);
        }
    }
}

#[test]
fn stop_before_any_speech_still_has_a_cause_and_a_result_of_minus_one() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    assert_eq!(call.ask(Verifier, "STOP\nActive-Request-Id-List: 7, 8").headers.first("Active-Request-Id-List"), None);
    let stopped = call.ask(Verifier, "STOP\nAbort-Verification: false\nActive-Request-Id-List: 2");
    assert!(brief(&stopped) == "200 002" && String::from_utf8_lossy(&stopped.body).contains(">-1.00000<"));
}

#[test]
fn an_intermediate_result_has_no_cause_and_does_not_count() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    call.speak(ms(1000));
    let so_far = call.ask(Verifier, "GET-INTERMEDIATE-RESULT");
    assert_eq!((brief(&so_far).as_str(), length_in(&so_far)), ("200", 1000));
    call.speak(ms(1000));
    call.wait(ms(800));
    assert_eq!(length_in(&call.last()), 2000);
}

/// The response to a poll whose look at the speech fails.
fn polled(call: &mut Simulation, failure: VoiceprintError) -> Message {
    call.send(Verifier, "GET-INTERMEDIATE-RESULT");
    call.finish(0, Some(failure));
    call.receive().pop().unwrap()
}

#[test]
fn an_intermediate_result_never_hides_another_voice_or_a_replay_behind_an_earlier_acceptance() {
    let too_little = || VoiceprintError::Unusable(Unusable::NoSpeech);
    for (refusal, flags) in [
        (VoiceprintError::AnotherSpeaker, None),
        (VoiceprintError::Inconsistent, None),
        (VoiceprintError::SeveralVoices(Turns(vec![Vec::new(); 2])), None),
        (VoiceprintError::Flagged(Flag::Replay), Some("org.voxverify.replay=true")),
    ] {
        let mut call = opened(TRAIN);
        let earlier = call.utter(Verifier, "VERIFY", 1000);
        assert!(String::from_utf8_lossy(&earlier.body).contains(">accepted<"));
        call.ask(Verifier, "VERIFY");
        call.speak(ms(1000));
        assert_eq!(polled(&mut call, too_little()).body, earlier.body);
        let refused = polled(&mut call, refusal);
        let unscored = polled(&mut call, too_little());
        call.wait(ms(800));
        call.send(Verifier, "GET-INTERMEDIATE-RESULT");
        let while_scoring = call.receive().pop().unwrap();
        for response in [refused, unscored, while_scoring] {
            assert_eq!((brief(&response).as_str(), response.body.is_empty()), ("407", true));
            assert_eq!(response.headers.first("Vendor-Specific-Parameters"), flags);
        }
        assert_eq!(brief(&call.last()), "VERIFICATION-COMPLETE 000");
    }
}

#[test]
fn save_waveform_always_brings_the_header_and_it_is_empty_on_failure() {
    let mut call = opened(VERIFY);
    assert_eq!(duration_in(&call.utter(Verifier, "VERIFY\nSave-Waveform: true", 1000), "Waveform-URI"), 1000);
    assert_eq!(
        call.utter(Verifier, "VERIFY\nSave-Waveform: true\nNo-Input-Timeout: 1", 0).headers.first("Waveform-URI"),
        Some("")
    );
    assert_eq!(call.utter(Verifier, "VERIFY", 1000).headers.first("Waveform-URI"), None);
}

#[test]
fn stored_audio_replaces_live_audio_and_a_failed_fetch_is_001() {
    let mut call = opened(VERIFY);
    let request = "VERIFY\nInput-Waveform-URI: <https://media.example/1>;size=1;duration=2";
    call.send(Verifier, request);
    call.speak(ms(500));
    assert_eq!(length_in(&call.last()), 2000);
    call.send(Verifier, request);
    call.finish(0, Some(VoiceprintError::NoVoiceprint));
    assert_eq!(call.heard(), ["200 IN-PROGRESS", "VERIFICATION-COMPLETE 001"]);
    assert_eq!(call.outcome(Verifier, "VERIFY\nInput-Waveform-URI: not a uri"), "404 001");
    assert_eq!(call.outcome(Verifier, "VERIFY\nAccept: application/emma+xml"), "409 001");
    assert_eq!(call.outcome(Verifier, "VERIFY\nAccept-Charset: utf-16"), "409 001");
}

#[test]
fn end_session_is_answered_only_once_stored_and_can_be_tried_again() {
    let mut call = opened(TRAIN);
    call.utter(Verifier, "VERIFY", 1000);
    call.send(Verifier, "END-SESSION");
    assert!(call.heard().is_empty());
    call.finish(0, Some(VoiceprintError::Store(Cause::new("the disk is full"))));
    assert_eq!(call.heard(), ["407 007"]);
    call.send(Verifier, "END-SESSION");
    assert!(matches!(call.jobs[0].1, Job::Commit(_)));
    assert_eq!(brief(&call.last()), "200");
}

#[test]
fn training_is_dropped_by_abort_model_a_new_session_and_hanging_up() {
    for (ending, commit_on_hangup, commits) in [
        ("END-SESSION\nAbort-Model: true", true, 0),
        (TRAIN, true, 0),
        ("STOP", false, 0),
        ("STOP", true, 1),
        ("END-SESSION", true, 1),
    ] {
        let mut call = Simulation::new(Client { commit_on_hangup, ..Client::loopback() }, Resource::ALL);
        call.ask(Verifier, TRAIN);
        call.utter(Verifier, "VERIFY", 1000);
        call.send(Verifier, ending);
        call.allocate(&[]);
        assert_eq!(call.jobs.iter().filter(|(_, job)| matches!(job, Job::Commit(_))).count(), commits, "{ending}");
    }
}

#[test]
fn an_utterance_is_analysed_during_its_closing_silence_and_the_result_still_waits_for_the_timeout() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    call.speak(ms(2000));
    call.play(StreamId(0), &[0; 380 * 8]);
    assert!(call.anticipated.is_empty());
    call.play(StreamId(0), &[0; 400 * 8]);
    assert!(call.anticipated.len() == 1 && call.jobs.is_empty());
    call.wait(ms(20));
    let Some((_, Job::Evaluate(evaluation, _))) = call.jobs.front() else { panic!() };
    assert_eq!(evaluation.clips[0].id(), call.anticipated[0].id());
}

#[test]
fn a_caller_who_keeps_pausing_is_heard_whole_at_a_cost_that_stays_linear() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    for _ in 0..30 {
        call.speak(ms(1000));
        call.play(StreamId(0), &[0; 600 * 8]);
    }
    call.speak(ms(1000));
    call.wait(ms(800));
    let spent: u128 = call.anticipated.iter().map(|clip| clip.duration().as_millis()).sum();
    let heard = length_in(&call.last());
    assert!((48_500..=49_500).contains(&heard) && (1..=2 * heard).contains(&(spent as u64)), "{heard} {spent}");
}
