//! `voxverify events` and `webhook`

use std::io::Write;

use anyhow::{Context, Result};
use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::api::{Api, Remote, given};
use crate::events::EventType;

#[derive(clap::Args)]
pub struct Follow {
    /// Begin after the event with this number; 0 is the start of the audit trail [default: from now]
    #[arg(long, value_name = "N")]
    after: Option<u64>,
    /// Only events of this type
    #[arg(long = "type", value_enum, value_name = "TYPE")]
    kind: Option<EventType>,
    /// Only those of this live call
    #[arg(long, value_name = "ID")]
    stream: Option<String>,
    /// Stop after the events so far
    #[arg(long, requires = "after")]
    no_follow: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Follow {
    /// The server ends a response now and then, and the next resumes where it stopped.
    pub async fn run(mut self) -> Result<()> {
        let api = self.remote.connect()?;
        loop {
            let wanted = [
                ("after", self.after.map(|it| it.to_string())),
                ("type", self.kind.map(|it| it.name().into())),
                ("stream", self.stream.clone()),
                ("follow", self.no_follow.then(|| "false".into())),
            ];
            let mut response = api.send(api.request(Method::GET, &["events"]).query(&given(&wanted))).await?;
            let mut unread = Vec::new();
            while let Some(chunk) = response
                .chunk()
                .await
                .context("the connection broke")
                .or_else(|error| if self.no_follow { Err(error) } else { Ok(None) })?
            {
                unread.extend(chunk);
                // An event ends with an empty line. Its number counts only once all of it has come.
                while let Some(end) = unread.windows(2).position(|pair| pair == b"\n\n") {
                    let event = String::from_utf8_lossy(unread.drain(..end + 2).as_slice()).into_owned();
                    let field = |name| event.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
                    self.after = field("id:").and_then(|it| it.parse().ok()).or(self.after);
                    if field("data:").is_some_and(|data| writeln!(std::io::stdout(), "{data}").is_err()) {
                        return Ok(());
                    }
                }
            }
            if self.no_follow {
                return Ok(());
            }
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    }
}

#[derive(Subcommand)]
pub enum WebhookCommand {
    /// List the webhooks, without their secrets
    List,
    /// Have events posted to a URL, and print this once the secret that signs them
    Create {
        name: String,
        /// It must lie beneath the server's `allow_uris`
        #[arg(value_name = "URL")]
        receiver: String,
        /// Only events of this type. Give it once for each
        #[arg(long, value_enum, value_name = "TYPE")]
        event: Vec<EventType>,
        /// Only those of this repository. Give it once for each
        #[arg(long, short, value_name = "NAME")]
        repository: Vec<String>,
    },
    /// Post one signed event of the type `test`
    Test { name: String },
    /// Delete a webhook, with the events that it has yet to get
    Delete { name: String },
}

impl WebhookCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        match self {
            Self::List => {
                let columns = "name url events repositories delivered_through failures last_error";
                api.printer.table(&api.get(&["webhooks"]).await?, columns)
            }
            Self::Create { name, receiver, event, repository } => {
                let new = json!({ "name": name, "url": receiver, "events": event, "repositories": repository });
                let issued: Value = api.json(api.request(Method::POST, &["webhooks"]).json(&new)).await?;
                api.printer.summary(&issued, issued["secret"].as_str().unwrap_or_default())
            }
            Self::Test { name } => {
                api.act(api.request(Method::POST, &["webhooks", &name, "tests"]), &format!("{name}: delivered")).await
            }
            Self::Delete { name } => {
                api.act(api.request(Method::DELETE, &["webhooks", &name]), &format!("{name}: deleted")).await
            }
        }
    }
}
