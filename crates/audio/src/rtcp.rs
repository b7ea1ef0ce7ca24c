//! Reception statistics and the receiver reports that carry them (RFC 3550 section 6.4).
//!
//! The packets are written here because rtc-rtcp pads SDES and BYE with octets that the RFC forbids.

use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, BytesMut};

use crate::metrics::{RTP_PACKETS, RTP_PACKETS_LOST};

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
const CNAME: u8 = 1;

pub struct ReceptionReport {
    ssrc: u32,
    pub(crate) fraction_lost: u8,
    pub(crate) total_lost: u32,
    pub(crate) last_sequence_number: u32,
    jitter: u32,
    last_sender_report: u32,
    delay: u32,
}

/// What has been received from one source.
pub struct Reception {
    ssrc: u32,
    first: u64,
    highest: u64,
    pub(crate) received: u64,
    /// Expected and received packets at the last report.
    reported: (u64, u64),
    last_packet: Option<(Instant, u32)>,
    jitter: f64,
    last_sender_report: Option<(Instant, u32)>,
}

impl Reception {
    pub(crate) fn new(ssrc: u32, first: u64) -> Self {
        let last_packet = None;
        let last_sender_report = None;
        Self {
            ssrc,
            first,
            highest: first,
            received: 0,
            reported: (0, 0),
            last_packet,
            jitter: 0.0,
            last_sender_report,
        }
    }

    pub(crate) fn ssrc(&self) -> u32 {
        self.ssrc
    }

    pub(crate) fn lost(&self) -> u64 {
        (self.highest - self.first + 1).saturating_sub(self.received)
    }

    pub(crate) fn count(&mut self, index: u64) {
        self.highest = self.highest.max(index);
        self.received += 1;
    }

    /// The jitter estimate of appendix A.8.
    pub(crate) fn time(&mut self, now: Instant, timestamp: u32, clock_rate: u32) {
        if let Some((then, earlier)) = self.last_packet.replace((now, timestamp)) {
            let sent_apart = f64::from(timestamp.wrapping_sub(earlier) as i32);
            let difference = (now - then).as_secs_f64() * f64::from(clock_rate) - sent_apart;
            self.jitter += (difference.abs() - self.jitter) / 16.0;
        }
    }

    /// A sender report, if there is one, comes first in its compound packet. Nothing else matters to us.
    pub fn handle_rtcp(&mut self, now: Instant, datagram: &[u8]) {
        if let Some(([0x80..0xc0, SENDER_REPORT, _, _], mut rest)) = datagram.split_first_chunk()
            && rest.len() >= 24
            && rest.get_u32() == self.ssrc
        {
            self.last_sender_report = Some((now, (rest.get_u64() >> 16) as u32));
        }
    }

    /// `None` if nothing has arrived since the last one.
    pub fn report(&mut self, now: Instant) -> Option<ReceptionReport> {
        let expected = self.highest - self.first + 1;
        let (expected_before, received_before) = std::mem::replace(&mut self.reported, (expected, self.received));
        let newly_expected = expected - expected_before;
        let newly_received = self.received - received_before;
        RTP_PACKETS.inc_by(newly_received);
        RTP_PACKETS_LOST.inc_by(newly_expected.saturating_sub(newly_received));
        let (reported_at, last_sender_report) = self.last_sender_report.unwrap_or((now, 0));
        (newly_received > 0).then(|| ReceptionReport {
            ssrc: self.ssrc,
            fraction_lost: (newly_expected.saturating_sub(newly_received) * 256 / newly_expected.max(1)) as u8,
            total_lost: self.lost().min(0x7f_ffff) as u32,
            last_sequence_number: self.highest as u32,
            jitter: self.jitter as u32,
            last_sender_report,
            delay: ((now - reported_at).as_secs_f64() * 65536.0) as u32,
        })
    }
}

/// Our side of one RTCP session.
pub(crate) struct Reporter {
    ssrc: u32,
    /// Random, so that it tells nothing about the host (RFC 7022).
    cname: [u8; 12],
    pub next_report: Instant,
}

impl Reporter {
    /// Section 6.2's minimum, which two participants never need to exceed.
    const INTERVAL: Duration = Duration::from_secs(5);

    pub fn new(now: Instant) -> Self {
        Self { ssrc: rand::random(), cname: rand::random(), next_report: now + Self::interval() / 2 }
    }

    pub fn compound(&mut self, now: Instant, report: Option<ReceptionReport>, leaving: bool) -> BytesMut {
        self.next_report = now + Self::interval();
        let mut compound = BytesMut::new();
        let mut packet = |kind: u8, count: u8, rest: &[u8]| {
            compound.extend([0x80 | count, kind]);
            compound.put_u16(1 + rest.len() as u16 / 4);
            compound.put_u32(self.ssrc);
            compound.extend(rest);
        };
        let block = report.map(|it| {
            let lost = u32::from(it.fraction_lost) << 24 | it.total_lost;
            [it.ssrc, lost, it.last_sequence_number, it.jitter, it.last_sender_report, it.delay].map(u32::to_be_bytes)
        });
        packet(RECEIVER_REPORT, block.is_some().into(), block.as_ref().map_or(&[], |words| words.as_flattened()));
        // Null octets end the list and fill the last word.
        packet(SOURCE_DESCRIPTION, 1, &[&[CNAME, 24], hex::encode(self.cname).as_bytes(), &[0, 0]].concat());
        if leaving {
            packet(GOODBYE, 1, &[]);
        }
        compound
    }

    /// Section 6.3.1, steps 4 and 5.
    fn interval() -> Duration {
        Self::INTERVAL.mul_f64(rand::random_range(0.5..1.5) / (std::f64::consts::E - 1.5))
    }
}
