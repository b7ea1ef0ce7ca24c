//! Estimates a false-accept rate with no labels, by scoring known callers against other people's voiceprints.

use crate::backend::Profile;
use crate::calibration::Exposure;
use crate::embedding::{Embedding, dot};
use crate::roll::Roll;
use crate::scorer::Scorer;
use crate::statistics::rate_interval;

/// Voices fall into two groups if their split explains this share of their spread along its axis. It would explain
/// 0.64 of one normal group's.
const CLEAR_SPLIT: f32 = 0.8;
const SMALLEST_GROUP: usize = 5;
/// Two people can meet twice, each as the other's impostor, so no trial is worth more than half of one.
const LEAST_DESIGN_EFFECT: f64 = 2.0;

/// A voiceprint, and what its owner last said, if that is known.
pub struct Person {
    pub voiceprint: Embedding,
    pub call: Option<(Embedding, Exposure)>,
}

/// A share of one, with its 95% interval.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub value: f64,
    pub low: f64,
    pub high: f64,
    pub accepted: usize,
    pub trials: usize,
}

struct Trial {
    /// Who is claimed, and who speaks.
    people: [usize; 2],
    score: f32,
}

/// Every caller's score against every other person's voiceprint. Ask it for the `rate` at any threshold.
pub struct Survey {
    trials: Vec<Trial>,
    /// For each voiceprint, a number that it shares with the same person's others.
    persons: Vec<usize>,
    /// Trials that were left out, because the two voiceprints are one person's.
    pub of_one_voice: usize,
    /// Each person's group, 0 or 1, if the voices fall into two. The larger is 0.
    pub(crate) groups: Option<Vec<usize>>,
}

impl Survey {
    pub fn new(scorer: &Scorer, people: &[Person]) -> Self {
        let voiceprints: Vec<Profile> = people.iter().map(|it| scorer.profile(&it.voiceprint)).collect();
        let mut roll = Roll::default();
        let persons: Vec<usize> = voiceprints.iter().map(|it| roll.find(it).unwrap_or_else(|| roll.push(it))).collect();
        let mut trials = Vec::new();
        let mut of_one_voice = 0;
        for (speaker, (person, own)) in people.iter().zip(&voiceprints).enumerate() {
            let Some((call, exposure)) = &person.call else { continue };
            // A real impostor has no enrolment here to crowd him.
            let mut voice = scorer.profile(call);
            voice.neighbourhood.leave_out(own.member);
            for (claimed, voiceprint) in voiceprints.iter().enumerate().filter(|(claimed, _)| *claimed != speaker) {
                if persons[claimed] == persons[speaker] {
                    of_one_voice += 1;
                } else {
                    let score = scorer.score(voiceprint, &voice, *exposure).value();
                    trials.push(Trial { people: [claimed, speaker], score });
                }
            }
        }
        let directions: Vec<&[f32]> = people.iter().map(|it| it.voiceprint.direction()).collect();
        Self { trials, persons, of_one_voice, groups: two_groups(&directions) }
    }

    /// All are in the group `None`.
    pub fn is_in(&self, voiceprint: usize, group: Option<usize>) -> bool {
        group.is_none() || self.groups.as_ref().map(|all| all[voiceprint]) == group
    }

    /// Among all, or within one group. `None` without a trial.
    ///
    /// The interval counts people and not trials: one voice that is like many others makes many accepts at once.
    pub fn rate(&self, threshold: f32, group: Option<usize>) -> Option<Rate> {
        let belongs = |voiceprint: &usize| self.is_in(*voiceprint, group);
        let mut tallies = vec![(0_usize, 0_usize); self.persons.len()];
        for trial in self.trials.iter().filter(|it| it.people.iter().all(belongs)) {
            for person in trial.people.map(|it| self.persons[it]) {
                tallies[person].0 += usize::from(trial.score >= threshold);
                tallies[person].1 += 1;
            }
        }
        let accepted = tallies.iter().map(|it| it.0).sum::<usize>() / 2;
        let trials = Some(tallies.iter().map(|it| it.1).sum::<usize>() / 2).filter(|&trials| trials > 0)?;
        let value = accepted as f64 / trials as f64;
        let spread: f64 = tallies.iter().map(|&(own, of)| (own as f64 - value * of as f64).powi(2)).sum();
        let design_effect = (spread / (trials as f64 * value * (1.0 - value))).max(LEAST_DESIGN_EFFECT);
        let (low, high) = rate_interval(value, trials as f64 / design_effect);
        Some(Rate { value, low, high, accepted, trials })
    }
}

/// Splits the voices along the axis on which they differ most. Where both sexes call, that is what it finds.
fn two_groups(voices: &[&[f32]]) -> Option<Vec<usize>> {
    let places = places_on_main_axis(voices)?;
    let mut sorted = places.clone();
    sorted.sort_by(f32::total_cmp);
    let count = sorted.len();
    let explained = |below: usize| {
        let sum: f32 = sorted[..below].iter().sum();
        sum * sum * count as f32 / (below * (count - below)) as f32 / dot(&sorted, &sorted)
    };
    let below = (1..count).max_by(|&a, &b| explained(a).total_cmp(&explained(b)))?;
    let is_clear = explained(below) >= CLEAR_SPLIT && below.min(count - below) >= SMALLEST_GROUP;
    is_clear.then(|| places.iter().map(|&it| usize::from((it < sorted[below]) == (2 * below < count))).collect())
}

/// By power iteration. They add up to zero.
fn places_on_main_axis(voices: &[&[f32]]) -> Option<Vec<f32>> {
    let dimension = voices.first()?.len();
    let mean: Vec<f32> =
        (0..dimension).map(|n| voices.iter().map(|it| it[n]).sum::<f32>() / voices.len() as f32).collect();
    let centred: Vec<Vec<f32>> = voices.iter().map(|it| it.iter().zip(&mean).map(|(a, b)| a - b).collect()).collect();
    let places = |axis: &Embedding| centred.iter().map(|it| dot(it, axis.direction())).collect::<Vec<_>>();
    let mut axis = Embedding::new(&centred[0])?;
    for _ in 0..30 {
        let mut next = vec![0.0; dimension];
        for (voice, place) in centred.iter().zip(places(&axis)) {
            next.iter_mut().zip(voice).for_each(|(sum, value)| *sum += place * value);
        }
        axis = Embedding::new(&next)?;
    }
    Some(places(&axis))
}
