//! A session of training or verification, as a value.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use voxverify_engine::{Sample, Score};

use super::challenge::Challenged;
use super::hits::CallFlags;
use super::names::{RepositoryUri, VoiceprintId};
use super::report::{Decision, Finding, Flag, Match, Report};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Train,
    Verify { adapt: bool },
}

/// Who the caller is said to be, and what is to be done with their speech.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub repository: RepositoryUri,
    /// Distinct and never empty. Training has exactly one, and so has a group.
    pub ids: Arc<[VoiceprintId]>,
    pub mode: Mode,
}

impl Claim {
    pub(super) fn group(&self) -> Option<&str> {
        self.ids[0].group().filter(|_| self.ids.len() == 1)
    }

    /// The one identifier that is claimed, unless it is a group or a list.
    pub(super) fn single(&self) -> Option<&VoiceprintId> {
        self.ids.first().filter(|id| self.ids.len() == 1 && id.group().is_none())
    }
}

/// What RFC 6787 calls a verification session: one claim, and the utterances that have been heard for it.
///
/// `Voiceprints::begin` makes one. `Voiceprints::evaluate` takes one with more audio and returns the next, so to roll
/// back is to keep the old one. `Voiceprints::commit` stores what it has trained or adapted.
#[derive(Clone, Debug)]
pub struct VerificationSession {
    /// Its identifiers are spelt as they are stored.
    pub(super) claim: Claim,
    /// The client's spelling of each stored identifier, where that differs.
    pub(super) as_claimed: Arc<HashMap<VoiceprintId, VoiceprintId>>,
    pub(super) samples: Vec<Sample>,
    pub(super) last_report: Report,
    pub(super) flags: CallFlags,
    /// Whether the client may have this session's audio saved.
    pub may_record: bool,
    /// Whether the last utterance was a miss, as the lock-out counts them.
    pub missed: bool,
    /// Whether its audio is known to be of one speaker, so that training need not look for others.
    pub(super) is_one_voice: bool,
    pub(super) challenged: Challenged,
    /// In training, the net speech that the voiceprint has once this is stored.
    pub enrolled_speech: Duration,
    /// Random, and new with each evaluation. It tells a commit that is tried again from a new one.
    pub(super) stamp: u64,
}

impl VerificationSession {
    pub fn new(claim: Claim, flags: CallFlags, may_record: bool) -> Self {
        let cumulative = Finding { decision: Decision::Undecided, score: Score::NO_UTTERANCE, length: Duration::ZERO };
        let last_report = Report {
            matches: claim.ids.iter().map(|id| Match { id: id.clone(), cumulative }).collect(),
            incremental: None,
            adapted: (claim.mode != Mode::Train).then_some(false),
            needs_more: true,
            threshold: None,
            flags: Vec::new(),
        };
        let as_claimed = Arc::default();
        Self {
            claim,
            as_claimed,
            samples: Vec::new(),
            last_report,
            flags,
            may_record,
            missed: false,
            is_one_voice: false,
            challenged: Challenged::Never,
            enrolled_speech: Duration::ZERO,
            stamp: 0,
        }
    }

    pub fn mode(&self) -> Mode {
        self.claim.mode
    }

    pub fn phrases(&self) -> usize {
        self.samples.len()
    }

    /// The result so far, as the client is to see it. A hit anywhere in the call blocks it, even a later one.
    pub fn report(&self) -> Report {
        let mut report = self.last_report.clone();
        for watchlist in self.flags.watchlists() {
            report.block(Flag::Watchlist(watchlist));
        }
        for found in &mut report.matches {
            found.id = self.as_claimed.get(&found.id).unwrap_or(&found.id).clone();
        }
        report
    }

    /// Whether there is anything to commit.
    pub fn has_changes(&self) -> bool {
        self.last_report.adapted.unwrap_or(!self.samples.is_empty())
    }

    pub(super) fn speech(&self) -> Duration {
        self.samples.iter().map(|sample| sample.speech).sum()
    }
}
