//! `voxverify consent`

use anyhow::Result;
use clap::Subcommand;
use reqwest::{Method, StatusCode};
use serde_json::json;

use super::api::{Api, ApiError};
use super::output::plain;
use crate::admin::{ELSEWHERE_HEADER, ERASED_HEADER};
use crate::voiceprints::manage::ConsentState;

#[derive(Subcommand)]
pub enum ConsentCommand {
    /// List or search consents, withdrawals and opt-outs
    List {
        /// Part of the identifier
        search: Option<String>,
        #[arg(long, value_enum)]
        state: Option<ConsentState>,
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Show what is on record for a caller
    Show { id: String },
    /// Record that a caller consents, before or after enrolment
    Give(Statement),
    /// Stop the use of a caller's voiceprint, but keep it
    Withdraw(Statement),
    /// Erase a caller's voiceprint, and refuse a new one until they consent again
    OptOut(Statement),
}

#[derive(clap::Args)]
pub struct Statement {
    id: String,
    /// How it was obtained, for the record. Clients of the data service see it as Purpose
    #[arg(long, default_value = "")]
    note: String,
}

impl ConsentCommand {
    /// Returns false for an opt-out whose voiceprint a watchlist keeps.
    pub async fn run(self, api: &Api, repository: &str) -> Result<bool> {
        let (id, change) = match self {
            Self::List { search, state, limit } => {
                let filter = [("search", search), ("state", state.map(|it| it.name().into()))];
                let rows = api.pages(&["repositories", repository, "consents"], &filter, limit).await?;
                return api.printer.table(&rows, "id state at expires_at enrolled note").map(|()| true);
            }
            Self::Show { id } => (id, None),
            Self::Give(it) => (it.id, Some((ConsentState::Given, it.note))),
            Self::Withdraw(it) => (it.id, Some((ConsentState::Withdrawn, it.note))),
            Self::OptOut(it) => (it.id, Some((ConsentState::OptedOut, it.note))),
        };
        let path = ["repositories", repository, "consents", &id];
        let Some((state, note)) = change else { return api.printer.record(&api.get(&path).await?).map(|()| true) };
        let response =
            match api.send(api.request(Method::PUT, &path).json(&json!({ "state": state, "note": note }))).await {
                Err(ApiError::Refused { status: StatusCode::CONFLICT, message, .. }) => {
                    eprintln!("{}", plain(&format!("{id}: {message}")));
                    return Ok(false);
                }
                response => response?,
            };
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let erased = header(ERASED_HEADER) == "true";
        let elsewhere: Vec<&str> = header(ELSEWHERE_HEADER).split_terminator(", ").collect();
        let mut record = api.get(&path).await?;
        record["repository"] = repository.into();
        record["enrolled_elsewhere"] = json!(elsewhere);
        if state == ConsentState::OptedOut {
            record["erased"] = erased.into();
        }
        api.printer.record(&record)?;
        if state == ConsentState::OptedOut {
            api.printer.done(&match erased {
                true => format!("The voiceprint in {repository} was erased."),
                false => format!("Nothing was erased: {repository} has no voiceprint with this identifier."),
            })?;
        }
        if state != ConsentState::Given && !elsewhere.is_empty() {
            let others = elsewhere.join(", ");
            api.printer.done(&format!("It is still enrolled in {others}. To reach it there, give -r NAME."))?;
        }
        Ok(true)
    }
}
