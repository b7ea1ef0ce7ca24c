//! Many calls, a part of them abandoned at each stage. `make soak` runs the long forms.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::support::audio::convert;
use crate::support::*;

const STAGES: usize = 10;

/// The higher the stage, the further the call gets. Whoever abandons a call answers no BYE either.
fn place_call(server: &Server, number: usize, speech: &[i16], file: &[u8]) {
    let stage = number % STAGES;
    let mut sip = Dial::default().dialog(server);
    match stage {
        0 => return assert_eq!(sip.transact("INVITE", "", &Dial::default().offer(9)).brief(), "200"),
        1 => return assert_eq!(sip.invite(&Dial::default().offer(9)).brief(), "200"),
        _ => {}
    }
    let mut call = Dial::default().call_on(sip);
    if stage == 2 {
        return call.control.pipe.send(b"MRCP/2.0 100 START-");
    }
    call.start("verify", "en");
    if stage >= 4 {
        call.must(RECORDER, "RECORD\nVer-Buffer-Utterance: true");
        call.must(VERIFIER, "VERIFY");
    }
    if stage >= 5 {
        call.packets(speech).iter().for_each(|packet| drop(call.rtp.send_to(packet, call.rtp_destination)));
    }
    if stage >= 7 {
        call.must(VERIFIER, "STOP");
        call.must(RECORDER, "STOP");
    }
    if stage == 8 {
        call.ask_with(
            VERIFIER,
            "VERIFY\nInput-Waveform-URI: cid:a\nContent-ID: <a>",
            &file[..file.len() - 2 * (number % 4000)],
        );
    }
    if stage == 9 {
        assert_eq!(call.verify_file(&file[..file.len() - 2 * (number % 4000)]).brief(), "VERIFICATION-COMPLETE 000");
    }
    if matches!(stage, 6 | 9) {
        assert_eq!(call.sip.bye(), "200");
    }
}

fn place_calls(server: &Server, count: usize) {
    let speech = voice("en", 2);
    let next = AtomicUsize::new(0);
    let file = convert(&speech[..12_000], "-t wav");
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                    .take_while(|&number| number < count);
                numbers.for_each(|number| place_call(server, number, &speech[..6400], &file));
            });
        }
    });
}

fn enrolled_server(settings: &str) -> (Server, usize) {
    let server = Server::start(settings).allowing_replays();
    let idle = server.descriptors();
    let mut call = Call::to(&server);
    call.enrol("en");
    call.sip.bye();
    (server, idle)
}

/// A session's task holds its place until it ends, so a server that takes `places` calls has no task left over.
fn assert_all_freed(server: &Server, idle_descriptors: usize, places: usize) {
    eventually("descriptors to be freed", || (server.descriptors() <= idle_descriptors + 2).then_some(()));
    let mut calls: Vec<_> = (0..places).map(|_| Dial::default().invite(server)).collect();
    assert!(calls.iter().all(|(_, response)| response.brief() == "200"));
    calls.iter_mut().for_each(|(sip, _)| drop(sip.bye()));
}

#[test]
fn abandoned_calls_give_back_their_ports_descriptors_and_tasks() {
    let (server, idle) = enrolled_server("connect_seconds = 1\nmax_sessions = 101");
    place_calls(&server, 100);
    assert_all_freed(&server, idle, 101);
}

#[test]
#[ignore = "takes minutes"]
fn twenty_thousand_calls_leave_the_server_as_it_was() {
    let (server, idle) = enrolled_server("connect_seconds = 1\nmax_sessions = 900");
    let at_rest = |calls| {
        place_calls(&server, calls);
        // An unacknowledged 200 and then the unanswered BYE are each repeated for 32 s.
        std::thread::sleep(Duration::from_secs(70));
        let figures = (server.descriptors(), server.status("Threads"), server.status("RssAnon") / 1024);
        println!("after {calls} calls: descriptors, threads and MiB are {figures:?}");
        figures
    };
    // The first calls bring the allocator and the caches to their working size.
    let (before, after) = (at_rest(5000), at_rest(20_000));
    assert!(after.0 == before.0 && after.1 == before.1 && after.2 <= before.2 + before.2 / 10);
    assert_all_freed(&server, idle, 900);
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn two_hundred_kills_lose_no_acknowledged_voiceprint() {
    crate::durability::kill_during_enrolments(200).await;
}

#[test]
#[ignore = "takes minutes"]
fn two_hundred_kills_lose_no_result_that_was_given() {
    crate::durability::kill_during_decisions(200);
}
