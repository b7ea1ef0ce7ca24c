//! From scores to decisions, and the report that carries both.

use std::fmt;
use std::time::Duration;

use super::names::VoiceprintId;
use crate::engine::Score;

/// With less speech than this, the scale's false-accept rates are far from true.
const LEAST_SPEECH_TO_ACCEPT: Duration = Duration::from_millis(1500);
/// Within this much of the threshold, another phrase may well change the outcome, so it is asked for.
const DOUBT: f32 = 0.2;
/// After this much speech it hardly will.
const AMPLE_SPEECH: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Accepted,
    Rejected,
    Undecided,
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Accepted => "accepted",
            Self::Rejected => "rejected",
            Self::Undecided => "undecided",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Criteria {
    pub threshold: f32,
    pub min_phrases: u64,
    pub max_phrases: u64,
}

impl Criteria {
    pub(super) fn decide(&self, score: Score, phrases: usize, speech: Duration) -> Decision {
        let judgeable = phrases as u64 >= self.min_phrases && speech >= LEAST_SPEECH_TO_ACCEPT;
        let hopeless = score.value() < self.threshold - DOUBT || speech >= AMPLE_SPEECH;
        if judgeable && score.value() >= self.threshold {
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
    /// Whether a voiceprint was rejected unheard, because it is locked.
    pub locked: bool,
}
