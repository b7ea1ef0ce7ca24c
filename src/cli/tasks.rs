//! `voxverify task`, and the progress of a command that starts a bulk change.

use std::time::Duration;

use anyhow::Result;
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};

use super::api::Api;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Subcommand)]
pub enum TaskCommand {
    /// List the bulk changes that are under way, and how far each has got
    List,
}

impl TaskCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        api.printer.table(&api.get(&["tasks"]).await?, "kind repository group done total started_at")
    }
}

/// Shows how far the repository's newest task has got, while the request is waited for.
pub async fn with_progress<T>(api: &Api, repository: &str, request: impl Future<Output = T>) -> T {
    let progress = ProgressBar::no_length().with_style(ProgressStyle::default_bar());
    let showing = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let tasks = api.get(&["tasks"]).await.unwrap_or_default();
            if let Some(task) = tasks.as_array().into_iter().flatten().rfind(|it| it["repository"] == repository) {
                progress.set_length(task["total"].as_u64().unwrap_or(0));
                progress.set_position(task["done"].as_u64().unwrap_or(0));
            }
        }
    };
    let outcome = tokio::select! {
        outcome = request => outcome,
        never = showing => never,
    };
    progress.finish_and_clear();
    outcome
}
