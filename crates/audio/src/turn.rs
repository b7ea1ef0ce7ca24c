//! Tells the caller's own speech from all else on a line: noises, fainter talk, and the echo of a prompt.

use std::collections::VecDeque;

use crate::clip::RATE;
use crate::endpointer::{Endpointer, FRAME, Frame, SILENCE_DB, Sound};
use crate::speech_model::{SpeechModel, VoiceGate};

/// In samples: how much of a phrase can have passed before it is recognised as the caller's.
pub(crate) const LONGEST_DELAY: usize = 3 * RATE / 2;
/// 300 ms. Sounds that are closer together belong to one phrase.
const PAUSE: usize = 15;
/// Frames of speech, within one `PAUSE`, that begin a turn.
const LEAST_TO_BEGIN: usize = 4;
/// Every syllable of a speaker comes closer than this to their own level. Talk that stays below it is someone else's.
const FAINT_DB: f32 = 17.0;
/// The soft end of a word may lie this much lower still.
const SOFT_END_DB: f32 = 12.0;
/// A caller who is barely louder than an echo keeps at least this range.
const LEAST_RANGE_DB: f32 = 10.0;
/// A voice that is this much louder than the one before it is the caller, and the other was not.
const TAKE_OVER_DB: f32 = 15.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    None,
    /// The caller began this many samples ago. It comes again if a much louder voice takes over.
    Begins(usize),
    Continues,
}

/// One frame that has passed.
#[derive(Clone, Copy)]
struct Moment {
    level_db: f32,
    sound: Sound,
    is_speech: bool,
    caller_db: Option<f32>,
}

const SILENCE: Moment = Moment { level_db: SILENCE_DB, sound: Sound::Quiet, is_speech: false, caller_db: None };

/// Follows one stream through one turn of the caller. Give `classify` every frame.
pub(crate) struct Turn {
    endpointer: Endpointer,
    gate: VoiceGate,
    /// While a prompt may be playing, speech below this is its echo.
    echo_db: f32,
    recent: VecDeque<Moment>,
    caller: Loudness,
    has_begun: bool,
    /// Frames of speech since the turn began.
    spoken: usize,
}

impl Turn {
    /// `sensitivity` is RFC 6787's Sensitivity-Level, from 0 to 1. `caller_db` is that of an earlier turn.
    pub fn new(model: &SpeechModel, sensitivity: f32, caller_db: Option<f32>) -> Self {
        Self {
            endpointer: Endpointer::new(sensitivity),
            gate: VoiceGate::new(model),
            echo_db: -18.0 - 30.0 * sensitivity,
            recent: VecDeque::new(),
            caller: Loudness { latest: VecDeque::new(), level_db: caller_db },
            has_begun: false,
            spoken: 0,
        }
    }

    /// In dBFS, once half a second of the caller has been heard.
    pub fn caller_db(&self) -> Option<f32> {
        self.caller.level_db
    }

    /// In samples: what the speech model took for the caller's voice.
    pub fn speech(&self) -> usize {
        self.spoken * FRAME
    }

    pub fn forget_speech(&mut self) {
        self.spoken = 0;
        self.caller.level_db = None;
    }

    /// Forgets a sound that was too brief to be the caller's turn.
    pub fn wait_again(&mut self) {
        self.has_begun = false;
        self.caller.latest.clear();
    }

    pub fn classify(&mut self, frame: &Frame, prompt_may_play: bool) -> Activity {
        let sound = self.endpointer.classify(frame);
        let is_voice = self.gate.hears_voice(frame, self.endpointer.is_audible());
        let faintest_db = self.faintest_db(prompt_may_play);
        let is_speech = sound != Sound::Quiet && is_voice && frame.level_db >= faintest_db;
        if is_speech {
            self.caller.note(frame.level_db);
        }
        self.recent.extend(std::iter::repeat_n(SILENCE, (frame.gap / FRAME).min(LONGEST_DELAY / FRAME)));
        self.recent.push_back(Moment { level_db: frame.level_db, sound, is_speech, caller_db: self.caller.level_db });
        self.recent.drain(..self.recent.len().saturating_sub(LONGEST_DELAY / FRAME));

        let latest = || self.recent.iter().rev().take(PAUSE);
        let spoken = latest().filter(|it| it.is_speech).count();
        self.spoken = if self.has_begun { self.spoken + usize::from(is_speech) } else { spoken };
        if !self.has_begun {
            self.has_begun = is_speech && spoken >= LEAST_TO_BEGIN && latest().any(|it| it.sound == Sound::Speech);
            return if self.has_begun {
                Activity::Begins(self.phrase_frames(faintest_db) * FRAME)
            } else {
                Activity::None
            };
        }
        if is_speech && let Some(frames) = self.taken_over() {
            self.recent.iter_mut().for_each(|moment| moment.caller_db = None);
            return Activity::Begins(frames * FRAME);
        }
        let is_soft_end = spoken > 0 && sound != Sound::Quiet && frame.level_db >= faintest_db - SOFT_END_DB;
        if is_speech || is_soft_end { Activity::Continues } else { Activity::None }
    }

    fn faintest_db(&self, prompt_may_play: bool) -> f32 {
        let echo_db = if prompt_may_play { self.echo_db } else { SILENCE_DB };
        self.caller.level_db.map_or(echo_db, |own| (own - FAINT_DB).max(echo_db.min(own - LEAST_RANGE_DB)))
    }

    /// How far back the present phrase goes: to the last pause, in which there was only quiet or fainter sound.
    fn phrase_frames(&self, faintest_db: f32) -> usize {
        let faintest_db = faintest_db.max(self.caller.latest_db() - FAINT_DB);
        let mut frames = 0;
        for (age, moment) in self.recent.iter().rev().enumerate() {
            if age > frames + PAUSE {
                break;
            } else if moment.sound != Sound::Quiet && moment.level_db >= faintest_db {
                frames = age + 1;
            }
        }
        (frames + Endpointer::LONGEST_CLICK).min(LONGEST_DELAY / FRAME)
    }

    /// The frames of the present phrase, if it is much louder than what was taken for the caller until then.
    fn taken_over(&self) -> Option<usize> {
        let frames = self.phrase_frames(SILENCE_DB);
        let before = self.recent.iter().rev().nth(frames)?.caller_db?;
        (self.caller.level_db? - before >= TAKE_OVER_DB).then_some(frames)
    }
}

/// How loudly the caller speaks. It rises at once and sinks slowly, and a few loud frames do not move it.
struct Loudness {
    /// The levels of the latest frames of speech.
    latest: VecDeque<f32>,
    level_db: Option<f32>,
}

impl Loudness {
    const FRAMES: usize = 25;
    /// For each frame of speech: 3 dB a second.
    const SINKING_DB: f32 = 0.06;

    fn note(&mut self, level_db: f32) {
        self.latest.drain(..self.latest.len().saturating_sub(Self::FRAMES - 1));
        self.latest.push_back(level_db);
        if self.latest.len() == Self::FRAMES {
            let sunk = self.level_db.map_or(SILENCE_DB, |own| own - Self::SINKING_DB);
            self.level_db = Some(self.latest_db().max(sunk));
        }
    }

    /// The level that the loudest third of them reach.
    fn latest_db(&self) -> f32 {
        let mut levels = [SILENCE_DB; Self::FRAMES];
        levels.iter_mut().zip(&self.latest).for_each(|(place, level)| *place = *level);
        *levels.select_nth_unstable_by(self.latest.len() / 3, |a, b| b.total_cmp(a)).1
    }
}
