//! The last step to a decision: stores a verdict's effects with its audit entries, if what it rests on still holds.

use serde_json::{Value, json};
use voxverify_access::Principal;

use super::analyse::Analysis;
use super::error::Result;
use super::judge::{AuditNote, Effect, Verdict};
use super::names::VoiceprintId;
use super::replays::traces;
use super::report::{Flag, decimal};
use super::repository::Repository;
use super::service::{Voiceprints, detail};
use super::session::VerificationSession;
use crate::metrics::METRICS;
use crate::store::{AuditKind, Change, NewEntry, Party, Ruling, now};

/// A verdict, with what it was reached on.
pub(super) struct Proceedings<'a> {
    pub who: &'a Principal,
    pub session: &'a VerificationSession,
    pub analysis: &'a Analysis,
    /// It names the new audio within the call.
    pub serial: u64,
    pub verdict: &'a Verdict,
}

impl Voiceprints {
    /// Returns once all is durable; or false, with nothing stored, if one of the voiceprints has changed since.
    pub(super) async fn record_verdict(&self, proceedings: Proceedings<'_>) -> Result<bool> {
        if proceedings.verdict.effects.is_empty() {
            return Ok(true);
        } else if !self.store.record(self.ruling(&proceedings)).await? {
            METRICS.judged_again.inc();
            return Ok(false);
        }
        let Verdict { effects, answer, .. } = proceedings.verdict;
        for effect in effects {
            if let (Effect::Audit(AuditNote { kind: AuditKind::Decision, score, flags, .. }), Ok(report)) =
                (effect, answer)
            {
                METRICS.decisions.get_or_create(&[("decision", report.matches[0].cumulative.decision.name())]).inc();
                score.iter().for_each(|score| METRICS.scores.observe(score.value().into()));
                flags.iter().for_each(|flag| _ = METRICS.flags.get_or_create(&[("flag", flag.name())]).inc());
            }
        }
        Ok(true)
    }

    fn ruling(&self, proceedings: &Proceedings<'_>) -> Ruling {
        let &Proceedings { who, session, analysis, serial, verdict } = proceedings;
        let Analysis { repository, evidence, standings, versions, .. } = analysis;
        let new = traces(who, &serial.to_string(), &session.samples[evidence.first_new..], false);
        let fresh = new.into_iter().zip(&evidence.utterances[evidence.first_new..]).filter(|(_, it)| !it.is_replay);
        let traces: Vec<_> = fresh.map(|(trace, _)| trace).collect();
        let mut parties: Vec<Party> = versions.iter().map(|(id, version)| Party::new(id.as_str(), *version)).collect();
        let mut edit = |id: &VoiceprintId, edit: &dyn Fn(&mut Party)| {
            parties.iter_mut().filter(|it| it.id == id.as_str()).for_each(edit)
        };
        let entry = |kind, id: &VoiceprintId, facts| {
            NewEntry::new(&who.client.name, kind, repository.subject(id.as_str()), &facts)
        };
        let mut entries = Vec::new();
        for effect in &verdict.effects {
            match effect {
                Effect::Use { id, misses } => edit(id, &|party| {
                    party.is_used = true;
                    party.rejections = Some(*misses).filter(|&misses| misses != standings[id].misses);
                }),
                Effect::CountMiss { id, misses } => {
                    edit(id, &|party| (party.rejections, party.locked_until) = (Some(*misses), Some(0)))
                }
                Effect::Lock(id) => {
                    let until = now() + self.policy.lockout.as_millis() as i64;
                    edit(id, &|party| (party.rejections, party.locked_until) = (Some(0), Some(until)));
                    let last = evidence.likenesses.iter().find(|it| it.id == *id);
                    let facts = json!({
                        "seconds": self.policy.lockout.as_secs(),
                        "misses": standings[id].misses + 1,
                        "last_score": last.map(|it| decimal(it.whole.value())),
                    });
                    entries.push(entry(AuditKind::Locked, id, detail(who, facts)));
                }
                Effect::Remember(id) => edit(id, &|party| party.remembers = !traces.is_empty()),
                Effect::Audit(note) => {
                    entries.push(entry(note.kind, &note.id, self.facts_of_speech(note, proceedings)))
                }
            }
        }
        Ruling { repository: repository.name.clone(), parties, traces, entries }
    }

    fn facts_of_speech(
        &self,
        note: &AuditNote,
        Proceedings { who, session, analysis, verdict, .. }: &Proceedings<'_>,
    ) -> Value {
        let mut facts = facts_of(note);
        if note.score.is_some() {
            facts["model"] = self.engine.fingerprint().into();
            facts["scale"] = analysis.repository.scale.info().name.into();
            facts["phrases"] = session.phrases().into();
            facts["speech_ms"] = (session.speech().as_millis() as u64).into();
        }
        if note.flags.contains(&Flag::Replay) {
            facts["replay_of"] = json!(analysis.replay_of);
        }
        if session.passed_challenge() {
            facts["challenge"] = "passed".into();
        }
        if let (AuditKind::Decision, Ok(report)) = (note.kind, &verdict.answer) {
            facts["decision"] = report.matches[0].cumulative.decision.name().into();
        }
        detail(who, facts)
    }

    /// Gives the verdict's answer, once any refusals in it are durable.
    pub(super) async fn record_claim<T>(
        &self,
        who: &Principal,
        repository: &Repository,
        verdict: Verdict<T>,
    ) -> Result<T> {
        let entry = |note: &AuditNote| {
            NewEntry::new(
                &who.client.name,
                note.kind,
                repository.subject(note.id.as_str()),
                &detail(who, facts_of(note)),
            )
        };
        if !verdict.effects.is_empty() {
            self.store.log(refusals(&verdict.effects).map(entry).collect()).await?;
        }
        verdict.answer
    }
}

fn facts_of(AuditNote { score, threshold, flags, reason, .. }: &AuditNote) -> Value {
    let mut facts = json!({ "flags": flags.iter().map(Flag::to_string).collect::<Vec<_>>() });
    if let Some(score) = score {
        facts["score"] = decimal(score.value()).into();
    }
    if let Some((threshold, compared)) = *threshold {
        facts["threshold"] = decimal(threshold).into();
        facts["compared"] = compared.into();
    }
    if let Some(reason) = reason {
        facts["reason"] = reason.as_str().into();
    }
    facts
}

/// For a verdict that has no effects but its audit entries.
fn refusals(effects: &[Effect]) -> impl Iterator<Item = &AuditNote> {
    effects.iter().map(|effect| match effect {
        Effect::Audit(note) => note,
        _ => unreachable!("only a verdict on new speech has other effects"),
    })
}

pub(super) async fn log_refusals(
    change: &mut Change,
    who: &Principal,
    repository: &Repository,
    effects: &[Effect],
) -> Result<()> {
    for note in refusals(effects) {
        change.log(note.kind, repository.subject(note.id.as_str()), detail(who, facts_of(note))).await?;
    }
    Ok(())
}
