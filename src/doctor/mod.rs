//! Looks for what would keep a server from working on this host. It creates nothing and migrates nothing.

mod addresses;
mod certificates;
mod host;
mod live_calls;
mod ports;
mod storage;
mod webhooks;

use std::fmt::Display;

use serde::Serialize;

use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// The server works, but perhaps not as it was meant to.
    Warning,
    Fault,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub found: String,
    pub mend: Option<String>,
}

impl Finding {
    pub fn ok(found: impl Display) -> Self {
        Self { verdict: Verdict::Ok, found: found.to_string(), mend: None }
    }

    pub fn warning(found: impl Display, mend: impl Display) -> Self {
        Self { verdict: Verdict::Warning, found: found.to_string(), mend: Some(mend.to_string()) }
    }

    pub fn fault(found: impl Display, mend: impl Display) -> Self {
        Self { verdict: Verdict::Fault, ..Self::warning(found, mend) }
    }
}

/// Each check's name, with what it found.
pub async fn examine(config: &Config) -> Vec<(&'static str, Finding)> {
    let (models, fingerprint) = host::models(config);
    let (key_findings, key) = storage::key(config);
    let (database_findings, contents) = storage::database(config, key, fingerprint.as_deref()).await;
    let checks = [
        ("libraries", vec![host::libraries()]),
        ("processor", vec![host::processor(config)]),
        ("models", vec![models]),
        ("digits", vec![host::digits(config)]),
        ("ports", ports::check(config)),
        ("addresses", addresses::check(config)),
        ("certificates", certificates::check(config)),
        ("data folder", storage::folder(config)),
        ("key", key_findings),
        ("database", database_findings),
        ("live calls", live_calls::check(config, contents.as_ref())),
        ("webhooks", webhooks::check(config, contents.as_ref())),
    ];
    checks.into_iter().flat_map(|(name, findings)| findings.into_iter().map(move |it| (name, it))).collect()
}
