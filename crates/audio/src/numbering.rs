//! Tells a packet that is out of order from one whose sender has numbered it wrongly.

use std::hash::{DefaultHasher, Hasher};

/// More than a packet can be late.
const REMEMBERED: usize = 128;

/// What is known of one source's latest packets, in the order of their arrival.
pub(crate) struct Numbering {
    /// A digest of each one's timestamp and audio, with its sequence number, by that number.
    digests: [Option<(u16, u16)>; REMEMBERED],
    last_sequence: Option<u16>,
    /// The timestamp at which the last audio to arrive ended, and the furthest at which any did.
    ends: Option<(u32, u32)>,
}

/// An audio packet.
pub(crate) struct Numbered {
    sequence: u16,
    timestamp: u32,
    ticks: u32,
    digest: u16,
}

impl Numbered {
    pub fn new(sequence: u16, timestamp: u32, ticks: u32, payload: &[u8]) -> Self {
        let mut hasher = DefaultHasher::new();
        hasher.write_u32(timestamp);
        hasher.write(payload);
        Self { sequence, timestamp, ticks, digest: hasher.finish() as u16 }
    }
}

fn is_before(one: u32, other: u32) -> bool {
    (one.wrapping_sub(other) as i32) < 0
}

impl Numbering {
    pub fn new() -> Self {
        Self { digests: [None; REMEMBERED], last_sequence: None, ends: None }
    }

    /// Whether it is new audio, to be played next whatever its sequence number says. `is_behind` is for a number that
    /// has been passed already.
    pub fn is_misnumbered(&self, packet: &Numbered, is_behind: bool) -> bool {
        let Some((last_end, furthest_end)) = self.ends else { return false };
        let earlier = self.digests[usize::from(packet.sequence) % REMEMBERED].filter(|it| it.0 == packet.sequence);
        let step = self.last_sequence.map_or(1, |last| packet.sequence.wrapping_sub(last));
        match earlier {
            Some((_, digest)) if is_behind => digest != packet.digest,
            _ if is_behind => !is_before(packet.timestamp, furthest_end),
            // A few numbers may have gone to packets that carry no audio, and were lost.
            _ => packet.timestamp == last_end && last_end == furthest_end && step > 8,
        }
    }

    pub fn note(&mut self, sequence: u16, audio: Option<&Numbered>) {
        self.last_sequence = Some(sequence);
        let Some(packet) = audio else { return };
        self.digests[usize::from(sequence) % REMEMBERED] = Some((sequence, packet.digest));
        let end = packet.timestamp.wrapping_add(packet.ticks);
        let furthest = self.ends.map(|(_, furthest)| furthest).filter(|&it| is_before(end, it));
        self.ends = Some((end, furthest.unwrap_or(end)));
    }
}
