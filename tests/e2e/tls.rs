//! TLS against OpenSSL, and SRTP against libsrtp.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::{Command, Stdio};

use crate::support::call::endpoint;
use crate::support::control::Control;
use crate::support::pipe::{Identity, Pipe};
use crate::support::server::BINARY;
use crate::support::sip::Dialog;
use crate::support::web::{get, issued_path};
use crate::support::*;

const SUITES: [(&str, &str); 4] = [
    ("AES_CM_128_HMAC_SHA1_80", "MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkw"),
    ("AES_CM_128_HMAC_SHA1_32", "MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkw"),
    ("AEAD_AES_128_GCM", "MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3OA=="),
    ("AEAD_AES_256_GCM", "MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTIzNDU2Nzg5MDEyMzQ="),
];

struct Secure {
    server: Server,
    own: Identity,
    ivr: Identity,
    stranger: Identity,
}

impl Secure {
    /// Its one client is known by certificate.
    fn start(more: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [own, ivr, stranger] = ["server", "ivr", "stranger"].map(|name| Identity::create(folder.path(), name));
        let settings = format!(
            "{more}\nsip_tls = '127.0.0.1:0'\nmrcp_tls = '127.0.0.1:0'\nhttps = '127.0.0.1:0'\n\
             tls_certificate = 'server.pem'\ntls_key = 'server.key'\n\
             [[clients]]\nname = 'ivr'\ncertificates = ['{}']\nrights = {{ '*' = ['verify', 'enrol', 'record'] }}",
            ivr.fingerprint()
        );
        Self { server: Server::start_in(folder, &settings), own, ivr, stranger }
    }

    fn pipe(&self, listener: &str, identity: Option<&Identity>) -> Pipe {
        Pipe::tls(self.server.address(listener), &self.own, identity, &[])
    }

    fn offer(&self, rtp_port: u16, (suite, key): (&str, &str)) -> String {
        let offer = Dial::default().offer(rtp_port).replace("TCP/", "TCP/TLS/").replace("RTP/AVP", "RTP/SAVP");
        offer.replace("t=0 0\n", &format!("t=0 0\na=fingerprint:{}\n", self.ivr.fingerprint()))
            + &format!("a=crypto:7 {suite} inline:{key}\n")
    }

    fn call(&self, suite: (&str, &str)) -> (Call, Message, UdpSocket) {
        let [rtp, rtcp] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let [rtp_port, rtcp_port] = [&rtp, &rtcp].map(|socket| socket.local_addr().unwrap().port());
        let mut sip = Dialog::new(self.pipe("sip_tls", Some(&self.ivr)), "TLS");
        let answer = sip.invite(&format!("{}a=rtcp:{rtcp_port}\n", self.offer(rtp_port, suite)));
        assert_eq!(endpoint(&answer, "application"), self.server.address("mrcp_tls"));
        (Call::new(Dial::default(), sip, &answer, self.pipe("mrcp_tls", Some(&self.ivr)), rtp), answer, rtcp)
    }
}

fn libsrtp(operation: &str, (suite, key): (&str, &str), packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let input: String = packets.iter().map(|packet| hex::encode(packet) + "\n").collect();
    let output = run(
        Command::new("/usr/bin/python3").arg(project("tests/peers/srtp.py")).args([operation, suite, key]),
        input.as_bytes(),
    );
    str::from_utf8(&output).unwrap().lines().map(|line| hex::decode(line).unwrap()).collect()
}

#[test]
fn a_caller_is_verified_over_sips_tls_and_each_srtp_suite() {
    let secure = Secure::start("sip = 'off'\nmrcp = 'off'");
    secure.call(SUITES[0]).0.enrol("en");
    for (phrase, suite) in (2..).zip(SUITES) {
        let (mut call, answer, rtcp) = secure.call(suite);
        assert!(answer.header("Contact").starts_with("<sips:") && answer.text().contains(&secure.own.fingerprint()));
        let packets = libsrtp("protect", suite, &call.packets(&voice("en", phrase)[..24_000]));
        call.start("verify", "en");
        call.must(VERIFIER, "VERIFY");
        call.send(&packets);
        assert_eq!(call.completion().decision(), "accepted", "{}", suite.0);

        assert_eq!(call.sip.bye(), "200");
        let mut report = [0; 300];
        rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
        let length = rtcp.recv(&mut report).unwrap();
        let servers_key = between(answer.text(), &format!("a=crypto:7 {} inline:", suite.0), "\r");
        assert_eq!(&libsrtp("unprotect_rtcp", (suite.0, servers_key), &[report[..length].into()])[0][8..12], b"ssrc");
    }
}

#[test]
fn plain_altered_and_replayed_packets_are_not_heard() {
    let secure = Secure::start("");
    let (mut call, ..) = secure.call(SUITES[0]);
    let plain = call.packets(&voice("en", 0)[..12_000]);
    let genuine = libsrtp("protect", SUITES[0], &plain);
    let altered = genuine.iter().map(|packet| [&packet[..20], &[!packet[20]], &packet[21..]].concat()).collect();
    for (packets, heard) in [(&plain, false), (&altered, false), (&genuine, true), (&genuine, false)] {
        call.sip.invite(&secure.offer(call.rtp.local_addr().unwrap().port(), SUITES[0]));
        call.must(RECORDER, "RECORD\nCapture-On-Speech: true\nStart-Input-Timers: false\nFinal-Silence: 0");
        call.send(packets);
        assert_eq!(!call.must(RECORDER, "STOP").body.is_empty(), heard);
    }
}

#[test]
fn only_the_clients_certificate_calls_and_only_the_announced_one_controls() {
    let secure = Secure::start("trust_loopback = false");
    let offer = secure.offer(9, SUITES[0]);
    for (identity, version, status) in
        [(None, "-tls1_3", "403"), (Some(&secure.stranger), "-tls1_3", "403"), (Some(&secure.ivr), "-tls1_2", "200")]
    {
        let mut sip =
            Dialog::new(Pipe::tls(secure.server.address("sip_tls"), &secure.own, identity, &[version]), "TLS");
        assert_eq!(sip.invite(&offer).brief(), status);
    }
    assert_eq!(Dial::default().invite(&secure.server).1.brief(), "403");

    let (mut call, ..) = secure.call(SUITES[0]);
    call.must(VERIFIER, "GET-PARAMS");
    let channel = format!("{}@{VERIFIER}", call.session);
    assert!(secure.pipe("mrcp_tls", Some(&secure.stranger)).tls_error().contains("bad certificate"));
    assert!(secure.pipe("mrcp_tls", None).tls_error().contains("certificate required"));
    assert_eq!(Control::new(Pipe::tcp(secure.server.address("mrcp"))).ask(&channel, 9, "GET-PARAMS").brief(), "405");

    let mut other_call = Dialog::new(secure.pipe("sip_tls", Some(&secure.ivr)), "TLS");
    assert_eq!(other_call.invite(&offer.replace("a=fingerprint", "a=thumbprint")).brief(), "488");
    other_call.invite(&offer.replace(&secure.ivr.fingerprint(), &secure.stranger.fingerprint()));
    assert_eq!(
        Control::new(secure.pipe("mrcp_tls", Some(&secure.stranger))).ask(&channel, 9, "GET-PARAMS").brief(),
        "405"
    );
}

#[test]
fn recordings_are_served_over_https_alone_and_a_new_certificate_needs_no_restart() {
    let secure = Secure::start("");
    let (mut call, ..) = secure.call(SUITES[0]);
    let recorded = call.speak(RECORDER, "RECORD\nRecord-URI:\nMax-Time: 100", &[]);
    assert!(recorded.header("Record-URI").starts_with(&format!("<https://{}/", secure.server.address("https"))));
    let path = issued_path(recorded.header("Record-URI"));
    assert_eq!(
        [get(secure.pipe("https", None), &path), get(Pipe::tcp(secure.server.address("http")), &path)]
            .map(|it| it.brief()),
        ["200", "404"]
    );

    let old = Identity { certificate: secure.server.path("old.pem"), key: secure.own.key.clone() };
    std::fs::rename(&secure.own.certificate, &old.certificate).unwrap();
    eventually("the warning", || secure.server.log().contains("keeping the old certificate").then_some(()));
    assert_eq!(get(Pipe::tls(secure.server.address("https"), &old, None, &[]), "/healthz").brief(), "200");
    Identity::create(&secure.server.path(""), "server");
    eventually("the reload", || secure.server.log().contains("certificate reloaded").then_some(()));
    assert!(secure.call(SUITES[0]).1.text().contains(&secure.own.fingerprint()));
    call.must(RECORDER, "GET-PARAMS");
}

#[test]
fn our_own_client_calls_over_tls_and_checks_the_server() {
    let secure = Secure::start("");
    for (trusted, success) in [(&secure.own, true), (&secure.stranger, false)] {
        let mut client = Command::new(BINARY);
        client.args(["call", "--transport", "tls", "--server", &secure.server.address("sip_tls").to_string()]);
        client
            .arg("--ca-file")
            .arg(&trusted.certificate)
            .arg("--certificate")
            .arg(&secure.ivr.certificate)
            .arg("--key")
            .arg(&secure.ivr.key);
        let output = client.arg("record").arg(prompt("en", 0)).arg(secure.server.path("out.wav")).output().unwrap();
        assert_eq!(output.status.success(), success, "{output:?}");
    }
    assert!(audio::wav_samples(&std::fs::read(secure.server.path("out.wav")).unwrap()).len() > 36_000);
}

#[test]
fn a_key_may_come_without_its_base64_padding() {
    let secure = Secure::start("");
    let (suite, key) = SUITES[2];
    assert!(secure.call((suite, key.trim_end_matches('='))).1.text().contains(suite));
}

#[test]
fn a_call_outlives_its_tls_connection_and_its_bye_goes_only_to_the_same_certificate() {
    let secure = Secure::start("connect_seconds = 2");
    for (identity, is_the_caller) in [(&secure.ivr, true), (&secure.stranger, false)] {
        let contact = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let mut listener = Command::new("timeout");
        listener.args(["60", "openssl", "s_server", "-naccept", "1", "-accept", &contact.to_string()]);
        listener.arg("-cert").arg(&identity.certificate).arg("-key").arg(&identity.key);
        let mut listener = listener.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut printed = BufReader::new(listener.stdout.take().unwrap()).split(b'\n').map(Result::unwrap);
        printed.find(|line| line == b"ACCEPT").unwrap();

        let mut sip = Dialog::new(secure.pipe("sip_tls", Some(&secure.ivr)), "TLS");
        sip.contact = contact;
        assert_eq!(sip.invite(&secure.offer(9, SUITES[0])).brief(), "200");
        assert_eq!(sip.transact("OPTIONS", "", "").brief(), "200");
        drop(sip);
        // It opens no control connection, so the server hangs up.
        assert_eq!(printed.any(|line| line.starts_with(b"BYE sips:")), is_the_caller);
        listener.wait().unwrap();
    }
}
