//! What each repository has learned of its scale, and the callers by whom that scale is checked.

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::Change;
use super::kinds::{AuditKind, sql_list};
use super::{Store, StoreError, value_rows};

/// The voice of one voiceprint's last accepted call.
pub struct StoredCaller {
    pub repository: String,
    pub id: String,
    /// That of the voiceprint, so that the voice cannot be put with another that has since taken its identifier.
    pub enrolled_at: i64,
    pub at: i64,
    pub voice: Vec<u8>,
}

impl Store {
    /// With its revision.
    pub async fn learned_scale(&self, repository: &str) -> Result<Option<(i64, Vec<u8>)>, StoreError> {
        let select = query_as(
            "SELECT scale_revision, sealed FROM learned_scales JOIN repositories ON name = repository WHERE name = $1",
        );
        let row: Option<(i64, Vec<u8>)> = select.bind(repository).fetch_optional(&self.pool()).await?;
        row.map(|(revision, sealed)| Ok((revision, self.key.open(&["scale", repository], &sealed)?))).transpose()
    }

    /// The repository and voiceprint of each change of these numbers that may bring a voice to a scale or take one
    /// away, in order. An empty voiceprint stands for a change of policy.
    pub async fn changes_of_voices(&self, after: i64, through: i64) -> Result<Vec<(String, String)>, StoreError> {
        let select = query_as(AssertSqlSafe(format!(
            "SELECT repository, voiceprint FROM changes WHERE sequence > $1 AND sequence <= $2 AND kind IN {}
             ORDER BY sequence",
            sql_list(AuditKind::OF_VOICES)
        )));
        Ok(select.bind(after).bind(through).fetch_all(&self.pool()).await?)
    }

    /// Each replaces its voiceprint's earlier one. A repository keeps only its `most` latest.
    pub async fn keep_callers(&self, model: &str, callers: &[StoredCaller], most: usize) -> Result<(), StoreError> {
        let sql = format!(
            "WITH new (repository, id, enrolled_at, at, sealed) AS (VALUES {})
             INSERT INTO recent_callers SELECT v.repository, v.id, v.model, new.at, new.sealed FROM new JOIN voiceprints v
             ON v.repository = new.repository AND v.id = new.id WHERE v.model = $1 AND v.created_at = new.enrolled_at
             ON CONFLICT (repository, voiceprint) DO UPDATE SET model = $1, at = excluded.at, sealed = excluded.sealed",
            value_rows(callers.len(), 5, 2)
        );
        let mut upsert = query(AssertSqlSafe(sql)).bind(model);
        for StoredCaller { repository, id, enrolled_at, at, voice } in callers {
            let sealed = self.key.seal(&["caller", repository, id, model], voice);
            upsert = upsert.bind(repository).bind(id).bind(*enrolled_at).bind(*at).bind(sealed);
        }
        self.write_aside(upsert.execute(&self.pool())).await?;
        for of_one in callers.chunk_by(|a, b| a.repository == b.repository) {
            let prune = query(
                "DELETE FROM recent_callers WHERE repository = $1 AND voiceprint NOT IN (
                    SELECT voiceprint FROM recent_callers WHERE repository = $1 ORDER BY at DESC LIMIT $2)",
            );
            self.write_aside(prune.bind(&of_one[0].repository).bind(most as i64).execute(&self.pool())).await?;
        }
        Ok(())
    }

    pub async fn forget_callers_before(&self, time: i64) -> Result<(), StoreError> {
        let old = query("SELECT 1 FROM recent_callers WHERE at < $1 LIMIT 1").bind(time);
        if old.fetch_optional(&self.pool()).await?.is_some() {
            self.write_aside(query("DELETE FROM recent_callers WHERE at < $1").bind(time).execute(&self.pool()))
                .await?;
        }
        Ok(())
    }

    /// The identifier, time and voice of each.
    pub async fn recent_callers(
        &self,
        repository: &str,
        model: &str,
    ) -> Result<Vec<(String, i64, Vec<u8>)>, StoreError> {
        let select = query_as(
            "SELECT voiceprint, at, sealed FROM recent_callers WHERE repository = $1 AND model = $2 ORDER BY voiceprint",
        );
        let rows: Vec<(String, i64, Vec<u8>)> = select.bind(repository).bind(model).fetch_all(&self.pool()).await?;
        let open = |(id, at, sealed): (String, i64, Vec<u8>)| {
            let voice = self.key.open(&["caller", repository, &id, model], &sealed)?;
            Ok((id, at, voice))
        };
        rows.into_iter().map(open).collect()
    }

    /// For each repository that has any: how many, and the time of the last.
    pub async fn tally_callers(&self) -> Result<Vec<(String, i64, i64)>, StoreError> {
        let select = query_as("SELECT repository, COUNT(*), MAX(at) FROM recent_callers GROUP BY repository");
        Ok(select.fetch_all(&self.pool()).await?)
    }
}

impl Change {
    /// Returns the new revision; or `None` if it is no longer at `revision`, since another node was first.
    pub async fn put_learned_scale(
        &mut self,
        repository: &str,
        revision: i64,
        scale: &[u8],
    ) -> Result<Option<i64>, StoreError> {
        let next = self.next_sequence().max(revision + 1);
        let update = query(
            "UPDATE repositories SET scale_revision = $3 WHERE name = $1 AND scale_revision = $2 AND calibration_revision = 0",
        );
        if update.bind(repository).bind(revision).bind(next).execute(self.database()).await?.rows_affected() == 0 {
            return Ok(None);
        }
        let upsert =
            query("INSERT INTO learned_scales VALUES ($1, $2) ON CONFLICT (repository) DO UPDATE SET sealed = $2");
        let sealed = self.store.key.seal(&["scale", repository], scale);
        upsert.bind(repository).bind(sealed).execute(self.database()).await?;
        Ok(Some(next))
    }

    pub async fn forget_learned_scale(&mut self, repository: &str) -> Result<(), StoreError> {
        for sql in [
            "DELETE FROM learned_scales WHERE repository = $1",
            "UPDATE repositories SET scale_revision = 0 WHERE name = $1",
        ] {
            query(sql).bind(repository).execute(self.database()).await?;
        }
        Ok(())
    }

    /// The latest of the voiceprints that were enrolled after the change of this number, and of those imported. Each
    /// kind has the limit to itself, so that a large import hides no enrolment.
    pub async fn enrolled_after(
        &mut self,
        repository: &str,
        change: i64,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        let mut ids = Vec::new();
        for kind in [AuditKind::Enrolled, AuditKind::Imported] {
            let select = query_scalar::<_, String>(
                "SELECT voiceprint FROM changes WHERE kind = $1 AND repository = $2 AND sequence > $3
                 ORDER BY sequence DESC LIMIT $4",
            );
            let select = select.bind(kind.name()).bind(repository).bind(change).bind(limit as i64);
            ids.extend(select.fetch_all(self.database()).await?);
        }
        Ok(ids)
    }
}
