use voxverify_access::Right;
use voxverify_audio::{Format, StreamId};

use super::*;
use crate::voiceprints::VoiceprintError;

const TO_URI: &str = "RECORD\nRecord-URI: <https://media.example/1.wav>";

fn recorded(call: &mut Simulation) -> (String, u64) {
    let done = call.last();
    (brief(&done), duration_in(&done, "Record-URI"))
}

#[test]
fn silence_is_trimmed_at_the_end_and_with_capture_on_speech_at_the_start() {
    for (on_speech, length) in [(false, 3000 + 1000 + 200), (true, 300 + 1000 + 200)] {
        let mut call = call();
        call.ask(Recorder, &format!("RECORD\nCapture-On-Speech: {on_speech}\nFinal-Silence: 500"));
        call.play(StreamId(0), &[0; 24_000]);
        call.speak(ms(1000));
        call.play(StreamId(0), &[0; 4000]);
        assert_eq!(recorded(&mut call), ("RECORD-COMPLETE 000".into(), length));
    }
}

#[test]
fn max_time_counts_from_the_start_of_capture() {
    let mut call = call();
    call.ask(Recorder, "RECORD\nCapture-On-Speech: true\nMax-Time: 2000\nFinal-Silence: 0");
    call.wait(ms(4000));
    call.speak(ms(1000));
    call.wait(ms(600));
    assert!(call.jobs.is_empty());
    call.wait(ms(200));
    assert_eq!(recorded(&mut call), ("RECORD-COMPLETE 001".into(), 2000));
}

#[test]
fn with_no_limit_of_its_own_a_recording_ends_at_the_servers() {
    let mut call = call();
    call.ask(Recorder, "RECORD\nMax-Time: 0\nFinal-Silence: 0");
    call.speak(ms(500));
    call.wait(ms(599_499));
    assert!(call.jobs.is_empty());
    call.wait(ms(1));
    assert_eq!(recorded(&mut call), ("RECORD-COMPLETE 001".into(), 600_000));
}

#[test]
fn time_in_which_no_packet_came_is_recorded_as_silence_and_stop_trims() {
    for (trim, length) in [("0", 5000), ("1500", 3500), ("99999", 0), ("much", 5000)] {
        let mut call = call();
        call.ask(Recorder, "RECORD\nFinal-Silence: 0");
        for _ in 0..2 {
            call.wait(ms(1000));
            call.speak(ms(1000));
        }
        call.wait(ms(1000));
        call.send(Recorder, &format!("STOP\nTrim-Length: {trim}"));
        assert_eq!(recorded(&mut call), ("200".into(), length));
    }
}

#[test]
fn no_input_and_a_stop_before_capture_bring_no_recording() {
    let mut call = call();
    call.ask(Recorder, "RECORD\nStart-Input-Timers: false");
    call.wait(ms(20_000));
    call.ask(Recorder, "START-INPUT-TIMERS");
    call.wait(ms(5000));
    let timed_out = call.last();
    call.ask(Recorder, "RECORD\nCapture-On-Speech: true");
    let stopped = call.ask(Recorder, "STOP");
    assert_eq!(
        (brief(&timed_out), stopped.headers.first("Active-Request-Id-List")),
        ("RECORD-COMPLETE 002".into(), Some("3"))
    );
    assert!([timed_out, stopped].iter().all(|it| it.headers.first("Record-URI").is_none() && it.body.is_empty()));
}

#[test]
fn record_uri_has_its_three_meanings() {
    for (header, start, in_body) in [
        ("", "<cid:", true),
        ("Record-URI: <cid:mine@ivr>", "<cid:mine@ivr>;", true),
        ("Record-URI:", "<https://issued.example/", false),
        ("Record-Uri: https://media.example/1.wav", "<https://media.example/1.wav>;", false),
    ] {
        let done = call().utter(Recorder, &format!("RECORD\n{header}"), 500);
        let uri = done.headers.first("Record-URI").unwrap();
        assert!(uri.starts_with(start), "{uri}");
        assert_eq!(done.headers.first("Content-ID").map(|id| uri.contains(&id[1..])), in_body.then_some(true));
    }
}

#[test]
fn media_type_outranks_accept_which_outranks_wav() {
    for (headers, expected) in [
        ("", Format::Wav),
        ("Accept: audio/*;q=0.5, audio/basic", Format::Basic),
        ("Accept: audio/basic\nMedia-Type: Audio/X-WAV; rate=8000", Format::Wav),
    ] {
        let done = call().utter(Recorder, &format!("RECORD\n{headers}"), 500);
        assert_eq!(done.headers.first("Content-Type"), Some(expected.media_type()));
    }
}

#[test]
fn a_refused_record_has_a_cause_and_echoes_the_header() {
    for (header, refusal) in [
        ("Media-Type: video/mp4", "409"),
        ("Media-Type: wav", "404"),
        ("Record-URI: <a b>", "404"),
        ("Sensitivity-Level: 1.5", "404"),
        ("Max-Time: 3600001", "409"),
    ] {
        let reply = call().ask(Recorder, &format!("RECORD\n{header}"));
        let (name, value) = header.split_once(": ").unwrap();
        assert_eq!((brief(&reply), reply.headers.first(name)), (format!("{refusal} 004"), Some(value)));
    }
    let verify_only = Client { rights: [("*".into(), vec![Right::Verify])].into(), ..Client::loopback() };
    assert_eq!(Simulation::new(verify_only, &[Recorder]).outcome(Recorder, "RECORD"), "401 004");
}

#[test]
fn a_failed_uri_is_named_on_whichever_message_ends_the_recording() {
    for (ending, expected) in [("the check", "407 003"), ("STOP", "200 003"), ("the timer", "RECORD-COMPLETE 003")] {
        let mut call = call();
        call.send(Recorder, &format!("{TO_URI}\nMax-Time: 1000"));
        if ending != "the check" {
            call.settle();
            call.wait(ms(if ending == "STOP" { 500 } else { 1000 }));
        }
        if ending == "STOP" {
            call.send(Recorder, "STOP");
        }
        call.finish(0, Some(VoiceprintError::NoVoiceprint));
        let failed = call.last();
        let named = ["Failed-URI", "Failed-URI-Cause", "Record-URI"].map(|name| failed.headers.first(name));
        assert_eq!(
            (brief(&failed).as_str(), named),
            (expected, [Some("https://media.example/1.wav"), Some("507"), None])
        );
    }
}

#[test]
fn hanging_up_stores_a_recording_that_has_a_uri_of_the_clients() {
    for (request, stored) in [(TO_URI, 1), ("RECORD", 0)] {
        let mut call = call();
        call.ask(Recorder, request);
        call.speak(ms(1000));
        call.allocate(&[]);
        assert_eq!(
            call.jobs
                .iter()
                .filter(|(_, job)| matches!(job, Job::Store(clip, ..) if clip.duration() == ms(1000)))
                .count(),
            stored
        );
    }
}
