//! Error rates, with confidence intervals that respect how few the speakers are.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use voxverify_engine::rate_interval;

/// The documented thresholds.
pub const THRESHOLDS: [f32; 2] = [0.5, 0.7];
/// The prior of minDCF, with equal costs, as in the VoxCeleb challenges.
const TARGET_PRIOR: f64 = 0.01;
const RESAMPLES: usize = 400;

#[derive(Clone, Copy)]
pub struct Scored {
    pub score: f32,
    pub log_likelihood_ratio: f32,
    pub is_target: bool,
    /// Who is claimed, and who speaks.
    pub speakers: (usize, usize),
}

/// With its 95% interval.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    /// Resampling cannot find an error where none was seen, so a rate's interval is at least that of independent trials.
    fn no_surer_than(self, trials: usize) -> Self {
        let (low, high) = rate_interval(self.value, trials as f64);
        Self { low: self.low.min(rounded(low)), high: self.high.max(rounded(high)), ..self }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1e6).round() / 1e6
}

/// Rates are shares of one.
#[derive(Debug, Serialize)]
pub struct Figures {
    pub targets: usize,
    pub nontargets: usize,
    pub eer: Estimate,
    pub min_dcf: Estimate,
    pub cllr: Estimate,
    /// At the threshold that gives exactly 0.1% false accepts on these trials.
    pub false_rejects_at_1_in_1000: Estimate,
    /// At 0.5 and at 0.7.
    pub false_accepts: [Estimate; 2],
    pub false_rejects: [Estimate; 2],
}

/// For trials sorted from the best score down: each threshold, with its false accepts and false rejects.
pub fn operating_points(trials: &[Scored], weight: &dyn Fn(&Scored) -> f64) -> Vec<(f32, f64, f64)> {
    let total = |kind| trials.iter().filter(|it| it.is_target == kind).map(weight).sum::<f64>();
    let totals = [total(false), total(true)];
    let mut reached = [0.0; 2];
    let mut points = vec![(f32::INFINITY, 0.0, 1.0)];
    for tied in trials.chunk_by(|a, b| a.score == b.score) {
        tied.iter().for_each(|trial| reached[usize::from(trial.is_target)] += weight(trial));
        points.push((tied[0].score, reached[0] / totals[0], 1.0 - reached[1] / totals[1]));
    }
    points
}

fn measure(trials: &[Scored], weight: &dyn Fn(&Scored) -> f64) -> [f64; 8] {
    let points = operating_points(trials, weight);
    let last_where = |holds: &dyn Fn(&(f32, f64, f64)) -> bool| points[points.partition_point(holds).max(1) - 1];
    let equal =
        points.iter().min_by(|a, b| (a.1 - a.2).abs().total_cmp(&(b.1 - b.2).abs())).expect("there is always one");
    let min_dcf = points
        .iter()
        .map(|(_, accepts, rejects)| rejects + accepts * (1.0 - TARGET_PRIOR) / TARGET_PRIOR)
        .fold(1.0, f64::min);
    let cost = |kind: bool| {
        let own = || trials.iter().filter(|it| it.is_target == kind);
        let loss = |it: &Scored| {
            f64::from(if kind { -it.log_likelihood_ratio } else { it.log_likelihood_ratio }).exp().ln_1p()
        };
        own().map(|it| weight(it) * loss(it)).sum::<f64>() / own().map(weight).sum::<f64>()
    };
    let cllr = (cost(true) + cost(false)) / (2.0 * std::f64::consts::LN_2);
    let [lax, strict] = THRESHOLDS.map(|threshold| last_where(&|point| point.0 >= threshold));
    [
        equal.1.midpoint(equal.2),
        min_dcf,
        cllr,
        last_where(&|point| point.1 <= 0.001).2,
        lax.1,
        strict.1,
        lax.2,
        strict.2,
    ]
}

impl Figures {
    /// `None` without both kinds of trial. The trials are sorted from the best score down.
    ///
    /// Speakers are resampled, not trials: one pair of similar voices makes many false accepts at once.
    pub fn of(trials: &[Scored]) -> Option<Self> {
        let targets = trials.iter().filter(|it| it.is_target).count();
        let speakers = 1 + trials
            .iter()
            .map(|it| it.speakers.0.max(it.speakers.1))
            .max()
            .filter(|_| (1..trials.len()).contains(&targets))?;
        let mut random = StdRng::seed_from_u64(0);
        let mut resample = || {
            let mut drawn = vec![0.0; speakers];
            (0..speakers).for_each(|_| drawn[random.random_range(0..speakers)] += 1.0);
            measure(trials, &|it| drawn[it.speakers.0] * if it.is_target { 1.0 } else { drawn[it.speakers.1] })
        };
        let resamples: Vec<[f64; 8]> =
            (0..RESAMPLES).map(|_| resample()).filter(|it| it.iter().all(|value| value.is_finite())).collect();
        let values = measure(trials, &|_| 1.0);
        let [eer, min_dcf, cllr, false_rejects_at_1_in_1000, accepts_lax, accepts_strict, rejects_lax, rejects_strict] =
            std::array::from_fn(|n| {
                let mut spread: Vec<f64> = resamples.iter().map(|it| it[n]).chain([values[n]]).collect();
                spread.sort_by(f64::total_cmp);
                let [value, low, high] =
                    [values[n], spread[spread.len() / 40], spread[spread.len() - 1 - spread.len() / 40]].map(rounded);
                Estimate { value, low, high }
            });
        let nontargets = trials.len() - targets;
        Some(Self {
            targets,
            nontargets,
            eer: eer.no_surer_than(targets.min(nontargets)),
            min_dcf,
            cllr,
            false_rejects_at_1_in_1000: false_rejects_at_1_in_1000.no_surer_than(targets),
            false_accepts: [accepts_lax, accepts_strict].map(|it| it.no_surer_than(nontargets)),
            false_rejects: [rejects_lax, rejects_strict].map(|it| it.no_surer_than(targets)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_figures_of_a_set_that_can_be_worked_by_hand() {
        let scores = [
            (0.9, true),
            (0.8, true),
            (0.7, false),
            (0.6, true),
            (0.5, false),
            (0.4, true),
            (0.3, false),
            (0.2, false),
        ];
        let trial = |(n, (score, is_target))| Scored { score, log_likelihood_ratio: 0.0, is_target, speakers: (n, n) };
        let trials: Vec<Scored> = scores.into_iter().enumerate().map(trial).collect();
        let figures = Figures::of(&trials).unwrap();
        assert_eq!(
            [figures.eer, figures.min_dcf, figures.cllr, figures.false_rejects_at_1_in_1000].map(|it| it.value),
            [0.25, 0.5, 1.0, 0.5]
        );
        assert_eq!(
            [figures.false_accepts, figures.false_rejects].map(|pair| pair.map(|it| it.value)),
            [[0.5, 0.25], [0.25, 0.5]]
        );
        assert!(figures.eer.low < 0.25 && figures.eer.high > 0.25 && Figures::of(&trials[..2]).is_none());
    }
}
