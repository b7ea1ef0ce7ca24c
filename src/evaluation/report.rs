//! The results of an evaluation, as JSON for the console and as a table for people.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use comfy_table::Table;
use serde::Serialize;

use super::figures::{Estimate, Figures, Scored, operating_points};
use super::hearing::{Channel, Hearing, Replays, Shape};
use super::lists::Trial;
use crate::engine::{Calibration, Comparison};

pub(super) const BINS: usize = 40;

#[derive(Serialize)]
pub struct Report {
    pub model: String,
    pub channel: Channel,
    pub conditions: Vec<ConditionReport>,
    pub replays: Option<Replays>,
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

pub(super) fn scored(calibration: &Calibration, trial: &Trial, comparison: Option<Comparison<'_>>) -> Option<Scored> {
    let (score, log_likelihood_ratio) = match comparison {
        Some(Comparison { voiceprint, voice, exposure, .. }) => (
            calibration.score(voiceprint, voice, exposure).value(),
            calibration.log_likelihood_ratio(voiceprint, voice, exposure),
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

    pub(super) fn label(&self) -> String {
        match self.shape {
            Shape { seconds, phrases: 1 } => format!("{seconds} s"),
            Shape { seconds, phrases } => format!("{phrases} x {seconds} s"),
        }
    }
}

impl Report {
    /// A shape that has too few trials is left out.
    pub fn measure(hearing: &Hearing<'_>, calibration: &Calibration, channel: &Channel, shapes: &[Shape]) -> Self {
        let condition = |&shape: &Shape| {
            let profiles = hearing.profiles(calibration, shape);
            let trials =
                profiles.trials().filter_map(|(trial, comparison)| scored(calibration, trial, comparison)).collect();
            ConditionReport::new(
                shape,
                trials,
                profiles.trials().filter(|(_, it)| it.is_none()).count(),
                &hearing.set.sexes,
            )
        };
        Self {
            model: calibration.model().into(),
            channel: channel.clone(),
            conditions: shapes.iter().filter_map(condition).collect(),
            replays: None,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |it: Estimate, scale: f64, digits: usize| {
            format!("{:.digits$} ({:.digits$}-{:.digits$})", scale * it.value, scale * it.low, scale * it.high)
        };
        let mut table = Table::new();
        table.load_style(comfy_table::presets::ASCII_MARKDOWN);
        table.set_header([
            "Speech",
            "Trials",
            "EER %",
            "minDCF",
            "Cllr",
            "FA % at 0.5",
            "FR % at 0.5",
            "FA % at 0.7",
            "FR % at 0.7",
            "FR % at 0.1% FA",
        ]);
        for condition in &self.conditions {
            let parts =
                condition.by_sex.iter().map(|(sex, figures)| (format!("{}, {sex}", condition.label()), figures));
            for (label, it) in [(condition.label(), &condition.all)].into_iter().chain(parts) {
                let general = [
                    label,
                    format!("{} + {}", it.targets, it.nontargets),
                    show(it.eer, 100.0, 2),
                    show(it.min_dcf, 1.0, 2),
                    show(it.cllr, 1.0, 2),
                ];
                let at_thresholds =
                    (0..2).flat_map(|n| [show(it.false_accepts[n], 100.0, 2), show(it.false_rejects[n], 100.0, 1)]);
                table.add_row(general.into_iter().chain(at_thresholds).chain([show(
                    it.false_rejects_at_1_in_1000,
                    100.0,
                    1,
                )]));
            }
        }
        writeln!(
            f,
            "{table}\nTrials are targets + nontargets. In brackets are 95% intervals, from resampling speakers."
        )?;
        for condition in self.conditions.iter().filter(|it| it.unscored > 0) {
            writeln!(f, "At {}, the audio of {} trials was refused.", condition.label(), condition.unscored)?;
        }
        self.replays.iter().try_for_each(|Replays { replayed, caught, fresh, false_alarms }| {
            writeln!(
                f,
                "Replays: {caught} of {replayed} caught; {false_alarms} false alarms in {fresh} fresh utterances."
            )
        })
    }
}
