//! Erases what has expired, on sight and by a sweep.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::error::Result;
use super::judge::{Eraser, judge_erasure};
use super::repository::{Repository, RepositoryPolicy};
use super::service::Voiceprints;
use crate::store::{AuditKind, Change, StoredVoiceprint, Subject, Task, TaskKind, now};

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const WAIT_FOR_ERASURE: Duration = Duration::from_secs(5);
const ARCHIVE_INTERVAL: Duration = Duration::from_secs(3600);
/// Consents that lapse in one round. They count as withdrawn even before.
const SWEEP_BATCH: usize = 1000;
/// Voiceprints that a call which meets them erases in one change.
const ON_SIGHT: usize = 16;

impl Voiceprints {
    /// Erases expired voiceprints and withdraws expired consents, for ever.
    pub async fn sweep(self) {
        loop {
            if let Err(error) = self.store.while_reachable(self.erase_expired()).await {
                tracing::warn!(%error, "cannot erase expired voiceprints");
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    }

    pub(super) async fn erase_expired(&self) -> Result<()> {
        let repositories = self.store.repositories().await?;
        self.forget_repositories_but(|name| repositories.iter().any(|it| it.name == name));
        for stored in repositories {
            let expired =
                self.store.count_expired(&stored.name, RepositoryPolicy::parse(&stored.policy)?.oldest_kept()).await?;
            if expired > 0 {
                let task = Task::new(TaskKind::Retention, &stored.name, "");
                let mut change = self.store.change("retention").await?;
                change.start_task(&task, expired).await?;
                change.finish().await?;
                // One that is not done by then goes on in the background, and holds up no other repository's.
                tokio::time::timeout(WAIT_FOR_ERASURE, self.finish_task(task)).await.unwrap_or(Ok(()))?;
            }
        }
        for (repository, id) in &self.store.lapsed_consents(SWEEP_BATCH).await? {
            self.lapse_consent(Subject { repository, id }).await?;
        }
        self.forget_old_callers().await?;
        self.scrub().await;
        Ok(())
    }

    /// One that has expired is erased on sight, so retention binds before the sweep comes round.
    pub(super) async fn unexpired(&self, repository: &Repository, ids: &[&str]) -> Result<Vec<StoredVoiceprint>> {
        let mut rows = self.store.voiceprints(&repository.name, ids).await?;
        let oldest = repository.policy.oldest_kept();
        let is_due = |row: &mut StoredVoiceprint| {
            row.has_expired(oldest) && judge_erasure(&self.standing(&row.standing()), Eraser::Retention).erases()
        };
        let expired: Vec<String> = rows.extract_if(.., is_due).map(|row| row.id).collect();
        self.expire(&repository.name, &expired, oldest).await?;
        Ok(rows)
    }

    async fn expire(&self, repository: &str, ids: &[String], oldest: i64) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        for ids in ids.chunks(ON_SIGHT) {
            let mut change = self.store.change("retention").await?;
            self.expire_within(&mut change, repository, ids, oldest).await?;
            change.finish_if_logged().await?;
        }
        self.scrub().await;
        Ok(())
    }

    /// One batch of a task. Returns how many it erased.
    pub(super) async fn erase_some_expired(&self, change: &mut Change, repository: &str, most: usize) -> Result<u64> {
        let Some(policy) = change.policy(repository).await? else { return Ok(0) };
        let oldest = RepositoryPolicy::parse(&policy)?.oldest_kept();
        let ids = change.expired(repository, oldest, most).await?;
        self.expire_within(change, repository, &ids, oldest).await
    }

    /// Returns how many it erased.
    async fn expire_within(&self, change: &mut Change, repository: &str, ids: &[String], oldest: i64) -> Result<u64> {
        let mut erased = 0;
        for subject in ids.iter().map(|id| Subject { repository, id }) {
            if change.voiceprint(subject).await?.is_some_and(|row| row.has_expired(oldest))
                && self.erase_within(change, subject, Eraser::Retention).await?.erases()
            {
                change.log(AuditKind::Expired, subject, json!({})).await?;
                erased += 1;
            }
        }
        Ok(erased)
    }

    /// Moves audit entries into files in the folder once they are this old, for ever.
    pub async fn archive_audit(self, after: Duration, folder: PathBuf) {
        let archive_all = async || {
            while let Some(task) = self.store.archive(now() - after.as_millis() as i64, &folder).await? {
                self.finish_task(task).await?;
            }
            Result::<()>::Ok(())
        };
        loop {
            if let Err(error) = self.store.while_reachable(archive_all()).await {
                tracing::warn!(%error, "cannot archive old audit entries");
            }
            tokio::time::sleep(ARCHIVE_INTERVAL).await;
        }
    }
}
