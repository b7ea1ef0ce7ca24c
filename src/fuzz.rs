//! The fuzz targets. They live here so that `cargo test` runs them too, on every input kept in fuzz/inputs.

use std::time::{Duration, Instant};

use bytes::BytesMut;

use crate::content::Cookie;
use crate::media::{
    Capture, CaptureSettings, Codec, MasterKey, Payloads, Reading, Receiver, StreamId, Suite, decode_file,
};
use crate::mrcp::fields::*;
use crate::mrcp::{Parser, SizeLimits};
use crate::testing::ms;

/// Separates the messages of one input, in the targets that take text.
const SEPARATOR: u8 = b'\x0c';

/// However the input is split, the same messages come out; each is written as it was read; no header upsets us.
pub fn mrcp(input: &[u8]) {
    let limits = SizeLimits { message: 3000, headers: 2000, body: 1500 };
    let parse = |input: &[u8], piece: usize| {
        let (mut parser, mut buffer, mut parsed) = (Parser::new(limits), BytesMut::new(), Vec::new());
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
        let (now, mut jar) = (Instant::now(), crate::content::CookieJar::default());
        let cookies = message.headers.named(SET_COOKIE).filter_map(|(_, list)| Cookie::parse_list(now, list));
        cookies.flatten().for_each(|cookie| jar.insert(now, cookie));
    }
}

pub fn sip(input: &[u8]) {
    let mut stream = BytesMut::from(input);
    while let Ok(Some(_)) = crate::sip::take_message(&mut stream, 2000) {}
    crate::sip::simulation::run_datagrams(&input.split(|&octet| octet == SEPARATOR).collect::<Vec<_>>());
}

pub fn sdp(input: &[u8]) {
    crate::session::simulation::negotiate(
        &String::from_utf8_lossy(input).split(char::from(SEPARATOR)).collect::<Vec<_>>(),
    );
}

/// Each datagram follows two octets: the wait before it, and its length.
pub fn rtp(mut input: &[u8]) {
    let mut now = Instant::now();
    let limit = Duration::from_secs(20);
    let mut receiver = Receiver::new(Payloads(Codec::ALL.map(|codec| (codec.usual_payload_type(), codec)).into()));
    let settings =
        CaptureSettings { on_speech: input.len().is_multiple_of(2), ..CaptureSettings::utterance(limit, limit, limit) };
    let mut capture = Capture::new(now, settings, true);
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
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    /// Runs the target on each input that is kept for it, and on seeded mutations of them.
    fn replay(name: &str, target: fn(&[u8]), mutations: usize) {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/inputs").join(name);
        let inputs: Vec<Vec<u8>> =
            folder.read_dir().unwrap().map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
        assert!(!inputs.is_empty());
        for input in inputs {
            target(&input);
            let mut random = StdRng::seed_from_u64(input.len() as u64);
            for _ in 0..mutations {
                let mut mutated = input.clone();
                for _ in 0..3 {
                    mutated[random.random_range(0..input.len())] = input[random.random_range(0..input.len())];
                }
                target(&mutated);
            }
        }
    }

    #[test]
    fn mrcp_inputs_hold() {
        replay("mrcp", super::mrcp, 1000);
    }

    #[test]
    fn sip_inputs_hold() {
        replay("sip", super::sip, 300);
    }

    #[test]
    fn sdp_inputs_hold() {
        replay("sdp", super::sdp, 300);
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
}
