//! Repositories, and the voiceprints in them.

use std::time::{Duration, SystemTime};

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::ChangeKind;
use super::{Store, StoreError, millis};

/// Never repeats, even for a voiceprint that is deleted and enrolled again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision(i64);

pub struct StoredVoiceprint {
    pub id: String,
    pub revision: Revision,
    pub model: String,
    pub template: Vec<u8>,
    pub rejections: i64,
    pub locked: bool,
}

pub struct VoiceprintWrite<'a> {
    pub kind: ChangeKind,
    pub actor: &'a str,
    /// It is created if need be, with `repository_uri` leading to it.
    pub repository: &'a str,
    pub repository_uri: &'a str,
    pub id: &'a str,
    /// What the writer read, or `None` if it found no voiceprint.
    pub replaces: Option<Revision>,
    pub model: &'a str,
    pub template: &'a [u8],
    /// WAV files to add. Only the latest `audio_kept` of the voiceprint's stay.
    pub audio: &'a [Vec<u8>],
    pub audio_kept: usize,
}

impl Store {
    /// The name of the repository that has this URI or this name.
    pub async fn repository(&self, uri: &str) -> Result<Option<String>, StoreError> {
        let sql =
            "SELECT repository FROM repository_uris WHERE uri = $1 UNION SELECT name FROM repositories WHERE name = $1";
        Ok(query_scalar(sql).bind(uri).fetch_optional(&self.pool).await?)
    }

    /// Those of `ids` that exist, in no particular order.
    pub async fn voiceprints(&self, repository: &str, ids: &[&str]) -> Result<Vec<StoredVoiceprint>, StoreError> {
        // Powers of two keep the number of distinct statements, each of them cached, small.
        const MOST_AT_ONCE: usize = 512;
        let (now, mut found) = (millis(SystemTime::now()), Vec::new());
        for batch in ids.chunks(MOST_AT_ONCE) {
            let places: Vec<String> = (0..batch.len().next_power_of_two()).map(|n| format!("${}", n + 2)).collect();
            let sql = format!(
                "SELECT id, revision, model, sealed_template, rejections, locked_until
                 FROM voiceprints WHERE repository = $1 AND id IN ({})",
                places.join(", ")
            );
            let mut select =
                query_as::<_, (String, i64, String, Vec<u8>, i64, i64)>(AssertSqlSafe(sql)).bind(repository);
            for id in batch.iter().cycle().take(places.len()) {
                select = select.bind(*id);
            }
            for (id, revision, model, sealed, rejections, locked_until) in select.fetch_all(&self.pool).await? {
                let template = self.key.open(&["template", repository, &id, &model], &sealed)?;
                let (revision, locked) = (Revision(revision), locked_until > now);
                found.push(StoredVoiceprint { id, revision, model, template, rejections, locked });
            }
        }
        Ok(found)
    }

    /// Returns false, and changes nothing, if another writer came first.
    pub async fn write_voiceprint(&self, write: &VoiceprintWrite<'_>) -> Result<bool, StoreError> {
        let VoiceprintWrite { repository, id, .. } = *write;
        let mut change = self.begin_change().await?;
        let database = &mut *change.transaction;
        let current = query_scalar("SELECT revision FROM voiceprints WHERE repository = $1 AND id = $2");
        if current.bind(repository).bind(id).fetch_optional(&mut *database).await?.map(Revision) != write.replaces {
            return Ok(false);
        }
        let create = query("INSERT INTO repositories VALUES ($1) ON CONFLICT DO NOTHING").bind(repository);
        if create.execute(&mut *database).await?.rows_affected() > 0 {
            let map = query("INSERT INTO repository_uris VALUES ($1, $2)").bind(write.repository_uri).bind(repository);
            map.execute(&mut *database).await?;
        }
        query(
            "INSERT INTO voiceprints (repository, id, revision, model, sealed_template, created_at, updated_at)
             VALUES ($1, $2, $3, $4, $5, $6, $6)
             ON CONFLICT (repository, id) DO UPDATE SET revision = $3, model = $4, sealed_template = $5, updated_at = $6",
        )
        .bind(repository)
        .bind(id)
        .bind(change.sequence)
        .bind(write.model)
        .bind(self.key.seal(&["template", repository, id, write.model], write.template))
        .bind(change.at)
        .execute(&mut *database)
        .await?;

        let last = query_scalar(
            "SELECT COALESCE(MAX(position), 0) FROM enrolment_audio WHERE repository = $1 AND voiceprint = $2",
        );
        let mut position: i64 = last.bind(repository).bind(id).fetch_one(&mut *database).await?;
        for wav in write.audio {
            position += 1;
            let insert =
                query("INSERT INTO enrolment_audio VALUES ($1, $2, $3, $4)").bind(repository).bind(id).bind(position);
            insert.bind(self.key.seal(&["audio", repository, id], wav)).execute(&mut *database).await?;
        }
        let prune = query("DELETE FROM enrolment_audio WHERE repository = $1 AND voiceprint = $2 AND position <= $3");
        prune.bind(repository).bind(id).bind(position - write.audio_kept as i64).execute(&mut *database).await?;
        change.commit(write.kind, write.actor, repository, id).await?;
        Ok(true)
    }

    /// Returns whether it existed.
    pub async fn delete_voiceprint(&self, actor: &str, repository: &str, id: &str) -> Result<bool, StoreError> {
        let mut change = self.begin_change().await?;
        let delete = query("DELETE FROM voiceprints WHERE repository = $1 AND id = $2").bind(repository).bind(id);
        let existed = delete.execute(&mut *change.transaction).await?.rows_affected() > 0;
        if existed {
            change.commit(ChangeKind::Deleted, actor, repository, id).await?;
        }
        Ok(existed)
    }

    /// At `limit` rejections the voiceprint is locked, and the count starts again.
    pub async fn count_rejection(
        &self,
        actor: &str,
        repository: &str,
        id: &str,
        limit: usize,
        lock: Duration,
    ) -> Result<(), StoreError> {
        let count = query("UPDATE voiceprints SET rejections = rejections + 1 WHERE repository = $1 AND id = $2");
        let mut change = self.begin_change().await?;
        count.bind(repository).bind(id).execute(&mut *change.transaction).await?;
        let locking = query(
            "UPDATE voiceprints SET rejections = 0, locked_until = $3 WHERE repository = $1 AND id = $2 AND rejections >= $4",
        );
        let locking = locking.bind(repository).bind(id).bind(change.at + lock.as_millis() as i64).bind(limit as i64);
        if locking.execute(&mut *change.transaction).await?.rows_affected() > 0 {
            change.commit(ChangeKind::Locked, actor, repository, id).await
        } else {
            change.commit_unannounced().await
        }
    }

    pub async fn clear_rejections(&self, repository: &str, id: &str) -> Result<(), StoreError> {
        let clear = query("UPDATE voiceprints SET rejections = 0 WHERE repository = $1 AND id = $2");
        clear.bind(repository).bind(id).execute(&self.pool).await?;
        Ok(())
    }
}
