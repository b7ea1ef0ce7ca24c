//! Puts a repository's scale and its false-accept rate into words.

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::output::Printer;
use crate::voiceprints::manage::{ThresholdMeaning, percent};
use crate::voiceprints::{FalseAccepts, ScaleInfo, ScaleKind};

pub fn print_repository(printer: Printer, mut repository: Value) -> Result<()> {
    if let (false, Ok(scale)) = (printer.json, serde_json::from_value(repository["scale"].clone())) {
        repository["scale"] = in_words(&scale).into();
    }
    if let (false, Ok(told)) = (printer.json, ThresholdMeaning::deserialize(&repository["threshold_meaning"])) {
        told.warning.iter().for_each(|warning| eprintln!("warning: {warning}"));
        repository["threshold_meaning"] = told.meaning.into();
    }
    printer.record(&repository)
}

pub async fn print_threshold(api: &Api, threshold: f32) -> Result<()> {
    let value = api.get(&["thresholds", &threshold.to_string()]).await?;
    let ThresholdMeaning { meaning, warning, .. } = ThresholdMeaning::deserialize(&value)?;
    api.printer.summary(&value, format!("{meaning} {}", warning.unwrap_or_default()).trim_end())
}

fn in_words(ScaleInfo { name, kind, provisional, voices, voices_needed }: &ScaleInfo) -> String {
    let counted = |count: usize| if count == 1 { "voice" } else { "voices" };
    let words = match kind {
        ScaleKind::Operator => "an operator's calibration".into(),
        ScaleKind::Model => "the model's calibration, since self-calibration is off".into(),
        ScaleKind::Learned if *provisional => format!(
            "provisional, and errs toward rejecting; it has {voices} different {} and needs {voices_needed} more",
            counted(*voices)
        ),
        ScaleKind::Learned => format!("learned from {voices} different voices"),
    };
    format!("{words} ({name})")
}

pub async fn print_false_accepts(api: &Api, repository: &str) -> Result<()> {
    let value = api.get(&["repositories", repository, "false-accepts"]).await?;
    let found: FalseAccepts = serde_json::from_value(value.clone())?;
    let promise = format!("The threshold {} promises {}.", found.threshold, percent(found.promised));
    if let Some(reason) = &found.reason {
        return api.printer.summary(&value, &format!("{promise} There is no estimate: {reason}."));
    }
    let verdict = if found.alarm {
        "The promise is broken: calibrate, and raise the threshold until then."
    } else {
        "No rate is surely above that."
    };
    api.printer.summary(&value, &format!("{promise} {verdict} Recent callers: {}.", found.callers))?;
    let rows = found.estimates.iter().map(|it| {
        let point = it.at_threshold;
        json!({
            "group": it.group,
            "rate": percent(point.rate),
            "interval": format!("{} to {}", percent(point.low), percent(point.high)),
            "accepted": it.accepted,
            "trials": it.trials,
            "voiceprints": it.voiceprints,
            "examples": it.examples,
        })
    });
    match api.printer.json {
        true => Ok(()),
        false => api.printer.table(&rows.collect(), "group rate interval accepted trials voiceprints examples"),
    }
}
