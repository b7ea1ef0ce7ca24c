//! `voxverify bulk-enrol`

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::{Method, StatusCode};
use serde_json::json;
use voxverify_audio::audio_files;
use voxverify_common::files::read_small_file;

use super::api::{Api, ApiError, Remote};
use super::output::plain;
use super::upload::{Whose, enrol, open};
use super::voiceprints::duplicate_warning;
use crate::table::{
    Enrollee, FileFinder, ListedFile, Manifest, ManifestOptions, csv_header, csv_line, without_invisibles,
};
use crate::voiceprints::manage::FileOutcome;

const NO_CONSENT: &str =
    "the table says that this caller has not consented; a voiceprint that they already have is left as it is";

#[derive(clap::Args)]
#[command(
    after_help = "A voiceprint that the server already has is passed over, so after an interruption just run it \
        again."
)]
pub struct Arguments {
    /// A CSV or .xlsx table with the columns id and file, and perhaps consent, channel and speaker; or a folder in
    /// which each file or subfolder is named for its voiceprint
    source: PathBuf,
    /// The repository's short name
    #[arg(long, short, value_name = "NAME", default_value = "default")]
    repository: String,
    /// Where to write what became of each file, as CSV. A later run adds to it
    #[arg(long, value_name = "FILE", default_value = "enrolment-report.csv")]
    report: PathBuf,
    #[command(flatten)]
    whose: Whose,
    /// How many voiceprints are sent at once
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    #[command(flatten)]
    table: ManifestOptions,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Enrolled,
    AlreadyEnrolled,
    Refused,
}

/// With each file's path on disk.
fn read_source(source: &Path, options: &ManifestOptions) -> Result<Manifest> {
    if !source.is_dir() {
        let content = read_small_file(source).with_context(|| format!("cannot read {}", source.display()))?;
        let mut manifest = Manifest::read(&source.display().to_string(), &content, options)?;
        let mut finder = FileFinder::default();
        for file in manifest.voiceprints.iter_mut().flat_map(|enrollee| &mut enrollee.files) {
            file.path = finder.beside(source, &file.path.to_string_lossy());
        }
        return Ok(manifest);
    }
    let mut named = Vec::new();
    for file in audio_files(source)? {
        let inside = file.strip_prefix(source)?;
        let id = if inside.components().count() > 1 { inside.iter().next() } else { inside.file_stem() };
        let id =
            id.and_then(|id| id.to_str()).with_context(|| format!("the name of {} is not UTF-8", file.display()))?;
        named.push((without_invisibles(id), file));
    }
    ensure!(!named.is_empty(), "{} has no audio files", source.display());
    Ok(Manifest::of_files(named))
}

/// What became of one voiceprint.
struct Outcome {
    status: Status,
    files: Vec<FileOutcome>,
    warning: Option<String>,
}

impl Outcome {
    fn refused(enrollee: &Enrollee, reason: &str) -> Self {
        let file = FileOutcome { refused: Some(reason.into()), ..FileOutcome::default() };
        Self { status: Status::Refused, files: vec![file; enrollee.files.len()], warning: None }
    }
}

/// Only a failure of the server is an error.
async fn enrol_one(api: &Api, arguments: &Arguments, enrollee: &Enrollee) -> Result<Outcome, ApiError> {
    let id = enrollee.id.as_str();
    if enrollee.consent == Some(false) {
        return Ok(Outcome::refused(enrollee, NO_CONSENT));
    } else if enrollee.consent == Some(true) {
        let table = arguments.source.file_name().unwrap_or_default().display();
        let request = api.request(Method::POST, &["repositories", &arguments.repository, "consents", id]);
        match api.send(request.json(&json!({ "note": format!("listed in {table}") }))).await {
            // What is on record holds, and the enrolment is judged by it.
            Ok(_) | Err(ApiError::Refused { status: StatusCode::CONFLICT, .. }) => {}
            Err(ApiError::Refused { status: StatusCode::UNPROCESSABLE_ENTITY, message, .. }) => {
                return Ok(Outcome::refused(enrollee, &message));
            }
            Err(error) => return Err(error),
        }
    }
    let mut files = vec![FileOutcome::default(); enrollee.files.len()];
    match api.send(api.request(Method::GET, &["repositories", &arguments.repository, "voiceprints", id])).await {
        Ok(_) => return Ok(Outcome { status: Status::AlreadyEnrolled, files, warning: None }),
        Err(ApiError::Refused { status: StatusCode::NOT_FOUND, .. }) => {}
        Err(error) => return Err(error),
    }
    let mut parts = Vec::new();
    let mut opened = Vec::new();
    for (listed, file) in enrollee.files.iter().zip(&mut files) {
        match open(&listed.path).await {
            Ok(part) => {
                parts.push(part);
                opened.push(listed);
            }
            Err(error) => file.refused = Some(format!("{error:#}")),
        }
    }
    if parts.is_empty() {
        return Ok(Outcome { status: Status::Refused, files, warning: None });
    }
    let query =
        [("channels", for_each(&opened, |file| file.channel)), ("speakers", for_each(&opened, |file| file.speaker))];
    let enrolment =
        enrol(api, (&arguments.repository, id), parts, &arguments.whose, &query, "a table's speaker column").await;
    let warning = enrolment.as_ref().ok().and_then(duplicate_warning);
    let (status, sent, common) = match enrolment {
        Ok(enrolment) => (Status::Enrolled, enrolment.files, None),
        Err(ApiError::Refused { status, message, files }) if [409, 413, 422].contains(&status.as_u16()) => {
            (Status::Refused, files, Some(message))
        }
        Err(error) => return Err(error),
    };
    let mut sent = sent.into_iter();
    for file in files.iter_mut().filter(|file| file.refused.is_none()) {
        *file = sent.next().unwrap_or_default();
        file.refused = file.refused.take().or(common.clone());
    }
    Ok(Outcome { status, files, warning })
}

/// A number for each file, as the API takes them. `None` if no file has one.
fn for_each(files: &[&ListedFile], number: impl Fn(&ListedFile) -> Option<usize>) -> Option<String> {
    let numbers: Vec<String> = files.iter().map(|file| number(file).unwrap_or(0).to_string()).collect();
    files.iter().any(|file| number(file).is_some()).then(|| numbers.join(","))
}

/// Returns whether every file was used.
pub async fn run(arguments: Arguments) -> Result<bool> {
    let Manifest { voiceprints, notes } = read_source(&arguments.source, &arguments.table)?;
    notes.iter().for_each(|note| eprintln!("note: {}", plain(note)));
    let api = arguments.remote.connect()?;
    api.get(&["repositories", &arguments.repository]).await?;
    let unwritable = || format!("cannot write {}", arguments.report.display());
    let mut report =
        std::fs::File::options().create(true).append(true).open(&arguments.report).with_context(unwritable)?;
    if report.metadata()?.len() == 0 {
        report.write_all(&csv_header(&["id", "file", "status", "reason"])).with_context(unwritable)?;
    }

    let progress = ProgressBar::new(voiceprints.len() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} {eta}")?);
    let one = async |enrollee| (enrollee, enrol_one(&api, &arguments, enrollee).await);
    let mut outcomes = stream::iter(&voiceprints).map(one).buffered(arguments.jobs.into());
    let mut counts = [0; 3];
    let mut refused_files = 0;
    let mut duplicates = 0;
    while let Some((Enrollee { id, files, .. }, outcome)) = outcomes.next().await {
        let Outcome { status, files: outcomes, warning } =
            outcome.with_context(|| format!("stopped at {id:?}; run the command again to go on from there"))?;
        for (file, FileOutcome { refused, coverage, .. }) in files.iter().zip(&outcomes) {
            let word = ["enrolled", "already enrolled", "refused"]
                [if refused.is_some() { Status::Refused } else { status } as usize];
            let notes = || warning.iter().cloned().chain(coverage.notes()).collect::<Vec<_>>().join("; ");
            let remark = refused.clone().unwrap_or_else(notes);
            report
                .write_all(&csv_line([id.as_str(), &file.path.display().to_string(), word, &remark]))
                .with_context(unwritable)?;
        }
        counts[status as usize] += 1;
        refused_files += outcomes.iter().filter(|file| file.refused.is_some()).count();
        duplicates += usize::from(warning.is_some());
        progress.inc(1);
    }
    progress.finish_and_clear();
    let [enrolled, already, refused] = counts;
    let summary = json!({ "enrolled": enrolled, "already_enrolled": already, "refused": refused, "refused_files": refused_files });
    let message = format!(
        "{enrolled} enrolled, {already} already enrolled, {refused} refused; {refused_files} {} not used. See {}",
        if refused_files == 1 { "file was" } else { "files were" },
        arguments.report.display()
    );
    if duplicates > 0 {
        eprintln!("warning: {duplicates} of the enrolled have the voice of another identifier; the report names them");
    }
    api.printer.summary(&summary, &message).map(|()| refused_files == 0)
}
