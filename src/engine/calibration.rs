//! Gives similarities a fixed meaning, because IVR scripts hard-code their thresholds.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::embedding::Embedding;

/// A score, and the share of impostors who reach it.
const ANCHORS: [(f32, f64); 3] = [(0.0, 0.5), (0.5, 0.01), (0.7, 0.001)];

/// From -1 to 1. It is rounded as it is printed, so that a client's own comparison agrees with our decision.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Score(f32);

impl Score {
    /// RFC 6787 section 11.5.2.9.
    pub const NO_UTTERANCE: Self = Self(-1.0);

    pub const fn new(value: f32) -> Self {
        Self((value.clamp(-1.0, 1.0) * 1e5).round() / 1e5)
    }

    pub fn value(self) -> f32 {
        self.0
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.5}", self.0)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Calibration {
    /// The fingerprint of the model that it was fitted to.
    pub model: String,
    /// Similarity and score, both rising. Scores between them are interpolated.
    scale: Vec<(f32, f32)>,
    /// The mean embedding of a cohort. It holds what all telephone speech shares, so it is subtracted.
    centre: Vec<f32>,
}

/// Pairs of a voiceprint and a test utterance.
pub type Trials = [(Embedding, Embedding)];

impl Calibration {
    pub fn built_in() -> Self {
        serde_json::from_str(include_str!("../../models/calibration.json")).expect("`voxverify calibrate` wrote it")
    }

    /// `None` if the impostors are too few to tell the anchors apart.
    pub fn fit(model: &str, cohort: &[Embedding], impostors: &Trials) -> Option<Self> {
        let dimension = impostors.first()?.0.values().len();
        let mean = |n: usize| cohort.iter().map(|it| it.values()[n]).sum::<f32>() / cohort.len().max(1) as f32;
        let mut fitted = Self { model: model.into(), scale: Vec::new(), centre: (0..dimension).map(mean).collect() };
        let mut similarities: Vec<f32> = impostors.iter().map(|(a, b)| fitted.similarity(a, b)).collect();
        similarities.sort_by(|a, b| b.total_cmp(a));
        let anchors = ANCHORS.map(|(score, rate)| (similarities[(similarities.len() as f64 * rate) as usize], score));
        fitted.scale = [(-1.0, -1.0)].into_iter().chain(anchors).chain([(1.0, 1.0)]).collect();
        fitted.scale.is_sorted_by(|a, b| a.0 < b.0).then_some(fitted)
    }

    pub fn score(&self, voiceprint: &Embedding, utterance: &Embedding) -> Score {
        self.score_of(self.similarity(voiceprint, utterance))
    }

    fn score_of(&self, similarity: f32) -> Score {
        let above = self.scale.partition_point(|(at, _)| *at < similarity).clamp(1, self.scale.len() - 1);
        let ((x0, y0), (x1, y1)) = (self.scale[above - 1], self.scale[above]);
        Score::new(y0 + (y1 - y0) * (similarity - x0) / (x1 - x0))
    }

    fn similarity(&self, a: &Embedding, b: &Embedding) -> f32 {
        let centred = |it: &Embedding| {
            Embedding::new(&it.values().iter().zip(&self.centre).map(|(value, mean)| value - mean).collect::<Vec<_>>())
        };
        centred(a).zip(centred(b)).map_or(-1.0, |(a, b)| a.cosine(&b))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_built_in_scale_rises_strictly_from_minus_one_to_one() {
        let calibration = Calibration::built_in();
        let scores: Vec<f32> = (-1000..=1000).map(|n| calibration.score_of(n as f32 / 1000.0).value()).collect();
        assert!(scores.is_sorted_by(|a, b| a < b));
        assert_eq!((scores[0], scores[2000]), (-1.0, 1.0));
    }

    #[test]
    fn a_fitted_scale_lets_in_the_promised_share_of_fresh_impostors() {
        let mut random = StdRng::seed_from_u64(1);
        let mut voice = || Embedding::new(&[(); 16].map(|()| random.random_range(-0.5..1.0))).unwrap();
        let cohort: Vec<_> = (0..500).map(|_| voice()).collect();
        let pairs: Vec<_> = (0..200_000).map(|_| (voice(), voice())).collect();
        let (fitting, fresh) = pairs.split_at(100_000);
        let calibration = Calibration::fit("model", &cohort, fitting).unwrap();
        let reaching = |score| fresh.iter().filter(|(a, b)| calibration.score(a, b).value() >= score).count();
        assert!((880..1120).contains(&reaching(0.5)), "{}", reaching(0.5));
        assert!((65..135).contains(&reaching(0.7)), "{}", reaching(0.7));
        assert!(Calibration::fit("model", &cohort, &fitting[..50]).is_none());
    }
}
