//! The pieces of a live call that wait for the engine, and which of them it need not hear.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use voxverify_audio::Piece;
use voxverify_engine::{Engine, EngineError, Unusable};

use super::voices::{Heard, Voices};

/// Once a voice is settled, the last of each so many pieces is analysed. If it is that voice, so were the others.
const RUN: usize = 3;
/// A piece that is this much louder or fainter than that one is not passed over.
const ALIKE_DB: f32 = 10.0;
/// So many may wait while a voice is not yet settled. More wait only briefly, for a sender that is faster than the clock.
const WHILE_UNSETTLED: usize = 10;
const BRIEFLY: Duration = Duration::from_secs(5);
const MOST_WAITING: usize = 64;
/// A piece with less speech is music in which the detector has found a word.
const LEAST_SPEECH: Duration = Duration::from_secs(1);

/// A voice is settled by this much speech once there is a verdict. Before, more is gathered for a claim that may come.
const SETTLED_IF_DECIDED: Duration = Duration::from_secs(10);
const SETTLED: Duration = Duration::from_secs(18);

/// What became of a piece.
pub enum Analysed {
    Speech(Heard),
    /// Speech that the engine cannot use: its length and its level.
    Distorted(Duration, f32),
}

/// Give it each piece with `push`, and call `analyse` while it `is_due`.
#[derive(Default)]
pub struct Backlog {
    waiting: VecDeque<(Instant, Piece)>,
    /// The length of those that have been dropped since the last analysis.
    dropped: Duration,
    /// Whether all that wait are wanted now, as when a claim has come.
    is_urgent: bool,
    pub is_decided: bool,
}

impl Backlog {
    /// Returns how many pieces it dropped to make room.
    pub fn push(&mut self, now: Instant, piece: Piece, voices: &Voices) -> usize {
        self.waiting.push_back((now, piece));
        let usual = if self.is_sampling(voices) { RUN } else { WHILE_UNSETTLED };
        let stale = self.waiting.iter().take_while(|(at, _)| now >= *at + BRIEFLY).count();
        let surplus =
            self.waiting.len().saturating_sub(usual).min(stale).max(self.waiting.len().saturating_sub(MOST_WAITING));
        self.dropped += self.waiting.drain(..surplus).map(|(_, piece)| piece.clip.duration()).sum::<Duration>();
        surplus
    }

    pub fn hurry(&mut self) {
        self.is_urgent = !self.waiting.is_empty();
    }

    pub fn is_due(&self, voices: &Voices) -> bool {
        self.waiting.len() >= if self.is_sampling(voices) && !self.is_urgent { RUN } else { 1 }
    }

    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    pub fn waiting(&self) -> Duration {
        self.waiting.iter().map(|(_, piece)| piece.clip.duration()).sum()
    }

    /// The speech that has gone unheard for want of time. It is none while the engine keeps up.
    pub fn unchecked(&self) -> Duration {
        if self.dropped.is_zero() { Duration::ZERO } else { self.dropped + self.waiting() }
    }

    /// Takes the oldest few, and gives what they were in order.
    pub async fn analyse(&mut self, engine: &Engine, voices: &Voices) -> Result<Vec<Analysed>, EngineError> {
        let may_pass_over = self.is_sampling(voices);
        let mut run: Vec<Piece> = self.waiting.drain(..RUN.min(self.waiting.len())).map(|(_, piece)| piece).collect();
        self.is_urgent &= !self.waiting.is_empty();
        self.dropped += run.iter().map(|piece| piece.clip.duration()).sum::<Duration>();
        let mut found = Vec::new();
        while let Some(Piece { clip, level_db, is_echo_checked, follows_music }) = run.pop() {
            let mut length = clip.duration();
            match engine.analyse(clip).await {
                Ok(sample) if sample.speech >= LEAST_SPEECH => {
                    let is_alike = |it: &mut Piece| (it.level_db - level_db).abs() <= ALIKE_DB;
                    if may_pass_over && voices.is_present(&sample) {
                        length += run.extract_if(.., is_alike).map(|it| it.clip.duration()).sum::<Duration>();
                    }
                    found.push(Analysed::Speech(Heard { sample, length, level_db, is_echo_checked, follows_music }));
                }
                Err(EngineError::Unusable(Unusable::Clipped)) => found.push(Analysed::Distorted(length, level_db)),
                Ok(_) | Err(EngineError::Unusable(_)) => {}
                Err(failure) => return Err(failure),
            }
        }
        self.dropped = Duration::ZERO;
        found.reverse();
        Ok(found)
    }

    fn is_sampling(&self, voices: &Voices) -> bool {
        voices.is_settled(if self.is_decided { SETTLED_IF_DECIDED } else { SETTLED })
    }
}
