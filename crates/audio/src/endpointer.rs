//! Finds, by loudness alone, the frames that may be speech.

use std::collections::VecDeque;
use std::time::Duration;

use crate::clip::RATE;

pub(crate) const FRAME: usize = RATE / 50;
pub(crate) const USUAL_SENSITIVITY: f32 = 0.5;
pub(crate) const SILENCE_DB: f32 = -100.0;

/// 20 ms of a stream.
#[derive(Clone)]
pub struct Frame {
    pub(crate) samples: [i16; FRAME],
    /// Samples that the sender left out before this frame.
    pub(crate) gap: usize,
    /// The duration of the packet that brought it.
    pub(crate) packet: Duration,
    pub(crate) level_db: f32,
    pub(crate) floor: Floor,
}

impl Frame {
    /// The next of the stream whose noise `floor` follows.
    pub(crate) fn new(samples: [i16; FRAME], gap: usize, packet: Duration, floor: &mut NoiseFloor) -> Self {
        let level_db = level_db(&samples);
        Self { samples, gap, packet, level_db, floor: floor.update(level_db) }
    }

    pub fn samples(&self) -> &[i16] {
        &self.samples
    }
}

/// In dBFS, without the DC offset.
pub(crate) fn level_db(samples: &[i16; FRAME]) -> f32 {
    let sum: i64 = samples.iter().map(|&sample| i64::from(sample)).sum();
    let squares: i64 = samples.iter().map(|&sample| i64::from(sample).pow(2)).sum();
    let variance = (squares - sum * sum / FRAME as i64) as f32 / FRAME as f32;
    (10.0 * (variance / 32768.0_f32.powi(2)).log10()).max(SILENCE_DB)
}

#[derive(Clone, Copy)]
pub(crate) struct Floor {
    db: f32,
    /// Whether the line has been heard for long enough that this is its noise, and not just the softest speech.
    settled: bool,
}

/// The lowest level of the last 1.5 to 2 s. Speech always has a valley in that time; noise and tones have none.
pub(crate) struct NoiseFloor {
    block_minima: [f32; 4],
    frames: usize,
}

impl NoiseFloor {
    const FRAMES_PER_BLOCK: usize = 25;

    pub fn new() -> Self {
        Self { block_minima: [f32::INFINITY; 4], frames: 0 }
    }

    pub fn update(&mut self, level_db: f32) -> Floor {
        if self.frames.is_multiple_of(Self::FRAMES_PER_BLOCK) {
            self.block_minima.rotate_right(1);
            self.block_minima[0] = level_db;
        }
        self.frames += 1;
        self.block_minima[0] = self.block_minima[0].min(level_db);
        let db = self.block_minima.into_iter().fold(f32::INFINITY, f32::min);
        Floor { db, settled: self.frames > 3 * Self::FRAMES_PER_BLOCK }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sound {
    Quiet,
    /// Enough to keep an utterance going, but so far too short or too steady to begin one.
    Loud,
    Speech,
}

/// The cheap detector that marks each frame as speech or not.
pub(crate) struct Endpointer {
    quietest_db: f32,
    margin_db: f32,
    /// The levels of the latest unbroken run of loud frames.
    run: VecDeque<f32>,
    /// Unbroken frames that may be speech.
    audible: usize,
}

impl Endpointer {
    /// Assumed until the floor has settled, so that speech in the very first packet is kept.
    const QUIET_LINE_DB: f32 = -55.0;
    pub const LONGEST_CLICK: usize = 2;
    /// 120 ms: shorter than "no".
    const SHORTEST_RUN: usize = 6;
    const LONGEST_RUN: usize = 12;
    /// A syllable rises and falls by more than this; tones and hiss do not.
    const MODULATION_DB: f32 = 5.0;

    /// `sensitivity` is RFC 6787's Sensitivity-Level, from 0 to 1.
    pub fn new(sensitivity: f32) -> Self {
        Self {
            quietest_db: -34.0 - 44.0 * sensitivity,
            margin_db: 13.0 - 10.0 * sensitivity,
            run: VecDeque::new(),
            audible: 0,
        }
    }

    pub fn classify(&mut self, frame: &Frame) -> Sound {
        let above = |floor_db: f32| frame.level_db >= self.quietest_db.max(floor_db + self.margin_db);
        let loud = above(frame.floor.db);
        let audible = loud || (!frame.floor.settled && above(Self::QUIET_LINE_DB));
        if frame.gap > 0 || !loud {
            self.run.clear();
        }
        if loud {
            self.run.drain(..self.run.len().saturating_sub(Self::LONGEST_RUN - 1));
            self.run.push_back(frame.level_db);
        }
        self.audible = if audible { self.audible + 1 } else { 0 };
        if self.run.len() < Self::SHORTEST_RUN {
            return if self.audible > Self::LONGEST_CLICK { Sound::Loud } else { Sound::Quiet };
        }
        // A tone fills only part of its first and last frames.
        let inner = self.run.range(1..self.run.len() - 1).copied();
        let spread = inner.clone().fold(f32::MIN, f32::max) - inner.fold(f32::MAX, f32::min);
        if spread >= Self::MODULATION_DB { Sound::Speech } else { Sound::Loud }
    }

    /// Whether the last frame stood above the line's noise, even if only as a click does.
    pub fn is_audible(&self) -> bool {
        self.audible > 0
    }
}
