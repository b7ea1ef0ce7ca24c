//! What is on record about an identifier, apart from its voice: suspension, lock-out, consent and watchlists.

use std::collections::HashMap;

use sqlx::{AnyConnection, AssertSqlSafe, Row, query, query_scalar};

use super::changes::{Change, Subject};
use super::consents::state_now;
use super::models::SWITCHED;
use super::spellings::composed_column;
use super::{Store, StoreError, batches};

/// The watchlists that the voiceprint `v` is on, as the end of a query.
pub(super) const WATCHLISTS: &str = "FROM group_members m JOIN voiceprint_groups g
    ON g.repository = m.repository AND g.name = m.group_name AND g.watchlist = 1
    WHERE m.repository = v.repository AND m.voiceprint = v.id";

#[derive(Clone, Debug)]
pub struct StoredStanding {
    /// `None` if there is no voiceprint.
    pub model: Option<String>,
    pub suspended: bool,
    pub rejections: i64,
    pub locked_until: i64,
    /// As it stands now. Empty if none is recorded.
    pub consent: String,
    /// The first that it is on.
    pub watchlist: Option<String>,
}

/// An entry for each of `ids`, whether or not anything is known of it.
async fn standings_on(
    database: &mut AnyConnection,
    repository: &str,
    ids: &[&str],
) -> Result<HashMap<String, StoredStanding>, StoreError> {
    let mut standings = HashMap::new();
    for (places, values) in batches(ids) {
        let sql = format!(
            "WITH wanted (id) AS (VALUES ({}))
             SELECT w.id, COALESCE(r.model, v.model, ''),
                 CASE WHEN s.id IS NULL THEN COALESCE(v.suspended, 0) ELSE 1 END, COALESCE(v.rejections, 0),
                 COALESCE(v.locked_until, 0), COALESCE(c.state, ''), COALESCE(c.expires_at, 0),
                 COALESCE((SELECT MIN(g.name) {WATCHLISTS}), '')
             FROM wanted w LEFT JOIN voiceprints v ON v.repository = $1 AND v.id = w.id {SWITCHED}
             LEFT JOIN consents c ON c.repository = $1 AND c.id = w.id
             LEFT JOIN suspended_identifiers s ON s.repository = $1 AND s.id = w.id",
            places.join("), (")
        );
        let select = values.into_iter().fold(query(AssertSqlSafe(sql)).bind(repository), |select, id| select.bind(id));
        for row in select.fetch_all(&mut *database).await? {
            let unless_empty = |column| row.try_get(column).map(|text: String| Some(text).filter(|it| !it.is_empty()));
            let standing = StoredStanding {
                model: unless_empty(1)?,
                suspended: row.try_get::<i64, _>(2)? != 0,
                rejections: row.try_get(3)?,
                locked_until: row.try_get(4)?,
                consent: state_now(&row.try_get::<String, _>(5)?, row.try_get(6)?).into(),
                watchlist: unless_empty(7)?,
            };
            standings.insert(row.try_get(0)?, standing);
        }
    }
    Ok(standings)
}

async fn standing_on(database: &mut AnyConnection, subject: Subject<'_>) -> Result<StoredStanding, StoreError> {
    standings_on(database, subject.repository, &[subject.id]).await?.into_values().next().ok_or(StoreError::Damaged)
}

impl Store {
    pub async fn standing(&self, subject: Subject<'_>) -> Result<StoredStanding, StoreError> {
        standing_on(&mut *self.pool().acquire().await?, subject).await
    }

    pub async fn standings(
        &self,
        repository: &str,
        ids: &[&str],
    ) -> Result<HashMap<String, StoredStanding>, StoreError> {
        if ids.is_empty() {
            return Ok(HashMap::new());
        }
        standings_on(&mut *self.pool().acquire().await?, repository, ids).await
    }

    /// Those that are suspended and have no voiceprint, in order.
    pub async fn suspended_identifiers(
        &self,
        repository: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<String>, StoreError> {
        let select =
            query_scalar("SELECT id FROM suspended_identifiers WHERE repository = $1 AND id > $2 ORDER BY id LIMIT $3");
        Ok(select.bind(repository).bind(after).bind(limit as i64).fetch_all(&self.pool()).await?)
    }
}

impl Change {
    /// It cannot change before the commit.
    pub async fn standing(&mut self, subject: Subject<'_>) -> Result<StoredStanding, StoreError> {
        self.hold(subject).await?;
        standing_on(self.database(), subject).await
    }

    pub async fn watchlists_of(&mut self, Subject { repository, id }: Subject<'_>) -> Result<Vec<String>, StoreError> {
        let select = query_scalar(
            "SELECT g.name FROM group_members m JOIN voiceprint_groups g ON g.repository = m.repository AND g.name = m.group_name
             WHERE m.repository = $1 AND m.voiceprint = $2 AND g.watchlist = 1 ORDER BY g.name",
        );
        Ok(select.bind(repository).bind(id).fetch_all(self.database()).await?)
    }

    /// For an identifier that has no voiceprint.
    pub async fn keep_suspension(&mut self, Subject { repository, id }: Subject<'_>) -> Result<(), StoreError> {
        let insert = query("INSERT INTO suspended_identifiers VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
        Ok(insert.bind(repository).bind(id).bind(composed_column(id)).execute(self.database()).await.map(drop)?)
    }

    /// Returns whether one had been kept.
    pub async fn end_kept_suspension(&mut self, Subject { repository, id }: Subject<'_>) -> Result<bool, StoreError> {
        let delete = query("DELETE FROM suspended_identifiers WHERE repository = $1 AND id = $2");
        Ok(delete.bind(repository).bind(id).execute(self.database()).await?.rows_affected() > 0)
    }
}
