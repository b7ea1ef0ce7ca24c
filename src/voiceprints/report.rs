//! What a client is told about the speech so far.

use std::fmt;
use std::time::Duration;

use voxverify_engine::Score;

use super::names::VoiceprintId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Decision {
    Accepted,
    Rejected,
    Undecided,
}

impl Decision {
    pub fn name(self) -> &'static str {
        match self {
            Self::Accepted => "accepted",
            Self::Rejected => "rejected",
            Self::Undecided => "undecided",
        }
    }
}

/// Something other than the score that stands in the way of acceptance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flag {
    Locked,
    Replay,
    Watchlist(String),
    WrongDigits,
}

impl Flag {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Locked => "locked",
            Self::Replay => "replay",
            Self::Watchlist(_) => "watchlist",
            Self::WrongDigits => "wrong-digits",
        }
    }
}

impl fmt::Display for Flag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Watchlist(group) => write!(f, "watchlist:{group}"),
            _ => f.write_str(self.name()),
        }
    }
}

/// A decision and its score, on one utterance or on all so far.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Finding {
    pub decision: Decision,
    pub score: Score,
    /// Of the audio, with its pauses.
    pub length: Duration,
}

impl Finding {
    /// The score is the lowest, because a script may look at nothing else.
    pub(super) fn blocked(length: Duration) -> Self {
        Self { decision: Decision::Rejected, score: Score::NO_UTTERANCE, length }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Match {
    pub id: VoiceprintId,
    pub cumulative: Finding,
}

/// A session's result. Each way in puts it in its own form: NLSML, or JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// Best first, and never empty.
    pub matches: Vec<Match>,
    /// The last utterance alone, against the best match.
    pub incremental: Option<Finding>,
    /// Whether an update of the best match is pending. `None` in training.
    pub adapted: Option<bool>,
    pub needs_more: bool,
    /// The one that was applied, once there has been a verification.
    pub threshold: Option<f32>,
    pub flags: Vec<Flag>,
}

impl Report {
    /// Rejects every voiceprint.
    pub(super) fn block(&mut self, flag: Flag) {
        let findings = self.matches.iter_mut().map(|found| &mut found.cumulative).chain(&mut self.incremental);
        findings.for_each(|finding| *finding = Finding::blocked(finding.length));
        self.adapted = self.adapted.map(|_| false);
        self.needs_more = false;
        if !self.flags.contains(&flag) {
            self.flags.push(flag);
        }
    }
}

/// The number that a score prints as, without the noise of widening it.
pub(super) fn decimal(score: f32) -> f64 {
    (f64::from(score) * 1e5).round() / 1e5
}

/// To four significant digits, since a promised rate can be very small.
pub(super) fn significant(share: f64) -> f64 {
    format!("{share:.3e}").parse().unwrap_or(share)
}
