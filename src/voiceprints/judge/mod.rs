//! Every policy on voices, as pure functions: no store, no clock and no engine.
//!
//! `judge` decides on speech, `judge_commit` on storing it, and `judge_erasure` on erasing a voiceprint. `Standing`
//! says whether a voiceprint may be used at all, `speakers` which of the audio is the caller's, and `live` when a live
//! call is to be judged.

mod erasure;
pub mod live;
pub mod speakers;
mod standing;
mod training;
mod verification;

use std::collections::HashMap;
use std::time::Duration;

use voxverify_engine::Score;

pub(super) use self::erasure::{Eraser, Erasure, judge_erasure};
pub(super) use self::standing::Standing;
pub use self::training::{AMPLE_ENROLMENT, LEAST_ENROLMENT};
pub use self::verification::Criteria;
use super::error::VoiceprintError;
use super::evidence::{Evidence, Likeness, Lookalikes, NearestListed};
use super::names::VoiceprintId;
use super::report::{Flag, Report};
use super::repository::RepositoryPolicy;
use super::session::Mode;
use crate::store::AuditKind;

/// How many of a group are reported, and how many of any list are checked for replay or audited as barred.
pub(super) const BEST: usize = 10;
/// With less speech than this, the scale's false-accept rates are far from true.
pub const LEAST_SPEECH_TO_ACCEPT: Duration = Duration::from_millis(1500);
/// A hit turns a customer away, so the chance of a false one on a whole list is that of this score: 0.1%.
const WATCHLIST_THRESHOLD: f32 = 0.7;
/// A flag on an enrolment is for an operator to look at, so a false one among all voiceprints may be as likely as 1%.
const DUPLICATE_THRESHOLD: f32 = 0.5;
/// Audio that scores this well, or as well as the threshold, may be the speaker's, and is checked and remembered.
/// Other audio is not, so that an impostor cannot push the speaker's traces out.
const PLAUSIBLE: f32 = 0.3;
/// What speech must reach to count as a voiceprint's own beyond the client's session, however low its threshold.
const SAME_SPEAKER: f32 = 0.5;

/// All that a verdict rests on.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    pub mode: Mode,
    /// The identifiers that were claimed by name. A group has none.
    pub claimed: &'a [VoiceprintId],
    pub criteria: Criteria,
    pub policy: &'a RepositoryPolicy,
    /// Misses that lock a voiceprint. `None` if a miss is not to count this time.
    pub misses_to_lock: Option<i64>,
    pub evidence: &'a Evidence,
    /// An identifier that is absent has nothing on record.
    pub standings: &'a HashMap<VoiceprintId, Standing>,
    /// The watchlists that the call has hit already.
    pub earlier_hits: &'a [String],
}

/// What the client is told, and what must be stored before it is.
#[derive(Debug, PartialEq)]
pub(super) struct Verdict<T = Report> {
    pub answer: Result<T, VoiceprintError>,
    /// Whether it is a miss, as the lock-out counts them.
    pub missed: bool,
    /// The watchlists that the call has now hit.
    pub hits: Vec<String>,
    /// Those of them that this speech has hit. An earlier hit may be another repository's.
    pub found: Vec<String>,
    pub effects: Vec<Effect>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Effect {
    /// An acceptance, from which retention counts anew.
    Use {
        id: VoiceprintId,
        misses: i64,
    },
    CountMiss {
        id: VoiceprintId,
        misses: i64,
    },
    /// The count starts again.
    Lock(VoiceprintId),
    /// The fingerprints of the new utterances, but for those that are replays.
    Remember(VoiceprintId),
    Audit(AuditNote),
}

/// What an audit entry says of a verdict.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct AuditNote {
    pub kind: AuditKind,
    pub id: VoiceprintId,
    /// The true one, which a flag hides from the client.
    pub score: Option<Score>,
    /// With the number of voiceprints that it was set for.
    pub threshold: Option<(f32, usize)>,
    pub flags: Vec<Flag>,
    pub reason: Option<String>,
}

impl AuditNote {
    fn refusal(mode: Mode, id: &VoiceprintId, reason: &VoiceprintError, flags: Vec<Flag>) -> Self {
        let kind = if mode == Mode::Train { AuditKind::EnrolmentRefused } else { AuditKind::VerificationRefused };
        Self { kind, id: id.clone(), score: None, threshold: None, flags, reason: Some(reason.to_string()) }
    }
}

/// Decides on the utterances of a session, of which the last few are new.
pub(super) fn judge(case: Case<'_>) -> Verdict {
    match case.mode {
        Mode::Train => training::judge(case),
        Mode::Verify { adapt } => verification::judge(case, adapt),
    }
}

/// Decides which utterances of an ended session go into its one claimed voiceprint: their places.
pub(super) fn judge_commit(case: Case<'_>) -> Verdict<Vec<usize>> {
    match case.mode {
        Mode::Train => training::judge_commit(case),
        Mode::Verify { .. } => verification::judge_adaptation(case),
    }
}

/// Decides whether a session may begin, and with which of the claimed identifiers.
pub(super) fn judge_claim(
    mode: Mode,
    claimed: &[VoiceprintId],
    standings: &HashMap<VoiceprintId, Standing>,
    policy: &RepositoryPolicy,
) -> Verdict<Vec<VoiceprintId>> {
    let mut usable = Vec::new();
    let mut why_none = VoiceprintError::NoVoiceprint;
    let mut effects = Vec::new();
    for id in claimed {
        let standing = standings.get(id).unwrap_or(&Standing::UNKNOWN);
        match standing.admits(mode, policy) {
            Ok(()) => usable.push(id.clone()),
            Err(VoiceprintError::NoVoiceprint) => {}
            Err(bar) => {
                // Any client can make names up, and must not fill the trail with them.
                if *standing != Standing::UNKNOWN && effects.len() < BEST {
                    effects.push(Effect::Audit(AuditNote::refusal(mode, id, &bar, Vec::new())));
                }
                why_none = bar;
            }
        }
    }
    let answer = if usable.is_empty() { Err(why_none) } else { Ok(usable) };
    Verdict { answer, missed: false, hits: Vec::new(), found: Vec::new(), effects }
}

/// The voiceprints whose replay fingerprints the speech is checked against and joins, most alike first.
pub(super) fn plausible(likenesses: &[Likeness], threshold: f32) -> Vec<&VoiceprintId> {
    let mut close: Vec<&Likeness> =
        likenesses.iter().filter(|it| it.resemblance() >= threshold.min(PLAUSIBLE)).collect();
    close.sort_by(|a, b| b.resemblance().total_cmp(&a.resemblance()));
    close.into_iter().take(BEST).map(|it| &it.id).collect()
}

/// The watchlists that this speech is on.
pub(super) fn watchlist_hits(nearest_listed: &[NearestListed]) -> impl Iterator<Item = &str> {
    let is_hit = |nearest: &&NearestListed| {
        nearest.part_speech.is_none_or(|speech| speech >= LEAST_SPEECH_TO_ACCEPT)
            && nearest.score.value() >= Score::threshold_among(WATCHLIST_THRESHOLD, nearest.members)
    };
    nearest_listed.iter().filter(is_hit).map(|nearest| nearest.watchlist.as_str())
}

/// The voiceprints that have the same voice as a new one, most alike first.
pub(super) fn duplicates(Lookalikes { scores, among }: &Lookalikes) -> Vec<&(VoiceprintId, Score)> {
    let threshold = Score::threshold_among(DUPLICATE_THRESHOLD, *among);
    let mut found: Vec<_> = scores.iter().filter(|(_, score)| score.value() >= threshold).collect();
    found.sort_by(|a, b| b.1.value().total_cmp(&a.1.value()));
    found.truncate(BEST);
    found
}

impl Verdict {
    /// The voiceprint whose owner the caller surely is. Only such a caller's voice may be kept, since only then can an
    /// erasure find it.
    pub fn recognised<'a>(&self, evidence: &'a Evidence) -> Option<&'a Likeness> {
        let is_used =
            |it: &&Likeness| self.effects.iter().any(|effect| matches!(effect, Effect::Use { id, .. } if *id == it.id));
        evidence.likenesses.iter().find(is_used).filter(|it| it.whole.value() >= SAME_SPEAKER)
    }
}

impl Case<'_> {
    fn standing(&self, id: &VoiceprintId) -> &Standing {
        self.standings.get(id).unwrap_or(&Standing::UNKNOWN)
    }

    /// Speech that passes for a member's own voiceprint is that member's, however long the list is.
    fn found(&self, threshold: f32) -> Vec<String> {
        let passes = |it: &&Likeness| it.resemblance() >= threshold.max(SAME_SPEAKER);
        let members = self.evidence.likenesses.iter().filter(passes);
        let passed_for = members.filter_map(|it| self.standing(&it.id).watchlist.as_deref());
        watchlist_hits(&self.evidence.nearest_listed).chain(passed_for).map(String::from).collect()
    }

    fn hits(&self, found: &[String]) -> Vec<String> {
        let mut hits = self.earlier_hits.to_vec();
        for watchlist in found {
            if !hits.contains(watchlist) {
                hits.push(watchlist.clone());
            }
        }
        hits
    }

    fn remembering(&self, threshold: f32) -> impl Iterator<Item = Effect> {
        let is_kept = |id: &&VoiceprintId| self.policy.detect_replay && self.standing(id).is_enrolled;
        plausible(&self.evidence.likenesses, threshold).into_iter().filter(is_kept).cloned().map(Effect::Remember)
    }

    /// Only a claim of one identity is a guess at that identity.
    fn counting_miss(&self, id: &VoiceprintId) -> Option<Effect> {
        let standing = self.standing(id);
        let limit =
            self.misses_to_lock.filter(|_| self.claimed.len() == 1 && standing.is_enrolled && !standing.is_locked)?;
        let misses = standing.misses + 1;
        Some(if misses >= limit { Effect::Lock(id.clone()) } else { Effect::CountMiss { id: id.clone(), misses } })
    }
}

#[cfg(test)]
mod tests;
