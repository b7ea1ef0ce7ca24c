//! `voxverify review`

use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::{Value, json};

use super::api::Api;
use crate::store::{ReviewKind, ReviewState};
use crate::voiceprints::manage::ReviewChange;

#[derive(Subcommand)]
pub enum ReviewCommand {
    /// List the open items, newest first
    List {
        #[arg(long, value_enum, default_value = "open")]
        state: ReviewState,
        /// Those in any state
        #[arg(long, conflicts_with = "state")]
        all: bool,
        #[arg(long, value_enum)]
        kind: Option<ReviewKind>,
        #[arg(long, short, value_name = "NAME")]
        repository: Option<String>,
        /// The one that was claimed, or a watchlist's member who matched
        #[arg(long, value_name = "ID")]
        voiceprint: Option<String>,
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
    /// Show what matched, how strongly, and in which call
    Show { id: String },
    /// Close items as fraud, and perhaps act on their voiceprints
    Confirm {
        #[arg(required = true)]
        ids: Vec<String>,
        /// Why, for the record
        #[arg(long)]
        note: String,
        /// Suspend the voiceprint that was claimed
        #[arg(long)]
        suspend: bool,
        /// Put it on this watchlist. Its voice is then refused in every call, so never do this to a victim's
        #[arg(long, value_name = "NAME")]
        watchlist: Option<String>,
        /// Act on this one in place of the claimed one. The item must name it. Give it once for each
        #[arg(long, value_name = "ID")]
        voiceprint: Vec<String>,
    },
    /// Close items as harmless
    Dismiss(Items),
    /// Put items back in the queue. This undoes no suspension or watchlisting
    Reopen(Items),
}

#[derive(clap::Args)]
pub struct Items {
    #[arg(required = true)]
    ids: Vec<String>,
    /// Why, for the record
    #[arg(long, default_value = "")]
    note: String,
}

impl Items {
    fn to(self, state: ReviewState) -> (Vec<String>, ReviewChange) {
        (self.ids, ReviewChange { state, note: self.note, suspend: false, watchlist: None, voiceprints: Vec::new() })
    }
}

impl ReviewCommand {
    pub async fn run(self, api: &Api) -> Result<()> {
        let (ids, change) = match self {
            Self::List { state, all, kind, repository, voiceprint, limit } => {
                let filter = [
                    ("state", (!all).then(|| state.name().into())),
                    ("kind", kind.map(|it| it.name().into())),
                    ("repository", repository),
                    ("voiceprint", voiceprint),
                ];
                let rows = api.pages(&["reviews"], &filter, limit).await?;
                return api.printer.table(&rows, "id at kind state repository call summary");
            }
            Self::Show { id } => return api.printer.record(&api.get(&["reviews", &id]).await?),
            Self::Confirm { ids, note, suspend, watchlist, voiceprint: voiceprints } => {
                (ids, ReviewChange { state: ReviewState::Confirmed, note, suspend, watchlist, voiceprints })
            }
            Self::Dismiss(items) => items.to(ReviewState::Dismissed),
            Self::Reopen(items) => items.to(ReviewState::Open),
        };
        let mut changed = Vec::new();
        for id in &ids {
            let review: Value = api.json(api.request(Method::PUT, &["reviews", id]).json(&change)).await?;
            api.printer.done(&format!("{id}: {}{}", change.state.name(), measures(&change, &review)))?;
            changed.push(review);
        }
        if api.printer.json { api.printer.record(&json!(changed)) } else { Ok(()) }
    }
}

fn measures(change: &ReviewChange, review: &Value) -> String {
    let voiceprints = review["resolution"]["voiceprints"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let told = |id: &str| {
        let suspended = change.suspend.then(|| format!("; {id} is suspended"));
        let listed = change.watchlist.as_ref().map(|name| format!("; {id} is on the watchlist {name}"));
        suspended.into_iter().chain(listed)
    };
    voiceprints.flat_map(told).collect()
}
