//! Verdicts on enrolment speech: as it comes, and when it is to be stored.

use std::time::Duration;

use voxverify_engine::Score;

use super::{AuditNote, Case, Effect, SAME_SPEAKER, Verdict, duplicates};
use crate::store::AuditKind;
use crate::voiceprints::error::VoiceprintError;
use crate::voiceprints::evidence::{Likeness, Utterance};
use crate::voiceprints::report::{Decision, Finding, Flag, Match, Report};

/// Net speech that a new voiceprint must have, and that it should have.
pub const LEAST_ENROLMENT: Duration = Duration::from_secs(5);
pub const AMPLE_ENROLMENT: Duration = Duration::from_secs(9);
/// Below this, an utterance is clearly another person than the rest of its enrolment.
const LEAST_AGREEMENT: f32 = 0.2;
/// With less speech on either side, a low agreement is not clear.
const LEAST_TO_DISAGREE: Duration = Duration::from_millis(1500);

/// Training on a voiceprint that exists tells whether a voice matches it, so it is audited, remembered and counted
/// as a verification is, whether or not it is ever stored.
pub(super) fn judge(case: Case<'_>) -> Verdict {
    let Verdict { answer, missed, hits, found, mut effects } = screen(case);
    let id = &case.claimed[0];
    if missed {
        effects.splice(0..0, case.counting_miss(id));
    }
    effects.extend(case.remembering(least_to_extend(case)));
    if answer.is_ok() && existing(case).is_some() {
        effects.push(Effect::Audit(AuditNote {
            kind: AuditKind::TrainingMatched,
            id: id.clone(),
            score: worst_match(case),
            threshold: Some((least_to_extend(case), 1)),
            flags: Vec::new(),
            reason: None,
        }));
    }
    Verdict { answer: answer.map(|()| report_on(case)), missed, hits, found, effects }
}

pub(super) fn judge_commit(case: Case<'_>) -> Verdict<Vec<usize>> {
    let Verdict { answer, hits, found, mut effects, .. } = screen(case);
    let is_barred = case.policy.refuse_duplicates && !duplicates(&case.evidence.lookalikes).is_empty();
    let answer = answer.and_then(|()| match case.evidence.enrolled_speech {
        heard if heard < LEAST_ENROLMENT => Err(VoiceprintError::TooLittleSpeech { heard, needed: LEAST_ENROLMENT }),
        _ if is_barred => Err(VoiceprintError::DuplicateVoice),
        _ => Ok((0..case.evidence.utterances.len()).collect()),
    });
    if let Err(refusal @ VoiceprintError::DuplicateVoice) = &answer {
        effects.push(Effect::Audit(AuditNote::refusal(case.mode, &case.claimed[0], refusal, Vec::new())));
    }
    Verdict { answer, missed: false, hits, found, effects }
}

/// Whether the speech may go into the voiceprint at all. A refusal is audited.
fn screen(case: Case<'_>) -> Verdict<()> {
    let id = &case.claimed[0];
    let standing = case.standing(id);
    let found = case.found(least_to_extend(case));
    let hits = case.hits(&found);
    let new = &case.evidence.utterances[case.evidence.first_new..];
    let is_replay = new.iter().any(|it| it.is_replay);
    let mut flags: Vec<Flag> = hits.iter().cloned().map(Flag::Watchlist).collect();
    flags.extend(is_replay.then_some(Flag::Replay));
    // Only speech that matches may join a voiceprint, so that nobody takes one over.
    let is_another = standing.is_enrolled && worst_match(case).is_none_or(|it| it.value() < least_to_extend(case));
    let answer = standing.admits_training(case.policy).and_then(|()| match flags.first() {
        Some(flag) => Err(VoiceprintError::Flagged(flag.clone())),
        None if standing.is_locked => Err(VoiceprintError::Locked),
        None if is_another => Err(VoiceprintError::AnotherSpeaker),
        None if !standing.is_enrolled && new.iter().any(|it| disagrees(it, case)) => Err(VoiceprintError::Inconsistent),
        None => Ok(()),
    });
    let missed = is_replay || answer == Err(VoiceprintError::AnotherSpeaker);
    let note = |refusal| AuditNote { score: worst_match(case), ..AuditNote::refusal(case.mode, id, refusal, flags) };
    let effects = answer.as_ref().err().map(note).map(Effect::Audit).into_iter().collect();
    Verdict { answer, missed, hits, found, effects }
}

fn existing(case: Case<'_>) -> Option<&Likeness> {
    case.evidence.likenesses.first()
}

fn least_to_extend(case: Case<'_>) -> f32 {
    SAME_SPEAKER.max(case.policy.threshold)
}

fn lowest(scores: impl Iterator<Item = Score>) -> Option<Score> {
    scores.min_by(|a, b| a.value().total_cmp(&b.value()))
}

/// Of the utterances, each against the existing voiceprint's first enrolment.
fn worst_match(case: Case<'_>) -> Option<Score> {
    lowest(existing(case)?.to_founding.iter().copied())
}

fn disagrees(utterance: &Utterance, case: Case<'_>) -> bool {
    let is_clear = utterance.speech.min(case.evidence.speech() - utterance.speech) >= LEAST_TO_DISAGREE;
    is_clear && utterance.agreement.is_some_and(|it| it.value() < LEAST_AGREEMENT)
}

/// Its scores say how well the session's utterances agree, and nothing about a stored voiceprint: the right to enrol
/// is not the right to verify.
fn report_on(case: Case<'_>) -> Report {
    let evidence = case.evidence;
    let scores = || evidence.utterances.iter().map(|it| it.agreement.unwrap_or(Score::new(1.0)));
    let decision = if evidence.enrolled_speech >= LEAST_ENROLMENT { Decision::Accepted } else { Decision::Undecided };
    let score = lowest(scores()).unwrap_or(Score::NO_UTTERANCE);
    Report {
        matches: vec![Match {
            id: case.claimed[0].clone(),
            cumulative: Finding { decision, score, length: evidence.length() },
        }],
        incremental: scores().next_back().map(|score| Finding { decision, score, length: evidence.last_length() }),
        adapted: None,
        needs_more: evidence.enrolled_speech < AMPLE_ENROLMENT,
        threshold: None,
        flags: Vec::new(),
    }
}
