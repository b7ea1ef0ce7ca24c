//! Voiceprints, with their enrolment audio.

use std::collections::HashMap;

use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Row, query, query_as, query_scalar};

use super::changes::{Change, Subject};
use super::consents::state_now;
use super::models::SWITCHED;
use super::spellings::{composed_column, usual_forms};
use super::standings::{StoredStanding, WATCHLISTS};
use super::{Store, StoreError, batches, contains_pattern, now};

pub(super) const GROUPS_OF: &str = "SELECT group_name FROM group_members WHERE repository = $1 AND voiceprint = $2
    AND group_name NOT IN (SELECT name FROM voiceprint_groups WHERE repository = $1 AND deleted = 1) ORDER BY group_name";

fn select() -> String {
    format!(
        "SELECT v.id, v.revision, v.version, COALESCE(r.model, v.model) AS model, COALESCE(r.sealed, v.sealed) AS sealed,
             v.created_at, v.updated_at, v.used_at, v.suspended, v.rejections, v.locked_until, v.retain_until,
             COALESCE(c.state, '') AS consent, COALESCE(c.expires_at, 0) AS consent_expires,
             COALESCE((SELECT MIN(g.name) {WATCHLISTS}), '') AS watchlist
         FROM voiceprints v {SWITCHED}
         LEFT JOIN consents c ON c.repository = v.repository AND c.id = v.id WHERE v.repository = $1"
    )
}

/// It differs once anything that a verdict rests on has changed, even if the voiceprint was erased and made again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Version {
    revision: i64,
    version: i64,
}

/// A voiceprint's row, with its template decrypted.
#[derive(Clone)]
pub struct StoredVoiceprint {
    pub id: String,
    pub version: Version,
    pub model: String,
    pub template: Vec<u8>,
    pub created_at: i64,
    pub updated_at: i64,
    pub used_at: i64,
    pub suspended: bool,
    pub rejections: i64,
    pub locked_until: i64,
    /// When it is erased, or 0.
    pub retain_until: i64,
    /// As it stands now. Empty if none is recorded.
    pub consent: String,
    /// The first that it is on.
    pub watchlist: Option<String>,
}

impl StoredVoiceprint {
    pub fn standing(&self) -> StoredStanding {
        StoredStanding {
            model: Some(self.model.clone()),
            suspended: self.suspended,
            rejections: self.rejections,
            locked_until: self.locked_until,
            consent: self.consent.clone(),
            watchlist: self.watchlist.clone(),
        }
    }

    pub fn has_expired(&self, oldest_kept: i64) -> bool {
        self.used_at < oldest_kept || (1..=now()).contains(&self.retain_until)
    }
}

/// Voiceprints in the order of their identifiers.
#[derive(Clone, Copy, Default)]
pub struct Listing<'a> {
    pub containing: &'a str,
    pub group: Option<&'a str>,
    pub after: &'a str,
    pub limit: usize,
}

impl Store {
    /// Those of `ids` that exist, in no particular order.
    pub async fn voiceprints(&self, repository: &str, ids: &[&str]) -> Result<Vec<StoredVoiceprint>, StoreError> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        self.voiceprints_on(&mut *self.pool().acquire().await?, repository, ids).await
    }

    async fn voiceprints_on(
        &self,
        database: &mut AnyConnection,
        repository: &str,
        ids: &[&str],
    ) -> Result<Vec<StoredVoiceprint>, StoreError> {
        let mut found = Vec::new();
        for (places, values) in batches(ids) {
            let select = query(AssertSqlSafe(format!("{} AND v.id IN ({})", select(), places.join(", "))));
            let select = values.into_iter().fold(select.bind(repository), |select, id| select.bind(id));
            found.extend(select.fetch_all(&mut *database).await?);
        }
        found.iter().map(|row| self.voiceprint(repository, row)).collect()
    }

    pub async fn list_voiceprints(
        &self,
        repository: &str,
        listing: Listing<'_>,
    ) -> Result<Vec<StoredVoiceprint>, StoreError> {
        // The group leads, so that a page of a small one does not walk the whole repository.
        let tests =
            |id: &str| format!("{id} > $2 AND (LOWER({id}) LIKE $3 ESCAPE '!' OR LOWER({id}) LIKE $6 ESCAPE '!')");
        let wanted = match listing.group {
            Some(_) => format!(
                "v.id IN (SELECT voiceprint FROM group_members WHERE repository = $1 AND group_name = $5 AND {}
                 AND EXISTS (SELECT 1 FROM voiceprint_groups WHERE repository = $1 AND name = $5 AND deleted = 0)
                 ORDER BY voiceprint LIMIT $4)",
                tests("voiceprint")
            ),
            None => format!("$5 = '' AND {}", tests("v.id")),
        };
        let sql = format!("{} AND {wanted} ORDER BY v.id LIMIT $4", select());
        let [_, composed, decomposed] = usual_forms(listing.containing).map(|form| contains_pattern(&form));
        let select = query(AssertSqlSafe(sql)).bind(repository).bind(listing.after).bind(composed);
        let select = select.bind(listing.limit as i64).bind(listing.group.unwrap_or_default()).bind(decomposed);
        let rows = select.fetch_all(&self.pool()).await?;
        rows.iter().map(|row| self.voiceprint(repository, row)).collect()
    }

    fn voiceprint(&self, repository: &str, row: &AnyRow) -> Result<StoredVoiceprint, StoreError> {
        let id: String = row.try_get("id")?;
        let model: String = row.try_get("model")?;
        Ok(StoredVoiceprint {
            template: self.key.open(&["template", repository, &id, &model], &row.try_get::<Vec<u8>, _>("sealed")?)?,
            id,
            version: Version { revision: row.try_get("revision")?, version: row.try_get("version")? },
            model,
            watchlist: Some(row.try_get::<String, _>("watchlist")?).filter(|name| !name.is_empty()),
            created_at: row.try_get("created_at")?,
            updated_at: row.try_get("updated_at")?,
            used_at: row.try_get("used_at")?,
            suspended: row.try_get::<i64, _>("suspended")? != 0,
            rejections: row.try_get("rejections")?,
            locked_until: row.try_get("locked_until")?,
            retain_until: row.try_get("retain_until")?,
            consent: state_now(&row.try_get::<String, _>("consent")?, row.try_get("consent_expires")?).into(),
        })
    }

    pub async fn groups_of(&self, subject: Subject<'_>) -> Result<Vec<String>, StoreError> {
        let select = query_scalar(GROUPS_OF);
        Ok(select.bind(subject.repository).bind(subject.id).fetch_all(&self.pool()).await?)
    }

    /// Those of `ids` that are in the group.
    pub async fn members_among(&self, repository: &str, group: &str, ids: &[&str]) -> Result<Vec<String>, StoreError> {
        let mut found = Vec::new();
        for (places, values) in batches(ids) {
            let (ids, group_place) = (places.join(", "), places.len() + 2);
            let select = query_scalar(AssertSqlSafe(format!(
                "SELECT voiceprint FROM group_members WHERE repository = $1 AND voiceprint IN ({ids}) AND group_name = ${group_place}"
            )));
            let select = values.into_iter().fold(select.bind(repository), |select, id| select.bind(id));
            found.extend::<Vec<String>>(select.bind(group).fetch_all(&self.pool()).await?);
        }
        Ok(found)
    }

    /// WAV files, oldest first.
    pub async fn enrolment_audio(&self, Subject { repository, id }: Subject<'_>) -> Result<Vec<Vec<u8>>, StoreError> {
        let select = query_scalar(
            "SELECT sealed FROM enrolment_audio WHERE repository = $1 AND voiceprint = $2 ORDER BY position",
        );
        let sealed: Vec<Vec<u8>> = select.bind(repository).bind(id).fetch_all(&self.pool()).await?;
        sealed.iter().map(|wav| self.key.open(&["audio", repository, id], wav)).collect()
    }

    /// As `Change::expired`.
    pub async fn count_expired(&self, repository: &str, time: i64) -> Result<i64, StoreError> {
        let select = query_scalar(AssertSqlSafe(format!("SELECT COUNT(*) FROM ({}) AS expired", expired())));
        Ok(select.bind(repository).bind(time).bind(now()).fetch_one(&self.pool()).await?)
    }
}

fn expired() -> String {
    let start = format!("SELECT id FROM voiceprints v WHERE repository = $1 AND NOT EXISTS (SELECT 1 {WATCHLISTS})");
    format!(
        "{start} AND used_at < $2 UNION ALL {start} AND used_at + 0 >= $2 AND retain_until > 0 AND retain_until <= $3"
    )
}

impl Change {
    /// Those last used before this time, and those whose own time has come. Members of watchlists, which are kept,
    /// are left out, or they would fill every batch.
    pub async fn expired(&mut self, repository: &str, time: i64, limit: usize) -> Result<Vec<String>, StoreError> {
        let select = query_scalar(AssertSqlSafe(format!("{} LIMIT $4", expired())));
        Ok(select.bind(repository).bind(time).bind(now()).bind(limit as i64).fetch_all(self.database()).await?)
    }

    pub(super) async fn versions(
        &mut self,
        repository: &str,
        ids: &[&str],
    ) -> Result<HashMap<String, Version>, StoreError> {
        let mut found = HashMap::new();
        for (places, values) in batches(ids) {
            let sql = format!(
                "SELECT id, revision, version FROM voiceprints WHERE repository = $1 AND id IN ({})",
                places.join(", ")
            );
            let select = values.into_iter().fold(query_as(AssertSqlSafe(sql)).bind(repository), |it, id| it.bind(id));
            let rows = select.fetch_all(self.database()).await?;
            found.extend(rows.into_iter().map(|(id, revision, version)| (id, Version { revision, version })));
        }
        Ok(found)
    }

    /// Decisions may still count misses on them.
    pub async fn voiceprints(&mut self, repository: &str, ids: &[&str]) -> Result<Vec<StoredVoiceprint>, StoreError> {
        self.store.clone().voiceprints_on(self.database(), repository, ids).await
    }

    /// It cannot change before the commit.
    pub async fn voiceprint(&mut self, subject: Subject<'_>) -> Result<Option<StoredVoiceprint>, StoreError> {
        self.hold(subject).await?;
        Ok(self.voiceprints(subject.repository, &[subject.id]).await?.pop())
    }

    /// Fails if another model has become the active one.
    pub async fn put_template(
        &mut self,
        Subject { repository, id }: Subject<'_>,
        model: &str,
        template: &[u8],
    ) -> Result<(), StoreError> {
        self.require_model(model).await?;
        let upsert = query(
            "INSERT INTO voiceprints (repository, id, revision, model, sealed, created_at, updated_at, used_at, composed)
             VALUES ($1, $2, $3, $4, $5, $6, $6, $6, $7)
             ON CONFLICT (repository, id) DO UPDATE SET revision = $3, model = $4, sealed = $5, updated_at = $6, used_at = $6",
        );
        let sealed = self.store.key.seal(&["template", repository, id, model], template);
        upsert
            .bind(repository)
            .bind(id)
            .bind(self.next_sequence())
            .bind(model)
            .bind(sealed)
            .bind(self.at)
            .bind(composed_column(id))
            .execute(self.database())
            .await?;
        Ok(())
    }

    pub async fn add_audio(&mut self, Subject { repository, id }: Subject<'_>, wav: &[u8]) -> Result<(), StoreError> {
        let insert = query(
            "INSERT INTO enrolment_audio SELECT $1, $2, COALESCE(MAX(position), 0) + 1, $3
             FROM enrolment_audio WHERE repository = $1 AND voiceprint = $2",
        );
        insert
            .bind(repository)
            .bind(id)
            .bind(self.store.key.seal(&["audio", repository, id], wav))
            .execute(self.database())
            .await?;
        Ok(())
    }

    /// Writes back all of the voiceprint but its template.
    pub async fn put_status(&mut self, repository: &str, voiceprint: &StoredVoiceprint) -> Result<(), StoreError> {
        let StoredVoiceprint { id, created_at, used_at, suspended, rejections, locked_until, retain_until, .. } =
            voiceprint;
        let update = query(
            "UPDATE voiceprints SET created_at = $3, used_at = $4, suspended = $5, rejections = $6, locked_until = $7, retain_until = $8
             WHERE repository = $1 AND id = $2",
        );
        let numbers = [*created_at, *used_at, i64::from(*suspended), *rejections, *locked_until, *retain_until];
        numbers
            .into_iter()
            .fold(update.bind(repository).bind(id), |update, number| update.bind(number))
            .execute(self.database())
            .await?;
        Ok(())
    }

    /// With its audio, traces and memberships. Only the guard in `voiceprints::erasure` may call it.
    pub async fn delete_voiceprint(&mut self, subject: Subject<'_>) -> Result<(), StoreError> {
        let delete = query("DELETE FROM voiceprints WHERE repository = $1 AND id = $2")
            .bind(subject.repository)
            .bind(subject.id);
        Ok(delete.execute(self.database()).await.map(drop)?)
    }
}
