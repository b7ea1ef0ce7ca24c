//! A repository as decisions see it: its policy, and the states of consent that it records.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_common::Cause;

use super::error::VoiceprintError;
use super::scale::Scale;
use crate::store::{Subject, now};

const DAY_MS: i64 = 86_400_000;

#[derive(Debug, thiserror::Error)]
#[error("a repository's policy is damaged: {0}")]
struct DamagedPolicy(#[source] serde_json::Error);

/// A repository's settings.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct RepositoryPolicy {
    /// For a client that sets none. It is raised when many voiceprints are compared.
    pub threshold: f32,
    /// A voiceprint with no enrolment or acceptance for this long is erased. Zero is never.
    pub retention_days: u32,
    pub require_consent: bool,
    /// Enrolment audio, from which voiceprints can be rebuilt for another model.
    pub keep_audio: bool,
    pub detect_replay: bool,
    /// Whether it learns its scale from its own enrolments. An operator's calibration is used in either case.
    pub self_calibrate: bool,
    /// Whether a new voiceprint is flagged if its voice is enrolled under another identifier.
    pub detect_duplicates: bool,
    /// Whether such a voiceprint is refused too.
    pub refuse_duplicates: bool,
}

impl Default for RepositoryPolicy {
    fn default() -> Self {
        Self {
            threshold: 0.5,
            retention_days: 0,
            require_consent: false,
            keep_audio: true,
            detect_replay: true,
            self_calibrate: true,
            detect_duplicates: true,
            refuse_duplicates: false,
        }
    }
}

impl RepositoryPolicy {
    pub(super) fn parse(stored: &str) -> Result<Self, VoiceprintError> {
        serde_json::from_str(stored).map_err(|error| VoiceprintError::Store(Cause::new(DamagedPolicy(error))))
    }

    /// Voiceprints last used before this time have expired.
    pub(super) fn oldest_kept(&self) -> i64 {
        if self.retention_days == 0 { i64::MIN } else { now() - DAY_MS * i64::from(self.retention_days) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum ConsentState {
    Given,
    /// The voiceprint is kept, but not used.
    Withdrawn,
    /// The voiceprint is erased, and none can be enrolled until consent is given again.
    OptedOut,
}

impl ConsentState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Given => "given",
            Self::Withdrawn => "withdrawn",
            Self::OptedOut => "opted-out",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Given, Self::Withdrawn, Self::OptedOut].into_iter().find(|state| state.name() == name)
    }
}

/// A repository as it was when it was looked up: its policy, and the scale of its scores.
#[derive(Clone)]
pub(super) struct Repository {
    pub name: String,
    /// False for one that its first voiceprint will create.
    pub exists: bool,
    pub policy: RepositoryPolicy,
    pub scale: Arc<Scale>,
    pub watchlists: Vec<String>,
    /// The number of the store's last change then.
    pub head: i64,
}

impl Repository {
    pub fn subject<'a>(&'a self, id: &'a str) -> Subject<'a> {
        Subject { repository: &self.name, id }
    }
}
