//! Repositories and their URIs.

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::Change;
use super::{Store, StoreError};

const REVIVE: &str = "DELETE FROM retired_uris WHERE uri = $1";
const RETIRED_FROM: &str = "SELECT repository FROM retired_uris WHERE uri = $1";

#[derive(Clone, Debug)]
pub struct StoredRepository {
    pub name: String,
    /// JSON.
    pub policy: String,
    /// Zero if it has no calibration of its own.
    pub calibration_revision: i64,
    /// Zero if it has learned nothing of its scale.
    pub scale_revision: i64,
    /// In order.
    pub watchlists: Vec<String>,
    /// The number of the store's last change, when this was read.
    pub head: i64,
}

impl Store {
    /// The one that has this URI or this name.
    pub async fn repository(&self, uri: &str) -> Result<Option<StoredRepository>, StoreError> {
        let test = "r.name = COALESCE((SELECT repository FROM repository_uris WHERE uri = $1), $1)";
        Ok(self.repositories_where(test, uri).await?.pop())
    }

    pub async fn repositories(&self) -> Result<Vec<StoredRepository>, StoreError> {
        self.repositories_where("$1 = ''", "").await
    }

    pub async fn repositories_with_watchlists(&self) -> Result<Vec<StoredRepository>, StoreError> {
        self.repositories_where("g.name IS NOT NULL AND $1 = ''", "").await
    }

    /// All that a call needs to know of a repository comes in one statement, with a row for each watchlist.
    async fn repositories_where(&self, test: &str, value: &str) -> Result<Vec<StoredRepository>, StoreError> {
        let select = query_as(AssertSqlSafe(format!(
            "SELECT r.name, policy, calibration_revision, scale_revision, COALESCE(g.name, ''),
                 COALESCE((SELECT MAX(sequence) FROM changes), 0)
             FROM repositories r LEFT JOIN voiceprint_groups g ON g.repository = r.name AND g.watchlist = 1
             WHERE r.deleted = 0 AND {test} ORDER BY r.name, g.name"
        )));
        let rows: Vec<(String, String, i64, i64, String, i64)> = select.bind(value).fetch_all(&self.pool()).await?;
        let repository = |rows: &[(String, String, i64, i64, String, i64)]| {
            let (name, policy, calibration_revision, scale_revision, _, head) = rows[0].clone();
            let watchlists = rows.iter().map(|row| row.4.clone()).filter(|name| !name.is_empty()).collect();
            StoredRepository { name, policy, calibration_revision, scale_revision, watchlists, head }
        };
        Ok(rows.chunk_by(|a, b| a.0 == b.0).map(repository).collect())
    }

    /// The repository that this URI or name once led to, and no longer does.
    pub async fn retired_from(&self, uri: &str) -> Result<Option<String>, StoreError> {
        Ok(query_scalar(RETIRED_FROM).bind(uri).fetch_optional(&self.pool()).await?)
    }

    pub async fn repository_uris(&self, name: &str) -> Result<Vec<String>, StoreError> {
        Ok(query_scalar("SELECT uri FROM repository_uris WHERE repository = $1 ORDER BY uri")
            .bind(name)
            .fetch_all(&self.pool())
            .await?)
    }

    pub async fn calibration(&self, name: &str) -> Result<String, StoreError> {
        Ok(query_scalar("SELECT calibration FROM repositories WHERE name = $1")
            .bind(name)
            .fetch_one(&self.pool())
            .await?)
    }

    pub async fn count_voiceprints(&self, name: &str) -> Result<i64, StoreError> {
        Ok(query_scalar("SELECT COUNT(*) FROM voiceprints WHERE repository = $1")
            .bind(name)
            .fetch_one(&self.pool())
            .await?)
    }

    /// In the group, or else in the whole repository. It counts no further than it must.
    pub async fn has_more_voiceprints_than(
        &self,
        count: usize,
        repository: &str,
        group: Option<&str>,
    ) -> Result<bool, StoreError> {
        let select = query(match group {
            Some(_) => "SELECT 1 FROM group_members WHERE repository = $1 AND group_name = $2 LIMIT 1 OFFSET $3",
            None => "SELECT 1 FROM voiceprints WHERE repository = $1 AND $2 = '' LIMIT 1 OFFSET $3",
        });
        let select = select.bind(repository).bind(group.unwrap_or_default()).bind(count as i64);
        Ok(select.fetch_optional(&self.pool()).await?.is_some())
    }
}

impl Change {
    /// Returns false if the name is taken, as a name or as a URI.
    pub async fn create_repository(&mut self, name: &str) -> Result<bool, StoreError> {
        let insert = query(
            "INSERT INTO repositories (name) SELECT $1 WHERE NOT EXISTS (SELECT 1 FROM repository_uris WHERE uri = $1)
             ON CONFLICT DO NOTHING",
        );
        query(REVIVE).bind(name).execute(self.database()).await?;
        Ok(insert.bind(name).execute(self.database()).await?.rows_affected() > 0)
    }

    pub async fn policy(&mut self, name: &str) -> Result<Option<String>, StoreError> {
        Ok(query_scalar("SELECT policy FROM repositories WHERE name = $1 AND deleted = 0")
            .bind(name)
            .fetch_optional(self.database())
            .await?)
    }

    pub async fn set_policy(&mut self, name: &str, policy: &str) -> Result<(), StoreError> {
        query("UPDATE repositories SET policy = $2 WHERE name = $1")
            .bind(name)
            .bind(policy)
            .execute(self.database())
            .await?;
        Ok(())
    }

    pub async fn is_retired(&mut self, uri: &str) -> Result<bool, StoreError> {
        Ok(query(RETIRED_FROM).bind(uri).fetch_optional(self.database()).await?.is_some())
    }

    /// All that lead to the repository.
    async fn retire_uris(&mut self, name: &str) -> Result<(), StoreError> {
        let upsert = query(
            "INSERT INTO retired_uris SELECT uri, repository FROM repository_uris WHERE repository = $1
             ON CONFLICT (uri) DO UPDATE SET repository = $1",
        );
        Ok(upsert.bind(name).execute(self.database()).await.map(drop)?)
    }

    /// Those that it loses are retired. Returns the first URI that leads to another repository.
    pub async fn set_uris<'a>(&mut self, name: &str, uris: &[&'a str]) -> Result<Option<&'a str>, StoreError> {
        self.retire_uris(name).await?;
        query("DELETE FROM repository_uris WHERE repository = $1").bind(name).execute(self.database()).await?;
        for uri in uris {
            let insert = query(
                "INSERT INTO repository_uris SELECT $1, $2 WHERE NOT EXISTS (SELECT 1 FROM repositories WHERE name = $1 AND name <> $2)
                 ON CONFLICT DO NOTHING",
            );
            if insert.bind(*uri).bind(name).execute(self.database()).await?.rows_affected() == 0 {
                return Ok(Some(uri));
            }
            query(REVIVE).bind(*uri).execute(self.database()).await?;
        }
        Ok(None)
    }

    pub async fn set_calibration(&mut self, name: &str, calibration: Option<&str>) -> Result<(), StoreError> {
        let update =
            query("UPDATE repositories SET calibration = $2, calibration_revision = $3 WHERE name = $1").bind(name);
        let update = update.bind(calibration.unwrap_or_default()).bind(calibration.map_or(0, |_| self.next_sequence()));
        update.execute(self.database()).await?;
        Ok(())
    }

    /// Its name and URIs are retired, and a task must remove the rest. Returns false if it holds voiceprints, opt-outs or
    /// suspensions, and the change must then be dropped.
    pub async fn delete_repository(&mut self, name: &str) -> Result<bool, StoreError> {
        self.retire_uris(name).await?;
        for sql in [
            "INSERT INTO retired_uris VALUES ($1, $1) ON CONFLICT DO NOTHING",
            "DELETE FROM repository_uris WHERE repository = $1",
        ] {
            query(sql).bind(name).execute(self.database()).await?;
        }
        let delete = query(
            "UPDATE repositories SET deleted = 1 WHERE name = $1 AND NOT EXISTS (SELECT 1 FROM voiceprints WHERE repository = $1)
             AND NOT EXISTS (SELECT 1 FROM consents WHERE repository = $1 AND state = 'opted-out')
             AND NOT EXISTS (SELECT 1 FROM suspended_identifiers WHERE repository = $1)",
        );
        Ok(delete.bind(name).execute(self.database()).await?.rows_affected() > 0)
    }
}
