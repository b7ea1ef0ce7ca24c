//! Error rates of a repository in which only so many people have enrolled.

use std::collections::{BTreeMap, BTreeSet};

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::{IteratorRandom, SliceRandom};
use serde::Serialize;
use voxverify_engine::Scorer;

use super::figures::{Scored, THRESHOLDS};
use super::report::{Report, scored};
use super::trial_run::{Shape, TrialRun};
use super::trial_set::TrialSet;

/// Rates are shares of one, at 0.5 and at 0.7, as the mean of the draws.
#[derive(Serialize)]
pub struct EnrolledReport {
    #[serde(flatten)]
    pub shape: Shape,
    pub enrolled: usize,
    pub draws: u64,
    /// How many different people the scale took them for.
    pub voices: f64,
    pub targets: usize,
    pub nontargets: usize,
    pub false_accepts: [f64; 2],
    pub false_rejects: [f64; 2],
    /// Of any one draw, at 0.5.
    pub worst_false_accepts: f64,
}

/// One voiceprint each of so many speakers. `None` if there are fewer.
fn draw(set: &TrialSet, count: usize, seed: u64) -> Option<Vec<&str>> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut by_speaker = BTreeMap::<usize, BTreeSet<&str>>::new();
    set.trials.iter().for_each(|it| _ = by_speaker.entry(it.speakers.0).or_default().insert(&it.voiceprint));
    let mut drawn: Vec<&str> = by_speaker.into_values().filter_map(|own| own.into_iter().choose(&mut random)).collect();
    drawn.shuffle(&mut random);
    drawn.get(..count).map(Vec::from)
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// Of the targets or of the nontargets, if there are any.
fn error_rate(trials: &[Scored], of_targets: bool, threshold: f32) -> Option<f64> {
    let own = trials.iter().filter(|it| it.is_target == of_targets);
    mean(own.map(|it| u8::from((it.score >= threshold) != of_targets).into()))
}

impl EnrolledReport {
    /// Each draw has its scorer's voices and its trials.
    fn new(shape: Shape, enrolled: usize, draws: &[(usize, Vec<Scored>)]) -> Option<Self> {
        let rates = |of_targets, threshold| draws.iter().filter_map(move |it| error_rate(&it.1, of_targets, threshold));
        let means =
            |of_targets| Some([mean(rates(of_targets, THRESHOLDS[0]))?, mean(rates(of_targets, THRESHOLDS[1]))?]);
        let count = |of_targets| draws.iter().flat_map(|it| &it.1).filter(|it| it.is_target == of_targets).count();
        Some(Self {
            shape,
            enrolled,
            draws: draws.len() as u64,
            voices: mean(draws.iter().map(|it| it.0 as f64))?,
            targets: count(true),
            nontargets: count(false),
            false_accepts: means(false)?,
            false_rejects: means(true)?,
            worst_false_accepts: rates(false, THRESHOLDS[0]).fold(0.0, f64::max),
        })
    }
}

impl Report {
    /// Only the drawn voiceprints are claimed, by every speaker who has a trial against them. `scorer_for` gives the
    /// scale of a repository that holds them.
    pub fn add_by_enrolled(
        &mut self,
        run: &TrialRun<'_>,
        shape: Shape,
        enrolled: usize,
        draws: u64,
        scorer_for: impl Fn(&[&str]) -> Scorer,
    ) {
        let one_draw = |seed| {
            let drawn = draw(run.set, enrolled, seed)?;
            let scorer = scorer_for(&drawn);
            let profiles = run.profiles(&scorer, shape);
            let own = profiles.trials().filter(|(trial, _)| drawn.contains(&trial.voiceprint.as_str()));
            let trials = own.filter_map(|(trial, comparison)| scored(&scorer, trial, comparison)).collect();
            Some((scorer.population().map_or(0, |it| it.voices()), trials))
        };
        let absent = |why| format!("There are no rates for {enrolled} enrolled at {}: {why}.", shape.label());
        match (0..draws).map(one_draw).collect::<Option<Vec<_>>>().map(|it| EnrolledReport::new(shape, enrolled, &it)) {
            Some(Some(report)) => self.by_enrolled.push(report),
            Some(None) => self.notes.push(absent("the draws lack targets or nontargets")),
            None => self.notes.push(absent("the lists have fewer speakers")),
        }
    }
}
