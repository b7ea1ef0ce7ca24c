//! `voxverify activity` and `attention`

use anyhow::Result;
use reqwest::Method;
use serde_json::Value;

use super::api::{Api, Remote, given};

#[derive(clap::Args)]
pub struct Activity {
    /// Days are those of UTC
    #[arg(long, default_value = "hour", value_parser = ["hour", "day"])]
    by: String,
    /// How many, up to the present one [default: 24 hours, or 30 days]
    #[arg(long, value_name = "N")]
    periods: Option<u32>,
    #[arg(long, short, value_name = "NAME")]
    repository: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Activity {
    pub async fn run(self) -> Result<()> {
        let api = self.remote.connect()?;
        let periods = self.periods.map(|count| count.to_string());
        let window = [("by", Some(self.by)), ("periods", periods), ("repository", self.repository)];
        let rows: Value = api.json(api.request(Method::GET, &["activity"]).query(&given(&window))).await?;
        api.printer.table(&rows, "start calls accepted outcomes")
    }
}

/// Returns whether nothing needs it.
pub async fn attention(api: &Api) -> Result<bool> {
    let concerns = api.get(&["attention"]).await?;
    let is_quiet = concerns.as_array().is_some_and(Vec::is_empty);
    match is_quiet {
        true => api.printer.summary(&concerns, "Nothing needs attention.")?,
        false => api.printer.table(&concerns, "kind message")?,
    }
    Ok(is_quiet)
}
