//! The results of an evaluation. The console reads them as JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use voxverify_engine::{Comparison, Scorer};

use super::by_enrolled::EnrolledReport;
use super::digits::DigitReport;
use super::figures::{Figures, Scored, operating_points};
use super::replays::Replays;
use super::trial_run::{Channel, Shape, TrialRun};
use super::trial_set::Trial;
use super::two_voices::TwoVoices;

pub(super) const BINS: usize = 40;

#[derive(Serialize)]
pub struct Report {
    pub model: String,
    pub channel: Channel,
    pub conditions: Vec<ConditionReport>,
    pub replays: Option<Replays>,
    pub two_voices: Option<TwoVoices>,
    pub digits: Option<DigitReport>,
    pub live_calls: Vec<super::LiveCalls>,
    /// The different voices that the scale was learned from. It is null for a fixed scale.
    pub self_calibrated_on: Option<usize>,
    pub by_enrolled: Vec<EnrolledReport>,
    /// What is missing from it, and why.
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct ConditionReport {
    #[serde(flatten)]
    pub shape: Shape,
    /// Trials whose audio was refused. Such a target counts as a false reject, and such a nontarget is left out.
    pub unscored: usize,
    pub all: Figures,
    /// Of the claimed speaker.
    pub by_sex: BTreeMap<String, Figures>,
    /// False accepts and false rejects.
    pub det: Vec<(f32, f32)>,
    /// The scores of nontargets and of targets, in equal bins from -1 to 1.
    pub histograms: [Vec<usize>; 2],
}

pub(super) fn scored(scorer: &Scorer, trial: &Trial, comparison: Option<Comparison<'_>>) -> Option<Scored> {
    let (score, log_likelihood_ratio) = match comparison {
        Some(Comparison { voiceprint, voice, exposure, .. }) => (
            scorer.score(voiceprint, voice, exposure).value(),
            scorer.log_likelihood_ratio(voiceprint, voice, exposure),
        ),
        // A refusal is no evidence either way.
        None => trial.is_target.then_some((-1.0, 0.0))?,
    };
    Some(Scored { score, log_likelihood_ratio, is_target: trial.is_target, speakers: trial.speakers })
}

impl ConditionReport {
    pub(super) fn new(shape: Shape, mut trials: Vec<Scored>, unscored: usize, sexes: &[String]) -> Option<Self> {
        trials.sort_by(|a, b| b.score.total_cmp(&a.score));
        let of_sex = |sex: &String| {
            Some((
                sex.clone(),
                Figures::of(&trials.iter().filter(|it| sexes[it.speakers.0] == *sex).copied().collect::<Vec<_>>())?,
            ))
        };
        let mut det: Vec<(f32, f32)> =
            operating_points(&trials, &|_| 1.0).into_iter().map(|it| (it.1 as f32, it.2 as f32)).collect();
        // Points that are within a tenth of the one before on both axes add nothing to the picture.
        det.dedup_by(|next, kept| next.0 <= 1.1 * kept.0 && next.1 >= 0.9 * kept.1);
        let mut histograms = [vec![0; BINS], vec![0; BINS]];
        for trial in &trials {
            histograms[usize::from(trial.is_target)]
                [(((trial.score + 1.0) / 2.0 * BINS as f32) as usize).min(BINS - 1)] += 1;
        }
        let by_sex = sexes
            .iter()
            .filter(|sex| !sex.is_empty())
            .collect::<BTreeSet<_>>()
            .into_iter()
            .filter_map(of_sex)
            .collect();
        Some(Self { shape, unscored, all: Figures::of(&trials)?, by_sex, det, histograms })
    }

    /// Why some of its figures are absent.
    fn notes(&self, sexes: &[String]) -> Vec<String> {
        let label = self.shape.label();
        let absent = sexes.iter().filter(|sex| !sex.is_empty() && !self.by_sex.contains_key(*sex));
        let absent = absent.collect::<BTreeSet<_>>().into_iter();
        let mut notes: Vec<String> = absent
            .map(|sex| format!("At {label}, there are no rates for the sex {sex:?}: it lacks targets or nontargets."))
            .collect();
        if self.unscored > 0 {
            notes.push(format!("At {label}, the audio of {} trials was refused.", self.unscored));
        }
        notes
    }

    pub(super) fn label(&self) -> String {
        self.shape.label()
    }
}

impl Report {
    pub(super) fn of(scorer: &Scorer, channel: &Channel, conditions: Vec<ConditionReport>) -> Self {
        Self {
            model: scorer.calibration().model().into(),
            channel: channel.clone(),
            conditions,
            replays: None,
            two_voices: None,
            digits: None,
            live_calls: Vec::new(),
            self_calibrated_on: scorer.population().map(|it| it.voices()),
            by_enrolled: Vec::new(),
            notes: Vec::new(),
        }
    }

    pub fn measure(run: &TrialRun<'_>, scorer: &Scorer, channel: &Channel, shapes: &[Shape]) -> Self {
        let mut report = Self::of(scorer, channel, Vec::new());
        for &shape in shapes {
            let profiles = run.profiles(scorer, shape);
            let trials =
                profiles.trials().filter_map(|(trial, comparison)| scored(scorer, trial, comparison)).collect();
            let unscored = profiles.trials().filter(|(_, it)| it.is_none()).count();
            match ConditionReport::new(shape, trials, unscored, &run.set.sexes) {
                Some(condition) => {
                    report.notes.extend(condition.notes(&run.set.sexes));
                    report.conditions.push(condition);
                }
                None => report.notes.push(format!(
                    "There are no rates at {}: they need a target and a nontarget, each with {} usable.",
                    shape.label(),
                    if shape.phrases == 1 {
                        "its file".into()
                    } else {
                        format!("{} of its speaker's files", shape.phrases)
                    }
                )),
            }
        }
        report
    }
}
