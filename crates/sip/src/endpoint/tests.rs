use std::time::Duration;

use voxverify_access::{Challenge, Client};
use voxverify_testing::ms;

use super::*;
use crate::simulation::{Simulation, peer};
use crate::transaction::ConnectionId;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A user agent with one dialog.
struct Phone {
    sip: Simulation,
    cseq: u32,
    tag: String,
}

fn read(transmit: &Transmit) -> Message {
    Message::parse(&transmit.message).unwrap()
}

/// The status of a response, or the method of a request.
fn name(message: &Message) -> String {
    match &message.start {
        Start::Response { status } => status.to_string(),
        Start::Request { method, .. } => method.clone(),
    }
}

fn timeline(sent: &[(Duration, Transmit)]) -> Vec<(u128, String)> {
    sent.iter().map(|(at, transmit)| (at.as_millis(), name(&read(transmit)))).collect()
}

fn at(name: &str, times: &[u128]) -> Vec<(u128, String)> {
    times.iter().map(|&time| (time, name.to_string())).collect()
}

impl Phone {
    fn new() -> Self {
        Self { sip: Simulation::new(vec![Client::loopback()]), cseq: 0, tag: String::new() }
    }

    fn connected(headers: &str) -> Self {
        let mut phone = Self::new();
        assert_eq!(name(&phone.ask("INVITE", headers, "offer")), "200");
        phone.ack("");
        phone
    }

    fn text(&self, method: &str, headers: &str, body: &str) -> String {
        let Self { cseq, tag, .. } = self;
        let content_type = if body.is_empty() { "" } else { "Content-Type: application/sdp\n" };
        let head = format!(
            "{method} sip:127.0.0.1 SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2:5070;branch=z9hG4bK{cseq}\nFrom: <sip:ivr>;tag=a\n\
             To: <sip:server>{tag}\nCall-ID: call\nCSeq: {cseq} {method}\n{headers}Contact: <sip:ivr@127.0.0.2:5080>\n{content_type}\n"
        );
        head.replace('\n', "\r\n") + body
    }

    fn send(&mut self, text: &str) -> Message {
        let sent = self.sip.deliver(text.as_bytes());
        assert_eq!(sent.len(), 1);
        read(&sent[0])
    }

    fn ask(&mut self, method: &str, headers: &str, body: &str) -> Message {
        self.cseq += 1;
        let response = self.send(&self.text(method, headers, body));
        if method == "INVITE" && name(&response) == "200" {
            self.tag = format!(";tag={}", response.tag("To").unwrap());
        }
        response
    }

    fn ack(&mut self, body: &str) -> Vec<Transmit> {
        self.sip.deliver(self.text("ACK", "", body).as_bytes())
    }

    fn reply(&mut self, request: &Transmit, status: u16, headers: &[(&str, &str)], body: Option<&str>) -> Vec<Message> {
        let request = read(request);
        let copied = ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| (name, request.header(name).unwrap()));
        let response =
            copied.iter().chain(headers).fold(Message::response(status), |it, (name, value)| it.with(name, value));
        self.sip.deliver(&response.with_sdp(body.map(String::from)).encode()).iter().map(read).collect()
    }

    fn hang_up_from_server(&mut self) -> Vec<Transmit> {
        self.sip.endpoint.hang_up(self.sip.now, DialogId::from_tag(&self.tag[5..]).unwrap());
        self.sip.sent()
    }
}

#[test]
fn a_call_that_ends_leaves_nothing_and_its_bye_can_be_repeated() {
    let mut phone = Phone::connected("");
    assert!(phone.sip.wait(seconds(7200)).is_empty() && phone.sip.calls() == 1);
    assert_eq!(name(&phone.ask("BYE", "", "")), "200");
    assert_eq!(name(&phone.send(&phone.text("BYE", "", ""))), "200");
    assert_eq!(name(&phone.ask("BYE", "", "")), "481");
    phone.sip.wait(seconds(34));
    assert!(phone.sip.holds_nothing());
}

#[test]
fn a_repeated_invite_gets_the_same_answer_and_a_forked_one_482() {
    let mut phone = Phone::new();
    let invite = phone.text("INVITE", "", "offer");
    assert_eq!(phone.send(&invite).encode(), phone.send(&invite).encode());
    assert_eq!(name(&phone.send(&invite.replace("z9hG4bK", "z9hG4bKother"))), "482");
    assert_eq!(phone.sip.calls(), 1);
}

#[test]
fn an_unacknowledged_200_is_repeated_and_then_the_call_is_ended() {
    let mut phone = Phone::new();
    phone.ask("INVITE", "", "offer");
    let repeats = at("200", &[500, 1500, 3500, 7500, 11_500, 15_500, 19_500, 23_500, 27_500, 31_500]);
    assert_eq!(timeline(&phone.sip.wait(ms(33_600))), [repeats, at("BYE", &[32_000, 32_500, 33_500])].concat());
    phone.sip.wait(seconds(32));
    assert!(phone.sip.holds_nothing());
}

#[test]
fn a_rejection_is_repeated_until_its_ack() {
    let mut phone = Phone::new();
    assert_eq!(phone.ask("INVITE", "", "bad").header("Warning"), Some("399 voxverify \"bad\""));
    assert_eq!(timeline(&phone.sip.wait(seconds(2))), at("488", &[500, 1500]));
    phone.ack("");
    assert!(phone.sip.wait(seconds(40)).is_empty() && phone.sip.holds_nothing());
}

#[test]
fn cancel_is_too_late_for_an_answered_invite_and_481_for_an_unknown_one() {
    let mut phone = Phone::new();
    assert_eq!(name(&phone.ask("CANCEL", "", "")), "481");
    phone.cseq += 1;
    let answer = phone.send(&phone.text("INVITE", "", "offer"));
    let cancelled = phone.send(&phone.text("CANCEL", "", ""));
    assert_eq!((name(&cancelled), cancelled.tag("To"), phone.sip.calls()), ("200".into(), answer.tag("To"), 1));
}

#[test]
fn each_malformed_request_gets_its_own_final_response() {
    let changes = [
        ("INVITE", "REGISTER", 405),
        ("INVITE", "DANCE", 501),
        (" SIP/2.0\r\n", " SIP/7.0\r\n", 505),
        ("INVITE sip:", "INVITE http:", 416),
        ("INVITE sip:", "INVITE sips:", 416),
        ("INVITE sip:127.0.0.1", "INVITE ", 400),
        ("0 INVITE", "0 BYE", 400),
        ("Call-ID: call\r\n", "", 400),
        ("Call-ID: call\r\n", "Call-ID: call\r\ni: other\r\n", 400),
        ("Contact:", "Subject:", 400),
        ("Contact:", "Content-Length: 99\r\nContact:", 400),
        ("Contact:", "Require: timer, gruu\r\nContact:", 420),
        ("Contact:", "Accept: text/plain\r\nContact:", 406),
        ("Contact:", "Content-Encoding: gzip\r\nContact:", 415),
        ("application/sdp", "text/plain", 415),
        ("<sip:server>", "<sip:server>;tag=1234", 481),
        ("Contact:", "Supported: timer\r\nSession-Expires: 89\r\nContact:", 422),
        ("Contact:", "Supported: timer\r\nx: 90\r\nContact:", 200),
    ];
    for (from, to, status) in changes {
        let mut phone = Phone::new();
        assert_eq!(name(&phone.send(&phone.text("INVITE", "", "offer").replace(from, to))), status.to_string(), "{to}");
        assert_eq!(phone.sip.calls(), usize::from(status == 200));
    }
}

#[test]
fn a_response_goes_to_the_via_port_or_with_rport_to_the_source() {
    let mut phone = Phone::new();
    let options = phone.text("OPTIONS", "Via: SIP/2.0/TCP far.example;branch=z9hG4bKfar\n", "");
    assert_eq!(phone.sip.deliver(options.as_bytes())[0].address.to_string(), "127.0.0.2:5070");
    let behind_nat = phone.sip.deliver(options.replace("127.0.0.2:5070;", "[fd00::1]:5070;rport;").as_bytes());
    assert_eq!(behind_nat[0].address.to_string(), "127.0.0.2:40000");
    let vias = [
        "SIP/2.0/UDP [fd00::1]:5070;branch=z9hG4bK0;rport=40000;received=127.0.0.2",
        "SIP/2.0/TCP far.example;branch=z9hG4bKfar",
    ];
    assert!(read(&behind_nat[0]).headers("Via").eq(vias));
}

#[test]
fn our_bye_follows_loose_and_strict_routes() {
    let target = "sip:ivr@127.0.0.2:5080";
    for (first, uri, routes) in [
        ("<sip:127.0.0.3:5090;lr>", target, ["<sip:127.0.0.3:5090;lr>", "<sip:far.example;lr>"]),
        ("<sip:127.0.0.3:5090>", "sip:127.0.0.3:5090", ["<sip:far.example;lr>", "<sip:ivr@127.0.0.2:5080>"]),
    ] {
        let mut phone = Phone::new();
        let answer = phone.ask("INVITE", &format!("Record-Route: {first}, <sip:far.example;lr>\n"), "offer");
        assert!(answer.list("Record-Route").eq([first, "<sip:far.example;lr>"]));
        phone.ack("");
        let bye = phone.hang_up_from_server().remove(0);
        assert_eq!(bye.address.to_string(), "127.0.0.3:5090");
        assert!(bye.message.starts_with(format!("BYE {uri} ").as_bytes()) && read(&bye).list("Route").eq(routes));
        phone.reply(&bye, 200, &[], None);
        assert!(phone.sip.wait(seconds(40)).is_empty() && phone.sip.holds_nothing());
    }
}

#[test]
fn our_bye_goes_to_the_latest_contact_but_never_to_a_stranger() {
    for (contact, destination) in [
        ("127.0.0.9:6000", "127.0.0.9:6000"),
        ("192.0.2.1:5060", "127.0.0.2:40000"),
        ("ivr.example", "127.0.0.2:40000"),
    ] {
        let mut phone = Phone::connected("");
        phone.ask("UPDATE", &format!("Contact: \"a, b\" <sip:{contact}>;expires=9\n"), "");
        assert_eq!(phone.hang_up_from_server()[0].address.to_string(), destination);
    }
}

#[test]
fn our_bye_waits_for_the_ack_and_is_not_repeated_on_tcp() {
    let mut phone = Phone::new();
    phone.sip.flow.connection = Some(ConnectionId(1).into());
    assert_eq!(phone.ask("INVITE", "", "offer").header("Contact"), Some("<sip:127.0.0.1:5060;transport=tcp>"));
    assert!(phone.hang_up_from_server().is_empty() && phone.sip.calls() == 0);
    let bye = phone.ack("").remove(0);
    assert_eq!((name(&read(&bye)), bye.connection), ("BYE".into(), Some(ConnectionId(1))));
    assert!(phone.sip.wait(seconds(40)).is_empty());
}

#[test]
fn an_invite_with_no_offer_gets_ours_and_needs_a_usable_answer() {
    for (answer, calls) in [("answer", 1), ("bad", 0), ("", 0)] {
        let mut phone = Phone::new();
        assert_eq!(phone.ask("INVITE", "", "").body, b"our offer");
        assert_eq!((phone.ack(answer).len(), phone.sip.calls()), (1 - calls, calls));
    }
}

#[test]
fn a_failed_or_stale_reinvite_leaves_the_call() {
    let mut phone = Phone::connected("");
    assert_eq!(name(&phone.ask("INVITE", "", "bad")), "488");
    assert_eq!(phone.ask("INVITE", "", "hold").body, b"answer to hold");
    assert_eq!(name(&phone.send(&phone.text("BYE", "", "").replace("CSeq: 3", "CSeq: 2"))), "500");
    assert_eq!(phone.sip.calls(), 1);
}

#[test]
fn a_session_that_the_peer_stops_refreshing_expires() {
    let timer = "Supported: timer\nSession-Expires: 90\n";
    let mut phone = Phone::connected(timer);
    phone.sip.wait(seconds(45));
    let refreshed = phone.ask("UPDATE", timer, "");
    assert_eq!(
        (refreshed.header("Session-Expires"), refreshed.header("Require")),
        (Some("90;refresher=uac"), Some("timer"))
    );
    assert_eq!(timeline(&phone.sip.wait(seconds(60))), at("BYE", &[60_000]));
}

#[test]
fn a_refresh_without_a_timer_switches_it_off() {
    let mut phone = Phone::connected("Supported: timer\nSession-Expires: 90\n");
    phone.ask("UPDATE", "", "");
    assert!(phone.sip.wait(seconds(600)).is_empty());
}

#[test]
fn as_refresher_we_use_update_and_heed_422_and_481() {
    let mut phone = Phone::connected("Supported: timer\nSession-Expires: 100;refresher=uas\nAllow: INVITE, UPDATE\n");
    let sent = phone.sip.wait(seconds(50));
    assert_eq!(timeline(&sent), at("UPDATE", &[50_000]));
    let longer = phone.reply(&sent[0].1, 422, &[("Min-SE", "200")], None).remove(0);
    assert_eq!((longer.header("Session-Expires"), longer.header("Min-SE")), (Some("200;refresher=uac"), Some("200")));
    phone.reply(
        &Transmit { message: longer.encode(), ..sent[0].1.clone() },
        200,
        &[("Session-Expires", "200;refresher=uac")],
        None,
    );
    let sent = phone.sip.wait(seconds(100));
    assert_eq!(timeline(&sent), at("UPDATE", &[100_000]));
    assert_eq!(name(&phone.reply(&sent[0].1, 481, &[], None)[0]), "BYE");
}

#[test]
fn for_a_peer_without_timers_we_refresh_by_reinvite_and_acknowledge_each_200() {
    let mut phone = Phone::connected("Session-Expires: 90\n");
    let (_, invite) = phone.sip.wait(seconds(45)).remove(0);
    assert_eq!(read(&invite).body, b"our offer");
    assert_eq!(name(&phone.ask("INVITE", "", "glare")), "491");
    phone.ack("");
    for _ in 0..2 {
        let ack = phone.reply(&invite, 200, &[], Some("answer")).remove(0);
        assert!(name(&ack) == "ACK" && ack.branch() != read(&invite).branch());
    }
    let unanswered = timeline(&phone.sip.wait(seconds(77)));
    assert_eq!(
        unanswered,
        [at("INVITE", &[45_000, 45_500, 46_500, 48_500, 52_500, 60_500, 76_500]), at("BYE", &[77_000])].concat()
    );
}

#[test]
fn a_stranger_gets_one_403_and_cannot_end_a_call() {
    let client = |name: &str, network: &str| Client {
        name: name.into(),
        networks: vec![network.parse().unwrap()],
        ..Client::default()
    };
    let mut phone =
        Phone { sip: Simulation::new(vec![client("a", "127.0.0.2/32"), client("b", "127.0.0.3/32")]), ..Phone::new() };
    phone.sip.flow.peer = peer("127.0.0.4");
    assert_eq!(name(&phone.ask("INVITE", "", "offer")), "403");
    assert!(phone.sip.holds_nothing());
    phone.sip.flow.peer = peer("127.0.0.2");
    phone.ask("INVITE", "", "offer");
    for (address, status) in [("127.0.0.4", "403"), ("127.0.0.3", "481"), ("127.0.0.2", "200")] {
        phone.sip.flow.peer = peer(address);
        assert_eq!(name(&phone.ask("BYE", "", "")), status);
    }
}

#[test]
fn a_call_made_over_tls_takes_no_request_in_the_clear() {
    let mut phone = Phone::new();
    (phone.sip.flow.peer.encrypted, phone.sip.flow.connection) = (true, Some(ConnectionId(1).into()));
    phone.ask("INVITE", "", "offer");
    phone.sip.flow.peer.encrypted = false;
    assert_eq!(name(&phone.ask("INVITE", "", "moved")), "481");
}

#[test]
fn a_password_is_asked_for_on_every_invite_and_an_overheard_answer_is_useless() {
    let password = "sixteen characters";
    let client = Client { name: "ivr".into(), password: Some(password.to_string().into()), ..Client::default() };
    let mut phone = Phone { sip: Simulation::new(vec![client]), ..Phone::new() };
    for _first_then_reinvite in 0..2 {
        let challenge = phone.ask("INVITE", "", "offer");
        let challenge = Challenge::parse(challenge.header("WWW-Authenticate").unwrap()).unwrap();
        let header =
            |password| format!("Authorization: {}\n", challenge.answer("ivr", password, "INVITE", "sip:127.0.0.1"));
        assert_eq!(name(&phone.ask("INVITE", &header("a wrong guess"), "offer")), "403");
        let right = header(password);
        assert_eq!(name(&phone.ask("INVITE", &right, "offer")), "200");
        assert_eq!(name(&phone.ask("INVITE", &right, "offer")), "401");
    }
    assert_eq!((name(&phone.ask("BYE", "", "")), phone.sip.calls()), ("200".into(), 0));
}

#[test]
fn a_recording_session_is_answered_as_one_and_its_missing_metadata_is_asked_for_once() {
    let mut phone = Phone::new();
    let answer = phone.ask("INVITE", "Require: siprec\nAllow: UPDATE\n", "offer");
    assert!(answer.header("Contact").unwrap().ends_with(">;+sip.srs") && answer.lists("Supported", "siprec"));
    phone.ack("");
    let sent = phone.sip.wait(ms(3200));
    assert_eq!(timeline(&sent), at("UPDATE", &[3000]));
    let update = read(&sent[0].1);
    assert_eq!(update.header("Content-Disposition"), Some("recording-session"));
    assert!(update.lists("Require", "siprec") && String::from_utf8_lossy(&update.body).contains("<requestsnapshot"));
    let response = Message::response(200).with_all("Via", update.header("Via"));
    assert!(phone.sip.deliver(&response.encode()).is_empty() && phone.sip.wait(seconds(60)).is_empty());

    let plain = Phone::new().ask("INVITE", "", "offer");
    assert!(!plain.header("Contact").unwrap().contains("srs"));
}

#[test]
fn unreadable_metadata_in_an_answer_ends_a_recording_session_and_no_other_call() {
    let readable = "<recording xmlns='urn:ietf:params:xml:ns:recording:1'><datamode>complete</datamode></recording>";
    let siprec = "Require: siprec\n";
    for (headers, metadata, calls) in [(siprec, readable, 1), (siprec, "<recording>", 0), ("", "<recording>", 1)] {
        let mut phone = Phone::connected(headers);
        assert_eq!(phone.ask("INVITE", "", "").body, b"our offer");
        let body = format!(
            "--cut\r\nContent-Type: application/sdp\r\n\r\nanswer\r\n\
             --cut\r\nContent-Type: application/rs-metadata\r\n\r\n{metadata}\r\n--cut--"
        );
        let ack = phone.text("ACK", "", &body).replacen("application/sdp", "multipart/mixed;boundary=cut", 1);
        assert_eq!((phone.sip.deliver(ack.as_bytes()).len(), phone.sip.calls()), (1 - calls, calls), "{metadata}");
    }
}
