//! `voxverify export` and `voxverify import`
//!
//! The file is lines: a JSON header with the repository's settings and groups, one encrypted record on each, and a count.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use voxverify_common::files::Draft;
use voxverify_common::files::read_text_file;

use super::api::{ApiError, Remote};
use super::output::plain;
use crate::store::Key;
use crate::voiceprints::manage::{Export, Imported};

const FORMAT: &str = "voxverify-export-1";
/// Octets of records in one request.
const BATCH: usize = 4 << 20;
const SETTINGS: [&str; 9] = [
    "uris",
    "threshold",
    "retention_days",
    "require_consent",
    "keep_audio",
    "detect_replay",
    "self_calibrate",
    "detect_duplicates",
    "refuse_duplicates",
];

#[derive(clap::Args)]
pub struct Arguments {
    file: PathBuf,
    /// The file of the key that encrypts the records. `export` makes it if it is absent; send it by another way
    #[arg(long, value_name = "FILE")]
    transfer_key: PathBuf,
    /// The repository's short name [default: for export, default; for import, the one exported]
    #[arg(long, short, value_name = "NAME")]
    repository: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Arguments {
    fn key(&self) -> Result<String> {
        let unusable = || format!("cannot use the transfer key in {}", self.transfer_key.display());
        Key::read(&self.transfer_key).with_context(unusable)?;
        Ok(read_text_file(&self.transfer_key).with_context(unusable)?.trim().into())
    }
}

pub async fn export(arguments: Arguments) -> Result<()> {
    let api = arguments.remote.connect()?;
    let name = arguments.repository.as_deref().unwrap_or("default");
    let repository = api.get(&["repositories", name]).await?;
    let groups = api.get(&["repositories", name, "groups"]).await?;
    ensure!(
        std::path::absolute(&arguments.file)? != std::path::absolute(&arguments.transfer_key)?,
        "the export would overwrite its own key"
    );
    if !arguments.transfer_key.exists() {
        Key::create(&arguments.transfer_key)
            .with_context(|| format!("cannot write {}", arguments.transfer_key.display()))?;
    }
    let key = arguments.key()?;
    let unwritable = || format!("cannot write {}", arguments.file.display());
    let mut draft = Draft::create(&arguments.file).with_context(unwritable)?;
    let mut after = None;
    let mut count = 0;
    let mut write = |line: &str| draft.append(format!("{line}\n").as_bytes()).with_context(unwritable);
    write(&json!({ "format": FORMAT, "repository": repository, "groups": groups }).to_string())?;
    loop {
        let request = api.request(Method::POST, &["repositories", name, "exports"]);
        let page: Export = api.json(request.json(&json!({ "transfer_key": key, "after": after }))).await?;
        page.records.iter().try_for_each(|record| write(record))?;
        (count, after) = (count + page.records.len(), page.next);
        if after.is_none() {
            break;
        }
    }
    write(&json!({ "records": count }).to_string())?;
    draft.finish(true).with_context(unwritable)?;
    api.printer.summary(&json!({ "records": count }), &format!("{}: {count} records", arguments.file.display()))
}

/// Returns whether nothing was refused.
pub async fn import(arguments: Arguments) -> Result<bool> {
    let api = arguments.remote.connect()?;
    let key = arguments.key()?;
    let path = arguments.file.display();
    let mut lines =
        BufReader::new(std::fs::File::open(&arguments.file).with_context(|| format!("cannot read {path}"))?).lines();
    let header: Value = lines
        .next()
        .and_then(|line| serde_json::from_str(line.ok()?.trim_start_matches('\u{feff}')).ok())
        .unwrap_or_default();
    ensure!(header["format"] == FORMAT, "{path} is not a file that `voxverify export` wrote");
    let name = arguments.repository.as_deref().or(header["repository"]["name"].as_str()).unwrap_or("default");
    if let Err(ApiError::Refused { status: StatusCode::NOT_FOUND, .. }) =
        api.send(api.request(Method::GET, &["repositories", name])).await
    {
        // Under another name it is a copy, and the URIs stay with the original.
        let settings = SETTINGS.into_iter().filter(|key| *key != "uris" || header["repository"]["name"] == name);
        let body: Value =
            settings.map(|key| (key, header["repository"][key].clone())).chain([("name", name.into())]).collect();
        api.send(api.request(Method::POST, &["repositories"]).json(&body)).await?;
    }
    let existing = api.get(&["repositories", name, "groups"]).await?;
    let is_new = |group: &&Value| existing.as_array().into_iter().flatten().all(|own| own["name"] != group["name"]);
    for group in header["groups"].as_array().into_iter().flatten().filter(is_new) {
        let request =
            api.request(Method::PUT, &["repositories", name, "groups", group["name"].as_str().unwrap_or_default()]);
        api.send(request.json(&json!({ "watchlist": group["watchlist"] }))).await?;
    }
    if header["repository"]["calibrated"] == true {
        eprintln!(
            "note: the exported repository had a calibration of its own; set it here with `voxverify repository calibrate`"
        );
    }

    let size = std::fs::metadata(&arguments.file)?.len();
    let progress = ProgressBar::new(size).with_style(ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?);
    let mut records = Vec::<String>::new();
    let mut outcomes = Vec::<Imported>::new();
    let mut expected = None;
    while expected.is_none() {
        let Some(line) = lines.next().transpose().with_context(|| format!("cannot read {path}"))? else {
            bail!("{path} is cut short, after {} records", outcomes.len())
        };
        progress.inc(line.len() as u64 + 1);
        match line.trim() {
            last if last.starts_with('{') => {
                expected = Some(serde_json::from_str::<Value>(last).unwrap_or_default()["records"].as_u64())
            }
            "" => {}
            record => records.push(record.into()),
        }
        if expected.is_some() || records.iter().map(String::len).sum::<usize>() >= BATCH {
            let body = json!({ "transfer_key": key, "records": std::mem::take(&mut records) });
            outcomes.extend(
                api.json::<Vec<Imported>>(api.request(Method::POST, &["repositories", name, "imports"]).json(&body))
                    .await?,
            );
        }
    }
    progress.finish_and_clear();
    ensure!(expected.flatten() == Some(outcomes.len() as u64), "{path} has lost records; {} were read", outcomes.len());
    let refusals: Vec<String> =
        outcomes.iter().filter_map(|it| Some(format!("{}: {}", it.id, it.refused.as_ref()?))).collect();
    refusals.iter().for_each(|refusal| eprintln!("{}", plain(refusal)));
    // An opt-out whose voiceprint a watchlist keeps is both stored and refused, and must count only once.
    let stored = outcomes.iter().filter(|it| it.stored && it.refused.is_none()).count();
    let refused = refusals.len();
    let present = outcomes.len() - stored - refused;
    let message = format!("{name}: {stored} records stored, {present} already there, {refused} refused");
    api.printer
        .summary(&json!({ "stored": stored, "already_there": present, "refused": refused }), &message)
        .map(|()| refused == 0)
}
