//! The operations on voiceprints, each under the caller's rights.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::attempt::{Attempt, Candidate, Claim, Mode};
use super::decision::{Criteria, Decision};
use super::error::VoiceprintError;
use super::names::{RepositoryUri, VoiceprintId};
use super::template::{MOST_ENROLLED, Template};
use crate::access::{Principal, Right};
use crate::engine::{Calibration, Engine, Unusable};
use crate::media::{Clip, Format};
use crate::store::{ChangeKind, Store, StoreError, StoredVoiceprint, VoiceprintWrite};

/// A session keeps each utterance's audio, so their number bounds its memory.
const MOST_UTTERANCES: usize = MOST_ENROLLED;
/// Each lost race means that another writer succeeded, so this many can commit to one voiceprint at once.
const MOST_WRITE_ATTEMPTS: usize = 32;

#[derive(Clone, Copy)]
pub struct Policy {
    pub create_repositories: bool,
    pub lockout_rejections: usize,
    pub lockout: Duration,
}

#[derive(Debug)]
pub struct Evaluation {
    pub attempt: Attempt,
    pub criteria: Criteria,
    /// Each is one utterance. Those that the attempt already holds do not count again.
    pub clips: Vec<Clip>,
    /// Whether an earlier look at the same audio has already counted toward a lock-out.
    pub counted: bool,
}

#[derive(Clone)]
pub struct Voiceprints {
    engine: Engine,
    store: Store,
    calibration: Arc<Calibration>,
    policy: Policy,
}

impl Voiceprints {
    pub fn new(engine: Engine, store: Store, calibration: Calibration, policy: Policy) -> Self {
        Self { engine, store, calibration: Arc::new(calibration), policy }
    }

    pub fn is_saturated(&self) -> bool {
        self.engine.is_saturated()
    }

    pub async fn exists(
        &self,
        who: &Principal,
        uri: &RepositoryUri,
        id: &VoiceprintId,
    ) -> Result<bool, VoiceprintError> {
        let repository = self.repository(who, uri, &[Right::Verify, Right::Enrol, Right::Delete]).await?;
        Ok(!self.store.voiceprints(&repository, &[id.as_str()]).await?.is_empty())
    }

    /// Returns whether it existed.
    pub async fn delete(
        &self,
        who: &Principal,
        uri: &RepositoryUri,
        id: &VoiceprintId,
    ) -> Result<bool, VoiceprintError> {
        let repository = self.repository(who, uri, &[Right::Delete]).await?;
        Ok(self.store.delete_voiceprint(&who.client.name, &repository, id.as_str()).await?)
    }

    /// A verification keeps only the identifiers that exist, and needs at least one.
    pub async fn begin(&self, who: &Principal, mut claim: Claim) -> Result<Attempt, VoiceprintError> {
        let (repository, found) = self.load(who, &claim).await?;
        let may = |right| who.client.may(right, &[&repository, claim.repository.as_str()]);
        let (may_enrol, may_record) = (may(Right::Enrol), may(Right::Record));
        if let Mode::Verify { adapt } = &mut claim.mode {
            *adapt &= may_enrol;
            claim.ids = found.into_iter().map(|(candidate, _)| candidate.id).collect();
        }
        Ok(Attempt::new(claim, may_record))
    }

    /// Voiceprints are read after the audio is analysed, so a deletion or a lock binds calls under way.
    pub async fn evaluate(&self, who: &Principal, evaluation: Evaluation) -> Result<Attempt, VoiceprintError> {
        let Evaluation { mut attempt, criteria, clips, counted } = evaluation;
        self.hear(&mut attempt, clips).await?;
        let (repository, found) = self.load(who, &attempt.claim).await?;
        let (candidates, stored): (Vec<_>, Vec<_>) = found.into_iter().unzip();
        let (outcome, mismatch) = if attempt.mode() == Mode::Train {
            let outcome = attempt.train(&self.calibration, candidates.first());
            let mismatch = outcome == Err(VoiceprintError::AnotherSpeaker);
            (outcome, mismatch)
        } else {
            attempt.verify(&self.calibration, &criteria, &candidates);
            (Ok(()), attempt.missed)
        };
        // An undecided miss counts too, or an impostor would simply hang up before each rejection.
        if let [only] = &stored[..]
            && who.counts_toward_lockout()
            && !only.locked
        {
            let accepted =
                attempt.mode() != Mode::Train && attempt.report.matches[0].cumulative.decision == Decision::Accepted;
            if mismatch && !counted {
                let Policy { lockout_rejections, lockout, .. } = self.policy;
                self.store
                    .count_rejection(&who.client.name, &repository, &only.id, lockout_rejections, lockout)
                    .await?;
            } else if accepted && only.rejections > 0 {
                self.store.clear_rejections(&repository, &only.id).await?;
            }
        }
        outcome.map(|()| attempt)
    }

    /// Returns once the attempt's changes are durable.
    pub async fn commit(&self, who: &Principal, attempt: &Attempt) -> Result<(), VoiceprintError> {
        if !attempt.has_changes() {
            return Ok(());
        }
        let id = &attempt.report.matches[0].id;
        let repository = self.repository(who, &attempt.claim.repository, &[Right::Enrol]).await?;
        let training = attempt.mode() == Mode::Train;
        let audio: Vec<_> =
            attempt.samples.iter().filter(|_| training).map(|it| Format::Wav.encode(&it.clip)).collect();
        for _ in 0..MOST_WRITE_ATTEMPTS {
            let (existing, stored) = self.candidates(&repository, std::slice::from_ref(id)).await?.pop().unzip();
            let (kind, template) = match existing {
                _ if training => (ChangeKind::Enrolled, attempt.enrolment(&self.calibration, existing.as_ref())?),
                Some(mut existing) => {
                    existing.template.adapt(&attempt.fit_to_adapt(&self.calibration, &existing));
                    (ChangeKind::Adapted, existing.template)
                }
                // It was deleted during the call, and must stay so.
                None => return Ok(()),
            };
            let write = VoiceprintWrite {
                kind,
                actor: &who.client.name,
                repository: &repository,
                repository_uri: attempt.claim.repository.as_str(),
                id: id.as_str(),
                replaces: stored.map(|stored| stored.revision),
                model: self.engine.fingerprint(),
                template: &template.encode(),
                audio: &audio,
                audio_kept: MOST_ENROLLED,
            };
            if self.store.write_voiceprint(&write).await? {
                return Ok(());
            }
        }
        Err(VoiceprintError::Store("too many calls are changing this voiceprint at once".into()))
    }

    /// Fails for unusable audio only if none of the clips is usable.
    async fn hear(&self, attempt: &mut Attempt, clips: Vec<Clip>) -> Result<(), VoiceprintError> {
        let (mut usable, mut unusable) = (false, VoiceprintError::Unusable(Unusable::NoSpeech));
        for clip in clips {
            if attempt.samples.iter().any(|sample| sample.clip.id() == clip.id()) {
                usable = true;
            } else if attempt.samples.len() == MOST_UTTERANCES {
                return Err(VoiceprintError::TooManyUtterances(MOST_UTTERANCES));
            } else {
                match self.engine.analyse(clip).await.map_err(VoiceprintError::from) {
                    Ok(sample) => {
                        attempt.samples.push(sample);
                        usable = true;
                    }
                    Err(error @ VoiceprintError::Unusable(_)) => unusable = error,
                    Err(error) => return Err(error),
                }
            }
        }
        if usable { Ok(()) } else { Err(unusable) }
    }

    /// The repository's name, if the caller has one of `rights` there. Its absence is told only to such a caller.
    async fn repository(
        &self,
        who: &Principal,
        uri: &RepositoryUri,
        rights: &[Right],
    ) -> Result<String, VoiceprintError> {
        let known = self.store.repository(uri.as_str()).await?;
        let usable = known.is_some() || self.policy.create_repositories;
        let name = known.unwrap_or_else(|| uri.new_name());
        if !rights.iter().any(|&right| who.client.may(right, &[&name, uri.as_str()])) {
            return Err(VoiceprintError::Forbidden(rights[0]));
        }
        if usable { Ok(name) } else { Err(VoiceprintError::NoRepository) }
    }

    async fn load(
        &self,
        who: &Principal,
        claim: &Claim,
    ) -> Result<(String, Vec<(Candidate, StoredVoiceprint)>), VoiceprintError> {
        let right = if claim.mode == Mode::Train { Right::Enrol } else { Right::Verify };
        let repository = self.repository(who, &claim.repository, &[right]).await?;
        let found = self.candidates(&repository, &claim.ids).await?;
        if found.is_empty() && claim.mode != Mode::Train {
            Err(VoiceprintError::NoVoiceprint)
        } else {
            Ok((repository, found))
        }
    }

    /// Those that exist, in the order asked for.
    async fn candidates(
        &self,
        repository: &str,
        ids: &[VoiceprintId],
    ) -> Result<Vec<(Candidate, StoredVoiceprint)>, VoiceprintError> {
        let rows =
            self.store.voiceprints(repository, &ids.iter().map(VoiceprintId::as_str).collect::<Vec<_>>()).await?;
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| (row.id.clone(), row)).collect();
        let candidate = |(id, row): (&VoiceprintId, StoredVoiceprint)| {
            if row.model != self.engine.fingerprint() {
                return Err(VoiceprintError::OtherModel);
            }
            let template = Template::decode(&row.template).ok_or(StoreError::Damaged)?;
            let centroid = template.centroid().ok_or(StoreError::Damaged)?;
            Ok((Candidate { id: id.clone(), template, centroid, locked: row.locked }, row))
        };
        ids.iter().filter_map(|id| Some((id, rows.remove(id.as_str())?))).map(candidate).collect()
    }
}
