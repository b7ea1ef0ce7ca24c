//! Gathers spurts of speech into pieces, and keeps loud speech and faint speech in different ones.

use std::collections::VecDeque;

use super::Piece;
use crate::clip::{Clip, RATE};
use crate::endpointer::{FRAME, Frame};

/// In samples. A pause ends a piece early, so that a short answer is not kept waiting for the next.
const PIECE: usize = 3 * RATE;
const SHORTEST_PIECE: usize = 2 * RATE;

/// All in frames. The network is late at onsets, so more is kept before a spurt than after it.
const BEFORE: usize = 6;
const AFTER: usize = 3;
const END_OF_SPURT: usize = 10;
const PAUSE: usize = 50;
/// A longer spurt goes in parts, each with a level of its own.
const LONGEST_SPURT: usize = 50;
/// A spurt with less voice is a click, a note or a scrap of echo.
const LEAST_VOICE: usize = 8;
/// So much other sound is music, until so much speech has followed it.
const MUSIC: usize = 150;
const SPEECH_AFTER_MUSIC: usize = 750;

/// Speech this far below the usual may be another person's.
const FAINT_DB: f32 = 12.0;
/// How fast the usual level follows a second of louder speech, and of softer.
const RISE: f32 = 0.5;
const FALL: f32 = 0.1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Voice,
    OtherSound,
    /// Silence, or echo.
    Quiet,
}

/// Audio, with the power of its frames of voice.
#[derive(Default)]
struct Gathered {
    samples: Vec<i16>,
    voiced: usize,
    power: f32,
}

impl Gathered {
    fn level_db(&self) -> f32 {
        10.0 * (self.power / self.voiced.max(1) as f32).log10()
    }

    fn append(&mut self, other: Self) {
        self.samples.reserve_exact(other.samples.len());
        self.samples.extend(other.samples);
        self.voiced += other.voiced;
        self.power += other.power;
    }

    /// What is left keeps the level of the whole.
    fn take(&mut self, count: usize) -> Clip {
        let rest = self.samples.split_off(count.min(self.samples.len()));
        let voiced = (self.voiced * rest.len()).div_ceil(self.samples.len() + rest.len());
        let power = self.power * voiced as f32 / self.voiced.max(1) as f32;
        Clip::new(std::mem::replace(self, Self { samples: rest, voiced, power }).samples)
    }
}

#[derive(Default)]
pub(super) struct Cutter {
    /// The frames since the last one of voice, or the latest of them.
    unvoiced: VecDeque<[i16; FRAME]>,
    unvoiced_for: usize,
    spurt: Gathered,
    /// Whether the spurt's first part has been taken.
    is_continued: bool,
    usual_db: Option<f32>,
    loud: Gathered,
    faint: Gathered,
    /// Frames of other sound since the last spurt, and of speech since there was music.
    other_sound: usize,
    since_music: Option<usize>,
    pieces: VecDeque<Piece>,
}

impl Cutter {
    pub fn handle_frame(&mut self, frame: &Frame, kind: Kind, is_echo_checked: bool) {
        if frame.gap >= END_OF_SPURT * FRAME {
            self.end_spurt(is_echo_checked);
            self.unvoiced.clear();
        }
        if kind == Kind::Voice {
            self.unvoiced_for = 0;
            self.spurt.samples.extend(self.unvoiced.drain(..).flatten().chain(frame.samples));
            self.spurt.voiced += 1;
            self.spurt.power += 10_f32.powf(frame.level_db / 10.0);
            if self.spurt.samples.len() >= LONGEST_SPURT * FRAME {
                self.take_spurt(is_echo_checked);
                self.is_continued = true;
            }
            return;
        }
        self.unvoiced.push_back(frame.samples);
        self.unvoiced_for += 1;
        self.other_sound += usize::from(kind == Kind::OtherSound);
        if self.other_sound >= MUSIC {
            self.since_music = Some(0);
        }
        match self.unvoiced_for {
            ..END_OF_SPURT => {}
            PAUSE => self.handle_pause(is_echo_checked),
            _ => self.end_spurt(is_echo_checked),
        }
    }

    pub fn handle_pause(&mut self, is_echo_checked: bool) {
        self.end_spurt(is_echo_checked);
        self.cut(SHORTEST_PIECE, is_echo_checked);
    }

    pub fn poll_piece(&mut self) -> Option<Piece> {
        self.pieces.pop_front()
    }

    fn end_spurt(&mut self, is_echo_checked: bool) {
        if self.spurt.voiced > 0 {
            self.spurt.samples.extend(self.unvoiced.drain(..AFTER.min(self.unvoiced.len())).flatten());
            self.take_spurt(is_echo_checked);
        }
        self.is_continued = false;
        self.unvoiced.drain(..self.unvoiced.len().saturating_sub(BEFORE));
    }

    fn take_spurt(&mut self, is_echo_checked: bool) {
        let spurt = std::mem::take(&mut self.spurt);
        if spurt.voiced < LEAST_VOICE && !self.is_continued {
            return;
        }
        self.other_sound = 0;
        self.since_music = self.since_music.map(|it| it + spurt.voiced).filter(|&it| it < SPEECH_AFTER_MUSIC);
        let seconds = spurt.voiced as f32 * FRAME as f32 / RATE as f32;
        let usual_db = self.usual_db.get_or_insert(spurt.level_db());
        let above_db = spurt.level_db() - *usual_db;
        if above_db > FAINT_DB && 2 * spurt.voiced >= LONGEST_SPURT {
            // What seemed loud was only the first to be heard.
            self.faint = std::mem::take(&mut self.loud);
            *usual_db = spurt.level_db();
        } else {
            *usual_db += above_db.max(-FAINT_DB / 4.0) * seconds * if above_db > 0.0 { RISE } else { FALL };
        }
        // The soft end of a sentence is no other person.
        let is_faint =
            above_db < -FAINT_DB && !(self.is_continued && spurt.voiced < LONGEST_SPURT / 2 && self.faint.voiced == 0);
        if is_faint { &mut self.faint } else { &mut self.loud }.append(spurt);
        self.cut(PIECE, is_echo_checked);
    }

    /// Makes a piece of whichever has this many samples.
    fn cut(&mut self, least: usize, is_echo_checked: bool) {
        let follows_music = self.since_music.is_some();
        if self.loud.samples.len() >= least {
            self.faint = Gathered::default();
        }
        for gathered in [&mut self.loud, &mut self.faint].into_iter().filter(|it| it.samples.len() >= least) {
            let level_db = gathered.level_db();
            self.pieces.push_back(Piece { clip: gathered.take(PIECE), level_db, is_echo_checked, follows_music });
        }
    }
}
