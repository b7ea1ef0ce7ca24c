//! The data service's names for callers' records, and its static sets.

use sqlx::{query, query_as, query_scalar};

use super::changes::{Change, Subject};
use super::spellings::composed_column;
use super::{Store, StoreError, now};

/// For each resource. The oldest makes room.
const MOST_SETS: i64 = 16;

#[derive(Clone)]
pub struct StoredResource {
    pub id: String,
    pub repository: String,
    pub voiceprint: String,
    pub grants: String,
    pub granted_at: i64,
}

impl StoredResource {
    pub fn subject(&self) -> Subject<'_> {
        Subject { repository: &self.repository, id: &self.voiceprint }
    }
}

impl Store {
    /// Another client's is as absent as one that was never issued.
    pub async fn resource(&self, id: &str, client: &str) -> Result<Option<StoredResource>, StoreError> {
        let select =
            query_as("SELECT repository, voiceprint, grants, granted_at FROM resources WHERE id = $1 AND client = $2");
        let row = select.bind(id).bind(client).fetch_optional(&self.pool()).await?;
        Ok(row.map(|(repository, voiceprint, grants, granted_at)| StoredResource {
            id: id.into(),
            repository,
            voiceprint,
            grants,
            granted_at,
        }))
    }

    /// For a client's first question, before which it has no sets.
    pub async fn put_first_grants(&self, resource: &StoredResource) -> Result<(), StoreError> {
        let update = query("UPDATE resources SET grants = $2 WHERE id = $1 AND grants = ''");
        self.write_aside(update.bind(&resource.id).bind(&resource.grants).execute(&self.pool())).await.map(drop)
    }

    /// Does nothing if the resource has been revoked, or its grants have changed, since it was read.
    pub async fn add_set(
        &self,
        resource: &StoredResource,
        id: &str,
        content: &str,
        expires_at: i64,
    ) -> Result<(), StoreError> {
        let prune = query(
            "DELETE FROM static_sets WHERE resource = $1
             AND id NOT IN (SELECT id FROM static_sets WHERE resource = $1 ORDER BY expires_at DESC LIMIT $2)",
        );
        self.write_aside(prune.bind(&resource.id).bind(MOST_SETS - 1).execute(&self.pool())).await?;
        let insert =
            query("INSERT INTO static_sets SELECT $1, id, $3, $4 FROM resources WHERE id = $2 AND grants = $5");
        let insert = insert.bind(id).bind(&resource.id).bind(expires_at).bind(content).bind(&resource.grants);
        self.write_aside(insert.execute(&self.pool())).await.map(drop)
    }

    pub async fn set(&self, resource: &str, id: &str) -> Result<Option<String>, StoreError> {
        let select =
            query_scalar("SELECT content FROM static_sets WHERE id = $1 AND resource = $2 AND expires_at > $3");
        Ok(select.bind(id).bind(resource).bind(now()).fetch_optional(&self.pool()).await?)
    }

    pub async fn delete_set(&self, id: &str) -> Result<(), StoreError> {
        self.write_aside(query("DELETE FROM static_sets WHERE id = $1").bind(id).execute(&self.pool())).await.map(drop)
    }

    pub async fn delete_expired_sets(&self) -> Result<(), StoreError> {
        let delete = query("DELETE FROM static_sets WHERE expires_at <= $1").bind(now());
        self.write_aside(delete.execute(&self.pool())).await.map(drop)
    }
}

impl Change {
    /// Returns the identifier that the client already had, or else the new one.
    pub async fn issue_resource(
        &mut self,
        subject: Subject<'_>,
        client: &str,
        new: &str,
    ) -> Result<String, StoreError> {
        let upsert = query_scalar(
            "INSERT INTO resources (id, client, repository, voiceprint, composed) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (repository, voiceprint, client) DO UPDATE SET client = $2 RETURNING id",
        );
        let upsert = upsert.bind(new).bind(client).bind(subject.repository).bind(subject.id);
        Ok(upsert.bind(composed_column(subject.id)).fetch_one(self.database()).await?)
    }

    /// One client's, or all. Returns whether there was any.
    pub async fn revoke_resources(&mut self, subject: Subject<'_>, client: Option<&str>) -> Result<bool, StoreError> {
        let delete =
            query("DELETE FROM resources WHERE repository = $1 AND voiceprint = $2 AND client = COALESCE($3, client)");
        Ok(delete
            .bind(subject.repository)
            .bind(subject.id)
            .bind(client)
            .execute(self.database())
            .await?
            .rows_affected()
            > 0)
    }

    /// The sets that were made under the old ones go.
    pub async fn put_grants(&mut self, resource: &StoredResource) -> Result<(), StoreError> {
        let update = query("UPDATE resources SET grants = $2, granted_at = $3 WHERE id = $1").bind(&resource.id);
        update.bind(&resource.grants).bind(resource.granted_at).execute(self.database()).await?;
        query("DELETE FROM static_sets WHERE resource = $1").bind(&resource.id).execute(self.database()).await?;
        Ok(())
    }
}
