//! `voxverify load`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use url::Url;
use voxverify_audio::audio_files;
use voxverify_mrcp::Resource;

use super::dial::Dial;
use super::output::Printer;
use crate::load::{Load, cut_phrases};

/// Shorter files in a folder of prompts are tones and single words.
const SHORTEST_RECORDING: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(
    after_help = "It enrols voiceprints named load-..., verifies one phrase in each call, and deletes them again. \
        Three fifths of each call are speech. Exits with 1 if a call failed; one that is refused with \
        503 has not."
)]
pub struct Arguments {
    /// Recordings of one person, or folders of them. With some minutes of speech, few voiceprints are needed
    #[arg(required = true)]
    recordings: Vec<PathBuf>,
    /// Calls under way, on average
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u16).range(1..=20_000))]
    concurrent: u16,
    /// For how long new calls arrive
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// The speech in each call
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(2..=50))]
    phrase_seconds: u64,
    /// The server's /metrics, from which its CPU time and lost packets are read
    #[arg(long, value_name = "URL")]
    metrics: Option<Url>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

impl Arguments {
    /// Returns whether no call failed.
    pub async fn run(self) -> Result<bool> {
        let mut recordings = Vec::new();
        for path in &self.recordings {
            for file in if path.is_dir() { audio_files(path)? } else { vec![path.clone()] } {
                recordings.push(self.dial.read(&file)?);
            }
        }
        let phrases = cut_phrases(&recordings, Duration::from_secs(self.phrase_seconds), SHORTEST_RECORDING);
        drop(recordings);
        self.read_metrics().await?;
        voxverify_net::raise_descriptor_limit();
        let load = Load {
            dialling: self.dial.dialling(Resource::Verifier)?,
            repository: self.dial.repository.clone(),
            concurrent: self.concurrent.into(),
            length: Duration::from_secs(self.seconds),
        };
        let rehearsal = load.prepare(phrases).await?;
        let measuring = async {
            let before = self.read_metrics().await?;
            let report = rehearsal.run().await;
            match before.zip(self.read_metrics().await?) {
                Some((before, after)) => report.with_metrics(&before, &after).context("--metrics: these are not ours"),
                None => Ok(report),
            }
        };
        let report = tokio::select! {
            report = measuring => report,
            _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
        };
        if let Err(error) = rehearsal.clear_up().await {
            eprintln!("warning: the voiceprints named load-... were not all deleted: {error:#}");
        }
        let report = report?;
        Printer { json: self.json }.record(&serde_json::json!(report)).map(|()| report.failed == 0)
    }

    async fn read_metrics(&self) -> Result<Option<String>> {
        let Some(url) = &self.metrics else { return Ok(None) };
        let reading = async {
            let client = super::api::http_client(url, self.dial.ca_file.as_deref())?;
            anyhow::Ok(client.get(url.clone()).send().await?.error_for_status()?.text().await?)
        };
        reading.await.map(Some).context("--metrics")
    }
}
