//! SIP, MRCP and RTP as other people wrote them.

use std::net::UdpSocket;
use std::process::Command;

use socket2::Type;

use crate::support::audio::PCMU;
use crate::support::call::endpoint;
use crate::support::pcap::{self, Packet};
use crate::support::pipe::Pipe;
use crate::support::*;

/// What the script prints.
fn call_from_node(server: &Server, resource: &str, phrases: &[Vec<i16>]) -> String {
    let mut node = Command::new("node");
    node.arg(project("tests/peers/call.js")).arg(server.address("sip").port().to_string()).arg(resource);
    for (index, phrase) in phrases.iter().enumerate() {
        let file = server.path(&format!("{index}.ul"));
        std::fs::write(&file, PCMU.encode(phrase)).unwrap();
        node.arg(file);
    }
    String::from_utf8(run(&mut node, b"")).unwrap()
}

#[test]
fn the_npm_sip_and_mrcp_packages_enrol_and_verify() {
    let phrases = [voice("fr", 0), voice("fr", 1), voice("fr", 2), voice("it", 2)];
    assert_eq!(call_from_node(&Server::start(""), VERIFIER, &phrases), "accepted\nrejected\nBYE 200\n");
}

#[test]
fn they_do_the_same_through_a_recognizer_with_a_challenge() {
    let phrases = [voice("en", 0), counting(), voice("en", 2), voice("it", 2), spoken("409275")];
    let printed = call_from_node(&Server::start(DIGITS), RECOGNIZER, &phrases);
    assert_eq!(printed, "undecided\naccepted\naccepted\nrejected\naccepted\nBYE 200\n");
}

pub fn sipp(server: &Server, scenario: &str, arguments: &str) -> bool {
    let mut sipp = Command::new("sipp");
    sipp.current_dir(server.path("")).arg(server.address("sip").to_string()).arg("-sf").arg(project(scenario));
    let own = vacant_address();
    let host = own.ip();
    let port = own.port();
    sipp.args(format!("-i {host} -ci {host} -p {port} -nostdin -timeout 60 -timeout_error {arguments}").split(' '));
    sipp.output().unwrap().status.success()
}

#[test]
fn sipp_completes_its_dialogs_over_udp_and_tcp() {
    let server = Server::start("");
    for transport in ["u1", "t1"] {
        assert!(sipp(&server, "tests/peers/dialog.xml", &format!("-t {transport} -m 200 -r 200")), "{transport}");
    }
}

#[test]
fn sipp_gets_in_by_md5_digest_with_the_right_password_only() {
    let client = "[[clients]]\nname = 'ivr'\npassword = 'sixteen-characters'\nrights = { '*' = ['verify'] }";
    let server = Server::start(&format!("digest_algorithms = ['MD5']\n{client}"));
    let gets_in = |password| sipp(&server, "tests/peers/dialog.xml", &format!("-m 3 -au ivr -ap {password}"));
    assert!(gets_in("sixteen-characters") && !gets_in("sixteen-charactera"));
}

#[test]
fn a_sha_256_digest_that_openssl_computed_is_accepted_once() {
    let client = "[[clients]]\nname = 'ivr'\npassword = 'sixteen-characters'\nrights = { '*' = ['verify'] }";
    let server = Server::start(client);
    let sha256 = |text: String| {
        String::from_utf8(run(Command::new("openssl").args(["dgst", "-sha256", "-r"]), text.as_bytes())).unwrap()[..64]
            .to_string()
    };
    let (_, challenge) = Dial::default().invite(&server);
    assert!(challenge.header("WWW-Authenticate").ends_with("algorithm=SHA-256"));
    let nonce = between(challenge.header("WWW-Authenticate"), "nonce=\"", "\"");
    let secret = sha256("ivr:voxverify:sixteen-characters".into());
    let request = sha256("INVITE:sip:server.example".into());
    let response = sha256(format!("{secret}:{nonce}:00000001:c:auth:{request}"));
    let header = format!(
        "Authorization: Digest username=\"ivr\", realm=\"voxverify\", nonce=\"{nonce}\", uri=\"sip:server.example\", \
         algorithm=SHA-256, qop=auth, nc=00000001, cnonce=\"c\", response=\"{response}\"\n"
    );
    let statuses = [(); 2]
        .map(|()| Dial::default().dialog(&server).transact("INVITE", &header, &Dial::default().offer(9)).brief());
    assert_eq!(statuses, ["200", "401"]);
}

#[test]
fn tshark_decodes_a_whole_call_with_nothing_malformed() {
    let server = Server::start("");
    let dial = Dial { codec: PCMU, ..Dial::default() };
    let mut sip = dial.dialog(&server);
    let [rtp, rtcp] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let [rtp_port, rtcp_port] = [&rtp, &rtcp].map(|socket| socket.local_addr().unwrap().port());
    sip.pipe.captured = Some(Vec::new());
    sip.transact("OPTIONS", "", "");
    let answer = sip.invite(&format!("{}a=rtcp:{rtcp_port}\n", dial.offer(rtp_port)));
    let mut control = Pipe::connect(Type::STREAM, dial.from, endpoint(&answer, "application"));
    control.captured = Some(Vec::new());
    let mut call = Call::new(dial, sip, &answer, control, rtp);
    let mut captured = Vec::new();
    let media_port = call.rtp_destination.port();

    call.must(VERIFIER, "GET-PARAMS");
    call.ask(VERIFIER, "VERIFY");
    call.start("train", "a");
    call.must(VERIFIER, "VERIFY\nSave-Waveform: true");
    call.must(RECORDER, "RECORD\nRecord-URI:\nFinal-Silence: 800");
    let packets = call.packets(&voice("en", 1));
    call.send(&packets);
    captured.extend(packets.iter().map(|packet| Packet::new(false, (rtp_port, media_port), packet)));
    assert!([call.completion(), call.completion()].iter().all(|event| event.brief().ends_with("000")));
    call.about("a", "QUERY-VOICEPRINT");
    server.signal(rustix::process::Signal::INT);
    call.sip.hung_up();
    let mut report = [0; 200];
    rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = rtcp.recv(&mut report).unwrap();
    captured.push(Packet::new(false, (media_port + 1, rtcp_port), &report[..length]));

    captured.extend([call.sip.pipe.captured.take(), call.control.pipe.captured.take()].into_iter().flatten().flatten());
    let file = pcap::write(captured);
    let [sip_port, mrcp_port] = ["sip", "mrcp"].map(|listener| server.address(listener).port());
    let tshark = |more: &[&str]| {
        let arguments = format!(
            "-n -r - -d udp.port=={sip_port},sip -d tcp.port=={mrcp_port},mrcpv2 -d udp.port=={rtcp_port},rtcp"
        );
        String::from_utf8(run(Command::new("tshark").args(arguments.split(' ')).args(more), &file)).unwrap()
    };
    assert_eq!(
        tshark(&["-Y", "_ws.malformed || _ws.expert.severity >= warning || mrcpv2.Unknown-Message || data"]),
        ""
    );
    // One TCP segment may hold several messages, and its summary line names only the last.
    let decoded = |field: &str| {
        let values = tshark(&["-Y", field, "-T", "fields", "-e", field]);
        let mut values: Vec<&str> = values.lines().flat_map(|line| line.split(',')).collect();
        values.sort_unstable();
        values.join(" ")
    };
    assert_eq!(decoded("mrcpv2.Event"), "RECORD-COMPLETE START-OF-INPUT START-OF-INPUT VERIFICATION-COMPLETE");
    assert_eq!(decoded("rtp.p_type"), vec![PCMU.number.to_string(); packets.len()].join(" "));
    let summary = tshark(&["-Y", "udp && !rtp"]);
    for expected in ["SIP/SDP", "Request: BYE", "Receiver Report"] {
        assert!(summary.contains(expected), "no {expected} in {summary}");
    }
}
