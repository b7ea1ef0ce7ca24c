use std::net::UdpSocket;

use socket2::Type;

use crate::signalling::is_heard;
use crate::support::call::REPOSITORY;
use crate::support::control::Control;
use crate::support::pipe::Pipe;
use crate::support::*;

/// A client that is known by its address, 127.0.0.`host`.
pub fn client(host: u8, keys: &str) -> String {
    let rights =
        if keys.contains("rights") { "" } else { "rights = { '*' = ['verify', 'enrol', 'delete', 'record'] }" };
    format!("\n[[clients]]\nname = 'host-{host}'\nnetworks = ['127.0.0.{host}']\n{rights}\n{keys}\n")
}

#[test]
fn each_right_opens_its_own_methods_and_a_stranger_gets_nothing() {
    let rights = ["verify", "enrol", "delete", "record"];
    let clients =
        (2..).zip(rights).map(|(host, right)| client(host, &format!("rights = {{ '{REPOSITORY}/' = ['{right}'] }}")));
    let server = Server::start(&(client(1, "") + &clients.collect::<String>()));
    Call::to(&server).enrol("en");
    for (host, right) in (2..).zip(rights) {
        let mut call = Dial::from(&format!("127.0.0.{host}")).call(&server);
        let responses = [
            call.about("en", "START-SESSION\nVerification-Mode: verify"),
            call.about("new", "START-SESSION\nVerification-Mode: train"),
            call.about("absent", "DELETE-VOICEPRINT"),
            call.ask(RECORDER, "RECORD"),
        ];
        assert_eq!(
            responses.each_ref().map(|it| it.word(3)),
            rights.map(|needed| if needed == right { "200" } else { "401" }),
            "{right}"
        );
        assert_eq!(
            call.ask(VERIFIER, "QUERY-VOICEPRINT\nRepository-URI: default\nVoiceprint-Identifier: en").word(3),
            "401"
        );
    }
    let mut verifier = Dial::from("127.0.0.2").call(&server);
    verifier.start("verify", "en");
    assert_eq!(verifier.ask(VERIFIER, "VERIFY\nSave-Waveform: true").word(3), "401");

    let stranger = Dial::from("127.0.0.99");
    assert_eq!(stranger.invite(&server).1.brief(), "403");
    for listener in ["sip", "mrcp"] {
        assert!(Pipe::connect(Type::STREAM, stranger.from, server.address(listener)).is_closed_within(PATIENCE));
    }
}

#[test]
fn a_channel_answers_only_to_the_client_that_allocated_it() {
    let server = Server::start(&(client(1, "").replace("127.0.0.1", "127.0.0.0/8") + &client(2, "")));
    let mut call = Call::to(&server);
    let channel = format!("{}@{VERIFIER}", call.session);
    for (address, status) in [([127, 0, 0, 2], "405"), ([127, 0, 0, 1], "200")] {
        let mut other = Control::new(Pipe::connect(Type::STREAM, address.into(), server.address("mrcp")));
        assert_eq!(other.ask(&channel, if status == "405" { 1000 } else { 1 }, "GET-PARAMS").brief(), status);
    }
    call.last_request = 1;
    call.must(VERIFIER, "GET-PARAMS");
}

#[test]
fn rtp_is_taken_from_the_negotiated_source_or_with_latching_from_the_first() {
    let server = Server::start(&(client(1, "") + &client(2, "nat_latching = true")));
    let mut call = Call::to(&server);
    let own = call.rtp.try_clone().unwrap();
    let port = call.rtp.local_addr().unwrap().port();
    let [other_port, other_host] =
        [([127, 0, 0, 1].into(), 0), (new_loopback_address(), port)].map(|address| UdpSocket::bind(address).unwrap());
    assert_eq!([&other_port, &other_host, &own].map(|socket| is_heard(&mut call, socket)), [false, false, true]);

    let mut behind_nat = Dial::from("127.0.0.2").call(&server);
    other_host.send_to(b"not RTP", behind_nat.rtp_destination).unwrap();
    assert_eq!(
        [&other_port, &other_host, &other_port].map(|socket| is_heard(&mut behind_nat, socket)),
        [true, false, true]
    );
}

#[test]
fn rejections_lock_a_voiceprint_across_calls_and_restarts() {
    let mut server = Server::start(&format!("lockout_rejections = 2\n{}", client(1, "lockout = true")));
    Call::to(&server).enrol("en");
    let mut phrases = 2..;
    let mut attempt = |server: &Server, speaker| {
        let mut call = Call::to(server);
        call.start("verify", "en");
        let result = call.verify_prompt(speaker, phrases.next().unwrap());
        format!("{} {}", result.decision(), result.header("Vendor-Specific-Parameters"))
    };
    assert_eq!(["it", "en", "it"].map(|speaker| attempt(&server, speaker)), ["rejected ", "accepted ", "rejected "]);
    server.kill_and_restart();
    assert_eq!(attempt(&server, "it"), "rejected ");
    server.kill_and_restart();
    assert_eq!(attempt(&server, "en"), "rejected org.voxverify.locked=true");
}
