//! Plays arbitrary octets as a client's steps, and checks how each request ended.

use voxverify_access::Client;
use voxverify_common::Cause;
use voxverify_mrcp::{Message, Method, RequestState, Resource, StartLine};
use voxverify_testing::ms;

use super::{LIMITS, Simulation};
use crate::voiceprints::VoiceprintError;

const HEADERS: [&str; 26] = [
    "Repository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: train",
    "Repository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: verify\nAdapt-Model: true",
    "Repository-URI: r\nVoiceprint-Identifier: a;b\nVerification-Mode: verify",
    "Ver-Buffer-Utterance: true",
    "Ver-Buffer-Utterance: true\nRecord-URI: <https://media.example/1>",
    "Abort-Verification: false",
    "Abort-Verification: perhaps",
    "Abort-Model: true",
    "Start-Input-Timers: false",
    "Save-Waveform: true",
    "Input-Waveform-URI: https://media.example/1",
    "Record-URI:",
    "Record-URI: <https://media.example/1>",
    "Capture-On-Speech: true\nMax-Time: 300",
    "No-Input-Timeout: 0",
    "Trim-Length: 9999999999999999999",
    "Active-Request-Id-List: 1,2,3",
    "New-Audio-Channel: true",
    "Num-Min-Verification-Phrases: 9\nNum-Max-Verification-Phrases: 2",
    "Vendor-Specific-Parameters: org.voxverify.refuse-early-speech=true",
    "Vendor-Specific-Parameters: org.voxverify.digits=1234",
    "Cancel-If-Queue: true",
    "Recognition-Mode: hotword\nRecognition-Timeout: 400",
    "DTMF-Term-Char: #\nInterpret-Text: one 2",
    "",
    "",
];

const GRAMMARS: [&str; 8] = [
    "builtin:speech/digits",
    "builtin:dtmf/digits?length=2",
    "builtin:digits?length=6\nbuiltin:dtmf/digits",
    "builtin:speech/verify?repository=r;voiceprint=a;digits=1234\nbuiltin:dtmf/digits?length=1",
    "builtin:speech/verify?repository=r;voiceprint=a",
    "builtin:speech/enrol?repository=r;voiceprint=a",
    "https://grammars.example/a.grxml",
    "session:a",
];

/// Plays a script of two octets to a step. Then checks that each request had exactly one response, and, if it went
/// on, ended at most once: by its event or by STOP. Unless a channel was released, it must have ended.
pub fn run_script(script: &[u8]) {
    let mut call = Simulation::new(Client { commit_on_hangup: true, ..Client::loopback() }, Resource::ALL);
    let mut released = false;
    for &[action, detail] in script.as_chunks().0.iter().take(300) {
        let headers = HEADERS[usize::from(detail) % HEADERS.len()];
        let failures =
            [VoiceprintError::NoVoiceprint, VoiceprintError::AnotherSpeaker, VoiceprintError::Store(Cause::new(""))];
        let grammar = GRAMMARS[usize::from(detail) / HEADERS.len() % GRAMMARS.len()];
        let to_recognizer =
            |method: &str| format!("{method}\n{headers}\nContent-Type: text/uri-list\nContent-ID: a=>{grammar}");
        match usize::from(action % 56) {
            method @ 0..14 => call
                .send(Resource::ALL[usize::from(detail >= 220)], &format!("{}\n{headers}", Method::ALL[method].name())),
            14..17 => call.send(Resource::Verifier, &format!("START-SESSION\n{}", HEADERS[usize::from(detail % 3)])),
            17..21 => call.send(Resource::Verifier, &format!("VERIFY\n{headers}")),
            21..24 => call.send(Resource::Recorder, &format!("RECORD\n{headers}")),
            24 => call.send(Resource::Recorder, &format!("STOP\n{headers}")),
            25..28 => call.speak(ms(2 * u64::from(detail))),
            28..31 => call.wait(ms(u64::from(detail).pow(2) / 8)),
            31..35 => call.settle(),
            35..39 => call.finish(usize::from(detail % 2), failures.get(usize::from(detail / 2 % 6)).cloned()),
            40..46 => call.send(Resource::Recognizer, &to_recognizer("RECOGNIZE")),
            46..51 => {
                let others = ["DEFINE-GRAMMAR", "INTERPRET", "GET-RESULT", "START-INPUT-TIMERS", "STOP"];
                call.send(Resource::Recognizer, &to_recognizer(others[usize::from(action % 56) - 46]));
            }
            51..56 => call.press(["1", "23", "#", "*"][usize::from(detail % 4)]),
            39 if detail >= 64 => call.allocate(Resource::ALL),
            _ => {
                released = true;
                call.allocate(&Resource::ALL[usize::from(detail % 3)..][..1]);
            }
        }
    }
    for _ in 0..script.len() {
        call.settle();
        call.wait(LIMITS.recording);
    }
    for &resource in Resource::ALL {
        call.send(resource, "STOP");
        call.settle();
    }
    check_endings(&call.receive(), call.last_id, !released);
}

fn check_endings(messages: &[Message], requests: u64, all_must_end: bool) {
    let mut states = vec![None; requests as usize + 1];
    for message in messages {
        let stopped = message.headers.first("Active-Request-Id-List");
        // A refusal only echoes the header.
        let stopped = stopped.filter(|_| !matches!(message.start, StartLine::Response { status: 400.., .. }));
        let stopped: Vec<usize> =
            stopped.into_iter().flat_map(|ids| ids.split(',')).map(|id| id.parse().unwrap()).collect();
        let (id, before, after) = match message.start {
            StartLine::Response { id, state: RequestState::Pending, .. } => (id, None, RequestState::InProgress),
            StartLine::Response { id, state, .. } => (id, None, state),
            StartLine::Event { id, state, .. } => (id, Some(RequestState::InProgress), state),
            StartLine::Request { .. } => panic!("a server sends no request"),
        };
        assert_eq!(states[id.0 as usize].replace(after), before, "{message:?}");
        if before.is_some() {
            assert!(
                stopped.is_empty()
                    && (after == RequestState::Complete) == message.headers.first("Completion-Cause").is_some()
            );
        }
        for stopped in stopped {
            assert_eq!(states[stopped].replace(RequestState::Complete), Some(RequestState::InProgress), "{message:?}");
        }
    }
    assert!(!states[1..].contains(&None), "a request had no response");
    assert!(!(all_must_end && states.contains(&Some(RequestState::InProgress))), "a request never ended");
}
