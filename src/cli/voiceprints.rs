//! `voxverify voiceprint`

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::Value;

use super::api::{Api, ApiError, given};
use super::output::plain;
use super::upload::{Selection, Whose, enrol, form, open};
use crate::voiceprints::WatchlistHit;
use crate::voiceprints::manage::{Coverage, Enrolment, FileOutcome};

#[derive(Subcommand)]
pub enum VoiceprintCommand {
    /// List or search voiceprints
    List {
        /// Part of the identifier
        search: Option<String>,
        /// Only the members of this group
        #[arg(long)]
        group: Option<String>,
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Show a voiceprint's standing
    Show { id: String },
    /// Enrol a voiceprint from audio files, or add to one
    Enrol {
        id: String,
        #[arg(required = true)]
        files: Vec<PathBuf>,
        #[command(flatten)]
        whose: Whose,
        /// The caller's number among the speakers of one file, as a refusal gave it
        #[arg(long, value_name = "N")]
        speaker: Option<usize>,
    },
    /// Verify that an audio file is this voiceprint's speaker
    Verify {
        id: String,
        #[command(flatten)]
        test: Test,
    },
    /// Find the voiceprints that best match an audio file
    Identify {
        /// Search this group, and not the whole repository
        #[arg(long)]
        group: Option<String>,
        #[command(flatten)]
        test: Test,
    },
    /// Keep a voiceprint from being used
    Suspend { id: String },
    /// End a suspension
    Resume { id: String },
    /// End a lock-out
    Unlock { id: String },
    /// Print the ResourceID by which a client of the Liberty data service knows a caller's record
    Resource {
        id: String,
        #[arg(long, value_name = "NAME")]
        client: String,
        /// Take it away, and end its subscriptions
        #[arg(long)]
        revoke: bool,
    },
    /// Erase a voiceprint, with its audio and replay fingerprints. This ends its suspension and any watchlisting
    Delete { id: String },
}

#[derive(clap::Args)]
pub struct Test {
    file: PathBuf,
    /// In place of the repository's
    #[arg(long, allow_negative_numbers = true)]
    threshold: Option<f32>,
    /// A challenge: the digits that the caller was asked to say
    #[arg(long)]
    digits: Option<String>,
    #[command(flatten)]
    selection: Selection,
}

fn print_notes(file: &Path, coverage: &Coverage) {
    coverage.notes().iter().for_each(|note| eprintln!("note: {}: {}", file.display(), plain(note)));
}

/// Returns whether every file was used.
async fn enrol_files(
    api: &Api,
    (repository, id): (&str, &str),
    files: &[PathBuf],
    whose: &Whose,
    speaker: Option<usize>,
) -> Result<bool> {
    let parts = futures_util::future::try_join_all(files.iter().map(|file| open(file))).await?;
    let query = [("speaker", speaker.map(|it| it.to_string()))];
    let outcome = enrol(api, (repository, id), parts, whose, &query, "--speaker").await;
    let outcomes = outcome.as_ref().map_or_else(ApiError::files, |enrolment| &enrolment.files);
    for (file, FileOutcome { refused, coverage, .. }) in files.iter().zip(outcomes) {
        print_notes(file, coverage);
        // The error of a request with one file is that file's.
        if let Some(reason) = refused.as_ref().filter(|_| files.len() > 1) {
            eprintln!("{}: {}", file.display(), plain(reason));
        }
    }
    let mut enrolment = outcome?;
    enrolment.files.iter_mut().zip(files).for_each(|(outcome, file)| outcome.name = file.display().to_string());
    duplicate_warning(&enrolment).iter().for_each(|warning| eprintln!("warning: {}", plain(warning)));
    let advice = if enrolment.needs_more { "; more would make it surer" } else { "" };
    let value = serde_json::from_str(&serde_json::to_string(&enrolment)?)?;
    api.printer.summary(&value, &format!("{id}: enrolled with {:.1} s of speech{advice}", enrolment.speech_seconds))?;
    Ok(enrolment.files.iter().all(|file| file.refused.is_none()))
}

impl Test {
    /// Returns whether the best match was accepted.
    async fn run(self, api: &Api, request: RequestBuilder) -> Result<bool> {
        let demands = [("threshold", self.threshold.map(|it| it.to_string())), ("digits", self.digits)];
        let request = self.selection.apply(request).query(&given(&demands));
        let result: Value = api.json(request.multipart(form([open(&self.file).await?]))).await?;
        print_notes(&self.file, &Coverage::deserialize(&result)?);
        if api.printer.json {
            api.printer.record(&result)?;
        } else {
            api.printer.table(&result["matches"], "id decision score")?;
            result["flags"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|flag| flag.as_str())
                .for_each(|flag| eprintln!("note: blocked by {flag}"));
            for hit in Vec::<WatchlistHit>::deserialize(&result["watchlist_hits"]).unwrap_or_default() {
                eprintln!("note: {}", plain(&hit.to_string()));
            }
        }
        Ok(result["decision"] == "accepted")
    }
}

impl VoiceprintCommand {
    /// Returns false for a speaker who is not accepted, and for an enrolment that left a file out.
    pub async fn run(self, api: &Api, repository: &str) -> Result<bool> {
        let path = ["repositories", repository, "voiceprints"];
        let request = |method, rest: &[&str]| api.request(method, &[&path, rest].concat());
        match self {
            Self::List { search, group, limit } => {
                let rows = api.pages(&path, &[("search", search), ("group", group)], limit).await?;
                api.printer
                    .table(&rows, "id speech_seconds created_at used_at consent suspended locked_until watchlist")
            }
            Self::Show { id } => api.printer.record(&api.json(request(Method::GET, &[&id])).await?),
            Self::Enrol { id, files, whose, speaker } => {
                return enrol_files(api, (repository, &id), &files, &whose, speaker).await;
            }
            Self::Verify { id, test } => return test.run(api, request(Method::POST, &[&id, "verifications"])).await,
            Self::Identify { group, test } => {
                let request = api.request(Method::POST, &["repositories", repository, "identifications"]);
                return test.run(api, request.query(&given(&[("group", group)]))).await;
            }
            Self::Suspend { id } => {
                api.act(request(Method::PUT, &[&id, "suspension"]), &format!("{id}: suspended")).await
            }
            Self::Resume { id } => {
                api.act(request(Method::DELETE, &[&id, "suspension"]), &format!("{id}: resumed")).await
            }
            Self::Unlock { id } => api.act(request(Method::DELETE, &[&id, "lock"]), &format!("{id}: unlocked")).await,
            Self::Resource { id, client, revoke: true } => {
                api.act(request(Method::DELETE, &[&id, "resources", &client]), &format!("{id}: revoked for {client}"))
                    .await
            }
            Self::Resource { id, client, .. } => {
                let issued: Value = api.json(request(Method::PUT, &[&id, "resources", &client])).await?;
                api.printer.summary(&issued, issued["resource_id"].as_str().unwrap_or_default())
            }
            Self::Delete { id } => api.act(request(Method::DELETE, &[&id]), &format!("{id}: erased")).await,
        }
        .map(|()| true)
    }
}

pub fn duplicate_warning(Enrolment { duplicate_of, .. }: &Enrolment) -> Option<String> {
    (!duplicate_of.is_empty()).then(|| format!("the same voice is enrolled as {}", duplicate_of.join(", ")))
}
