//! Stores what a session has trained or adapted.

use serde_json::json;
use voxverify_access::{Principal, Right};
use voxverify_audio::Format;
use voxverify_engine::Sample;

use super::activity::CallOutcome;
use super::duplicates::log_duplicates;
use super::error::{Result, VoiceprintError};
use super::evidence::{Evidence, Lookalikes};
use super::judge::{Case, Criteria, judge_commit};
use super::names::{RepositoryUri, VoiceprintId};
use super::record::log_refusals;
use super::replays::traces;
use super::repository::{Repository, RepositoryPolicy};
use super::service::{Voiceprints, detail, heavy};
use super::session::{Mode, VerificationSession};
use crate::metrics::METRICS;
use crate::store::{AuditKind, Change};

/// What a commit found out on the way.
#[derive(Debug, Default, PartialEq)]
pub struct Committed {
    /// The other identifiers under which a new voiceprint's voice is enrolled. They are for operators only.
    pub duplicate_of: Vec<String>,
    /// Whether the search for those goes on, and will tell only the audit trail.
    pub is_search_pending: bool,
}

impl Voiceprints {
    /// Returns once the changes are durable. The judge rules on them again inside the transaction, so two calls lose
    /// no update, and neither outruns a deletion, a suspension or a withdrawal of consent.
    pub async fn commit(&self, who: &Principal, session: &VerificationSession) -> Result<Committed> {
        if !session.has_changes() {
            return Ok(Committed::default());
        }
        let is_training = session.mode() == Mode::Train;
        let uri = &session.claim.repository;
        let mut repository = self.repository(who, uri, &[Right::Enrol]).await?;
        let nearest_listed = self.nearest_listed(&repository, &session.samples, 0).await?;
        let claimed = &session.last_report.matches[0].id;
        let mut search = match is_training {
            true => self.search_for_duplicates(&repository, claimed, &session.samples).await?,
            false => None,
        };
        let clips: Vec<_> = session.samples.iter().filter(|_| is_training).map(|it| it.clip.clone()).collect();
        let audio: Vec<_> = heavy(move || clips.iter().map(|clip| Format::Wav.encode(clip)).collect()).await?;

        if let Some(search) = &mut search {
            search.wait(&repository).await?;
        }

        let mut change = self.store.change(&who.client.name).await?;
        match change.policy(&repository.name).await? {
            Some(policy) => repository.policy = RepositoryPolicy::parse(&policy)?,
            None if repository.exists => return Err(VoiceprintError::NoRepository),
            None => {}
        }
        // Another call may have enrolled the identifier in another spelling.
        let id = change.spelling(repository.subject(claimed.as_str())).await?;
        let id = VoiceprintId::stored(&id);
        let subject = repository.subject(id.as_str());
        let kind = if is_training { AuditKind::Enrolled } else { AuditKind::Adapted };
        // A commit that failed may have been stored all the same, and the client may try it again.
        let stamp = format!("{:016x}", session.stamp);
        if change.has_logged(kind, subject, &stamp).await? {
            return Ok(Committed::default());
        }

        let row = change.voiceprint(subject).await?;
        let existing = row.map(|row| self.candidate(&repository, &id, &row)).transpose()?.flatten();
        search.take_if(|_| existing.is_some());
        let lookalikes = match &search {
            Some(search) => search.lookalikes(self, &mut change, &repository).await?,
            None => Lookalikes::default(),
        };
        let scorer = &repository.scale.scorer;
        let compared = match is_training {
            true => Evidence::compare_for_training(scorer, &session.samples, existing.as_ref()),
            false => Evidence::compare(scorer, &session.samples, existing.as_slice(), true),
        };
        let verdict = judge_commit(Case {
            mode: session.mode(),
            claimed: std::slice::from_ref(&id),
            criteria: Criteria { threshold: session.last_report.threshold, ..Criteria::ONE_PHRASE },
            policy: &repository.policy,
            misses_to_lock: None,
            evidence: &Evidence {
                first_new: session.phrases(),
                nearest_listed: nearest_listed.clone(),
                lookalikes: lookalikes.clone(),
                ..compared
            },
            standings: &[(id.clone(), self.standing(&change.standing(subject).await?))].into(),
            earlier_hits: &session.flags.watchlists(),
        });
        verdict.found.iter().for_each(|watchlist| session.flags.hold(&repository, watchlist, &nearest_listed));
        let samples: Vec<Sample> =
            verdict.answer.iter().flatten().map(|&place| session.samples[place].clone()).collect();
        if samples.is_empty() {
            log_refusals(&mut change, who, &repository, &verdict.effects).await?;
            if verdict.answer == Err(VoiceprintError::DuplicateVoice) {
                log_duplicates(&mut change, who, &repository, &id, &lookalikes, true).await?;
            }
            change.finish_if_logged().await?;
            self.audit_hits(who, &session.flags, Some((subject, session.mode()))).await?;
            return verdict.answer.map(|_| Committed::default());
        }

        if !repository.exists {
            create_repository(&mut change, who, &repository, uri).await?;
        }
        let model = self.engine.fingerprint();
        let mut template = existing.map(|it| it.template).unwrap_or_default();
        let mut facts = json!({ "model": model, "attempt": stamp });
        if !is_training {
            template.adapt(&samples);
            change.put_template(subject, model, &template.encode()).await?;
            change.commit(kind, subject, detail(who, facts)).await?;
            return Ok(Committed::default());
        }
        let taken = template.enrol(&samples);
        change.put_template(subject, model, &template.encode()).await?;
        for wav in audio.iter().take(taken).filter(|_| repository.policy.keep_audio) {
            change.add_audio(subject, wav).await?;
        }
        if repository.policy.detect_replay {
            let label = format!("enrolment{}", template.enrolled());
            change.remember(subject, &traces(who, &label, &samples[..taken], true)).await?;
        }
        facts["utterances"] = taken.into();
        facts["speech_ms"] = (template.enrolled_speech().as_millis() as u64).into();
        change.log(kind, subject, detail(who, facts)).await?;
        let duplicate_of = log_duplicates(&mut change, who, &repository, &id, &lookalikes, false).await?;
        change.finish().await?;
        METRICS.enrolments.inc();
        session.flags.outcome.note(self, &repository.name, CallOutcome::Enrolled);
        let is_search_pending = search.is_some_and(|search| !search.finish(self, who, &repository, &id));
        Ok(Committed { duplicate_of, is_search_pending })
    }
}

/// For a Repository-URI that led nowhere when it was looked up. Another call may have been first.
async fn create_repository(
    change: &mut Change,
    who: &Principal,
    repository: &Repository,
    uri: &RepositoryUri,
) -> Result<()> {
    if change.is_retired(uri.as_str()).await? {
        return Err(VoiceprintError::RetiredUri);
    }
    if change.create_repository(&repository.name).await? {
        change.set_uris(&repository.name, &[uri.as_str()]).await?;
        let facts = detail(who, json!({ "uris": [uri.as_str()] }));
        change.log(AuditKind::RepositoryCreated, repository.subject(""), facts).await?;
    }
    change.policy(&repository.name).await?.map(drop).ok_or(VoiceprintError::NoRepository)
}
