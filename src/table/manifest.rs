//! A bulk enrolment's list: who is to be enrolled, from which files, and with what consent.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Column, Field, Sheet, Table, cells};
use crate::store::composed;

#[derive(Default, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
#[command(next_help_heading = "Table")]
pub struct ManifestOptions {
    /// The sheet of a workbook, if several have such a table
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    /// The heading of the identifiers, if it is not a usual one
    #[arg(long, value_name = "HEADING")]
    id_column: Option<String>,
    /// The heading of the files
    #[arg(long, value_name = "HEADING")]
    file_column: Option<String>,
    /// The heading of a column that says yes or no to consent; or none, to pass it over
    #[arg(long, value_name = "HEADING")]
    consent_column: Option<String>,
    /// The heading of the caller's channel in each file; or none
    #[arg(long, value_name = "HEADING")]
    channel_column: Option<String>,
    /// The heading of the caller's number among each file's speakers; or none
    #[arg(long, value_name = "HEADING")]
    speaker_column: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct ListedFile {
    /// As the table has it.
    #[schema(value_type = String)]
    pub path: PathBuf,
    pub channel: Option<usize>,
    pub speaker: Option<usize>,
}

#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct Enrollee {
    pub id: String,
    /// It is null if the table does not say.
    pub consent: Option<bool>,
    pub files: Vec<ListedFile>,
}

#[derive(Serialize, ToSchema)]
pub struct Manifest {
    /// In the order of their identifiers.
    pub voiceprints: Vec<Enrollee>,
    /// What was guessed, or passed over.
    pub notes: Vec<String>,
}

/// By their composed identifiers, so that equivalent spellings are one person.
#[derive(Default)]
struct Enrollees(BTreeMap<String, Enrollee>);

impl Enrollees {
    fn add(&mut self, id: &str, files: impl IntoIterator<Item = ListedFile>) -> &mut Enrollee {
        let new = || Enrollee { id: id.into(), consent: None, files: Vec::new() };
        let enrollee = self.0.entry(composed(id)).or_insert_with(new);
        for file in files {
            enrollee.files.extend((!enrollee.files.contains(&file)).then_some(file));
        }
        enrollee
    }
}

impl Manifest {
    /// Of identifiers, each with one of its files.
    pub fn of_files(files: impl IntoIterator<Item = (String, PathBuf)>) -> Self {
        let mut all = Enrollees::default();
        files.into_iter().for_each(|(id, path)| _ = all.add(&id, [ListedFile { path, channel: None, speaker: None }]));
        Self { voiceprints: all.0.into_values().collect(), notes: Vec::new() }
    }

    /// `name` is for messages.
    pub fn read(name: &str, content: &[u8], options: &ManifestOptions) -> Result<Self> {
        let columns = [
            Column::required(Field::Id, &["id", "voiceprint", "identifier"]).named(&options.id_column),
            Column::required(Field::File, &["file", "path", "audio"]).named(&options.file_column),
            Column::optional(Field::Consent, &["consent"]).named(&options.consent_column),
            Column::optional(Field::Channel, &["channel"]).named(&options.channel_column),
            Column::optional(Field::Speaker, &["speaker"]).named(&options.speaker_column),
        ];
        let mut table =
            Table::read(name, content, &columns, Sheet { name: options.sheet.as_deref(), option: "--sheet" })?;
        let channels = table.numbers(Field::Channel)?;
        let speakers = table.numbers(Field::Speaker)?;
        let names_speakers =
            table.rows.iter().zip(&speakers).any(|(row, it)| it.is_none() && !row.text(Field::Speaker).is_empty());
        if let Some(id) = table.header.of_field(Field::Id).find(|found| found.is_inferred) {
            let speaker = table.headings(Field::Speaker).concat();
            let fault = format!("{name}: each of the columns {:?}, {speaker:?} could be the id", id.heading);
            ensure!(!names_speakers, "{fault}; name one with --id-column");
        }

        let mut all = Enrollees::default();
        for ((row, channel), speaker) in table.rows.iter().zip(channels).zip(speakers) {
            let files = row.all(Field::File).map(|path| ListedFile { path: path.into(), channel, speaker });
            let enrollee = all.add(row.text(Field::Id), files);
            let said = row.text(Field::Consent);
            if !said.is_empty() {
                let place = table.place(row);
                let consent = cells::consent(said).with_context(|| {
                    format!("{place}: the consent {said:?} is neither yes nor no; --consent-column none passes the column over")
                })?;
                let earlier = enrollee.consent.replace(consent);
                ensure!(
                    earlier != Some(!consent),
                    "{place}: an earlier line says otherwise of the consent of {}",
                    enrollee.id
                );
            }
        }
        ensure!(!all.0.is_empty(), "{name} has no audio files");
        Ok(Self { voiceprints: all.0.into_values().collect(), notes: table.notes })
    }
}
