//! Fits a calibration to a trial set, and tells how it does on speakers that it has not seen.

use anyhow::{Context, Result};
use voxverify_engine::{Calibration, Condition, Scorer, fit_scale, fit_weights};

use super::report::{ConditionReport, Report, scored};
use super::trial_run::{Channel, Profiles, Shape, TrialRun};
use super::trial_set::Trial;

const FOLDS: usize = 5;
/// Doddington's rule: with 30 errors, a rate is known to within 30%, nine times in ten.
const ERRORS_NEEDED: usize = 30;

pub struct Fit {
    /// Each trial is scored by a fit to other speakers only.
    pub cross_validated: Report,
    pub warnings: Vec<String>,
}

/// The weights are fitted only with `new_cohort`; they belong to the cohort, and a few calls would not improve them.
pub fn calibrate(run: &TrialRun<'_>, calibration: &mut Calibration, shapes: &[Shape], new_cohort: bool) -> Result<Fit> {
    let nontargets =
        |profiles: &Profiles<'_>| profiles.trials().filter(|(trial, it)| !trial.is_target && it.is_some()).count();
    let fixed = |calibration: &Calibration| Scorer::fixed(calibration.clone().into());
    let mut all: Vec<(Shape, Profiles<'_>)> =
        shapes.iter().map(|&shape| (shape, run.profiles(&fixed(calibration), shape))).collect();
    // Several phrases need several files by each speaker, which a set need not have.
    all.retain(|(shape, profiles)| shape.phrases == 1 || nontargets(profiles) >= 1000);
    let kept_weights = calibration.weights();
    let fit = |calibration: &mut Calibration, wanted: &dyn Fn(&Trial) -> bool| {
        let conditions: Vec<Condition<'_>> = all
            .iter()
            .map(|(_, it)| it.trials().filter(|(trial, _)| wanted(trial)).filter_map(|(_, it)| it).collect())
            .collect();
        let single: Vec<_> = conditions.iter().flatten().filter(|it| it.exposure.phrases == 1).copied().collect();
        let weights = if new_cohort { fit_weights(&single) } else { kept_weights };
        fit_scale(&conditions, weights).map(|scale| calibration.refit(weights, scale))
    };

    let folds = |trial: &Trial| [trial.speakers.0 % FOLDS, trial.speakers.1 % FOLDS];
    let mut trials = vec![Vec::new(); all.len()];
    for held_out in (0..FOLDS).flat_map(|a| (a..FOLDS).map(move |b| [a, b])) {
        if fit(calibration, &|trial| folds(trial).iter().all(|fold| !held_out.contains(fold))).is_none() {
            trials.iter_mut().for_each(Vec::clear);
            break;
        }
        let scorer = fixed(calibration);
        for ((_, profiles), trials) in all.iter().zip(&mut trials) {
            let own =
                profiles.trials().filter(|(trial, _)| [held_out, [held_out[1], held_out[0]]].contains(&folds(trial)));
            trials.extend(own.filter_map(|(trial, comparison)| scored(&scorer, trial, comparison)));
        }
    }
    let fewest = all.iter().map(|(_, profiles)| nontargets(profiles)).min().unwrap_or(0);
    fit(calibration, &|_| true).with_context(|| {
        format!("{fewest} nontarget trials are too few to fit a scale; 100 is the least, and 30000 are needed for 0.1%")
    })?;

    let condition = |((shape, profiles), trials): (&(Shape, Profiles<'_>), _)| {
        ConditionReport::new(*shape, trials, profiles.trials().filter(|(_, it)| it.is_none()).count(), &run.set.sexes)
    };
    let conditions = all.iter().zip(trials).filter_map(condition).collect();
    let warning = |(rate, one_in): (&str, usize)| {
        let needed = ERRORS_NEEDED * one_in;
        (fewest < needed).then(|| {
            format!("{fewest} nontarget trials are too few to fix the rate of {rate} well; that needs {needed}")
        })
    };
    Ok(Fit {
        cross_validated: Report::of(&fixed(calibration), &Channel::default(), conditions),
        warnings: [("1%", 100), ("0.1%", 1000)].into_iter().filter_map(warning).collect(),
    })
}
