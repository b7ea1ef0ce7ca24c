//! `voxverify status`, `session`, `token` and `backup`

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::api::{Api, Remote};

pub async fn status(api: &Api) -> Result<()> {
    api.printer.record(&api.get(&["status"]).await?)
}

#[derive(Subcommand)]
pub enum SessionCommand {
    /// List the calls under way
    List,
    /// Hang up a call
    End { id: String },
}

impl SessionCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        match self {
            Self::List => api.printer.table(&api.get(&["sessions"]).await?, "id client address resources started_at"),
            Self::End { id } => api.act(api.request(Method::DELETE, &["sessions", &id]), &format!("{id}: ended")).await,
        }
    }
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// List the tokens, without their secrets
    List,
    /// Make a token, and print it this once
    Create {
        name: String,
        #[arg(long, value_parser = ["streams", "viewer", "operator", "admin"])]
        role: String,
        /// Whether its misses count toward a lock-out [default: unless they come straight from loopback]
        #[arg(long)]
        lockout: Option<bool>,
        /// Limit it to this repository. Give it once for each
        #[arg(long, short, value_name = "NAME")]
        repository: Option<Vec<String>>,
    },
    /// Revoke a token
    Revoke { name: String },
}

impl TokenCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        match self {
            Self::List => api.printer.table(&api.get(&["tokens"]).await?, "name role created_at lockout repositories"),
            Self::Create { name, role, lockout, repository } => {
                let mut settings =
                    json!({ "name": name, "role": role, "lockout": lockout, "repositories": repository });
                // A server of an earlier version knows only the first two.
                settings.as_object_mut().into_iter().for_each(|fields| fields.retain(|_, value| !value.is_null()));
                let issued: Value = api.json(api.request(Method::POST, &["tokens"]).json(&settings)).await?;
                api.printer.summary(&issued, issued["token"].as_str().unwrap_or_default())
            }
            Self::Revoke { name } => {
                api.act(api.request(Method::DELETE, &["tokens", &name]), &format!("{name}: revoked")).await
            }
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "The copy stays encrypted, and is of no use without the server's key.")]
pub struct Backup {
    file: PathBuf,
    #[command(flatten)]
    remote: Remote,
}

impl Backup {
    pub async fn run(self) -> Result<()> {
        let api = self.remote.connect()?;
        let size = api.download(api.request(Method::POST, &["backups"]), &self.file).await?;
        api.printer.done(&format!("{}: {size} octets; it opens only with the server's key", self.file.display()))
    }
}
