use voxverify_mrcp::SessionId;
use voxverify_net::Peer;
use voxverify_sip::Rejection;
use voxverify_sip::sdp::{self, Media};

use super::*;
use crate::session::negotiated::Negotiated;
use crate::session::negotiation::{Agreement, Negotiation};
use crate::session::simulation::offers::{listeners, offering, registry};
use crate::testing::{peer, principal};

const VERIFIER: &str =
    "m=application 9 TCP/MRCPv2 1\na=setup:active\na=connection:new\na=resource:speakverify\na=cmid:1\n";
const RECORDER: &str = "m=application 9 TCP/MRCPv2 1\na=connection:existing\na=resource:recorder\na=cmid:2\n";
const AUDIO_1: &str = "m=audio 4000 RTP/AVP 0\na=sendonly\na=mid:1\n";
const AUDIO_2: &str = "m=audio 4002 RTP/AVP 8\na=mid:2\n";
const KEY: &str = "inline:MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkw";

fn described(lines: &[&str]) -> Vec<Media> {
    sdp::parse(&format!(
        "v=0\no=- 9999999999999999999 2 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n{}",
        lines.concat()
    ))
    .unwrap()
}

fn with<T>(current: Option<&Negotiated>, encrypted: bool, step: impl FnOnce(Negotiation<'_>) -> T) -> T {
    let peer = Peer { encrypted, ..peer("127.0.0.1") };
    let who = principal(Client::loopback());
    let registry = registry();
    let _connection = registry.connect(peer.clone());
    step(Negotiation {
        is_on_line: false,
        registry: &registry,
        listeners: &listeners(),
        session: SessionId::random(),
        who: &who,
        peer: &peer,
        current,
    })
}

fn answer(current: Option<&Agreement>, lines: &[&str]) -> Result<Agreement, Rejection> {
    with(current.map(|it| &it.negotiated), false, |negotiation| negotiation.answer(&described(lines)))
}

fn ports_heard(agreement: &Agreement, resource: Resource) -> Vec<u16> {
    agreement.negotiated.channel(resource).unwrap().streams.iter().map(|stream| stream.0).collect()
}

#[test]
fn the_answer_keeps_the_offers_order_and_payload_numbers() {
    let audio = "m=audio 4000 RTP/AVP 18 110 0 111 96 13\na=rtpmap:110 l16/16000/1\na=rtpmap:111 L16/8000/2\na=rtpmap:96 telephone-event/8000\na=ptime:30\n";
    let cisco = "m=application 9 TCP/MRCPv2\na=fmtp:1 stray\na=resource:speakverify\n";
    let agreed = answer(None, &[audio, "m=video 5000 RTP/AVP 31\n", cisco]).unwrap();
    assert_eq!(agreed.lines[0].formats, ["110", "0", "96", "13"]);
    assert_eq!(
        (agreed.lines[0].value("ptime"), agreed.lines[0].value("recvonly"), agreed.lines[1].port),
        (Some("30"), Some(""), 0)
    );
    assert_eq!(["setup", "connection"].map(|name| agreed.lines[2].value(name)), [Some("passive"), Some("new")]);
    assert_eq!(ports_heard(&agreed, Verifier), [agreed.lines[0].port]);
}

#[test]
fn a_stream_keeps_its_port_by_mid_when_unimrcp_swaps_the_lines() {
    let both = answer(None, &[VERIFIER, AUDIO_1, RECORDER, AUDIO_2]).unwrap();
    assert_eq!(
        [ports_heard(&both, Verifier), ports_heard(&both, Recorder)],
        [[both.lines[1].port], [both.lines[3].port]]
    );
    let released = "m=application 0 TCP/MRCPv2 1\na=resource:speakverify\na=cmid:1\n";
    let swapped = answer(Some(&both), &[released, AUDIO_2, RECORDER, "m=audio 0 RTP/AVP 19\n"]).unwrap();
    assert!(swapped.lines.iter().map(|line| line.port).eq([0, both.lines[3].port, 1544, 0]));
    assert!(swapped.new_ports.is_empty() && swapped.negotiated.channel(Verifier).is_none());
    assert_eq!(swapped.lines[2].value("connection"), Some("existing"));
}

#[test]
fn a_control_line_can_name_several_streams_or_none() {
    let agreed =
        answer(None, &[VERIFIER, "a=cmid:2\n", AUDIO_1, &RECORDER.replace("a=cmid:2\n", ""), AUDIO_2]).unwrap();
    assert_eq!((ports_heard(&agreed, Verifier).len(), ports_heard(&agreed, Recorder).len()), (2, 0));
    assert!(answer(None, &[VERIFIER]).is_ok());
}

#[test]
fn hold_in_each_form_takes_no_audio_and_a_move_changes_the_source() {
    let first = answer(None, &[VERIFIER, AUDIO_1]).unwrap();
    for (line, source) in [
        ("a=inactive", None),
        ("a=recvonly", None),
        ("c=IN IP4 0.0.0.0", None),
        ("c=IN IP4 127.0.0.7", Some("127.0.0.7:4000")),
    ] {
        let changed = answer(Some(&first), &[VERIFIER, &AUDIO_1.replace("a=sendonly", line)]).unwrap();
        assert_eq!(changed.negotiated.streams[0].settings.rtp_peer, source.map(|it| it.parse().unwrap()));
        assert_eq!(
            (changed.lines[1].port, changed.lines[1].value("inactive").is_some()),
            (first.lines[1].port, source.is_none())
        );
    }
}

#[test]
fn an_offer_that_cannot_be_served_is_488_with_its_reason() {
    let srtp = format!("m=audio 4000 RTP/SAVP 0\na=crypto:1 AES_CM_128_HMAC_SHA1_80 {KEY}\n");
    let five_streams: String = (1..=5).map(|mid| AUDIO_2.replace("mid:2", &format!("mid:{mid}"))).collect();
    for (lines, reason) in [
        ([AUDIO_1, ""], "no MRCPv2 channel"),
        ([VERIFIER, VERIFIER], "at most one resource"),
        ([&VERIFIER.replace("speakverify", "speechsynth"), ""], "speakverify, recorder and speechrecog"),
        ([&VERIFIER.replace("active", "passive"), ""], "a=setup:active"),
        ([&VERIFIER.replace("TCP/", "TCP/TLS/"), ""], "TLS is switched off"),
        ([VERIFIER, "m=audio 4000 RTP/AVP 18 101\na=rtpmap:101 telephone-event/8000\n"], "PCMU"),
        ([VERIFIER, "m=audio 4000 RTP/AVP 0\nc=IN IP6 ::1\n"], "IP version"),
        ([VERIFIER, &srtp], "only over TLS"),
        ([&VERIFIER.replace("cmid:1", "cmid:5"), &five_streams], "at most four"),
    ] {
        let rejection = answer(None, &lines).err().unwrap();
        assert!(rejection.status == 488 && rejection.reason.contains(reason), "{rejection:?}");
    }
}

#[test]
fn srtp_takes_the_first_usable_key_and_keeps_ours_across_offers() {
    let session = |current: Option<&Negotiated>, cryptos: &str| {
        with(current, true, |it| it.answer(&described(&[VERIFIER, "m=audio 4000 RTP/SAVP 0\n", cryptos])))
    };
    let unusable = format!(
        "a=crypto:1 F8_128_HMAC_SHA1_80 {KEY}\na=crypto:2 AES_CM_128_HMAC_SHA1_80 {KEY} UNAUTHENTICATED_SRTP\n\
         a=crypto:3 AES_CM_128_HMAC_SHA1_80 {KEY}|2^20|1:4\na=crypto:4 AES_CM_128_HMAC_SHA1_80 inline:c2hvcnQ=\n"
    );
    assert!(session(None, &unusable).is_err());
    let usable = format!("{unusable}a=crypto:5 AES_CM_128_HMAC_SHA1_32 {KEY}|2^31\n");
    let first = session(None, &usable).unwrap();
    let ours = first.lines[1].value("crypto").unwrap();
    assert!(ours.starts_with("5 AES_CM_128_HMAC_SHA1_32 inline:") && !ours.contains(KEY));
    assert_eq!(session(Some(&first.negotiated), &usable).unwrap().lines[1].value("crypto"), Some(ours));
}

#[test]
fn our_own_offer_has_both_resources_and_the_answer_keeps_what_it_wants() {
    let offered = with(None, false, |it| it.first_offer()).unwrap();
    let (description, offer) = offering(&offered.lines, false);
    assert!(offer.iter().filter_map(|line| line.value("resource")).eq(["speakverify", "recorder"]));
    let accept = |lines: &[&str]| {
        with(Some(&offered.negotiated), false, |it| {
            it.answer(&description.read_answer(&format!("c=IN IP4 127.0.0.1\n{}", lines.concat()))?)
        })
    };
    let declined = "m=application 0 TCP/MRCPv2 1\n";
    let taken = "m=application 9 TCP/MRCPv2 1\na=setup:active\n";
    let agreed = accept(&[declined, taken, "m=audio 4000 RTP/AVP 120\na=rtpmap:120 L16/8000\n"]).unwrap();
    assert_eq!((agreed.negotiated.channels.len(), ports_heard(&agreed, Recorder)), (1, vec![offer[2].port]));
    assert!(agreed.negotiated.streams[0].settings.payloads.0.contains(&(96, voxverify_audio::Codec::L16)));
    assert!(accept(&[taken, AUDIO_1]).is_err());
}

#[test]
fn lines_may_come_in_any_order_and_those_that_we_never_read_may_be_wrong() {
    let lines =
        sdp::parse("v=0\no=- -1 99999999999999999999999 IN IP4 a\nm=audio 4000 RTP/AVP 0\na=mid:1\nc=IN IP4 127.0.0.7");
    assert_eq!(lines.unwrap()[0].address, Some([127, 0, 0, 7].into()));
    assert!(sdp::parse("not SDP").is_err() && sdp::parse("v=0\nm=audio many RTP/AVP 0").is_err());
}
