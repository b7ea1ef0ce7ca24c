//! Looks for a new voiceprint's voice among the repository's others.

use std::time::Duration;

use serde_json::json;
use tokio::task::JoinHandle;
use voxverify_access::Principal;
use voxverify_engine::Sample;

use super::error::{Result, VoiceprintError};
use super::evidence::{Lookalikes, Voice};
use super::judge::{BEST, duplicates};
use super::names::{VoiceprintId, WHOLE_REPOSITORY};
use super::report::decimal;
use super::repository::Repository;
use super::service::{Voiceprints, detail, template_of};
use crate::metrics::METRICS;
use crate::store::{AuditKind, Change, StoredVoiceprint};

/// A node's first search of a large repository must read all of it. An enrolment waits this long for that.
const PATIENCE: Duration = Duration::from_secs(3);
/// Of the voiceprints that were enrolled during a search, and of those imported, so many are compared too.
const LATEST: usize = 100;

/// A search that is under way. Call `wait`, then `lookalikes` in the enrolment's transaction, and then `finish`.
pub(super) struct DuplicateSearch {
    voice: Voice,
    /// The last change before it began.
    began_after: i64,
    running: Option<JoinHandle<Result<Lookalikes>>>,
    found: Lookalikes,
}

impl DuplicateSearch {
    /// A repository that refuses duplicates cannot enrol without the answer.
    pub async fn wait(&mut self, repository: &Repository) -> Result<()> {
        let Some(running) = &mut self.running else { return Ok(()) };
        match tokio::time::timeout(PATIENCE, running).await {
            Ok(found) => self.found = found.map_err(|_| VoiceprintError::internal())??,
            Err(_) if repository.policy.refuse_duplicates => return Err(VoiceprintError::StillReading),
            Err(_) => return Ok(()),
        }
        self.running = None;
        Ok(())
    }

    /// With those that other calls have enrolled meanwhile, so that two at once cannot miss each other.
    pub async fn lookalikes(
        &self,
        service: &Voiceprints,
        change: &mut Change,
        repository: &Repository,
    ) -> Result<Lookalikes> {
        let mut ids = change.enrolled_after(&repository.name, self.began_after, LATEST).await?;
        let among = self.found.among + ids.len();
        ids.extend(self.found.scores.iter().map(|(id, _)| id.as_str().to_string()));
        ids.sort();
        ids.dedup();
        let rows = change.voiceprints(&repository.name, &ids.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        Ok(service.score_lookalikes(repository, &self.voice, &rows, among))
    }

    /// Returns whether it had ended in time. If not, it goes on, and audits what it finds.
    pub fn finish(self, service: &Voiceprints, who: &Principal, repository: &Repository, id: &VoiceprintId) -> bool {
        let Some(running) = self.running else { return true };
        let service = service.clone();
        let who = who.clone();
        let repository = repository.clone();
        let id = id.clone();
        let auditing = async move {
            let mut found = running.await.map_err(|_| VoiceprintError::internal())??;
            found.scores.retain(|(other, _)| *other != id);
            let mut change = service.store.change(&who.client.name).await?;
            log_duplicates(&mut change, &who, &repository, &id, &found, false).await?;
            Result::<()>::Ok(change.finish_if_logged().await?)
        };
        tokio::spawn(async {
            if let Err(error) = auditing.await {
                tracing::warn!(%error, "an enrolment was not checked for a duplicate voice");
            }
        });
        false
    }
}

/// Logs nothing if there are none. Returns their identifiers.
pub(super) async fn log_duplicates(
    change: &mut Change,
    who: &Principal,
    repository: &Repository,
    id: &VoiceprintId,
    lookalikes: &Lookalikes,
    refused: bool,
) -> Result<Vec<String>> {
    let found = duplicates(lookalikes);
    if !found.is_empty() {
        let others: Vec<_> =
            found.iter().map(|(id, score)| json!({ "id": id.as_str(), "score": decimal(score.value()) })).collect();
        let facts = json!({ "others": others, "refused": refused, "scale": repository.scale.info().name });
        change.log(AuditKind::DuplicateVoice, repository.subject(id.as_str()), detail(who, facts)).await?;
        METRICS.duplicate_voices.inc();
    }
    Ok(found.into_iter().map(|(id, _)| id.as_str().into()).collect())
}

impl Voiceprints {
    /// `None` if the policy asks for none, or the identifier already has a voiceprint.
    pub(super) async fn search_for_duplicates(
        &self,
        repository: &Repository,
        id: &VoiceprintId,
        samples: &[Sample],
    ) -> Result<Option<DuplicateSearch>> {
        let is_wanted = repository.policy.detect_duplicates || repository.policy.refuse_duplicates;
        if !is_wanted || !self.store.voiceprints(&repository.name, &[id.as_str()]).await?.is_empty() {
            return Ok(None);
        }
        let Some(voice) = Voice::of(&repository.scale.scorer, samples) else { return Ok(None) };
        let began_after = repository.head;
        let this = self.clone();
        let repository = repository.clone();
        let sought = voice.clone();
        let running = tokio::spawn(async move {
            let (nearest, among) = this.nearest(&repository, WHOLE_REPOSITORY, &sought, BEST).await?;
            let ids: Vec<&str> = nearest.iter().map(|(id, _)| id.as_str()).collect();
            let rows = this.store.voiceprints(&repository.name, &ids).await?;
            Ok(this.score_lookalikes(&repository, &sought, &rows, among))
        });
        Ok(Some(DuplicateSearch { voice, began_after, running: Some(running), found: Lookalikes::default() }))
    }

    fn score_lookalikes(
        &self,
        repository: &Repository,
        voice: &Voice,
        rows: &[StoredVoiceprint],
        among: usize,
    ) -> Lookalikes {
        let scorer = &repository.scale.scorer;
        let score = |row: &StoredVoiceprint| {
            let centroid = template_of(row).ok()?.centroid()?;
            Some((VoiceprintId::stored(&row.id), voice.score(scorer, &scorer.profile(&centroid))))
        };
        let may_compare =
            |row: &&StoredVoiceprint| self.standing(&row.standing()).admits_duplicate_check(&repository.policy);
        Lookalikes { scores: rows.iter().filter(may_compare).filter_map(score).collect(), among }
    }
}
