//! Keeps the speech of one channel of a long recording.

use std::ops::Range;
use std::time::Duration;

use crate::endpointer::{Endpointer, FRAME, Frame, NoiseFloor, Sound, level_db};
use crate::speech_model::{SpeechModel, VoiceGate};

/// Higher than a call's: no prompt is playing, and a recorder may have had little gain.
const SENSITIVITY: f32 = 0.75;
/// In frames: what is kept on each side of a phrase, and the pause that ends one.
const MARGIN: usize = 15;
/// Frames of voice that make a phrase. Fewer are a note of music as often as a word.
const LEAST_VOICE: usize = 12;

/// What one frame was.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub level_db: f32,
    pub is_voice: bool,
}

pub(super) struct Sieve {
    floor: NoiseFloor,
    endpointer: Endpointer,
    gate: VoiceGate,
    /// In samples.
    room: usize,
    /// The latest samples, which are kept if a phrase follows or is made of them.
    pending: Vec<i16>,
    /// In the present phrase: the frames of voice, and those since the last of them.
    voiced: usize,
    paused: usize,
    pub frames: Vec<Heard>,
    pub kept: Vec<i16>,
    /// Where the kept samples were.
    pub parts: Vec<Range<usize>>,
}

impl Sieve {
    pub fn new(model: &SpeechModel, room: usize) -> Self {
        Self {
            floor: NoiseFloor::new(),
            endpointer: Endpointer::new(SENSITIVITY),
            gate: VoiceGate::new(model),
            room,
            pending: Vec::new(),
            voiced: 0,
            paused: 0,
            frames: Vec::new(),
            kept: Vec::new(),
            parts: Vec::new(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.kept.len() >= self.room
    }

    pub fn pass(&mut self, samples: &[i16; FRAME]) {
        if self.is_full() {
            return self.frames.push(Heard { level_db: level_db(samples), is_voice: false });
        }
        let frame = Frame::new(*samples, 0, Duration::ZERO, &mut self.floor);
        let is_loud = self.endpointer.classify(&frame) != Sound::Quiet;
        let is_voice = self.gate.hears_voice(&frame, self.endpointer.is_audible()) && is_loud;
        self.frames.push(Heard { level_db: frame.level_db, is_voice });
        self.pending.extend(samples);
        self.paused = if is_voice { 0 } else { self.paused + 1 };
        self.voiced = if self.paused > MARGIN { 0 } else { self.voiced + usize::from(is_voice) };
        if self.voiced == 0 {
            self.pending.drain(..self.pending.len().saturating_sub(MARGIN * FRAME));
        } else if self.voiced >= LEAST_VOICE {
            self.keep_pending();
        }
    }

    fn keep_pending(&mut self) {
        let start = self.frames.len() * FRAME - self.pending.len();
        self.pending.truncate(self.room - self.kept.len());
        let end = start + self.pending.len();
        match self.parts.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => self.parts.push(start..end),
        }
        self.kept.append(&mut self.pending);
    }
}
