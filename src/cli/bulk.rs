//! `voxverify bulk-enrol`

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::{Method, StatusCode};
use serde_json::json;
use voxverify_audio::audio_files;

use super::api::{Api, ApiError, Remote};
use super::upload::{Whose, enrol, open};
use super::voiceprints::duplicate_warning;
use crate::store::composed;
use crate::table::{beside, csv_line, read_table};
use crate::voiceprints::manage::FileOutcome;

#[derive(clap::Args)]
#[command(
    after_help = "A voiceprint that the server already has is passed over, so after an interruption just run it \
        again."
)]
pub struct Arguments {
    /// A table with the columns id and file; or a folder in which each file or subfolder is named for its voiceprint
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
    remote: Remote,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Enrolled,
    AlreadyEnrolled,
    Refused,
}

fn files_by_id(source: &Path) -> Result<BTreeMap<String, Vec<PathBuf>>> {
    let mut pairs = Vec::new();
    if source.is_dir() {
        for file in audio_files(source)? {
            let inside = file.strip_prefix(source)?;
            let id = if inside.components().count() > 1 { inside.iter().next() } else { inside.file_stem() };
            pairs.push((
                id.and_then(|id| id.to_str())
                    .with_context(|| format!("the name of {} is not UTF-8", file.display()))?
                    .into(),
                file,
            ));
        }
    } else {
        for (line, [id, file]) in
            read_table(source, [&["id", "voiceprint", "identifier", "speaker"], &["file", "path", "audio"]])?
        {
            let rounded = id.split_once(['E', 'e']).is_some_and(|(digits, power)| {
                power.starts_with('+') && digits.replace(',', ".").parse::<f64>().is_ok()
            });
            ensure!(
                !rounded,
                "{}, line {line}: a spreadsheet has rounded the identifier to {id}; save the column as text",
                source.display()
            );
            pairs.push((id, beside(source, &file)));
        }
    }
    ensure!(!pairs.is_empty(), "{} has no audio files", source.display());
    let mut files = BTreeMap::<_, Vec<_>>::new();
    let mut first_spellings = BTreeMap::new();
    for (id, file) in pairs {
        let id: String = first_spellings.entry(composed(&id)).or_insert(id).clone();
        let own = files.entry(id).or_default();
        own.extend((!own.contains(&file)).then_some(file));
    }
    Ok(files)
}

/// What became of one voiceprint.
struct Outcome {
    status: Status,
    files: Vec<FileOutcome>,
    warning: Option<String>,
}

/// Only a failure of the server is an error.
async fn enrol_one(api: &Api, arguments: &Arguments, id: &str, paths: &[PathBuf]) -> Result<Outcome, ApiError> {
    let mut files = vec![FileOutcome::default(); paths.len()];
    match api.send(api.request(Method::GET, &["repositories", &arguments.repository, "voiceprints", id])).await {
        Ok(_) => return Ok(Outcome { status: Status::AlreadyEnrolled, files, warning: None }),
        Err(ApiError::Refused { status: StatusCode::NOT_FOUND, .. }) => {}
        Err(error) => return Err(error),
    }
    let mut parts = Vec::new();
    for (path, file) in paths.iter().zip(&mut files) {
        match open(path).await {
            Ok(part) => parts.push(part),
            Err(error) => file.refused = Some(format!("{error:#}")),
        }
    }
    if parts.is_empty() {
        return Ok(Outcome { status: Status::Refused, files, warning: None });
    }
    let enrolment = enrol(api, (&arguments.repository, id), parts, &arguments.whose, None).await;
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

/// Returns whether every file was used.
pub async fn run(arguments: Arguments) -> Result<bool> {
    let files = files_by_id(&arguments.source)?;
    let api = arguments.remote.connect()?;
    api.get(&["repositories", &arguments.repository]).await?;
    let unwritable = || format!("cannot write {}", arguments.report.display());
    let mut report =
        std::fs::File::options().create(true).append(true).open(&arguments.report).with_context(unwritable)?;
    if report.metadata()?.len() == 0 {
        let header = ["\u{feff}".as_bytes(), &csv_line(["id", "file", "status", "reason"])].concat();
        report.write_all(&header).with_context(unwritable)?;
    }

    let progress =
        ProgressBar::new(files.len() as u64).with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} {eta}")?);
    let one = async |(id, files)| (id, files, enrol_one(&api, &arguments, id, files).await);
    let mut outcomes = stream::iter(files.iter().map(|(id, files)| (id.as_str(), files.as_slice())))
        .map(one)
        .buffered(arguments.jobs.into());
    let mut counts = [0; 3];
    let mut refused_files = 0;
    let mut duplicates = 0;
    while let Some((id, files, outcome)) = outcomes.next().await {
        let Outcome { status, files: outcomes, warning } =
            outcome.with_context(|| format!("stopped at {id:?}; run the command again to go on from there"))?;
        for (file, FileOutcome { refused, coverage, .. }) in files.iter().zip(&outcomes) {
            let word = ["enrolled", "already enrolled", "refused"]
                [if refused.is_some() { Status::Refused } else { status } as usize];
            let notes = || warning.iter().cloned().chain(coverage.notes()).collect::<Vec<_>>().join("; ");
            let remark = refused.clone().unwrap_or_else(notes);
            report.write_all(&csv_line([id, &file.display().to_string(), word, &remark])).with_context(unwritable)?;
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
        "{enrolled} enrolled, {already} already enrolled, {refused} refused; {refused_files} files were not used. See {}",
        arguments.report.display()
    );
    if duplicates > 0 {
        eprintln!("warning: {duplicates} of the enrolled have the voice of another identifier; the report names them");
    }
    api.printer.summary(&summary, &message).map(|()| refused_files == 0)
}
