//! A bulk enrolment's list: who is to be enrolled, from which files, and with what consent.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::header::Found;
use super::{Column, Field, Row, Sheet, Table, cells};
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
            Column::required(Field::Id, &["id", "voiceprint", "identifier"])
                .named(&options.id_column)
                .yielding_to_speaker(),
            Column::required(Field::File, &["file", "path", "audio"]).named(&options.file_column),
            Column::optional(Field::Consent, &["consent"]).named(&options.consent_column),
            Column::optional(Field::Channel, &["channel"]).named(&options.channel_column),
            Column::optional(Field::Speaker, &["speaker"]).named(&options.speaker_column),
        ];
        let mut table =
            Table::read(name, content, &columns, Sheet { name: options.sheet.as_deref(), option: "--sheet" })?;
        let channels = table.numbers(Field::Channel)?;
        let speakers = table.numbers(Field::Speaker)?;
        let consents = consents(&mut table)?;

        let mut all = Enrollees::default();
        for (((row, channel), speaker), consent) in table.rows.iter().zip(channels).zip(speakers).zip(consents) {
            let files = row.all(Field::File).map(|path| ListedFile { path: path.into(), channel, speaker });
            let enrollee = all.add(row.text(Field::Id), files);
            if consent.zip(enrollee.consent).is_some_and(|(this, earlier)| this != earlier) {
                bail!("{}: an earlier line says otherwise of the consent of {}", table.place(row), enrollee.id);
            }
            enrollee.consent = consent.or(enrollee.consent);
        }
        ensure!(!all.0.is_empty(), "{name} has no audio files");
        Ok(Self { voiceprints: all.0.into_values().collect(), notes: table.notes })
    }
}

/// Each row's. A column of nothing but dates or references, which was not named, is passed over with a note.
fn consents(table: &mut Table) -> Result<Vec<Option<bool>>> {
    let Some(Found { heading, is_named, .. }) = table.header.of_field(Field::Consent).next() else {
        return Ok(vec![None; table.rows.len()]);
    };
    let filled = || table.rows.iter().map(|row| row.text(Field::Consent)).filter(|said| !said.is_empty());
    let is_reference =
        |said: &str| said.chars().filter(char::is_ascii_digit).count() > 2 && cells::consent(heading, said).is_none();
    if !is_named && filled().next().is_some() && filled().all(is_reference) {
        table.notes.push(format!("the column {heading:?} says neither yes nor no, and was passed over"));
        return Ok(vec![None; table.rows.len()]);
    }
    let read = |row: &Row| {
        let said = Some(row.text(Field::Consent)).filter(|said| !said.is_empty())?;
        let fault = || {
            format!(
                "{}: the consent {said:?} is neither yes nor no; --consent-column none passes the column over",
                table.place(row)
            )
        };
        Some(cells::consent(heading, said).with_context(fault))
    };
    table.rows.iter().map(|row| read(row).transpose()).collect()
}
