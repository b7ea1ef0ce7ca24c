//! Recording sessions. The dialects' metadata is tested where it is read.

use std::net::{SocketAddr, UdpSocket};

use super::*;
use crate::support::audio::PCMU;
use crate::support::sip::Dialog;

const CLAIM: &str = "X-Voxverify-Repository: bank\nX-Voxverify-Voiceprint: en\n";
const CUSTOMER: usize = 0;
const AGENT: usize = 1;

fn party(id: &str, number: &str, stream: &str) -> String {
    format!(
        "<participant participant_id='{id}'><nameID aor='sip:{number}@a.example'/></participant>\
         <participantstreamassoc participant_id='{id}'><send>{stream}</send></participantstreamassoc>"
    )
}

fn metadata(mode: &str, parties: &str) -> String {
    format!(
        "<recording xmlns='urn:ietf:params:xml:ns:recording:1'><datamode>{mode}</datamode>{parties}\
         <stream stream_id='x'><label>1</label></stream><stream stream_id='y'><label>2</label></stream></recording>"
    )
}

fn usual() -> String {
    metadata("complete", &(party("c", "0770090001", "x") + &party("a", "2001", "y")))
}

struct Recording<'a> {
    sip: Dialog,
    /// Each line's socket, its destination, and how many packets it has sent.
    lines: Vec<(UdpSocket, SocketAddr, u32)>,
    version: u32,
    stream: Watched<'a>,
}

fn offer(version: u32, ports: impl Iterator<Item = u16>, direction: &str) -> String {
    let line = |(label, port)| format!("m=audio {port} RTP/AVP 0\na={direction}\na=label:{label}\n");
    format!(
        "v=0\no=- 1 {version} IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n{}",
        (1..).zip(ports).map(line).collect::<String>()
    )
}

impl<'a> Recording<'a> {
    /// With no metadata yet.
    fn open(server: &'a Server, headers: &str) -> Self {
        let mut sip = Dial::default().dialog(server);
        let sockets = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let ports = sockets.iter().map(|it| it.local_addr().unwrap().port());
        let answer = sip.transact("INVITE", &format!("Require: siprec\n{headers}"), &offer(1, ports, "sendonly"));
        assert_eq!(answer.brief(), "200", "{}", answer.head);
        sip.ack("");
        let destination =
            |line: &str| SocketAddr::from(([127, 0, 0, 1], between(line, "", " ").parse::<u16>().unwrap()));
        let destinations = answer.text().split("m=audio ").skip(1).map(destination);
        let lines = sockets.into_iter().zip(destinations).map(|(socket, to)| (socket, to, 0)).collect();
        Self { sip, lines, version: 1, stream: server.stream_of(answer.header("Call-ID")) }
    }

    fn update(&mut self, document: &str) -> String {
        let headers = "Content-Type: application/rs-metadata+xml\nContent-Disposition: recording-session\n";
        self.sip.transact("UPDATE", headers, document).brief()
    }

    fn reinvite(&mut self, direction: &str) {
        self.version += 1;
        let ports = self.lines.iter().map(|it| it.0.local_addr().unwrap().port());
        assert_eq!(self.sip.invite(&offer(self.version, ports, direction)).brief(), "200");
    }

    fn say(&mut self, line: usize, samples: &[i16]) {
        let dial = Dial { codec: PCMU, ptime: 20, ..Dial::default() };
        let (socket, destination, made) = &mut self.lines[line];
        dial.send(socket, *destination, &dial.packets(made, samples));
    }
}

#[test]
fn sipp_records_a_call_over_udp_and_tcp() {
    let server = bank("", &["en"]);
    for (transport, speaker, outcome) in [("u1", "en", "accepted"), ("t1", "it", "rejected")] {
        std::fs::write(server.path("customer.ul"), PCMU.encode(&talk(speaker, 0..8))).unwrap();
        let arguments = format!("-t {transport} -m 1 -d 8000 -cid_str {transport}-%u");
        assert!(crate::peers::sipp(&server, "tests/peers/siprec.xml", &arguments), "{transport}");
        let stream = server.stream_of(&format!("{transport}-1")).await_end();
        assert_eq!(
            (gist(&stream).as_str(), &stream["caller"], &stream["customer_rule"]),
            (outcome, &json!("+15555550123"), &json!("first-participant"))
        );
    }
}

#[test]
fn speech_waits_for_late_metadata_and_a_verdict_outlasts_a_hold_but_not_a_transfer() {
    let server = bank("", &["en"]);
    let mut call = Recording::open(&server, CLAIM);
    call.say(CUSTOMER, &talk("en", 0..8));
    call.stream.await_gist("no-metadata");
    assert_eq!([call.update("<recording>"), call.update(&usual())], ["400", "200"]);
    call.stream.await_gist("accepted");

    call.reinvite("inactive");
    call.stream.await_status("a hold", |it| it["state"] == "held");
    call.say(CUSTOMER, &talk("ru", 0..14));
    call.reinvite("sendonly");
    assert_eq!(gist(&call.stream.await_status("its end", |it| it["state"] == "live")), "accepted");

    let newcomer = party("n", "0770090002", "x") + "<participantstreamassoc participant_id='c'/>";
    assert_eq!(call.update(&metadata("partial", &newcomer)), "200");
    assert_eq!(call.stream.await_gist("transferred")["caller"], "0770090002");
    call.say(CUSTOMER, &talk("it", 0..9));
    assert_eq!(call.sip.bye(), "200");
    call.stream.await_end();
    assert_eq!(call.stream.verdicts(), ["accepted", "transferred", "rejected"]);
}

#[test]
fn what_was_said_between_an_acceptance_and_a_transfer_is_known_as_a_replay() {
    let server = bank("", &["en"]);
    let mut call = Recording::open(&server, CLAIM);
    call.update(&usual());
    call.say(CUSTOMER, &talk("en", 0..8));
    let first = call.stream.await_gist("accepted");
    call.say(CUSTOMER, &talk("en", 8..30));
    let is_analysed = |it: &Value| it["speech_seconds"].as_f64() > Some(18.0) && it["score"] != first["score"];
    call.stream.await_status("more of her voice", is_analysed);
    let newcomer = party("n", "0770090002", "x") + "<participantstreamassoc participant_id='c'/>";
    assert_eq!(call.update(&metadata("partial", &newcomer)), "200");
    call.stream.await_gist("transferred");
    assert_eq!(call.sip.bye(), "200");
    call.stream.await_end();

    let mut again = Fork::claiming(&server, "en");
    again.say(&talk("en", 8..20));
    assert_eq!(gist(&again.hang_up()), "rejected replay");
}

#[test]
fn a_clients_rule_picks_the_side_and_a_mixed_stream_gets_no_verdict() {
    let client = "[[clients]]\nname = 'sbc'\nnetworks = ['127.0.0.1']\nrights = { bank = ['verify'] }\n\
        streams = { agent_number = '2\\d{3}' }";
    let server = bank(client, &["en"]);
    let mut call = Recording::open(&server, CLAIM);
    call.update(&metadata("complete", &(party("a", "2001", "x") + &party("c", "0770090001", "y"))));
    call.say(0, &talk("en", 0..8));
    call.say(1, &talk("it", 0..9));
    assert_eq!(call.stream.await_gist("rejected")["customer_rule"], "agent_number");

    let mut mixed = Recording::open(&server, CLAIM);
    mixed.update(&usual().replace("<send>y", "<send>x"));
    mixed.say(CUSTOMER, &talk("en", 0..8));
    mixed.sip.bye();
    assert_eq!(gist(&mixed.stream.await_end()), "mixed-stream");
    server.must(&format!("live end {}", call.stream.id));
    call.sip.hung_up();
}

#[test]
fn an_acceptance_lapses_while_only_the_agents_audio_arrives() {
    let server = bank("", &["en"]);
    let mut call = Recording::open(&server, CLAIM);
    call.update(&usual());
    call.say(CUSTOMER, &talk("en", 0..8));
    call.stream.await_gist("accepted");
    eventually("the lapse", || {
        call.say(AGENT, &[0; SECOND]);
        (gist(&call.stream.status()) == "no-audio").then_some(())
    });
    call.say(CUSTOMER, &talk("en", 10..18));
    call.stream.await_gist("accepted");
}

#[test]
fn an_acceptance_does_not_outlast_a_session_that_fails() {
    let server = bank("", &["en"]);
    let mut call = Recording::open(&server, CLAIM);
    call.update(&usual());
    call.say(CUSTOMER, &talk("en", 0..8));
    call.stream.await_gist("accepted");
    // With no offer of its own, and then no answer to ours.
    assert_eq!(call.sip.invite("").brief(), "200");
    call.sip.hung_up();
    assert_eq!(gist(&call.stream.await_end()), "lost");
}
