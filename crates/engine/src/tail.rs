//! Where the best impostors of a population reach, from few trials and no labels.

use serde::{Deserialize, Serialize};

use crate::statistics::normal_deviate;

/// Of trials that mix the sexes, the share that may reach a score of 0.5. Half of them are between a man and a woman,
/// and never do.
const SHARE_AT_ONE_IN_100: f64 = 0.005;
/// Few people tell the tail only roughly, so less of that share is used: with this many, half of it.
const PEOPLE_FOR_HALF: usize = 15;
/// Enough to draw a line through.
const MOST_POINTS: usize = 256;

/// The rarities, on the model's scale, that become scores of 0.5 and 0.7.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tail {
    pub one_in_100: f32,
    pub one_in_1000: f32,
}

impl Tail {
    /// A normal tail through the best quarter. The very best hundredth is left out, since a person who is counted
    /// twice would be found there.
    pub(crate) fn of(mut rarities: Vec<f32>, people: usize) -> Option<Self> {
        rarities.sort_unstable_by(|a, b| b.total_cmp(a));
        let count = rarities.len();
        let ranks = count / 100..(count / 4).max(3);
        let point =
            |rank: usize| Some((normal_deviate((rank as f64 + 0.5) / count as f64), f64::from(*rarities.get(rank)?)));
        let points: Vec<_> =
            ranks.clone().step_by(ranks.len().div_ceil(MOST_POINTS)).map(point).collect::<Option<_>>()?;
        let mean = |of: &dyn Fn(&(f64, f64)) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
        let centre = (mean(&|it| it.0), mean(&|it| it.1));
        let slope = mean(&|it| (it.0 - centre.0) * (it.1 - centre.1)) / mean(&|it| (it.0 - centre.0).powi(2));
        let reached_by = |share: f64| (centre.1 + slope * (normal_deviate(share) - centre.0)) as f32;
        let share = SHARE_AT_ONE_IN_100 * people as f64 / (people + PEOPLE_FOR_HALF) as f64;
        let one_in_100 = reached_by(share);
        // Never narrower than the model's own, since the far end of a tail is not seen in so few trials.
        let one_in_1000 = reached_by(share / 10.0).max(one_in_100 + 1.0);
        one_in_100.is_finite().then_some(Self { one_in_100, one_in_1000 })
    }

    pub(crate) fn at_least(self, other: Self, slack: f32) -> Self {
        Self {
            one_in_100: self.one_in_100.max(other.one_in_100 - slack),
            one_in_1000: self.one_in_1000.max(other.one_in_1000 - slack),
        }
    }

    /// From the model's scale to the population's.
    pub(crate) fn rescale(self, rarity: f32) -> f32 {
        (rarity - self.one_in_100) / (self.one_in_1000 - self.one_in_100)
    }
}

/// All that is learned from a population.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tails {
    pub of_all: Tail,
    /// For the voiceprints that are like each whole run of members. None is laxer than that of all.
    pub(crate) of_runs: Vec<Tail>,
}

impl Tails {
    pub(crate) fn of_run(&self, run: usize) -> Tail {
        self.of_runs.get(run).copied().unwrap_or(self.of_all)
    }

    /// Whether the two differ only as two processors' arithmetic does.
    pub fn are_like(&self, other: &Self) -> bool {
        let values = |tails: &Self| -> Vec<f32> {
            tails.of_runs.iter().chain([&tails.of_all]).flat_map(|it| [it.one_in_100, it.one_in_1000]).collect()
        };
        self.of_runs.len() == other.of_runs.len()
            && values(self).iter().zip(values(other)).all(|(a, b)| (a - b).abs() < 1e-3)
    }
}
