//! From scores to decisions, and the report that carries both.

use std::fmt;
use std::time::Duration;

use super::names::VoiceprintId;
use crate::engine::Score;

/// With less speech than this, the scale's false-accept rates are far from true.
pub(super) const LEAST_SPEECH_TO_ACCEPT: Duration = Duration::from_millis(1500);
/// Within this much of the threshold, another phrase may well change the outcome, so it is asked for.
const DOUBT: f32 = 0.2;
/// After this much speech it hardly will.
const AMPLE_SPEECH: Duration = Duration::from_secs(10);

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
}

impl Flag {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Locked => "locked",
            Self::Replay => "replay",
            Self::Watchlist(_) => "watchlist",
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Criteria {
    /// `None` leaves it to the repository, and to the number of voiceprints compared.
    pub threshold: Option<f32>,
    pub min_phrases: u64,
    pub max_phrases: u64,
}

impl Criteria {
    pub(super) fn decide(&self, score: Score, threshold: f32, phrases: usize, speech: Duration) -> Decision {
        let judgeable = phrases as u64 >= self.min_phrases && speech >= LEAST_SPEECH_TO_ACCEPT;
        let hopeless = score.value() < threshold - DOUBT || speech >= AMPLE_SPEECH;
        if judgeable && score.value() >= threshold {
            Decision::Accepted
        } else if phrases as u64 >= self.max_phrases || (judgeable && hopeless) {
            Decision::Rejected
        } else {
            Decision::Undecided
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Finding {
    pub decision: Decision,
    pub score: Score,
    /// Of the audio, with its pauses.
    pub length: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Match {
    pub id: VoiceprintId,
    pub cumulative: Finding,
}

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

impl Finding {
    /// The score is the lowest, because a script may look at nothing else.
    pub(super) fn blocked(length: Duration) -> Self {
        Self { decision: Decision::Rejected, score: Score::NO_UTTERANCE, length }
    }
}

impl Report {
    /// Rejects every voiceprint.
    pub(super) fn block(&mut self, flag: Flag) {
        let findings = self.matches.iter_mut().map(|found| &mut found.cumulative).chain(&mut self.incremental);
        findings.for_each(|finding| *finding = Finding::blocked(finding.length));
        (self.adapted, self.needs_more) = (Some(false), false);
        if !self.flags.contains(&flag) {
            self.flags.push(flag);
        }
    }
}
