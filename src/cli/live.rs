//! `voxverify live`

use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::api::Api;

#[derive(Subcommand)]
pub enum LiveCommand {
    /// List the live calls of every node, newest first
    List {
        /// The SIP Call-ID, or the platform's own identifier of the call
        #[arg(long, value_name = "ID")]
        call_id: Option<String>,
        /// The customer's number
        #[arg(long, value_name = "NUMBER")]
        caller: Option<String>,
        /// Also those that have lately ended
        #[arg(long)]
        ended: bool,
        #[arg(long, default_value_t = 1000)]
        limit: usize,
    },
    /// Show one, with its verdict so far
    Show { id: String },
    /// Say who the caller claims to be
    Claim {
        id: String,
        voiceprint: String,
        /// [default: the stream's, or `default`]
        #[arg(long, short, value_name = "NAME")]
        repository: Option<String>,
        /// Enrol the voiceprint, in place of verifying it
        #[arg(long)]
        enrol: bool,
    },
    /// Stop listening to one. The call itself goes on
    End { id: String },
    /// Print the URL of an agent's panel for one
    Panel {
        id: String,
        /// The only repository that the panel may claim in
        #[arg(long, short, value_name = "NAME")]
        repository: Option<String>,
    },
    /// Print a token that opens one Twilio or PCM stream, once
    Token {
        /// How long it may wait to be used [default: 300]
        #[arg(long)]
        seconds: Option<u64>,
    },
}

impl LiveCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        match self {
            Self::List { call_id, caller, ended, limit } => {
                let filter = [("call_id", call_id), ("caller", caller), ("ended", ended.then(|| "true".into()))];
                let columns = "id source state caller voiceprint decision reason score flags speech_seconds";
                api.printer.table(&api.pages(&["streams"], &filter, limit).await?, columns)
            }
            Self::Show { id } => api.printer.record(&api.get(&["streams", &id]).await?),
            Self::Claim { id, voiceprint, repository, enrol } => {
                let mode = if enrol { "enrol" } else { "verify" };
                let claim = json!({ "repository": repository, "voiceprint": voiceprint, "mode": mode });
                api.printer.record(&api.json(api.request(Method::PUT, &["streams", &id, "claim"]).json(&claim)).await?)
            }
            Self::End { id } => api.act(api.request(Method::DELETE, &["streams", &id]), &format!("{id}: ended")).await,
            Self::Panel { id, repository } => {
                let request = api.request(Method::POST, &["streams", &id, "panel"]);
                let panel: Value = api.json(request.json(&json!({ "repository": repository }))).await?;
                api.printer.summary(&panel, &api.url_of(panel["path"].as_str().unwrap_or_default()))
            }
            Self::Token { seconds } => {
                let request = api.request(Method::POST, &["stream-tokens"]).json(&json!({ "seconds": seconds }));
                let issued: Value = api.json(request).await?;
                api.printer.summary(&issued, issued["token"].as_str().unwrap_or_default())
            }
        }
    }
}
