//! Each limit, from both sides of its line.

use std::time::Duration;

use socket2::Type;

use crate::access::client;
use crate::support::audio::convert;
use crate::support::pipe::{Identity, Pipe};
use crate::support::sip::Dialog;
use crate::support::*;

#[track_caller]
fn assert_unavailable(response: &Message, reason: &str) {
    assert_eq!((response.brief().as_str(), response.header("Retry-After")), ("503", "1"));
    assert!(response.header("Warning").contains(reason), "{}", response.head);
}

#[test]
fn sizes_of_messages_headers_bodies_and_lists() {
    let server = Server::start(
        "max_message_bytes = 3000\nmax_header_bytes = 2000\nmax_body_bytes = 1500\nmax_identifiers = 3\nmax_sip_message_bytes = 1200",
    );
    let mut call = Call::to(&server);
    call.last_request = 10;
    for (head, body, status) in
        [(2000, 1000, "200"), (2001, 100, "504"), (200, 1500, "200"), (200, 1501, "504"), (2000, 1001, "504")]
    {
        let body = vec![0; body];
        let padding = head + body.len() - call.encode(VERIFIER, "STOP\nPadding: p", &body).len() + 1;
        assert_eq!(call.ask_with(VERIFIER, &format!("STOP\nPadding: {}", "p".repeat(padding)), &body).brief(), status);
    }
    assert_eq!(
        ["a;b;c", "a;b;c;d"].map(|ids| call.about(ids, "START-SESSION\nVerification-Mode: verify").brief()),
        ["407 010", "409"]
    );

    for (size, status) in [(1200, "200"), (1201, "513")] {
        for mut sip in [Dial::default().dialog(&server), Dialog::new(Pipe::tcp(server.address("sip")), "TCP")] {
            let padding = size - sip.request("OPTIONS", "", &"b".repeat(100)).len() + 100;
            assert_eq!(sip.transact("OPTIONS", "", &"b".repeat(padding)).brief(), status);
        }
    }
}

#[test]
fn lengths_of_utterances_recordings_the_buffer_and_stored_audio() {
    let server = Server::start(
        "max_utterance_seconds = 4\nmax_recording_seconds = 1\nmax_buffer_seconds = 3\nmax_waveform_bytes = 16044",
    );
    let mut call = Call::to(&server);
    call.start("train", "a");
    let speech = voice("en", 1);
    for (samples, cause) in [(32_000, "000"), (32_001, "003")] {
        assert_eq!(
            call.verify_file(&convert(&speech[..samples], "-t wav")).brief(),
            format!("VERIFICATION-COMPLETE {cause}")
        );
    }
    call.start("train", "a");
    let file = convert(&speech[..32_000], "-t wav");
    call.ask_with(VERIFIER, "VERIFY\nVer-Buffer-Utterance: true\nInput-Waveform-URI: cid:a\nContent-ID: <a>", &file);
    call.completion();
    call.start("train", "a");
    call.must(VERIFIER, "VERIFY-FROM-BUFFER");
    assert_eq!(call.completion().cumulative("utterance-length"), "3000");

    assert!(
        call.speak(RECORDER, "RECORD\nRecord-URI:\nMax-Time: 1001", &[])
            .header("Record-URI")
            .ends_with(";size=16044;duration=1000")
    );
    assert_eq!(call.speak(RECORDER, "RECORD\nRecord-URI:\nMax-Time: 1", &[]).brief(), "RECORD-COMPLETE 004");
}

#[test]
fn sessions_in_all_and_for_each_client() {
    let clients = [client(1, ""), client(2, "max_sessions = 1"), client(3, "")].concat();
    let server = Server::start(&format!("max_sessions = 4\nmax_sessions_per_client = 2\n{clients}"));
    let mut calls = Vec::new();
    for (address, allowed, reason) in
        [("127.0.0.1", 2, "this client"), ("127.0.0.2", 1, "this client"), ("127.0.0.3", 1, "max_sessions")]
    {
        calls.extend((0..allowed).map(|_| Dial::from(address).call(&server)));
        assert_unavailable(&Dial::from(address).invite(&server).1, reason);
    }
    assert_unavailable(&Dial::default().dialog(&server).transact("OPTIONS", "", ""), "max_sessions");
    calls[0].sip.bye();
    eventually("a free session", || (Dial::default().invite(&server).1.brief() == "200").then_some(()));
}

#[test]
fn rtp_ports_run_out_and_come_back() {
    // An address of its own keeps other tests from taking these ports.
    let server = Server::start("rtp_address = '127.0.0.77'\nrtp_ports = '30100-30103'");
    let mut calls = [(); 2].map(|()| Dial::default().invite(&server));
    assert_unavailable(&Dial::default().invite(&server).1, "30100-30103");
    assert_eq!(calls[1].0.bye(), "200");
    eventually("a free port", || (Dial::default().invite(&server).1.brief() == "200").then_some(()));
}

/// `None` if the server closes the connection without answering.
fn connect(server: &Server, host: u8) -> Option<Pipe> {
    let mut pipe = Pipe::connect(Type::STREAM, [127, 0, 0, host].into(), server.address("mrcp"));
    pipe.send(&control::encode("none@recorder", 1, "STOP", b""));
    pipe.receive_within(PATIENCE).map(|_| pipe)
}

#[test]
fn connections_in_all_and_for_each_client() {
    let clients = [client(1, ""), client(2, "max_connections = 1"), client(3, "")].concat();
    let server = Server::start(&format!("max_connections = 4\nmax_connections_per_client = 2\n{clients}"));
    let mut open = [1, 1, 1, 2, 2, 3, 3].map(|host| connect(&server, host));
    assert_eq!(open.each_ref().map(Option::is_some), [true, true, false, true, false, true, false]);
    open[0] = None;
    eventually("a free connection", || connect(&server, 3));
}

#[test]
fn rates_of_calls_and_requests() {
    let server = Server::start(&format!(
        "max_calls_per_second = 2\nmax_requests_per_second = 5\n{}{}",
        client(1, ""),
        client(2, "")
    ));
    let mut call = Dial::from("127.0.0.2").call(&server);
    let burst: Vec<u8> = (0..200).flat_map(|_| call.encode(VERIFIER, "STOP", b"")).collect();
    call.control.pipe.send(&burst);
    let statuses: Vec<String> = (1..=200).map(|id| call.control.response(id).brief()).collect();
    assert!(statuses[..5] == ["200"; 5] && statuses.contains(&"407".into()));
    eventually("the rate to recover", || (call.ask(VERIFIER, "STOP").brief() == "200").then_some(()));

    let responses: Vec<Message> = (0..50).map(|_| Dial::default().invite(&server).1).collect();
    assert!(responses[..2].iter().all(|response| response.brief() == "200"));
    assert_unavailable(responses.iter().find(|response| response.brief() != "200").unwrap(), "max_calls_per_second");
}

#[test]
fn half_open_slow_and_idle_connections_are_closed() {
    let folder = tempfile::tempdir().unwrap();
    Identity::create(folder.path(), "server");
    let settings = "message_seconds = 2\nidle_seconds = 3\nsip_tls = '127.0.0.1:0'\ntls_certificate = 'server.pem'\ntls_key = 'server.key'";
    let server = Server::start_in(folder, settings);
    let starts = [
        ("sip_tls", ""),
        ("sip", ""),
        ("mrcp", ""),
        ("http", "GET / HT"),
        ("sip", "INVITE sip:"),
        ("mrcp", "MRCP/2.0 100 "),
    ];
    let pipes = starts.map(|(listener, start)| {
        let mut pipe = Pipe::tcp(server.address(listener));
        pipe.send(start.as_bytes());
        assert!(!pipe.is_closed_within(Duration::from_millis(20)));
        pipe
    });
    assert_eq!(pipes.map(|mut pipe| pipe.is_closed_within(PATIENCE)), [true; 6]);

    let mut call = Dial::default().call_on(Dialog::new(Pipe::tcp(server.address("sip")), "TCP"));
    call.must(VERIFIER, "STOP");
    assert!(!call.control.pipe.is_closed_within(Duration::from_secs(4)));
    assert_eq!(call.sip.transact("OPTIONS", "", "").brief(), "200");
    let mut trickle = call.encode(VERIFIER, "STOP", &[0; 1000]).into_iter();
    eventually("a trickle to be cut off", || {
        call.control.pipe.send(&[trickle.next().unwrap()]);
        call.control.pipe.is_closed_within(Duration::from_millis(100)).then_some(())
    });
}

#[test]
fn a_client_that_does_not_read_loses_its_connection_and_others_are_served() {
    let server = Server::start("message_seconds = 1\nmax_requests_per_second = 10000000");
    let mut deaf = Call::to(&server);
    let flood: Vec<u8> = (0..100_000).flat_map(|_| deaf.encode(VERIFIER, "GET-PARAMS", b"")).collect();
    deaf.control.pipe.send(&flood);
    deaf.sip.hung_up();
    Call::to(&server).must(VERIFIER, "GET-PARAMS");
}

#[test]
fn a_call_ends_at_its_longest() {
    let server = Server::start("max_call_seconds = 2");
    let mut call = Call::to(&server);
    call.must(VERIFIER, "STOP");
    call.sip.hung_up();
    assert!(server.log().contains("max_call_seconds"));
}

#[test]
fn a_saturated_engine_turns_new_calls_away_and_finishes_those_under_way() {
    let server = Server::start("engine_workers = 1\nengine_queue = 1");
    let file = convert(&(0..6).flat_map(|phrase| voice("en", phrase)).collect::<Vec<_>>(), "-t wav");
    let mut calls = [(); 6].map(|()| Call::to(&server));
    calls.iter_mut().for_each(|call| call.start("train", "a"));
    for call in &mut calls {
        call.ask_with(VERIFIER, "VERIFY\nInput-Waveform-URI: cid:a\nContent-ID: <a>", &file);
    }
    assert_unavailable(
        &eventually("a 503", || Some(Dial::default().invite(&server).1).filter(|it| it.brief() != "200")),
        "saturated",
    );
    assert!(calls.iter_mut().all(|call| call.completion().brief() == "VERIFICATION-COMPLETE 000"));
    Call::to(&server);
}

#[test]
fn strangers_who_might_know_a_password_get_half_of_the_connections_at_most() {
    let anywhere = "[[clients]]\nname = 'roaming'\npassword = 'sixteen-characters'\nrights = { '*' = ['verify'] }";
    let server = Server::start(&format!("max_connections = 4\n{}{anywhere}", client(1, "")));
    assert_eq!(
        [7, 8, 9, 1, 1].map(|host| connect(&server, host)).map(|pipe| pipe.is_some()),
        [true, true, false, true, true]
    );
}
