//! Every method in every state, and the order of requests.

use voxverify_mrcp::Method;

use super::*;

const NAMES: &str = "Repository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: verify";

/// Its name, and the way to reach it.
type State = (&'static str, &'static dyn Fn(&mut Simulation));

/// The status of the method in the state that `reach` leads to.
fn status(resource: Resource, reach: &dyn Fn(&mut Simulation), method: Method) -> u16 {
    let mut call = call();
    reach(&mut call);
    let held_back = std::mem::take(&mut call.jobs);
    let names = if method.name().ends_with("PARAMS") { "" } else { NAMES };
    call.receive();
    call.send(resource, &format!("{}\n{names}", method.name()));
    call.settle();
    call.jobs = held_back;
    call.settle();
    let StartLine::Response { status, .. } = call.receive()[0].start else { panic!("an event came first") };
    status
}

fn verifying(call: &mut Simulation, request: &str) {
    call.ask(Verifier, VERIFY);
    call.send(Verifier, request);
}

#[test]
fn every_verifier_method_in_every_state() {
    let states: [State; 6] = [
        ("idle", &|_| {}),
        ("open", &|call| drop(call.ask(Verifier, VERIFY))),
        ("listening", &|call| verifying(call, "VERIFY")),
        ("fetching", &|call| verifying(call, "VERIFY\nInput-Waveform-URI: https://media.example/1")),
        ("scoring", &|call| {
            verifying(call, "VERIFY");
            call.speak(ms(1000));
            call.wait(ms(800));
        }),
        ("waiting for the recorder", &|call| {
            call.ask(Recorder, "RECORD\nVer-Buffer-Utterance: true");
            verifying(call, "VERIFY-FROM-BUFFER");
        }),
    ];
    for &method in Method::ALL {
        let expected = match method {
            Method::SetParams | Method::GetParams | Method::QueryVoiceprint | Method::Stop => [200; 6],
            Method::StartSession | Method::EndSession | Method::DeleteVoiceprint | Method::VerifyRollback => {
                [200, 200, 402, 402, 402, 402]
            }
            Method::Verify | Method::VerifyFromBuffer => [402, 200, 402, 402, 402, 402],
            Method::ClearBuffer => [200, 200, 200, 200, 200, 402],
            Method::StartInputTimers | Method::GetIntermediateResult => [402, 402, 200, 200, 200, 200],
            Method::Record | Method::Recognize | Method::DefineGrammar | Method::Interpret | Method::GetResult => {
                [401; 6]
            }
        };
        for ((state, reach), expected) in states.iter().zip(expected) {
            assert_eq!(status(Verifier, reach, method), expected, "{} when {state}", method.name());
        }
    }
}

#[test]
fn every_recorder_method_in_every_state() {
    let states: [State; 4] = [
        ("idle", &|_| {}),
        ("waiting for speech", &|call| call.send(Recorder, "RECORD\nCapture-On-Speech: true")),
        ("recording", &|call| call.send(Recorder, "RECORD")),
        ("storing", &|call| {
            call.send(Recorder, "RECORD\nMax-Time: 100");
            call.wait(ms(100));
        }),
    ];
    for &method in Method::ALL {
        let expected = match method {
            Method::SetParams | Method::GetParams | Method::Stop => [200; 4],
            Method::Record => [200, 402, 402, 402],
            Method::StartInputTimers => [402, 200, 200, 200],
            _ => [401; 4],
        };
        for ((state, reach), expected) in states.iter().zip(expected) {
            assert_eq!(status(Recorder, reach, method), expected, "{} when {state}", method.name());
        }
    }
}

#[test]
fn request_ids_rise_across_channels_and_fit_32_bits() {
    let mut call = call();
    for (id, resource, expected) in [
        (5, Verifier, "200"),
        (5, Recorder, "410"),
        (4, Verifier, "410"),
        (1 << 32, Verifier, "410"),
        ((1 << 32) - 1, Recorder, "200"),
        (1, Recorder, "410"),
    ] {
        call.last_id = id - 1;
        assert_eq!(call.outcome(resource, "STOP"), expected, "{id}");
    }
}

#[test]
fn a_request_waits_behind_an_unanswered_one_on_its_own_channel_only() {
    let mut call = call();
    call.send(Verifier, VERIFY);
    call.send(Verifier, "VERIFY");
    call.send(Recorder, "SPEAK");
    assert_eq!(call.heard(), ["401"]);
    call.settle();
    assert_eq!(call.heard(), ["200", "200 IN-PROGRESS"]);
}

#[test]
fn releasing_a_channel_answers_its_requests_and_ends_its_events() {
    let mut call = opened(VERIFY);
    call.ask(Verifier, "VERIFY");
    call.send(Verifier, &format!("QUERY-VOICEPRINT\n{NAMES}"));
    call.send(Verifier, "GET-PARAMS");
    call.allocate(&[Recorder]);
    call.settle();
    call.wait(ms(60_000));
    assert_eq!(call.heard(), ["405 001", "405"]);
    call.allocate(Resource::ALL);
    assert_eq!(call.outcome(Verifier, "VERIFY"), "402 006");
}
