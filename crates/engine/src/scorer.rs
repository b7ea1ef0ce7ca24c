//! The scale that is in force for one repository.

use std::sync::Arc;

use crate::backend::Profile;
use crate::calibration::{Calibration, Exposure};
use crate::embedding::Embedding;
use crate::population::Population;
use crate::score::Score;
use crate::tail::Tails;

/// With fewer different voices, a learned scale is provisional.
pub const VOICES_NEEDED: usize = 25;
/// Between these numbers of voices, the cautious scale gives way to the population's: soon where that is the
/// stricter, and slowly where it is not.
const TIGHTENING: (usize, usize) = (2, 10);
const LOOSENING: (usize, usize) = (3, VOICES_NEEDED);
/// How far above the model's own a learned rarity may lie, whatever was enrolled. In scores, it is at most 0.1.
const MOST_GAIN: f32 = 0.5;

/// Turns two embeddings into a score: by a calibration as it is, or as a population has moved it.
///
/// Take the `profile` of each side once, and then `score` any pair. Profiles serve only the scorer that made them.
pub struct Scorer {
    calibration: Arc<Calibration>,
    learned: Option<(Population, Option<Tails>)>,
}

impl Scorer {
    pub fn fixed(calibration: Arc<Calibration>) -> Self {
        Self { calibration, learned: None }
    }

    /// `tails` are the population's. They are passed in so that every node can use the very same.
    pub fn learned(population: Population, tails: Option<Tails>) -> Self {
        Self { calibration: population.calibration().clone(), learned: Some((population, tails)) }
    }

    pub fn calibration(&self) -> &Arc<Calibration> {
        &self.calibration
    }

    pub fn population(&self) -> Option<&Population> {
        self.learned.as_ref().map(|(population, _)| population)
    }

    pub fn profile(&self, embedding: &Embedding) -> Profile {
        let profile = self.calibration.profile(embedding);
        self.population().map(|population| population.situate(&profile)).unwrap_or(profile)
    }

    /// For a score that lets a caller in. While it is provisional, it errs low.
    pub fn score(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> Score {
        Score::of_rarity(self.rarity(voiceprint, voice, exposure))
    }

    /// For a score that keeps a caller out, as a watchlist's does. To err low would let him in, so it starts from the
    /// model's own scale where that is the higher.
    pub fn score_for_alarm(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> Score {
        let cautious = self.calibration.cautious_rarity(voiceprint, voice, exposure);
        let start = cautious.max(self.calibration.rarity(voiceprint, voice, exposure));
        Score::of_rarity(self.rarity_from(start, voiceprint, voice, exposure))
    }

    /// Natural, and for judging a scale only: decisions rest on scores.
    pub fn log_likelihood_ratio(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        self.calibration.log_likelihood_ratio_of(self.rarity(voiceprint, voice, exposure))
    }

    fn rarity(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        self.rarity_from(self.calibration.cautious_rarity(voiceprint, voice, exposure), voiceprint, voice, exposure)
    }

    /// `start` is the rarity before anyone has enrolled.
    fn rarity_from(&self, start: f32, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        let of_model = self.calibration.rarity(voiceprint, voice, exposure);
        let Some((population, tails)) = &self.learned else { return of_model };
        let tail = tails.as_ref().map(|it| it.of_run(voiceprint.run));
        let own = tail.map_or(start, |tail| tail.rescale(population.rarity(voiceprint, voice, exposure)));
        let (from, to) = if own < start { TIGHTENING } else { LOOSENING };
        let trust = (population.voices().clamp(from, to) - from) as f32 / (to - from) as f32;
        let ceiling = self.calibration.highest_rarity(voiceprint, voice, exposure).min(of_model + MOST_GAIN);
        (start + trust * (own - start)).min(ceiling)
    }
}

#[cfg(test)]
mod tests;
