use std::net::{TcpListener, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;

use crate::support::call::{endpoint, session_in};
use crate::support::control::Control;
use crate::support::pipe::Pipe;
use crate::support::sip::Dialog;
use crate::support::*;

/// Whether the recorder hears what `socket` sends.
pub fn is_heard(call: &mut Call, socket: &UdpSocket) -> bool {
    let packets = call.packets(&voice("en", 0)[..12_000]);
    call.must(RECORDER, "RECORD\nCapture-On-Speech: true\nStart-Input-Timers: false\nFinal-Silence: 0");
    packets.iter().for_each(|packet| drop(socket.send_to(packet, call.rtp_destination)));
    std::thread::sleep(Duration::from_millis(200));
    !call.must(RECORDER, "STOP").body.is_empty()
}

#[test]
fn options_lists_the_resources_and_codecs() {
    let server = Server::start("");
    let response = Dial::default().dialog(&server).transact("OPTIONS", "", "");
    let expected = "m=application 0 TCP/MRCPv2 1\r\na=resource:speakverify\r\na=resource:recorder\r\na=resource:speechrecog\r\nm=audio 0 RTP/AVP 0 8 9 96 97 111 101 13\r\n";
    assert!(response.text().contains(expected), "{}", response.text());
}

#[test]
fn tcp_takes_split_messages_and_keep_alives_and_carries_our_bye() {
    let server = Server::start("");
    let mut sip = Dialog::new(Pipe::tcp(server.address("sip")), "TCP");
    let options = sip.request("OPTIONS", "", "");
    format!("\r\n{options}").bytes().for_each(|octet| sip.pipe.send(&[octet]));
    assert_eq!(sip.pipe.receive().brief(), "200");
    let mut call = Dial::default().call_on(sip);
    call.must(VERIFIER, "GET-PARAMS");
    drop(call.control);
    call.sip.hung_up();
    call.sip.pipe.send(b"\r\n\r\n");
    let mut pong = [0; 2];
    std::io::Read::read_exact(&mut call.sip.pipe.socket, &mut pong).unwrap();
    assert_eq!(&pong, b"\r\n");
}

#[test]
fn our_bye_opens_a_connection_to_the_contact_when_the_clients_has_closed() {
    let server = Server::start("connect_seconds = 1");
    let contact = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut sip = Dialog::new(Pipe::tcp(server.address("sip")), "TCP");
    sip.transact(
        "INVITE",
        &format!("Contact: <sip:{};transport=tcp>\n", contact.local_addr().unwrap()),
        &Dial::default().offer(9),
    );
    sip.ack("");
    contact.set_nonblocking(true).unwrap();
    sip.pipe.socket.shutdown(std::net::Shutdown::Both).unwrap();
    sip.pipe.socket = eventually("the server's connection", || contact.accept().ok()).0.into();
    sip.hung_up();
}

#[test]
fn a_call_whose_control_connection_is_never_opened_is_ended_but_a_silent_one_is_not() {
    let server = Server::start("connect_seconds = 1\nidle_seconds = 1");
    Dial::default().invite(&server).0.hung_up();
    let mut call = Call::to(&server);
    assert!(call.sip.pipe.receive_within(Duration::from_secs(5)).is_none());
    call.must(VERIFIER, "GET-PARAMS");
}

#[test]
fn closing_the_connection_just_before_bye_brings_no_crossing_bye() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.must(VERIFIER, "GET-PARAMS");
    drop(call.control);
    assert_eq!(call.sip.bye(), "200");
    assert!(call.sip.pipe.receive_within(Duration::from_secs(4)).is_none());
}

#[test]
fn a_reinvite_holds_resumes_and_moves_the_audio() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let (first, second) = (call.rtp.try_clone().unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let version = |answer: &Message| between(answer.text(), "o=", " IN").rsplit(' ').next().unwrap().to_string();
    assert_eq!(version(&call.sip.invite(&call.offer())), "1");
    let held = call.sip.invite(&call.offer().replace("sendonly", "inactive"));
    assert!(held.text().contains("a=inactive") && version(&held) == "2" && !is_heard(&mut call, &first));
    let moved = call.sip.invite(&call.dial.offer(second.local_addr().unwrap().port()));
    assert_eq!(endpoint(&moved, "audio"), call.rtp_destination);
    assert!(!is_heard(&mut call, &first) && is_heard(&mut call, &second));
}

#[test]
fn a_recorder_added_on_its_own_stream_hears_only_that_and_a_failed_reinvite_changes_nothing() {
    let server = Server::start("");
    let mut call = Dial { resources: &[VERIFIER], ..Dial::default() }.call(&server);
    assert_eq!(call.ask(RECORDER, "GET-PARAMS").brief(), "405");
    let socket = call.rtp.try_clone().unwrap();
    let recorder = format!(
        "m=application 9 TCP/MRCPv2 1\na=connection:existing\na=resource:recorder\na=cmid:2\n\
         m=audio {} RTP/AVP 110\na=rtpmap:110 L16/8000\na=mid:2\n",
        socket.local_addr().unwrap().port()
    );
    let added = call.sip.invite(&(call.offer() + &recorder));
    assert_eq!(call.sip.invite(&(call.offer() + &recorder.replace("recorder", "speechsynth"))).brief(), "488");
    assert!(!is_heard(&mut call, &socket));
    call.rtp_destination
        .set_port(between(added.text().split("a=cmid:2").nth(1).unwrap(), "m=audio ", " ").parse().unwrap());
    assert!(is_heard(&mut call, &socket));
    call.sip.invite(&(call.offer() + "m=application 0 TCP/MRCPv2 1\na=resource:recorder\nm=audio 0 RTP/AVP 19\n"));
    assert_eq!([call.ask(RECORDER, "STOP").brief(), call.ask(VERIFIER, "STOP").brief()], ["405", "200"]);
    eventually("the released port", || UdpSocket::bind(call.rtp_destination).ok());
}

#[test]
fn an_invite_with_no_offer_is_answered_in_the_ack() {
    let server = Server::start("");
    let dial = Dial { codec: audio::PCMA, ..Dial::default() };
    let rtp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut sip = dial.dialog(&server);
    let offer = sip.transact("INVITE", "", "");
    sip.ack(&dial.offer(rtp.local_addr().unwrap().port()).replacen("application 9", "application 0", 1));
    let mut call = Call::new(dial, sip, &offer, Pipe::tcp(endpoint(&offer, "application")), rtp.try_clone().unwrap());
    let again = call.sip.transact("INVITE", "", "");
    assert!(again.text().contains("m=application 0 ") && again.text().contains("a=connection:existing"));
    call.sip.ack(&call.offer().replacen("application 9", "application 0", 1));
    assert!(is_heard(&mut call, &rtp) && call.ask(VERIFIER, "STOP").brief() == "405");
}

#[test]
fn dialogs_share_a_connection_and_all_end_when_it_is_lost() {
    let server = Server::start("");
    let mut shared = Control::new(Pipe::tcp(server.address("mrcp")));
    let mut calls = [(); 3]
        .map(|()| Dial::default().invite(&server))
        .map(|(sip, answer)| (sip, format!("{}@{VERIFIER}", session_in(&answer))));
    for (_, channel) in &calls {
        assert_eq!(shared.ask(channel, 1, &format!("SET-PARAMS\nLogging-Tag: {channel}")).brief(), "200");
    }
    calls[0].0.bye();
    assert_eq!(shared.ask(&calls[0].1, 2, "GET-PARAMS").brief(), "405");
    assert_eq!(shared.ask(&calls[1].1, 2, "GET-PARAMS").header("Logging-Tag"), calls[1].1);
    drop(shared);
    calls[1..].iter_mut().for_each(|(sip, _)| sip.hung_up());
}

#[test]
fn a_dual_stack_server_gives_each_caller_an_address_of_its_own_kind() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let client = "[[clients]]\nname = 'local'\nnetworks = ['::1', '127.0.0.1']\nrights = { '*' = ['record'] }";
    let server = Server::start(&format!("sip = '[::]:0'\nmrcp = '[::]:0'\n{client}"));
    for address in ["::1", "127.0.0.1"] {
        let mut call = Dial::from(address).call(&server);
        let socket = call.rtp.try_clone().unwrap();
        assert!(call.rtp_destination.ip().to_string() == address && is_heard(&mut call, &socket));
        drop(call.control);
        call.sip.hung_up();
    }
}

#[test]
fn advertised_addresses_replace_the_bound_ones() {
    let server =
        Server::start("advertise = '127.0.0.5'\nsip_advertise = '127.0.0.6:5999'\nrtp_advertise = '127.0.0.7'");
    let (_, answer) = Dial::default().invite(&server);
    assert_eq!(
        (answer.header("Contact"), endpoint(&answer, "application")),
        ("<sip:127.0.0.6:5999>", ([127, 0, 0, 5], server.address("mrcp").port()).into())
    );
    assert!(answer.text().contains(" 101\r\nc=IN IP4 127.0.0.7\r\n"));
}

#[test]
fn a_draining_server_refuses_new_calls_finishes_those_it_has_and_exits_cleanly() {
    let mut server = Server::start("");
    let mut call = Call::to(&server);
    server.signal(Signal::TERM);
    eventually("the drain", || (server.get("/readyz").0 == "503").then_some(()));
    assert_eq!(Dial::default().invite(&server).1.brief(), "503");
    assert_eq!(Dial::default().dialog(&server).transact("OPTIONS", "", "").brief(), "503");
    call.enrol("en");
    assert_eq!(call.verify(&voice("en", 2)).decision(), "accepted");
    assert!(server.process.try_wait().unwrap().is_none() && call.sip.bye() == "200");
    assert!(server.process.wait().unwrap().success());
}

#[test]
fn the_deadline_a_second_signal_or_an_interrupt_hangs_up_and_exits_cleanly() {
    let cases = [(1, &[Signal::TERM][..]), (3600, &[Signal::TERM, Signal::TERM]), (3600, &[Signal::INT])];
    for (seconds, signals) in cases {
        let mut server = Server::start(&format!("drain_seconds = {seconds}\nconnect_seconds = 3600"));
        let mut call = Call::to(&server);
        for &signal in signals {
            server.signal(signal);
            eventually("the signal", || ["draining", "stopping"].into_iter().find(|it| server.log().contains(it)));
        }
        call.sip.hung_up();
        assert!(server.process.wait().unwrap().success());
    }
}

#[test]
fn releasing_the_only_channel_that_was_used_keeps_the_call_and_its_connection() {
    let server = Server::start("connect_seconds = 1");
    let mut call = Call::to(&server);
    call.must(RECORDER, "GET-PARAMS");
    call.sip.invite(
        &call
            .offer()
            .replace("9 TCP/MRCPv2 1\na=setup:active\na=connection:new\na=resource:recorder", "0 TCP/MRCPv2 1"),
    );
    assert!(call.sip.pipe.receive_within(Duration::from_secs(3)).is_none());
    assert_eq!([call.ask(RECORDER, "STOP").brief(), call.ask(VERIFIER, "STOP").brief()], ["405", "200"]);
}

#[test]
fn hosts_that_have_lost_power_hold_up_no_other_client() {
    const HOSTS: [&str; 2] = ["192.0.2.21", "192.0.2.22"];
    if !namespace::enter(&HOSTS.map(|host| format!("ip address add {host}/32 dev lo")).join(" && ")) {
        return;
    }
    let client = "name = 'ivr'\nnetworks = ['192.0.2.0/24']\nrights = { '*' = ['verify'] }";
    let server = Server::start(&format!("sip = '192.0.2.1:0'\nmrcp = '192.0.2.1:0'\n[[clients]]\n{client}"));
    // With no ACK, each 200 is repeated for half a minute.
    for dial in HOSTS.map(Dial::from).repeat(150) {
        assert_eq!(dial.dialog(&server).transact("INVITE", "", &dial.offer(9)).brief(), "200");
    }
    for host in HOSTS {
        run(std::process::Command::new("ip").args(["address", "del", &format!("{host}/32"), "dev", "lo"]), b"");
    }
    let mut healthy = Dial::from("192.0.2.1").dialog(&server);
    for _ in 0..80 {
        let request = healthy.request("OPTIONS", "", "");
        healthy.pipe.send(request.as_bytes());
        // The kernel gives up on a neighbour after 3 s. A server that waited for that would be later than this.
        assert!(healthy.pipe.receive_within(Duration::from_millis(2500)).is_some());
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[test]
fn a_cmid_that_names_no_line_means_the_only_one() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.rtp_destination = call::endpoint(&call.sip.invite(&call.offer().replace("a=mid:1", "a=mid:0")), "audio");
    assert_eq!(call.speak(RECORDER, "RECORD\nFinal-Silence: 500", &voice("en", 0)).brief(), "RECORD-COMPLETE 000");
}
