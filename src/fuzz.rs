//! The fuzz targets. They live here so that `cargo test` runs them too, on every input kept in fuzz/inputs.

use std::time::{Duration, Instant};

use bytes::BytesMut;
use voxverify_access::StreamRules;
use voxverify_audio::{
    Capture, CaptureSettings, Codec, MasterKey, Payloads, Purpose, Reading, Receiver, SpeechModel, StreamId, Suite,
    Timers, decode_file,
};
use voxverify_mrcp::{Parser, SizeLimits};
use voxverify_sip::recording::{Metadata, Parties, RecordedLine, Roster};
use voxverify_testing::ms;

use crate::content::Cookie;
use crate::session::fields::*;

/// Separates the messages of one input, in the targets that take text.
const SEPARATOR: u8 = b'\x0c';

/// However the input is split, the same messages come out; each is written as it was read; no header upsets us.
pub fn mrcp(input: &[u8]) {
    let limits = SizeLimits { message: 3000, headers: 2000, body: 1500 };
    let parse = |input: &[u8], piece: usize| {
        let mut parser = Parser::new(limits);
        let mut buffer = BytesMut::new();
        let mut parsed = Vec::new();
        for chunk in input.chunks(piece.max(1)) {
            buffer.extend(chunk);
            loop {
                match parser.poll(&mut buffer) {
                    Ok(Some(message)) => parsed.push(message),
                    Ok(None) => break,
                    Err(_) => return (parsed, true),
                }
            }
        }
        (parsed, false)
    };
    let whole = parse(input, input.len());
    assert_eq!(whole, parse(input, 1 + input.len() % 7));
    for message in whole.0.into_iter().filter(|parsed| parsed.fault.is_none()).map(|parsed| parsed.message) {
        let (again, framing_lost) = parse(&message.encode(), usize::MAX);
        assert!(!framing_lost && again.len() == 1 && again[0].message.start == message.start);
        let fields: [&dyn Parameter; 12] = [
            &ACCEPT_AUDIO,
            &ACCEPT_CHARSET,
            &ACTIVE_REQUEST_ID_LIST,
            &CACHE_CONTROL,
            &VENDOR_SPECIFIC,
            &MEDIA_TYPE,
            &MAX_TIME,
            &RECORD_URI,
            &MIN_VERIFICATION_SCORE,
            &REPOSITORY_URI,
            &VOICEPRINT_IDENTIFIER,
            &MIN_PHRASES,
        ];
        fields.iter().for_each(|field| drop(field.checked(&message.headers)));
        let now = Instant::now();
        let mut jar = crate::content::CookieJar::default();
        let cookies = message.headers.named(SET_COOKIE).filter_map(|(_, list)| Cookie::parse_list(now, list));
        cookies.flatten().for_each(|cookie| jar.insert(now, cookie));
    }
}

#[cfg(fuzzing)]
pub use voxverify_sip::simulation::fuzz as sip;

pub fn sdp(input: &[u8]) {
    crate::session::simulation::negotiate(
        &String::from_utf8_lossy(input).split(char::from(SEPARATOR)).collect::<Vec<_>>(),
    );
}

/// Whatever the documents say, the customer is on a line that exists, and the agent is not on hers.
pub fn siprec(input: &[u8]) {
    let lines = [0, 1].map(|position| RecordedLine { position, label: Some((position + 1).to_string()) });
    let rules = StreamRules {
        outbound: input.len().is_multiple_of(3),
        customer_label: input.len().is_multiple_of(5).then(|| "2".into()),
        ..StreamRules::default()
    };
    let mut roster = Roster::default();
    let mut generation = 0;
    for metadata in String::from_utf8_lossy(input).split(char::from(SEPARATOR)).flat_map(Metadata::parse) {
        roster.merge(metadata);
        if let Parties::Known(customer) = roster.parties(&lines, &rules) {
            assert!(customer.line.is_none_or(|line| line < lines.len() && customer.agent_line != Some(line)));
            assert!(customer.generation >= std::mem::replace(&mut generation, customer.generation));
        }
    }
}

pub fn stream(input: &[u8]) {
    crate::streams::socket::simulation::run_messages(&input.split(|&it| it == SEPARATOR).collect::<Vec<_>>());
}

/// Each datagram follows two octets: the wait before it, and its length.
pub fn rtp(mut input: &[u8]) {
    let mut now = Instant::now();
    let limit = Duration::from_secs(20);
    let mut receiver = Receiver::new(Payloads(Codec::ALL.map(|codec| (codec.usual_payload_type(), codec)).into()));
    let purpose = [Purpose::Recording, Purpose::Utterance, Purpose::RecordingOfSpeech][input.len() % 3];
    let settings =
        CaptureSettings { purpose, ..CaptureSettings::utterance(SpeechModel::default(), limit, ms(800), limit) };
    let mut capture = Capture::new(now, settings, Timers::starting(input.len().is_multiple_of(2)));
    let mut srtp = MasterKey::generate(Suite::ALL[input.len() % Suite::ALL.len()]).context();
    while let [wait, length, rest @ ..] = input {
        let datagram;
        (datagram, input) = rest.split_at(usize::from(*length).min(rest.len()));
        now += ms(u64::from(*wait).pow(2) / 16);
        receiver.handle_timeout(now);
        receiver.handle_packet(now, datagram);
        assert!(srtp.decrypt_rtp(datagram).is_err());
        drop(srtp.decrypt_rtcp(datagram));
        if let Some(reception) = receiver.reception() {
            reception.handle_rtcp(now, datagram);
            reception.report(now);
        }
        while let Some(frame) = receiver.poll_frame() {
            capture.handle_frame(now, StreamId(0), &frame);
        }
    }
    assert!(capture.utterance().iter().chain(&capture.recording(now)).all(|clip| clip.duration() <= limit));
}

pub fn audio_file(input: &[u8]) {
    let longest = Duration::from_secs(5);
    assert!(
        decode_file(input.into(), Reading { longest, ..Reading::default() })
            .ok()
            .is_none_or(|clip| clip.duration() <= longest)
    );
}

pub fn session(input: &[u8]) {
    crate::session::simulation::run_script(input);
}

pub fn xml(input: &[u8]) {
    crate::webservices::simulation::run_document(input);
    let _ = voxverify_mrcp::grammar::read_srgs(input, None);
}

pub fn dst(input: &[u8]) {
    crate::webservices::simulation::run_dst(String::from_utf8_lossy(input).split(char::from(SEPARATOR)));
}

pub fn wsbd(input: &[u8]) {
    crate::webservices::simulation::run_wsbd(String::from_utf8_lossy(input).split(char::from(SEPARATOR)));
}

#[cfg(test)]
mod tests {
    use voxverify_testing::replay;

    #[test]
    fn mrcp_inputs_hold() {
        replay("mrcp", super::mrcp, 1000);
    }

    #[test]
    fn sdp_inputs_hold() {
        replay("sdp", super::sdp, 300);
    }

    #[test]
    fn siprec_inputs_hold() {
        replay("siprec", super::siprec, 300);
    }

    #[test]
    fn stream_inputs_hold() {
        replay("stream", super::stream, 100);
    }

    #[test]
    fn rtp_inputs_hold() {
        replay("rtp", super::rtp, 300);
    }

    #[test]
    fn audio_file_inputs_hold() {
        replay("audio_file", super::audio_file, 30);
    }

    #[test]
    fn session_inputs_hold() {
        replay("session", super::session, 30);
    }

    #[test]
    fn xml_inputs_hold() {
        replay("xml", super::xml, 300);
    }

    #[test]
    fn dst_inputs_hold() {
        replay("dst", super::dst, 40);
    }

    #[test]
    fn wsbd_inputs_hold() {
        replay("wsbd", super::wsbd, 100);
    }
}
