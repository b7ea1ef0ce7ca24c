//! Enrolment and trial lists: tables with a header, or Kaldi's files.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::kaldi::{self, Utterances};
use super::recording::Recording;
use super::trial_set::{Trial, TrialSet, is_named_after};
use crate::store::composed;
use crate::table::{Column, Field, FileFinder, Sheet, Table, is_target};

#[derive(clap::Args)]
pub struct Lists {
    /// A table with the columns voiceprint and file; or Kaldi's spk2utt or utt2spk
    #[arg(long, value_name = "FILE")]
    enrol: PathBuf,
    /// A table with the columns voiceprint, file and label (target or nontarget, or 1 or 0); or Kaldi's trials
    #[arg(long, value_name = "FILE")]
    trials: PathBuf,
    /// A table with the columns speaker and sex; or Kaldi's spk2gender. A voiceprint's name is its speaker's, or begins with that and a separator
    #[arg(long, value_name = "FILE")]
    speakers: Option<PathBuf>,
    /// Kaldi's wav.scp, once for each data folder. It makes the other lists Kaldi's
    #[arg(long, value_name = "FILE")]
    wav_scp: Vec<PathBuf>,
    /// The speaker's channel, from 1, in each file that has several and none in its table
    #[arg(long, value_name = "N", value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    pub channel: Option<usize>,
    /// The sheet of a workbook that has the enrolments
    #[arg(long, value_name = "NAME", help_heading = "Tables")]
    enrol_sheet: Option<String>,
    /// The sheet that has the trials
    #[arg(long, value_name = "NAME", help_heading = "Tables")]
    trials_sheet: Option<String>,
    /// The heading of the voiceprints, if it is not a usual one
    #[arg(long, value_name = "HEADING", help_heading = "Tables")]
    id_column: Option<String>,
    /// The heading of the files
    #[arg(long, value_name = "HEADING", help_heading = "Tables")]
    file_column: Option<String>,
    /// The heading of the trials' labels
    #[arg(long, value_name = "HEADING", help_heading = "Tables")]
    label_column: Option<String>,
    /// The heading of the speaker's channel in each file; or none, to pass it over
    #[arg(long, value_name = "HEADING", help_heading = "Tables")]
    channel_column: Option<String>,
    /// The heading of the speaker's number among each file's voices; or none
    #[arg(long, value_name = "HEADING", help_heading = "Tables")]
    speaker_column: Option<String>,
}

/// The three lists as they were read, in either form.
struct Listed {
    enrolments: Vec<(String, Recording)>,
    /// Each with whether it is a target.
    trials: Vec<(String, Recording, bool)>,
    /// Each speaker with their sex.
    speakers: Vec<(String, String)>,
}

impl Listed {
    fn add_trial(&mut self, voiceprint: &str, file: Recording, (heading, label): (&str, &str)) -> Result<()> {
        let rule = || format!("the label {label:?} is neither target nor nontarget, genuine nor impostor, 1 nor 0");
        self.trials.push((composed(voiceprint), file, is_target(heading, label).with_context(rule)?));
        Ok(())
    }
}

impl Lists {
    pub fn read(&self) -> Result<TrialSet> {
        let listed = if self.wav_scp.is_empty() { self.read_tables()? } else { self.read_kaldi()? };
        let mut enrolments = BTreeMap::<_, Vec<_>>::new();
        listed
            .enrolments
            .into_iter()
            .for_each(|(name, file)| enrolments.entry(composed(&name)).or_default().push(file));
        if let Some((name, ..)) = listed.trials.iter().find(|(name, ..)| !enrolments.contains_key(name)) {
            anyhow::bail!("{}: {name:?} is not in the enrolment list {}", self.trials.display(), self.enrol.display());
        }
        let known = listed.speakers.into_iter().map(|(name, sex)| (composed(&name), sex.to_lowercase())).collect();
        let (trials, sexes) = with_speakers(listed.trials, &known);
        let set = TrialSet { enrolments, trials, sexes };
        ensure!(set.has_both_kinds(), "{} needs both target and nontarget trials", self.trials.display());
        Ok(set)
    }

    fn read_kaldi(&self) -> Result<Listed> {
        let utterances = Utterances::read(&self.wav_scp)?;
        let speakers = self.speakers.as_deref().map(kaldi::rows).transpose()?.unwrap_or_default();
        let mut listed = Listed {
            enrolments: utterances.enrolments(&self.enrol)?,
            trials: Vec::new(),
            speakers: speakers.into_iter().map(|(_, [speaker, sex])| (speaker, sex)).collect(),
        };
        for (place, [voiceprint, utterance, label]) in kaldi::rows(&self.trials)? {
            listed.add_trial(&voiceprint, utterances.recording(&place, &utterance)?, ("", &label)).context(place)?;
        }
        Ok(listed)
    }

    fn read_tables(&self) -> Result<Listed> {
        let mut listed = Listed { enrolments: Vec::new(), trials: Vec::new(), speakers: Vec::new() };
        let sheet = Sheet { name: self.enrol_sheet.as_deref(), option: "--enrol-sheet" };
        let (table, recordings) = self.table_of_files(&self.enrol, sheet, None)?;
        for (row, files) in table.rows.iter().zip(recordings) {
            listed.enrolments.extend(files.into_iter().map(|file| (row.text(Field::Id).into(), file)));
        }

        let sheet = Sheet { name: self.trials_sheet.as_deref(), option: "--trials-sheet" };
        let label = Column::required(Field::Label, &["label"]).named(&self.label_column);
        let (table, recordings) = self.table_of_files(&self.trials, sheet, Some(label))?;
        let (columns, heading) = (table.headings(Field::File), table.headings(Field::Label).concat());
        let fault = format!("{} has files in the columns {columns:?}, but a trial has one", self.trials.display());
        ensure!(columns.len() == 1, "{fault}; give each a line, or name one with --file-column");
        for (row, mut files) in table.rows.iter().zip(recordings) {
            let label = (heading.as_str(), row.text(Field::Label));
            listed.add_trial(row.text(Field::Id), files.remove(0), label).with_context(|| table.place(row))?;
        }

        if let Some(path) = &self.speakers {
            let columns = [Column::required(Field::Id, &["speaker"]), Column::required(Field::Sex, &["sex", "gender"])];
            let table = Table::open(path, &columns, Sheet::ANY)?;
            table.print_notes();
            let rows = table.rows;
            listed.speakers =
                rows.iter().map(|row| (row.text(Field::Id).into(), row.text(Field::Sex).into())).collect();
        }
        Ok(listed)
    }

    /// With the recordings of each row.
    fn table_of_files(
        &self,
        path: &Path,
        sheet: Sheet<'_>,
        more: Option<Column>,
    ) -> Result<(Table, Vec<Vec<Recording>>)> {
        let mut columns = vec![
            Column::required(Field::Id, &["voiceprint", "id"]).preferring(&self.id_column),
            Column::required(Field::File, &["file", "path"]).preferring(&self.file_column),
            Column::optional(Field::Channel, &["channel"]).preferring(&self.channel_column),
            Column::optional(Field::Speaker, &["speaker"]).preferring(&self.speaker_column),
        ];
        columns.extend(more);
        let mut table = Table::open(path, &columns, sheet)?;
        let parts = table.numbers(Field::Channel)?.into_iter().zip(table.numbers(Field::Speaker)?);
        table.print_notes();
        let mut finder = FileFinder::default();
        let recordings = table.rows.iter().zip(parts).map(|(row, (channel, speaker))| {
            row.all(Field::File).map(|file| Recording::of(finder.beside(path, file), channel, speaker)).collect()
        });
        let recordings = recordings.collect();
        Ok((table, recordings))
    }
}

/// Numbers the speakers, and returns the sex of each. `known` has those whose sex is listed.
fn with_speakers(
    listed: Vec<(String, Recording, bool)>,
    known: &BTreeMap<String, String>,
) -> (Vec<Trial>, Vec<String>) {
    let mut numbers = HashMap::new();
    let mut sexes = Vec::new();
    let mut speaker = |name: &str| {
        let mut starts = (0..=name.len()).rev().filter_map(|end| name.get(..end));
        let name = starts.find(|start| known.contains_key(*start) && is_named_after(name, start)).unwrap_or(name);
        *numbers.entry(name.to_string()).or_insert_with(|| {
            sexes.push(known.get(name).cloned().unwrap_or_default());
            sexes.len() - 1
        })
    };
    let mut trials = Vec::new();
    let mut spoken_by = HashMap::new();
    for (voiceprint, file, is_target) in listed {
        let claimed = speaker(&voiceprint);
        spoken_by.extend(is_target.then(|| (file.clone(), claimed)));
        trials.push(Trial { voiceprint, file, is_target, speakers: (claimed, claimed) });
    }
    // A file that is nobody's target is taken for a speaker of its own.
    for trial in trials.iter_mut().filter(|trial| !trial.is_target) {
        trial.speakers.1 = spoken_by.get(&trial.file).copied().unwrap_or_else(|| speaker(&format!("\0{}", trial.file)));
    }
    (trials, sexes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_speaker_whose_name_only_begins_like_a_listed_one_is_another() {
        let trial = |name: &str| (name.to_string(), Recording::from(PathBuf::from(name)), true);
        let listed = ["spk1", "spk1-a", "spk1_2", "spk10"].map(trial).into();
        let (trials, sexes) = with_speakers(listed, &[("spk1".into(), "f".into())].into());
        assert_eq!(trials.iter().map(|it| it.speakers.0).collect::<Vec<_>>(), [0, 0, 0, 1]);
        assert_eq!(sexes, ["f", ""]);
    }
}
