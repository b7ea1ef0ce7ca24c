//! Verdicts in verification and identification, and on adapting a voiceprint afterwards.

use std::time::Duration;

use voxverify_engine::Score;

use super::{AuditNote, BEST, Case, Effect, LEAST_SPEECH_TO_ACCEPT, SAME_SPEAKER, Verdict, judge_claim};
use crate::store::AuditKind;
use crate::voiceprints::error::VoiceprintError;
use crate::voiceprints::evidence::Likeness;
use crate::voiceprints::report::{Decision, Finding, Flag, Match, Report};
use crate::voiceprints::repository::RepositoryPolicy;

/// Within this much of the threshold, another phrase may well change the outcome, so it is asked for.
const DOUBT: f32 = 0.2;
/// After this much speech it hardly will.
const AMPLE_SPEECH: Duration = Duration::from_secs(10);
/// An utterance must reach this against the first enrolment to adapt a voiceprint, however low the threshold.
const LEAST_TO_ADAPT: f32 = 0.8;

/// What the client asks of a decision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Criteria {
    /// `None` leaves it to the repository, and to the number of voiceprints compared.
    pub threshold: Option<f32>,
    pub min_phrases: u64,
    pub max_phrases: u64,
}

impl Criteria {
    /// For audio that is all there will be.
    pub const ONE_PHRASE: Self = Self { threshold: None, min_phrases: 1, max_phrases: 1 };

    /// For a client that cannot say how many phrases it will give.
    pub const USUAL: Self = Self { max_phrases: 3, ..Self::ONE_PHRASE };

    pub(in crate::voiceprints) fn threshold_for(&self, policy: &RepositoryPolicy, compared: usize) -> f32 {
        self.threshold.unwrap_or_else(|| Score::threshold_among(policy.threshold, compared))
    }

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

pub(super) fn judge(case: Case<'_>, adapt: bool) -> Verdict {
    let evidence = case.evidence;
    let admitted = |it: &&Likeness| case.standing(&it.id).admits_use(case.policy).is_ok();
    let mut ranked: Vec<&Likeness> = evidence.likenesses.iter().filter(admitted).collect();
    ranked.sort_by(|a, b| b.whole.value().total_cmp(&a.whole.value()));
    ranked.truncate(evidence.searched.map_or(usize::MAX, |_| BEST));
    // A locked voiceprint's place in the list would tell its score.
    ranked.sort_by_key(|it| case.standing(&it.id).is_locked);
    let compared = evidence.searched.unwrap_or(ranked.len());
    let threshold = case.criteria.threshold_for(case.policy, compared);
    let found = case.found(threshold);
    let hits = case.hits(&found);

    let Verdict { answer: claim, mut effects, .. } = judge_claim(case.mode, case.claimed, case.standings, case.policy);
    let Some(&best) = ranked.first() else {
        let refusal = claim.err().unwrap_or(VoiceprintError::NoVoiceprint);
        for effect in &mut effects {
            if let Effect::Audit(note) = effect {
                note.flags = hits.iter().cloned().map(Flag::Watchlist).collect();
            }
        }
        return Verdict { answer: Err(refusal), missed: false, hits, found, effects };
    };

    let standing = case.standing(&best.id);
    let is_replay = evidence.utterances.iter().any(|it| it.is_replay);
    let mut report = report_on(case, &ranked, threshold);
    let passes = report.matches[0].cumulative.decision == Decision::Accepted;
    report.adapted = Some(adapt && passes && !fit_to_adapt(best, threshold).is_empty());
    let of_speech = [is_replay.then_some(Flag::Replay), evidence.has_wrong_digits.then_some(Flag::WrongDigits)];
    let blocks = of_speech.into_iter().flatten().chain(hits.iter().cloned().map(Flag::Watchlist));
    blocks.for_each(|flag| report.block(flag));

    // An undecided miss counts too, or an impostor would simply hang up before each rejection.
    let missed = standing.is_locked || is_replay || evidence.has_wrong_digits || best.whole.value() < threshold;
    if report.matches[0].cumulative.decision == Decision::Accepted {
        // A lax client's acceptance must not undo the protection that other clients rely on.
        let misses = if best.whole.value() >= SAME_SPEAKER { 0 } else { standing.misses };
        effects.push(Effect::Use { id: best.id.clone(), misses });
    } else if missed {
        effects.extend(case.counting_miss(&best.id));
    }
    effects.extend(case.remembering(threshold));
    effects.push(Effect::Audit(AuditNote {
        kind: AuditKind::Decision,
        id: best.id.clone(),
        score: Some(best.whole),
        threshold: Some((threshold, compared)),
        flags: report.flags.clone(),
        reason: None,
    }));
    Verdict { answer: Ok(report), missed, hits, found, effects }
}

/// By scores and locks alone. `ranked` is not empty.
fn report_on(case: Case<'_>, ranked: &[&Likeness], threshold: f32) -> Report {
    let evidence = case.evidence;
    let is_locked = |it: &Likeness| case.standing(&it.id).is_locked;
    let finding = |it: &Likeness, score, length| {
        let decision = case.criteria.decide(score, threshold, evidence.utterances.len(), evidence.speech());
        if is_locked(it) { Finding::blocked(length) } else { Finding { decision, score, length } }
    };
    let matches: Vec<Match> = ranked
        .iter()
        .map(|it| Match { id: it.id.clone(), cumulative: finding(it, it.whole, evidence.length()) })
        .collect();
    Report {
        incremental: Some(finding(ranked[0], ranked[0].last, evidence.last_length())),
        adapted: Some(false),
        needs_more: matches[0].cumulative.decision == Decision::Undecided,
        threshold: Some(threshold),
        flags: ranked.iter().any(|it| is_locked(it)).then_some(Flag::Locked).into_iter().collect(),
        matches,
    }
}

/// Each utterance must match by itself, so that another voice cannot ride on an accepted session.
fn fit_to_adapt(likeness: &Likeness, threshold: f32) -> Vec<usize> {
    // Halfway to the top of the scale, if the client's threshold is high itself.
    let least = LEAST_TO_ADAPT.max(threshold.midpoint(1.0));
    (0..likeness.to_founding.len()).filter(|&place| likeness.to_founding[place].value() >= least).collect()
}

/// A voiceprint that was deleted or barred during the call stays as it is, and the client is not told.
pub(super) fn judge_adaptation(case: Case<'_>) -> Verdict<Vec<usize>> {
    let threshold = case.criteria.threshold_for(case.policy, 1);
    let found = case.found(threshold);
    let hits = case.hits(&found);
    let may_adapt = |it: &&Likeness| hits.is_empty() && case.standing(&it.id).admits_use(case.policy).is_ok();
    let places = case.evidence.likenesses.first().filter(may_adapt).map(|it| fit_to_adapt(it, threshold));
    Verdict { answer: Ok(places.unwrap_or_default()), missed: false, hits, found, effects: Vec::new() }
}
