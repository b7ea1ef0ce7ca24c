//! What a threshold means, for whoever is about to set one.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_engine::Score;

use crate::voiceprints::report::{decimal, significant};

/// Twice the share of impostors that the default lets through.
const RECKLESS_RATE: f64 = 0.02;
/// The scale is fitted down to this rate.
const LEAST_MEASURED_RATE: f64 = 0.001;
const LEAST_TOLD_RATE: f64 = 1e-6;
/// Few true callers score more than this on a telephone line.
const SEVERE: f32 = 0.9;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ThresholdMeaning {
    pub threshold: f64,
    /// The share of impostors of the same sex that the scale lets reach it, in one try.
    pub false_accepts: f64,
    /// That share, for a person.
    pub meaning: String,
    /// Whether that share is above 2%.
    pub reckless: bool,
    /// It is null unless the threshold is reckless, or so high that it turns many true callers away.
    pub warning: Option<String>,
}

impl ThresholdMeaning {
    pub fn of(threshold: f32) -> Self {
        let rate = Score::promised_rate(threshold);
        let one_in = format!("{:.1e}", 1.0 / rate).parse::<f64>().unwrap_or_default().round();
        let meaning = match rate {
            0.99.. => "Every impostor is accepted.".into(),
            0.1.. => format!("About {:.0}% of impostors are accepted.", 100.0 * rate),
            ..LEAST_TOLD_RATE => "By extrapolation, fewer than 1 impostor in a million is accepted.".into(),
            _ => {
                let start = if significant(rate) < LEAST_MEASURED_RATE { "By extrapolation, about" } else { "About" };
                format!("{start} 1 impostor in {one_in} is accepted ({}).", percent(rate))
            }
        };
        let reckless = rate > RECKLESS_RATE;
        let warning = match threshold {
            _ if reckless => Some("This threshold is reckless. The default, 0.5, accepts 1 impostor in 100."),
            _ if threshold > SEVERE => Some("This threshold is so high that many true callers will be rejected."),
            _ => None,
        };
        let warning = warning.map(String::from);
        Self { threshold: decimal(threshold), false_accepts: significant(rate), meaning, reckless, warning }
    }
}

/// With two significant digits at most.
pub fn percent(share: f64) -> String {
    format!("{}%", format!("{:.1e}", 100.0 * share).parse::<f64>().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threshold_is_told_as_a_share_of_impostors_and_only_the_extremes_are_warned_of() {
        for (threshold, meaning, warning) in [
            (-1.0, "Every impostor is accepted.", "reckless"),
            (0.0, "About 50% of impostors are accepted.", "reckless"),
            (0.4, "About 1 impostor in 37 is accepted (2.7%).", "reckless"),
            (0.5, "About 1 impostor in 100 is accepted (1%).", ""),
            (0.7, "About 1 impostor in 1000 is accepted (0.1%).", ""),
            (0.8, "By extrapolation, about 1 impostor in 5300 is accepted (0.019%).", ""),
            (1.0, "By extrapolation, fewer than 1 impostor in a million is accepted.", "true callers"),
        ] {
            let told = ThresholdMeaning::of(threshold);
            assert_eq!((&*told.meaning, told.reckless), (meaning, warning == "reckless"));
            assert_eq!(told.warning.map(|it| it.contains(warning)), (!warning.is_empty()).then_some(true));
        }
    }
}
