//! The score scale. It is fixed, because IVR scripts hard-code their thresholds.

use std::fmt;

use crate::statistics::{first_where, normal_tail};

/// How many standard deviations above the mean 1% and 0.1% of a normal distribution lie.
const DEVIATIONS: (f64, f64) = (2.326_348, 3.090_232);
/// All that scores can tell apart.
const RARITIES: (f64, f64) = (-100.0, 20.0);

/// How like a voiceprint a voice is, on the fixed scale from -1 to 1. It is rounded as it is printed, so that a
/// client's own comparison agrees with our decision.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Score(f32);

impl Score {
    /// RFC 6787 section 11.5.2.9.
    pub const NO_UTTERANCE: Self = Self(-1.0);

    pub const fn new(value: f32) -> Self {
        Self((value.clamp(-1.0, 1.0) * 1e5).round() / 1e5)
    }

    /// `rarity` is 0 where 1% of impostors get, and 1 where 0.1% do. Beyond those the scale bends toward its ends.
    pub(super) fn of_rarity(rarity: f32) -> Self {
        let bend = |room: f32, distance: f32| room * (1.0 - (-0.2 * distance / room).exp());
        Self::new(match rarity {
            ..0.0 => 0.5 - bend(1.5, -rarity),
            1.0.. => 0.7 + bend(0.3, rarity - 1.0),
            _ => 0.5 + 0.2 * rarity,
        })
    }

    pub fn value(self) -> f32 {
        self.0
    }

    /// The threshold at which an impostor passes any of `count` voiceprints as rarely as one at `threshold`.
    /// Rates below 0.1% are extrapolated, as the tail of a normal distribution.
    pub fn threshold_among(threshold: f32, count: usize) -> f32 {
        if count <= 1 {
            return threshold;
        }
        let allowed = Self::promised_rate(threshold) / count as f64;
        Self::of_rarity(first_where(RARITIES, |rarity| rate_of(rarity) <= allowed) as f32).0
    }

    /// The share of impostors of the same sex that the scale lets reach this threshold.
    pub fn promised_rate(threshold: f32) -> f64 {
        rate_of(first_where(RARITIES, |rarity| Self::of_rarity(rarity as f32).0 >= threshold))
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.5}", self.0)
    }
}

/// The share of impostors that reach it.
fn rate_of(rarity: f64) -> f64 {
    normal_tail(DEVIATIONS.0 + rarity * (DEVIATIONS.1 - DEVIATIONS.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scale_rises_strictly_through_its_two_anchors_and_stays_within_its_ends() {
        let scores: Vec<f32> = (-2000..800).map(|n| Score::of_rarity(n as f32 / 100.0).value()).collect();
        assert!(scores.is_sorted_by(|a, b| a < b));
        assert_eq!([-1e9, 0.0, 1.0, 1e9].map(|rarity| Score::of_rarity(rarity).value()), [-1.0, 0.5, 0.7, 1.0]);
    }

    #[test]
    fn ten_voiceprints_need_the_threshold_of_a_tenth_of_the_rate() {
        assert_eq!(Score::threshold_among(0.5, 1), 0.5);
        assert!((Score::threshold_among(0.5, 10) - 0.7).abs() < 0.001);
        assert!((Score::threshold_among(0.5, 100) - Score::threshold_among(0.7, 10)).abs() < 0.001);
        assert!(
            [2, 10, 1000, 1_000_000]
                .map(|count| Score::threshold_among(0.5, count))
                .is_sorted_by(|a, b| a < b && *b < 1.0)
        );
    }
}
