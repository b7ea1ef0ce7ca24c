//! `voxverify audit`

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::Value;

use super::api::{Api, given};
use crate::store::{Archived, check_archives};

#[derive(Subcommand)]
pub enum AuditCommand {
    /// Search the trail, newest first
    List {
        #[command(flatten)]
        filter: Filter,
        #[arg(long, default_value_t = 50)]
        limit: usize,
        /// Tell each entry as a sentence, in place of its detail
        #[arg(long)]
        sentences: bool,
    },
    /// List the kinds of entry
    Kinds,
    /// Save the trail, oldest first: as CSV if the name ends in .csv, and otherwise as JSON Lines
    Export {
        file: PathBuf,
        #[command(flatten)]
        filter: Filter,
    },
    /// Check the hash chain, and print its head
    Check {
        /// An archived file, or a folder of them. Their chain must lead to the first entry that the server has
        #[arg(long, value_name = "PATH", num_args = 1..)]
        archive: Vec<PathBuf>,
    },
}

#[derive(clap::Args)]
pub struct Filter {
    /// Such as decision, enrolled, deleted or consent; `voxverify audit kinds` lists them
    #[arg(long)]
    kind: Option<String>,
    /// A client's name, or token:NAME
    #[arg(long)]
    actor: Option<String>,
    #[arg(long, short)]
    repository: Option<String>,
    #[arg(long)]
    voiceprint: Option<String>,
    /// Text anywhere in the detail, such as a Logging-Tag
    #[arg(long)]
    search: Option<String>,
    /// A date in UTC, or an RFC 3339 time
    #[arg(long)]
    since: Option<String>,
    /// The same; entries at this time are left out
    #[arg(long)]
    until: Option<String>,
}

impl Filter {
    fn parameters(self) -> Vec<(&'static str, Option<String>)> {
        let Self { kind, actor, repository, voiceprint, search, since, until } = self;
        ["kind", "actor", "repository", "voiceprint", "search", "since", "until"]
            .into_iter()
            .zip([kind, actor, repository, voiceprint, search, since, until])
            .collect()
    }
}

/// Adds to the server's check what the archives show.
fn add_archives(check: &mut Value, paths: &[PathBuf]) -> Result<()> {
    let mut files = Vec::new();
    for path in paths {
        match path.read_dir() {
            Ok(entries) => files.extend(
                entries.flatten().map(|it| it.path()).filter(|it| it.extension().is_some_and(|it| it == "jsonl")),
            ),
            Err(_) => files.push(path.clone()),
        }
    }
    let through = check["archived"].as_i64().unwrap_or(0);
    let Archived { start, end } = check_archives(&files, through)?;
    check["archives_begin_at"] = (start.sequence + 1).into();
    if end.sequence != through || check["archived_head"] != end.hash {
        check["intact"] = false.into();
        check["broken_at"] = through.min(end.sequence + 1).into();
    }
    Ok(())
}

impl AuditCommand {
    /// Returns false for a broken chain.
    pub async fn run(self, api: &Api) -> Result<bool> {
        match self {
            Self::List { filter, limit, sentences } => {
                let columns = match sentences {
                    true => "sequence at actor repository sentence",
                    false => "sequence at kind actor repository voiceprint detail",
                };
                api.printer.table(&api.pages(&["audit"], &filter.parameters(), limit).await?, columns)?;
            }
            Self::Kinds => {
                let kinds = api.get(&["audit", "kinds"]).await?;
                let names: Vec<&str> = kinds.as_array().into_iter().flatten().filter_map(Value::as_str).collect();
                api.printer.summary(&kinds, &names.join(" "))?;
            }
            Self::Export { file, filter } => {
                let format =
                    if file.extension().is_some_and(|it| it.eq_ignore_ascii_case("csv")) { "csv" } else { "jsonl" };
                let size = api
                    .download(
                        api.request(Method::GET, &["audit", "export", format]).query(&given(&filter.parameters())),
                        &file,
                    )
                    .await?;
                api.printer.done(&format!("{}: {size} octets", file.display()))?;
            }
            Self::Check { archive } => {
                let mut check = api.get(&["audit", "check"]).await?;
                if !archive.is_empty() {
                    add_archives(&mut check, &archive)?;
                }
                return api.printer.record(&check).map(|()| check["intact"] == true);
            }
        }
        Ok(true)
    }
}
