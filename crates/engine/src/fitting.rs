//! Fits a calibration's few parameters to labelled comparisons.

use crate::backend::{Profile, Weights};
use crate::calibration::{Anchor, Exposure, Scale, between};
use crate::embedding::dot;

/// The share of targets that the weights are fitted for. It is low because strict thresholds are what matter.
const TARGET_PRIOR: f64 = 0.02;
/// How much more than the plain cosine the cohort may credit a pair with: about half the way from 1% to 0.1%.
pub(crate) const HEADROOM: f32 = 0.06;

#[derive(Clone, Copy)]
pub struct Comparison<'a> {
    pub voiceprint: &'a Profile,
    pub voice: &'a Profile,
    pub exposure: Exposure,
    pub is_target: bool,
}

/// Comparisons with test audio of one length and one number of phrases.
pub type Condition<'a> = Vec<Comparison<'a>>;

/// Those for crowding and length are zero if the comparisons do not determine them.
pub fn fit_weights(comparisons: &[Comparison<'_>]) -> Weights {
    let features = |it: &Comparison<'_>| {
        let (a, b) = (it.voiceprint, it.voice);
        ([1.0, dot(&a.direction, &b.direction), a.crowding + b.crowding, a.log_length + b.log_length], it.is_target)
    };
    let weights = match logistic(&comparisons.iter().map(features).collect::<Vec<_>>(), TARGET_PRIOR) {
        [_, cosine, crowding, length] if cosine > 0.0 => {
            Weights { crowding: -crowding / cosine, length: -length / cosine, ceiling: 0.0 }
        }
        _ => Weights::default(),
    };
    let one_in_100 = |measure: &dyn Fn(&Comparison<'_>) -> f32| {
        impostor_levels(comparisons, measure).map_or(0.0, |(one_in_100, _)| one_in_100)
    };
    let gap = one_in_100(&|it| it.voiceprint.plain_cosine(it.voice))
        - one_in_100(&|it| it.voiceprint.normalised(it.voice, weights));
    Weights { ceiling: gap - HEADROOM, ..weights }
}

/// `None` if some condition has too few impostors to tell 1% from 0.1%.
pub fn fit_scale(conditions: &[Condition<'_>], weights: Weights) -> Option<Scale> {
    let mut scale = Scale::default();
    let mut conditions: Vec<_> =
        conditions.iter().map(|it| Some((it.first()?.exposure.phrases, it))).collect::<Option<_>>()?;
    conditions.sort_by_key(|(phrases, _)| *phrases);
    scale.by_phrases.push(Anchor { at: 1.0, one_in_100: 0.0, one_in_1000: 0.0 });
    for &(phrases, condition) in &conditions {
        let (low, high) = impostor_levels(condition, |it| it.voiceprint.similarity(it.voice, weights))?;
        let speech: f32 = condition.iter().map(|it| it.exposure.speech.as_secs_f32()).sum();
        let seconds = speech / (condition.len() * phrases) as f32;
        if low >= high {
            return None;
        } else if phrases == 1 {
            scale.by_seconds.push(Anchor { at: seconds, one_in_100: low, one_in_1000: high });
            scale.by_seconds.sort_by(|a, b| a.at.total_cmp(&b.at));
            scale.by_seconds.dedup_by_key(|anchor| anchor.at);
        } else {
            let single = between(&scale.by_seconds, seconds);
            scale.by_phrases.push(Anchor {
                at: phrases as f32,
                one_in_100: low - single.0,
                one_in_1000: high - single.1,
            });
        }
    }
    let rarity = |it: &Comparison<'_>| {
        ([1.0, scale.rarity(it.voiceprint.similarity(it.voice, weights), it.exposure)], it.is_target)
    };
    let [offset, slope] =
        logistic(&conditions.iter().flat_map(|(_, it)| it.iter().map(rarity)).collect::<Vec<_>>(), 0.5);
    scale.likelihood = (slope, offset);
    Some(scale)
}

/// What 1% and 0.1% of the impostors reach, if there are any.
fn impostor_levels(comparisons: &[Comparison<'_>], measure: impl Fn(&Comparison<'_>) -> f32) -> Option<(f32, f32)> {
    let mut values: Vec<f32> = comparisons.iter().filter(|it| !it.is_target).map(measure).collect();
    values.sort_by(|a, b| b.total_cmp(a));
    Some((*values.get(values.len() / 100)?, values[values.len() / 1000]))
}

/// Logistic regression by Newton's method, with the classes weighted to `prior`.
fn logistic<const N: usize>(examples: &[([f32; N], bool)], prior: f64) -> [f32; N] {
    // Keeps the solution finite when the classes are apart, or a feature is constant.
    const RIDGE: f64 = 1e-7;
    let targets = examples.iter().filter(|(_, is_target)| *is_target).count() as f64;
    let class_weights = [(1.0 - prior) / (examples.len() as f64 - targets), prior / targets];
    let mut coefficients = [0.0_f64; N];
    for _ in 0..40 {
        let mut gradient = coefficients.map(|it| -RIDGE * it);
        let mut hessian: [[f64; N]; N] =
            std::array::from_fn(|row| std::array::from_fn(|column| if row == column { RIDGE } else { 0.0 }));
        for &(features, is_target) in examples {
            let x = features.map(f64::from);
            let weight = class_weights[usize::from(is_target)];
            let p = 1.0 / (1.0 + (-x.iter().zip(coefficients).map(|(x, c)| x * c).sum::<f64>()).exp());
            for row in 0..N {
                gradient[row] += weight * (f64::from(u8::from(is_target)) - p) * x[row];
                (0..N).for_each(|column| hessian[row][column] += weight * p * (1.0 - p) * x[row] * x[column]);
            }
        }
        // Gauss-Jordan; the matrix is positive definite, so it needs no pivoting.
        for pivot in 0..N {
            for row in (0..N).filter(|&row| row != pivot) {
                let ratio = hessian[row][pivot] / hessian[pivot][pivot];
                hessian[row] = std::array::from_fn(|column| hessian[row][column] - ratio * hessian[pivot][column]);
                gradient[row] -= ratio * gradient[pivot];
            }
        }
        (0..N).for_each(|n| coefficients[n] += gradient[n] / hessian[n][n]);
    }
    coefficients.map(|it| it as f32)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::{Calibration, Embedding, Scorer};

    #[test]
    fn regression_finds_the_coefficients_that_made_the_data() {
        let mut random = StdRng::seed_from_u64(1);
        let mut example = || {
            let x: f32 = random.random_range(-3.0..3.0);
            ([1.0, x], random.random_bool(1.0 / (1.0 + f64::from(-2.0 * x).exp())))
        };
        let [offset, slope] = logistic(&(0..20_000).map(|_| example()).collect::<Vec<_>>(), 0.5);
        assert!(offset.abs() < 0.1 && (slope - 2.0).abs() < 0.1, "{offset} {slope}");
    }

    #[test]
    fn a_saved_scale_lets_in_the_promised_share_of_fresh_impostors_at_each_length() {
        let mut random = StdRng::seed_from_u64(1);
        // Shorter speech stands for fewer dimensions, in which impostors come closer.
        let mut voice = |used: usize| {
            Embedding::new(
                &(0..32).map(|n| if n < used { random.random_range(-0.5..1.0) } else { 0.0 }).collect::<Vec<_>>(),
            )
            .unwrap()
        };
        let mut calibration =
            Calibration::with_cohort("model", &(0..50).map(|_| voice(32)).collect::<Vec<_>>()).unwrap();
        let profiles = [12, 32].map(|used| (0..1000).map(|_| calibration.profile(&voice(used))).collect::<Vec<_>>());
        let conditions = |half: usize| -> Vec<Condition<'_>> {
            profiles
                .iter()
                .zip([2, 5])
                .map(|(own, seconds)| {
                    let exposure = Exposure { speech: Duration::from_secs(seconds), phrases: 1 };
                    let own = &own[500 * half..][..500];
                    let comparison = |(a, b): (usize, usize)| Comparison {
                        voiceprint: &own[a],
                        voice: &own[b],
                        exposure,
                        is_target: a == b,
                    };
                    (0..500).flat_map(|a| (0..=a).map(move |b| (a, b))).map(comparison).collect()
                })
                .collect()
        };
        assert!(fit_scale(&[conditions(0)[0][..60].to_vec()], Weights::default()).is_none());
        calibration.refit(Weights::default(), fit_scale(&conditions(0), Weights::default()).unwrap());
        let scorer = Scorer::fixed(Calibration::from_json(&calibration.to_json()).unwrap().into());
        for fresh in conditions(1) {
            let scores: Vec<f32> = fresh
                .iter()
                .filter(|it| !it.is_target)
                .map(|it| scorer.score(it.voiceprint, it.voice, it.exposure).value())
                .collect();
            let share =
                |threshold| scores.iter().filter(|&&score| score >= threshold).count() as f64 / scores.len() as f64;
            assert!(
                (0.008..0.0125).contains(&share(0.5)) && (0.0006..0.0016).contains(&share(0.7)),
                "{} {}",
                share(0.5),
                share(0.7)
            );
        }
    }
}
