//! `voxverify repository` and `voxverify group`

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use reqwest::{Method, StatusCode};
use serde_json::json;
use voxverify_common::files::read_text_file;

use super::api::{Api, ApiError};
use super::scale::{print_false_accepts, print_repository, print_threshold};
use super::tasks::with_progress;
use crate::voiceprints::manage::{Group, RepositoryChanges};

#[derive(Subcommand)]
pub enum RepositoryCommand {
    /// List the repositories
    List,
    /// Show a repository's URIs, policy and scale
    Show { name: String },
    /// Estimate a repository's false-accept rate, from its recent callers
    FalseAccepts { name: String },
    /// Say what a threshold would mean in false accepts, before you set it
    ExplainThreshold {
        #[arg(allow_negative_numbers = true)]
        threshold: f32,
    },
    /// Create a repository
    Create(Settings),
    /// Change a repository's URIs or policy
    Set(Settings),
    /// Give a repository a calibration that `voxverify calibrate` wrote, or with no file take it away
    Calibrate { name: String, file: Option<PathBuf> },
    /// Delete an empty repository
    Delete { name: String },
}

#[derive(clap::Args)]
pub struct Settings {
    name: String,
    /// A Repository-URI that leads to it. Those given replace those that it had, which are then refused
    #[arg(long, num_args = 0..)]
    uri: Option<Vec<String>>,
    /// For a client that sets none
    #[arg(long, allow_negative_numbers = true)]
    threshold: Option<f32>,
    /// Erase voiceprints that go unused for this long; 0 is never
    #[arg(long, value_name = "DAYS")]
    retention_days: Option<u32>,
    /// Use a voiceprint only if consent is on record
    #[arg(long)]
    require_consent: Option<bool>,
    /// Keep enrolment audio, to rebuild for another model. False erases what has been kept
    #[arg(long)]
    keep_audio: Option<bool>,
    /// Refuse audio that a voiceprint met in an earlier call. Switch it off only for load tests
    #[arg(long)]
    detect_replay: Option<bool>,
    /// Learn the scale from the repository's own enrolments. False uses the model's
    #[arg(long)]
    self_calibrate: Option<bool>,
    /// Flag a new voiceprint whose voice is enrolled under another identifier
    #[arg(long)]
    detect_duplicates: Option<bool>,
    /// Refuse such a voiceprint too
    #[arg(long)]
    refuse_duplicates: Option<bool>,
}

impl Settings {
    fn body(self) -> (String, serde_json::Value) {
        let changes = RepositoryChanges {
            uris: self.uri,
            threshold: self.threshold,
            retention_days: self.retention_days,
            require_consent: self.require_consent,
            keep_audio: self.keep_audio,
            detect_replay: self.detect_replay,
            self_calibrate: self.self_calibrate,
            detect_duplicates: self.detect_duplicates,
            refuse_duplicates: self.refuse_duplicates,
        };
        (self.name, json!(changes))
    }
}

impl RepositoryCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        let request = match self {
            Self::List => {
                let columns = "name voiceprints threshold retention_days require_consent keep_audio detect_replay calibrated uris";
                return api.printer.table(&api.get(&["repositories"]).await?, columns);
            }
            Self::Show { name } => api.request(Method::GET, &["repositories", &name]),
            Self::FalseAccepts { name } => return print_false_accepts(api, &name).await,
            Self::ExplainThreshold { threshold } => return print_threshold(api, threshold).await,
            Self::Create(settings) => {
                let (name, mut body) = settings.body();
                body["name"] = name.into();
                api.request(Method::POST, &["repositories"]).json(&body)
            }
            Self::Set(settings) => {
                let (name, body) = settings.body();
                let setting = api.json(api.request(Method::PATCH, &["repositories", &name]).json(&body));
                return print_repository(api.printer, with_progress(api, &name, setting).await?);
            }
            Self::Calibrate { name, file } => {
                let request = api.request(
                    if file.is_some() { Method::PUT } else { Method::DELETE },
                    &["repositories", &name, "calibration"],
                );
                let text = file
                    .map(|file| read_text_file(&file).with_context(|| format!("cannot read {}", file.display())))
                    .transpose()?;
                api.send(request.body(text.unwrap_or_default())).await?;
                api.request(Method::GET, &["repositories", &name])
            }
            Self::Delete { name } => {
                with_progress(api, &name, api.send(api.request(Method::DELETE, &["repositories", &name]))).await?;
                return api.printer.done(&format!("{name}: deleted"));
            }
        };
        print_repository(api.printer, api.json(request).await?)
    }
}

#[derive(Subcommand)]
pub enum GroupCommand {
    /// List the groups. `voxverify voiceprint list --group` lists the members of one
    List,
    /// Create a group or a watchlist
    Create {
        group: String,
        /// Compare every enrolment and verification with it, and block those that match
        #[arg(long)]
        watchlist: bool,
    },
    /// Change whether a group is a watchlist
    Set {
        group: String,
        #[arg(long, action = clap::ArgAction::Set, required = true)]
        watchlist: bool,
    },
    /// Delete a group, but not its voiceprints
    Delete { group: String },
    /// Put voiceprints in a group
    Add(Members),
    /// Take voiceprints out of a group
    Remove(Members),
}

#[derive(clap::Args)]
pub struct Members {
    group: String,
    #[arg(required = true)]
    ids: Vec<String>,
}

fn kind(group: &str, watchlist: bool) -> String {
    format!("{group}: {}", if watchlist { "a watchlist" } else { "a group" })
}

impl GroupCommand {
    pub async fn run(self, api: &Api, repository: &str) -> Result<()> {
        let request =
            |method, rest: &[&str]| api.request(method, &[&["repositories", repository, "groups"], rest].concat());
        let (Members { group, ids }, method, done) = match self {
            Self::List => {
                return api.printer.table(&api.json(request(Method::GET, &[])).await?, "name members watchlist");
            }
            Self::Create { group, watchlist } => {
                let settings = if watchlist { json!({ "watchlist": true }) } else { json!({}) };
                let creating = api.act(request(Method::PUT, &[&group]).json(&settings), &kind(&group, watchlist)).await;
                return match creating.as_ref().map_err(|error| error.downcast_ref()) {
                    Err(Some(ApiError::Refused { status: StatusCode::CONFLICT, .. })) => bail!(
                        "{group} exists, and is a watchlist; `voxverify group set {group} --watchlist false` makes it an ordinary group"
                    ),
                    _ => creating,
                };
            }
            Self::Set { group, watchlist } => {
                let groups: Vec<Group> = api.json(request(Method::GET, &[])).await?;
                ensure!(groups.iter().any(|it| it.name == group), "{repository} has no group {group}");
                let settings = json!({ "watchlist": watchlist });
                return api.act(request(Method::PUT, &[&group]).json(&settings), &kind(&group, watchlist)).await;
            }
            Self::Delete { group } => {
                with_progress(api, repository, api.send(request(Method::DELETE, &[&group]))).await?;
                return api.printer.done(&format!("{group}: deleted"));
            }
            Self::Add(members) => (members, Method::PUT, "added"),
            Self::Remove(members) => (members, Method::DELETE, "removed"),
        };
        for id in ids {
            api.act(request(method.clone(), &[&group, "members", &id]), &format!("{id}: {done}"))
                .await
                .with_context(|| id.clone())?;
        }
        Ok(())
    }
}
