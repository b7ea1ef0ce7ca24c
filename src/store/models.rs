//! Which model is active, and the staging of templates for the next.

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::{Change, Subject};
use super::kinds::{AuditKind, sql_list};
use super::{Store, StoreError};

/// Joins to the voiceprint `v` its staged template `r`, if that is for the active model. It then counts as its own.
pub(super) const SWITCHED: &str = "LEFT JOIN rebuilt_templates r ON r.repository = v.repository AND r.voiceprint = v.id
    AND r.revision = v.revision AND r.model = (SELECT model FROM active_model)";
/// That the voiceprint `v` has no template for the model `$1`.
const UNREBUILT: &str = "v.model <> $1 AND NOT EXISTS (SELECT 1 FROM rebuilt_templates r
    WHERE r.repository = v.repository AND r.voiceprint = v.id AND r.revision = v.revision AND r.model = $1)";

impl Store {
    pub async fn count_staged(&self, model: &str) -> Result<i64, StoreError> {
        let count = query_scalar("SELECT COUNT(*) FROM rebuilt_templates WHERE model = $1");
        Ok(count.bind(model).fetch_one(&self.pool()).await?)
    }

    /// Makes the model the active one if no voiceprint, and no other node, may depend on another.
    pub async fn adopt_model(&self, model: &str) -> Result<(), StoreError> {
        let adopt = match self.is_shared() {
            true => "UPDATE active_model SET model = $1 WHERE model = ''",
            false => "UPDATE active_model SET model = $1 WHERE model <> $1 AND NOT EXISTS (SELECT 1 FROM voiceprints)",
        };
        self.write_aside(query(adopt).bind(model).execute(&self.pool())).await?;
        self.change("").await?.require_model(model).await
    }

    /// The repository, identifier and revision of voiceprints that have no template for this model as they now are.
    pub async fn unrebuilt(
        &self,
        model: &str,
        after: Subject<'_>,
        limit: usize,
    ) -> Result<Vec<(String, String, i64)>, StoreError> {
        let select = query_as(AssertSqlSafe(format!(
            "SELECT repository, id, revision FROM voiceprints v WHERE (repository, id) > ($2, $3) AND {UNREBUILT}
             ORDER BY repository, id LIMIT $4"
        )));
        Ok(select.bind(model).bind(after.repository).bind(after.id).bind(limit as i64).fetch_all(&self.pool()).await?)
    }

    /// Does nothing for a voiceprint that has been deleted meanwhile.
    pub async fn stage_template(
        &self,
        Subject { repository, id }: Subject<'_>,
        revision: i64,
        model: &str,
        template: &[u8],
    ) -> Result<(), StoreError> {
        let upsert = query(
            "INSERT INTO rebuilt_templates SELECT repository, id, $3, $4, $5 FROM voiceprints WHERE repository = $1 AND id = $2
             ON CONFLICT (repository, voiceprint) DO UPDATE SET revision = $3, model = $4, sealed = $5",
        );
        let sealed = self.key.seal(&["template", repository, id, model], template);
        let upsert = upsert.bind(repository).bind(id).bind(revision).bind(model).bind(sealed);
        self.write_aside(upsert.execute(&self.pool())).await.map(drop)
    }
}

impl Change {
    pub async fn require_model(&mut self, model: &str) -> Result<(), StoreError> {
        let active: String = query_scalar("SELECT model FROM active_model").fetch_one(self.database()).await?;
        if active == model { Ok(()) } else { Err(StoreError::OtherModel { active, ours: model.into() }) }
    }

    /// As `Store::unrebuilt`, among those whose templates were written after the change of this number.
    pub async fn unrebuilt_since(
        &mut self,
        model: &str,
        change: i64,
    ) -> Result<Vec<(String, String, i64)>, StoreError> {
        let select = query_as(AssertSqlSafe(format!(
            "SELECT repository, id, revision FROM voiceprints v WHERE {UNREBUILT}
             AND (repository, id) IN (SELECT repository, voiceprint FROM changes WHERE sequence > $2 AND kind IN {})",
            sql_list(&[AuditKind::Enrolled, AuditKind::Imported, AuditKind::Adapted])
        )));
        Ok(select.bind(model).bind(change).fetch_all(self.database()).await?)
    }

    /// The repository and identifier of a watchlist's member that has no template for this model.
    pub async fn watched_without_model(&mut self, model: &str) -> Result<Option<(String, String)>, StoreError> {
        let sql = format!(
            "SELECT v.repository, v.id FROM voiceprint_groups g
             CROSS JOIN group_members m CROSS JOIN voiceprints v
             WHERE g.watchlist = 1 AND m.repository = g.repository AND m.group_name = g.name
             AND v.repository = m.repository AND v.id = m.voiceprint AND {UNREBUILT} LIMIT 1"
        );
        Ok(query_as(AssertSqlSafe(sql)).bind(model).fetch_optional(self.database()).await?)
    }

    /// From the commit on, every staged template counts. `move_switched_templates` then tidies up.
    pub async fn switch_model(&mut self, model: &str) -> Result<(), StoreError> {
        let forget_callers = "DELETE FROM recent_callers WHERE model <> $1";
        let uncalibrate = "UPDATE repositories SET calibration = '', calibration_revision = 0 WHERE (SELECT model FROM active_model) <> $1";
        for sql in [forget_callers, uncalibrate, "UPDATE active_model SET model = $1"] {
            query(sql).bind(model).execute(self.database()).await?;
        }
        Ok(())
    }

    /// Returns how many staged templates it dealt with.
    pub(super) async fn move_switched_templates(&mut self, most: usize) -> Result<u64, StoreError> {
        let next = "SELECT repository, voiceprint FROM rebuilt_templates ORDER BY repository, voiceprint LIMIT $1";
        let swap = format!(
            "UPDATE voiceprints SET model = r.model, sealed = r.sealed FROM rebuilt_templates r
             WHERE (r.repository, r.voiceprint) IN ({next}) AND r.repository = voiceprints.repository
             AND r.voiceprint = voiceprints.id AND r.revision = voiceprints.revision
             AND r.model = (SELECT model FROM active_model)"
        );
        query(AssertSqlSafe(swap)).bind(most as i64).execute(self.database()).await?;
        let delete =
            query(AssertSqlSafe(format!("DELETE FROM rebuilt_templates WHERE (repository, voiceprint) IN ({next})")));
        Ok(delete.bind(most as i64).execute(self.database()).await?.rows_affected())
    }
}
