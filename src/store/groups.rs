//! A repository's groups, and their members.

use sqlx::{query, query_as, query_scalar};

use super::changes::Change;
use super::{Store, StoreError};

pub struct StoredGroup {
    pub name: String,
    pub watchlist: bool,
    pub members: i64,
}

impl Store {
    pub async fn groups(&self, repository: &str) -> Result<Vec<StoredGroup>, StoreError> {
        let select = query_as(
            "SELECT name, watchlist, (SELECT COUNT(*) FROM group_members WHERE repository = $1 AND group_name = name)
             FROM voiceprint_groups WHERE repository = $1 AND deleted = 0 ORDER BY name",
        );
        let rows: Vec<(String, i64, i64)> = select.bind(repository).fetch_all(&self.pool()).await?;
        Ok(rows
            .into_iter()
            .map(|(name, watchlist, members)| StoredGroup { name, watchlist: watchlist != 0, members })
            .collect())
    }

    /// Each with whether it is a watchlist. Unlike `groups`, it counts nothing, so calls can afford it.
    pub async fn group_names(&self, repository: &str) -> Result<Vec<(String, bool)>, StoreError> {
        let select = query_as(
            "SELECT name, watchlist FROM voiceprint_groups WHERE repository = $1 AND deleted = 0 ORDER BY name",
        )
        .bind(repository);
        Ok(select
            .fetch_all(&self.pool())
            .await?
            .into_iter()
            .map(|(name, watchlist): (_, i64)| (name, watchlist != 0))
            .collect())
    }
}

impl Change {
    pub async fn put_group(&mut self, repository: &str, name: &str, watchlist: bool) -> Result<(), StoreError> {
        let upsert = query(
            "INSERT INTO voiceprint_groups (repository, name, watchlist) VALUES ($1, $2, $3)
             ON CONFLICT (repository, name) DO UPDATE SET watchlist = $3 WHERE voiceprint_groups.deleted = 0",
        );
        let done = upsert.bind(repository).bind(name).bind(i64::from(watchlist)).execute(self.database()).await?;
        if done.rows_affected() == 0 { Err(StoreError::StillDeleting) } else { Ok(()) }
    }

    /// One that exists stays as it is. Returns whether it is a watchlist.
    pub async fn ensure_group(&mut self, repository: &str, name: &str, watchlist: bool) -> Result<bool, StoreError> {
        let upsert = query_scalar::<_, i64>(
            "INSERT INTO voiceprint_groups (repository, name, watchlist) VALUES ($1, $2, $3)
             ON CONFLICT (repository, name) DO UPDATE SET name = $2 WHERE voiceprint_groups.deleted = 0 RETURNING watchlist",
        );
        let found = upsert.bind(repository).bind(name).bind(i64::from(watchlist)).fetch_all(self.database()).await?;
        found.first().map(|&it| it != 0).ok_or(StoreError::StillDeleting)
    }

    /// A task must remove its memberships. If it existed, returns whether it was a watchlist.
    pub async fn delete_group(&mut self, repository: &str, name: &str) -> Result<Option<bool>, StoreError> {
        let select =
            query_scalar("SELECT watchlist FROM voiceprint_groups WHERE repository = $1 AND name = $2 AND deleted = 0");
        let watchlist: Option<i64> = select.bind(repository).bind(name).fetch_optional(self.database()).await?;
        let update =
            query("UPDATE voiceprint_groups SET deleted = 1, watchlist = 0 WHERE repository = $1 AND name = $2");
        update.bind(repository).bind(name).execute(self.database()).await?;
        Ok(watchlist.map(|it| it != 0))
    }

    pub async fn members_who_opted_out(&mut self, repository: &str, group: &str) -> Result<Vec<String>, StoreError> {
        let select = query_scalar(
            "SELECT id FROM consents c WHERE repository = $1 AND state = 'opted-out'
             AND EXISTS (SELECT 1 FROM group_members WHERE repository = $1 AND group_name = $2 AND voiceprint = c.id)",
        );
        Ok(select.bind(repository).bind(group).fetch_all(self.database()).await?)
    }

    /// The group and the voiceprint must exist.
    pub async fn set_membership(
        &mut self,
        repository: &str,
        group: &str,
        id: &str,
        member: bool,
    ) -> Result<(), StoreError> {
        let sql = match member {
            true => "INSERT INTO group_members VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
            false => "DELETE FROM group_members WHERE repository = $1 AND group_name = $2 AND voiceprint = $3",
        };
        query(sql).bind(repository).bind(group).bind(id).execute(self.database()).await?;
        Ok(())
    }
}
