//! An evaluation's results as tables, for people.

use std::fmt;

use comfy_table::Table;
use voxverify_engine::VOICES_NEEDED;

use super::by_enrolled::EnrolledReport;
use super::figures::{Estimate, Figures};
use super::live_calls::LiveCalls;
use super::replays::Replays;
use super::report::Report;
use super::two_voices::TwoVoices;

/// Fewer cannot show a rate of 0.1%.
const NONTARGETS_FOR_1_IN_1000: usize = 1000;

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Table {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::ASCII_MARKDOWN).set_header(header.to_vec()).add_rows(rows);
    table
}

/// An interval that has no width would claim a certainty that so few speakers cannot give.
fn with_interval(estimate: Estimate, scale: f64, digits: usize) -> String {
    let step = 0.1_f64.powi(digits as i32);
    let [value, low] = [estimate.value, estimate.low].map(|it| format!("{:.digits$}", scale * it));
    match format!("{:.digits$}", (scale * estimate.high / step - 1e-9).ceil().max(0.0) * step) {
        high if high == low || estimate.high == estimate.low => format!("{value} (?)"),
        high => format!("{value} ({low}-{high})"),
    }
}

fn row(label: String, figures: &Figures) -> Vec<String> {
    let mut cells = vec![
        label,
        format!("{} + {}", figures.targets, figures.nontargets),
        with_interval(figures.eer, 100.0, 2),
        with_interval(figures.min_dcf, 1.0, 2),
        with_interval(figures.cllr, 1.0, 2),
    ];
    for (accepts, rejects) in figures.false_accepts.into_iter().zip(figures.false_rejects) {
        cells.extend([with_interval(accepts, 100.0, 2), with_interval(rejects, 100.0, 1)]);
    }
    cells.push(match figures.nontargets {
        ..NONTARGETS_FOR_1_IN_1000 => "-".into(),
        _ => with_interval(figures.false_rejects_at_1_in_1000, 100.0, 1),
    });
    cells
}

fn enrolled_row(report: &EnrolledReport) -> Vec<String> {
    let percent = |share: f64| format!("{:.2}", 100.0 * share);
    vec![
        report.shape.label(),
        report.enrolled.to_string(),
        format!("{:.1}", report.voices),
        format!("{} + {}", report.targets, report.nontargets),
        percent(report.false_accepts[0]),
        percent(report.worst_false_accepts),
        percent(report.false_rejects[0]),
        percent(report.false_accepts[1]),
        percent(report.false_rejects[1]),
    ]
}

impl Report {
    fn write_conditions(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rows = Vec::new();
        for condition in &self.conditions {
            rows.push(row(condition.label(), &condition.all));
            rows.extend(condition.by_sex.iter().map(|(sex, it)| row(format!("{}, {sex}", condition.label()), it)));
        }
        rows.extend(self.digits.iter().flat_map(|it| &it.speakers).map(|it| row("Digits".into(), it)));
        let has = |text: &str| rows.iter().flatten().any(|cell| cell.ends_with(text));
        let marks = [
            (has("(?)"), "A question mark stands for an interval that these speakers are too few to give."),
            (has("-"), "A dash stands for a rate that needs 1000 nontarget trials."),
        ];
        let header = [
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
        ];
        writeln!(f, "{}", table(&header, rows.into_iter()))?;
        writeln!(f, "Trials are targets + nontargets. In brackets are 95% intervals, from resampling speakers.")?;
        marks.iter().filter(|(is_used, _)| *is_used).try_for_each(|(_, meaning)| writeln!(f, "{meaning}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_conditions(f)?;
        if let Some(voices) = self.self_calibrated_on {
            let state = if voices < VOICES_NEEDED { "provisional" } else { "learned" };
            writeln!(f, "With all enrolled, a repository's scale is {state}. Different voices: {voices}.")?;
        }
        if let Some(first) = self.by_enrolled.first() {
            let header = [
                "Speech",
                "Enrolled",
                "Voices",
                "Trials",
                "FA % at 0.5",
                "Worst draw",
                "FR % at 0.5",
                "FA % at 0.7",
                "FR % at 0.7",
            ];
            writeln!(f, "\n{}", table(&header, self.by_enrolled.iter().map(enrolled_row)))?;
            writeln!(
                f,
                "Rates are the means of {} draws of so many speakers. Trials are those of all draws.",
                first.draws
            )?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "{note}"))?;
        self.two_voices.iter().try_for_each(|measured| writeln!(f, "{measured}"))?;
        self.live_calls.iter().try_for_each(|measured| writeln!(f, "{measured}"))?;
        self.digits.iter().try_for_each(|measured| write!(f, "{measured}"))?;
        self.replays.iter().try_for_each(|Replays { replayed, caught, fresh, false_alarms }| {
            writeln!(
                f,
                "Replays: {caught} of {replayed} caught; {false_alarms} false alarms in {fresh} fresh utterances."
            )
        })
    }
}

impl fmt::Display for TwoVoices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mixes, found, one_voice_files, one_voice_refused, enrolled, seconds, .. } = self;
        writeln!(
            f,
            "Two voices: found in {found} of {mixes} mixes, and in {one_voice_refused} of {one_voice_files} files of one voice."
        )?;
        write!(f, "With the agents' group, {enrolled} mixes were enrolled.")?;
        self.mixed_eer.zip(self.clean_eer).iter().try_for_each(|(mixed, clean)| {
            let [mixed, clean] = [mixed, clean].map(|eer| 100.0 * eer.value);
            write!(f, " Their EER at {seconds} s is {mixed:.2}%, and {clean:.2}% from their own files.")
        })
    }
}

impl fmt::Display for LiveCalls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { threshold, impostor_calls, false_accepts, true_calls, accepted, takeovers, .. } = self;
        writeln!(
            f,
            "Live calls at {threshold}: {false_accepts} of {impostor_calls} impostors were accepted at some time."
        )?;
        write!(
            f,
            "  Of {true_calls} true callers, {} were accepted within 10 s, and {accepted} in all",
            self.accepted_within_10_s
        )?;
        self.seconds_to_accept
            .iter()
            .try_for_each(|[half, most]| write!(f, " (half by {half} s, nine in ten by {most} s)"))?;
        writeln!(f, "; {} lost it again.", self.falsely_withdrawn)?;
        write!(f, "  Of {takeovers} takeovers, {} ended the acceptance within 15 s", self.withdrawn_within_15_s)?;
        self.seconds_to_withdraw
            .iter()
            .try_for_each(|[half, all]| write!(f, " (half by {half} s, the latest at {all} s)"))?;
        write!(f, ".")
    }
}
