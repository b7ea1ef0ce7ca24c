//! Lets in only what is authentic and new. The library alone does not: it keeps state for packets that it has yet to
//! authenticate, takes a replay from half the sequence space ago, and skips the tag of SRTCP that is not encrypted.

use std::collections::BTreeSet;

use bytes::BytesMut;
use rtc_rtp::Header;
use rtc_srtp::context::Context;

use crate::rtp::header_of;
use crate::srtp::{MasterKey, REPLAY_WINDOW};

/// Under one key. None can be forgotten, or its packets could be replayed.
const MOST_SOURCES: usize = 64;
/// Safely less than half the sequence space, so that the library and we agree on each rollover.
const LONGEST_STEP: i16 = 32_000;
/// Half a day of audio. Trying a count takes work in proportion, and a sender can raise its own at will.
const MOST_ROLLOVERS: u64 = 32;
/// SRTCP's flag and index, and the tag of both HMAC suites.
const HMAC_TRAILER: usize = 14;

pub(crate) struct Decrypter {
    key: MasterKey,
    sources: Vec<Source>,
    /// Of the last packet. A sender may keep its count when the key changes, or begin anew.
    rollovers: u64,
}

struct Source {
    ssrc: u32,
    highest: u64,
    context: Box<Context>,
}

impl Decrypter {
    pub fn new(key: &MasterKey, before: Option<&Self>) -> Self {
        Self { key: key.clone(), sources: Vec::new(), rollovers: before.map_or(0, |it| it.rollovers) }
    }

    pub fn rtp(&mut self, datagram: &[u8]) -> Option<BytesMut> {
        let header = header_of(datagram)?;
        let Some(source) = self.sources.iter_mut().find(|it| it.ssrc == header.ssrc) else {
            return self.first_of_source(datagram, &header);
        };
        let step = header.sequence_number.wrapping_sub(source.highest as u16) as i16;
        (1 - REPLAY_WINDOW as i16..LONGEST_STEP).contains(&step).then_some(())?;
        let packet = source.context.decrypt_rtp_with_header(datagram, &header).ok()?;
        source.highest += step.max(0) as u64;
        self.rollovers = (source.highest >> 16).min(MOST_ROLLOVERS);
        Some(packet)
    }

    pub fn rtcp(&mut self, datagram: &[u8]) -> Option<BytesMut> {
        let ssrc = u32::from_be_bytes(*datagram.get(4..)?.first_chunk()?);
        let is_encrypted = datagram[datagram.len().checked_sub(HMAC_TRAILER)?] & 0x80 != 0;
        let source = self.sources.iter_mut().find(|it| it.ssrc == ssrc)?;
        (is_encrypted || !self.key.suite.name.contains("HMAC")).then(|| source.context.decrypt_rtcp(datagram).ok())?
    }

    /// The first packets may have been lost across a rollover.
    fn first_of_source(&mut self, datagram: &[u8], header: &Header) -> Option<BytesMut> {
        let guesses = BTreeSet::from([0, 1, self.rollovers, self.rollovers + 1]);
        let (packet, source) =
            guesses.into_iter().filter(|_| self.sources.len() < MOST_SOURCES).find_map(|rollovers| {
                let mut context = self.key.context();
                let highest = rollovers << 16 | u64::from(header.sequence_number);
                // The library's count can be set only by having it follow packets that lead there.
                for index in (0..highest).step_by(LONGEST_STEP as usize).filter(|_| rollovers > 0) {
                    let step = Header { ssrc: header.ssrc, sequence_number: index as u16, ..Header::default() };
                    context.encrypt_rtp_with_header(&[0; 12], &step).ok()?;
                }
                let packet = context.decrypt_rtp_with_header(datagram, header).ok()?;
                Some((packet, Source { ssrc: header.ssrc, highest, context }))
            })?;
        self.sources.push(source);
        Some(packet)
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::rtp_packet;

    use super::*;
    use crate::Suite;

    /// Each packet of a sender, from the sequence number 0.
    fn sent(key: &MasterKey, ssrc: u32, count: u32) -> Vec<BytesMut> {
        let mut sender = key.context();
        (0..count).map(|index| sender.encrypt_rtp(&rtp_packet(0, index as u16, 0, ssrc, b"audio")).unwrap()).collect()
    }

    #[test]
    fn no_packet_is_taken_twice_however_old_it_is() {
        let key = MasterKey::generate(Suite::ALL[0]);
        let packets = sent(&key, 1, 66_000);
        let mut decrypter = Decrypter::new(&key, None);
        for (index, packet) in packets.iter().enumerate() {
            assert!(decrypter.rtp(packet).is_some_and(|it| it.ends_with(b"audio")), "{index}");
            let earlier = [0, 127, 128, 32_767, 32_768, 32_769].iter().filter_map(|age| index.checked_sub(*age));
            assert!(earlier.into_iter().all(|old| decrypter.rtp(&packets[old]).is_none()), "{index}");
        }
    }

    #[test]
    fn forged_packets_leave_no_trace() {
        for suite in Suite::ALL {
            let [key, other] = [suite; 2].map(MasterKey::generate);
            let mut decrypter = Decrypter::new(&key, None);
            assert!((0..100).all(|ssrc| decrypter.rtp(&sent(&other, ssrc, 300)[299]).is_none()));
            assert!(decrypter.sources.is_empty() && decrypter.rtp(&sent(&key, 1, 1)[0]).is_some());
            let report = [0x80, 201, 0, 1, 0, 0, 0, 1];
            assert_eq!(decrypter.rtcp(&[&report[..], &[0, 0, 0, 1], &[0; 10]].concat()), None);
            assert_eq!(decrypter.rtcp(&key.context().encrypt_rtcp(&report).unwrap()).unwrap(), report[..]);
        }
    }

    #[test]
    fn encryption_begins_where_the_extension_says_that_it_ends() {
        let mut plain =
            rtp_packet(0, 1, 0, 1, &[&[0xbe, 0xde, 0, 2, 0xf0, 1, 2, 3, 4, 5, 6, 7][..], b"audio"].concat());
        plain[0] |= 0x10;
        let sent = Header { ssrc: 1, sequence_number: 1, extension: true, extensions_padding: 8, ..Header::default() };
        for key in Suite::ALL.map(MasterKey::generate) {
            let packet = key.context().encrypt_rtp_with_header(&plain, &sent).unwrap();
            assert_eq!(packet[..24], plain[..24]);
            assert_eq!(Decrypter::new(&key, None).rtp(&packet).unwrap(), plain);
        }
    }

    #[test]
    fn after_a_new_key_the_sender_may_keep_its_rollovers_or_begin_anew() {
        let [old, new] = [Suite::ALL[2]; 2].map(MasterKey::generate);
        let mut first = Decrypter::new(&old, None);
        let packets = sent(&new, 1, 132_002);
        assert!(sent(&old, 1, 132_000)[65_540..].iter().step_by(100).all(|packet| first.rtp(packet).is_some()));
        for start in [132_000, 0] {
            let mut second = Decrypter::new(&new, Some(&first));
            assert!(packets[start..start + 2].iter().all(|packet| second.rtp(packet).is_some()));
        }
    }
}
