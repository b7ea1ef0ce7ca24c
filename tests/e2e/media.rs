use std::net::UdpSocket;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::audio::{G722, L16, L16_WIDE, PCMA, PCMU, convert, wav_samples};
use crate::support::*;

fn score(result: &Message) -> f32 {
    result.cumulative("verification-score").parse().unwrap()
}

#[test]
fn every_codec_and_packet_time_gives_nearly_the_score_of_the_file() {
    let server = Server::start("").allowing_replays();
    let mut first = Call::to(&server);
    first.enrol("fr");
    let expected = score(&first.verify_prompt("fr", 2));
    for (codec, ptime) in [(PCMU, 10), (PCMA, 30), (G722, 20), (L16, 200), (L16_WIDE, 40)] {
        let mut call = Dial { codec, ptime, ..Dial::default() }.call(&server);
        call.start("verify", "fr");
        let heard = score(&call.verify(&voice("fr", 2)));
        assert!((heard - expected).abs() < 0.04, "{codec:?}: {heard} for {expected}");
    }
}

#[test]
fn loss_reordering_duplicates_and_a_new_ssrc_leave_the_caller_accepted() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("ru");
    let mut packets = call.packets(&voice("ru", 2));
    let mut random = StdRng::seed_from_u64(3);
    packets[120..].iter_mut().for_each(|packet| (packet[2], packet[4], packet[8]) = (packet[2] ^ 0x40, 9, 1));
    packets.retain(|_| random.random_bool(0.95));
    for index in (5..packets.len() - 1).step_by(11) {
        packets.swap(index, index + 1);
        packets.insert(index, packets[index - 2].clone());
    }
    call.must(VERIFIER, "VERIFY");
    call.send(&packets);
    assert_eq!(call.completion().decision(), "accepted");
}

#[test]
fn events_comfort_noise_and_malformed_packets_are_never_speech() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.start("train", "a");
    let mut packets = call.packets(&voice("en", 0)[..16_000]);
    packets.iter_mut().enumerate().for_each(|(index, packet)| packet[1] = if index < 50 { 101 } else { 13 });
    packets.push(hex::decode("90011f3795d4c73a2c304a2c1000000110bee932").unwrap());
    call.must(VERIFIER, "VERIFY\nStart-Input-Timers: false\nNo-Input-Timeout: 0");
    call.send(&packets);
    call.must(VERIFIER, "START-INPUT-TIMERS");
    assert_eq!(call.completion().brief(), "VERIFICATION-COMPLETE 002");
}

#[test]
fn a_recording_holds_exactly_what_was_sent_in_either_format() {
    let server = Server::start("");
    let mut call = Dial { codec: PCMU, ..Dial::default() }.call(&server);
    let speech = voice("en", 0);
    let middle = &PCMU.encode(&speech)[8000..24_000];
    let basic = call.speak(RECORDER, "RECORD\nMedia-Type: audio/basic\nFinal-Silence: 800", &speech);
    // Mu-law has two codes for zero.
    let same = |window: &[u8]| window.iter().zip(middle).all(|(a, b)| a == b || a | 0x80 == 0xff && b | 0x80 == 0xff);
    assert!(basic.body.windows(middle.len()).any(same));
    assert!(basic.header("Record-URI").ends_with(&format!(
        ";size={};duration={}",
        basic.body.len(),
        basic.body.len() / 8
    )));

    let wav = Call::to(&server).speak(RECORDER, "RECORD\nFinal-Silence: 800\nCapture-On-Speech: true", &speech);
    assert!(wav_samples(&wav.body).windows(16_000).any(|window| window == &speech[8000..24_000]));
}

#[test]
fn audio_files_of_every_usual_kind_give_the_same_decision() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("it");
    let speech = &voice("it", 2)[..24_000];
    for format in [
        "-t wav -e u-law",
        "-t wav -e float -r 16000 -c 2",
        "-t wav -b 24 -r 44100",
        "-t flac -r 22050",
        "-t vorbis -r 16000",
    ] {
        call.start("verify", "it");
        assert_eq!(call.verify_file(&convert(speech, format)).decision(), "accepted", "{format}");
    }
    let two_speakers: Vec<i16> = speech.iter().zip(voice("en", 2)).flat_map(|(&left, right)| [left, right]).collect();
    let mut stereo = convert(&two_speakers, "-t wav");
    (stereo[22], stereo[32]) = (2, 4);
    for (file, reason) in [(&stereo[..], "different speakers"), (b"<html>not audio</html>", "not a WAV")] {
        let refused = call.verify_file(file);
        assert!(
            refused.brief() == "VERIFICATION-COMPLETE 011" && refused.header("Completion-Reason").contains(reason),
            "{}",
            refused.head
        );
    }
}

#[test]
fn receiver_reports_count_the_loss_and_the_last_says_goodbye() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let rtcp = UdpSocket::bind("127.0.0.1:0").unwrap();
    rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
    call.sip.invite(&format!("{}a=rtcp:{}\n", call.offer(), rtcp.local_addr().unwrap().port()));
    call.must(RECORDER, "GET-PARAMS");
    let mut packets = call.packets(&[0; 3200]);
    packets.drain(5..8);
    call.send(&packets);
    let sender_report = [&b"\x80\xc8\0\x06ssrc..time.."[..], &[0; 12]].concat();
    rtcp.send_to(&sender_report, (call.rtp_destination.ip(), call.rtp_destination.port() + 1)).unwrap();

    let mut report = [0; 200];
    rtcp.recv(&mut report).unwrap();
    assert_eq!((&report[..2], &report[8..12], &report[13..16]), (&[0x81, 201][..], &b"ssrc"[..], &[0, 0, 3][..]));
    assert_eq!((&report[16..20], &report[24..28], report[33]), (&[0, 1, 0, 10][..], &b"time"[..], 202));
    call.sip.bye();
    eventually("an RTCP BYE", || {
        rtcp.recv(&mut report).ok().filter(|&length| report[..length].windows(2).any(|it| it == [0x81, 203]))
    });
}

#[test]
fn behind_nat_reports_go_to_where_the_clients_own_came_from() {
    let client = "name = 'ivr'\nnetworks = ['127.0.0.1']\nnat_latching = true\nrights = { '*' = ['record'] }";
    let server = Server::start(&format!("[[clients]]\n{client}"));
    let [named, mapped_rtp, mapped_rtcp] =
        ["127.0.0.1:0", "127.0.0.3:0", "127.0.0.3:0"].map(|address| UdpSocket::bind(address).unwrap());
    let mut call = Call::to(&server);
    call.sip.invite(&format!("{}a=rtcp:{}\n", call.offer(), named.local_addr().unwrap().port()));
    call.must(RECORDER, "GET-PARAMS");
    call.rtp = mapped_rtp;
    let packets = call.packets(&[0; 3200]);
    call.send(&packets);
    mapped_rtcp.send_to(b"\x80\xc9\0\x01ssrc", (call.rtp_destination.ip(), call.rtp_destination.port() + 1)).unwrap();

    let mut report = [0; 200];
    mapped_rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
    mapped_rtcp.recv(&mut report).unwrap();
    assert_eq!((report[1], &report[8..12]), (201, &b"ssrc"[..]));
    named.set_nonblocking(true).unwrap();
    assert!(named.recv(&mut report).is_err());
}

#[test]
fn speech_that_came_while_the_server_was_stalled_is_heard_before_its_silence_timer() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    let speech = &voice("en", 0)[..32_000];
    call.must(RECORDER, "RECORD\nRecord-URI:\nFinal-Silence: 800");
    for (number, packet) in call.packets(speech).chunks(1).enumerate() {
        match number {
            30 => server.signal(rustix::process::Signal::STOP),
            170 => server.signal(rustix::process::Signal::CONT),
            _ => {}
        }
        call.send(packet);
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    let recorded = call.completion();
    assert!(
        between(recorded.header("Record-URI"), "duration=", ";").parse::<u32>().unwrap() >= 3800,
        "{}",
        recorded.head
    );
}
