//! Subscriptions to callers' records. The change feed says which are due, and a lease which node attends to each.

use sqlx::{AnyConnection, AssertSqlSafe, query, query_as, query_scalar};

use super::changes::Change;
use super::kinds::{AuditKind, sql_list};
use super::resources::StoredResource;
use super::{Store, StoreError, now};

/// How far a subscription has got.
#[derive(Clone)]
pub struct Progress {
    /// Empty until it has started.
    pub grants: String,
    pub seen: i64,
    pub failures: i64,
    /// Once it is set, only the end remains to be told.
    pub end_reason: String,
}

/// A subscription that no other node attends to, until the lease ends.
pub struct Leased {
    pub id: String,
    pub resource: String,
    pub client: String,
    pub terms: String,
    pub progress: Progress,
    until: i64,
}

impl Store {
    /// Marks those that the latest changes may concern, and returns some that are due, each with its client, which is
    /// none of the `busy`. Any node may do so at any time.
    pub async fn due_subscriptions(&self, limit: usize, busy: &[String]) -> Result<Vec<(String, String)>, StoreError> {
        let pool = self.pool();
        let range = query_as("SELECT c.sequence, l.sequence FROM subscription_cursor c, last_change l");
        let (after, through): (i64, i64) = range.fetch_one(&pool).await?;
        let range = "FROM changes WHERE sequence > $1 AND sequence <= $2";
        let mark = "UPDATE subscriptions SET wanted = $2, due_at = 0 WHERE wanted < $2";
        let readings = sql_list(AuditKind::OF_DATA_SERVICE);
        let wide = sql_list(&[AuditKind::GroupSet, AuditKind::GroupDeleted, AuditKind::RepositoryDeleted]);
        let steps = [
            format!(
                "{mark} AND (repository, voiceprint) IN (SELECT repository, voiceprint {range} AND kind NOT IN {readings})"
            ),
            format!("{mark} AND repository IN (SELECT repository {range} AND kind IN {wide})"),
            "UPDATE subscription_cursor SET sequence = $2 WHERE sequence >= $1 AND sequence < $2".into(),
        ];
        for step in steps.into_iter().filter(|_| through > after) {
            self.write_aside(query(AssertSqlSafe(step)).bind(after).bind(through).execute(&pool)).await?;
        }
        let others: String = (0..busy.len()).map(|index| format!(" AND client <> ${}", index + 3)).collect();
        let due = query_as(AssertSqlSafe(format!(
            "SELECT id, client FROM subscriptions WHERE due_at <= $1 AND held_until <= $1{others} ORDER BY held_until LIMIT $2"
        )));
        let due = busy.iter().fold(due.bind(now()).bind(limit as i64), |due, client| due.bind(client));
        Ok(due.fetch_all(&pool).await?)
    }

    /// The identifiers and terms of a resource's that have not ended.
    pub async fn subscriptions(&self, resource: &StoredResource) -> Result<Vec<(String, String)>, StoreError> {
        subscriptions_on(&mut *self.pool().acquire().await?, resource).await
    }

    /// `None` if another node was first.
    pub async fn lease_subscription(&self, id: String, until: i64) -> Result<Option<Leased>, StoreError> {
        let update = query_as(
            "UPDATE subscriptions SET held_until = $3 WHERE id = $1 AND due_at <= $2 AND held_until <= $2
             RETURNING resource, client, terms, grants, seen, failures, end_reason",
        );
        let row = self.write_aside(update.bind(&id).bind(now()).bind(until).fetch_all(&self.pool())).await?.pop();
        Ok(row.map(|(resource, client, terms, grants, seen, failures, end_reason)| Leased {
            id,
            resource,
            client,
            terms,
            progress: Progress { grants, seen, failures, end_reason },
            until,
        }))
    }

    /// It stays due if a change came meanwhile. If the client changed its terms meanwhile, it has not ended.
    pub async fn release_subscription(&self, leased: &Leased, due_at: i64, not_before: i64) -> Result<(), StoreError> {
        let update = query(
            "UPDATE subscriptions SET seen = $5, failures = $6, held_until = $9,
             grants = CASE WHEN terms <> $3 AND grants = '' THEN '' ELSE $4 END,
             end_reason = CASE WHEN terms = $3 THEN $7 ELSE '' END,
             due_at = CASE WHEN terms = $3 AND wanted <= $5 THEN $8 ELSE 0 END WHERE id = $1 AND held_until = $2",
        );
        let Progress { grants, seen, failures, end_reason } = &leased.progress;
        let update =
            update.bind(&leased.id).bind(leased.until).bind(&leased.terms).bind(grants).bind(seen).bind(failures);
        self.write_aside(update.bind(end_reason).bind(due_at).bind(not_before).execute(&self.pool())).await.map(drop)
    }

    pub async fn forget_subscription(&self, leased: &Leased) -> Result<(), StoreError> {
        let delete = query("DELETE FROM subscriptions WHERE id = $1").bind(&leased.id);
        self.write_aside(delete.execute(&self.pool())).await.map(drop)
    }
}

async fn subscriptions_on(
    database: &mut AnyConnection,
    resource: &StoredResource,
) -> Result<Vec<(String, String)>, StoreError> {
    let select = query_as(
        "SELECT id, terms FROM subscriptions WHERE repository = $1 AND voiceprint = $2 AND resource = $3
         AND end_reason = '' ORDER BY id",
    );
    Ok(select.bind(&resource.repository).bind(&resource.voiceprint).bind(&resource.id).fetch_all(database).await?)
}

impl Change {
    pub async fn subscriptions(&mut self, resource: &StoredResource) -> Result<Vec<(String, String)>, StoreError> {
        subscriptions_on(self.database(), resource).await
    }

    /// With those whose end is yet to be told.
    pub async fn count_subscriptions(&mut self, resource: &StoredResource) -> Result<i64, StoreError> {
        let count = query_scalar(
            "SELECT COUNT(*) FROM subscriptions WHERE repository = $1 AND voiceprint = $2 AND resource = $3",
        );
        Ok(count
            .bind(&resource.repository)
            .bind(&resource.voiceprint)
            .bind(&resource.id)
            .fetch_one(self.database())
            .await?)
    }

    /// It hears of the changes after this one. `grants` is empty for one that is yet to start.
    pub async fn add_subscription(
        &mut self,
        resource: &StoredResource,
        id: &str,
        terms: &str,
        grants: &str,
    ) -> Result<(), StoreError> {
        let insert = query(
            "INSERT INTO subscriptions (id, resource, client, repository, voiceprint, terms, grants, seen)
             SELECT $1, id, client, repository, voiceprint, $3, $4, $5 FROM resources WHERE id = $2",
        );
        let insert = insert.bind(id).bind(&resource.id).bind(terms).bind(grants).bind(self.last_sequence());
        Ok(insert.execute(self.database()).await.map(drop)?)
    }

    /// With `start_anew`, it waits for its start again. Its endpoint may have been mended, so a pause is over; a
    /// hold that ends before `longest_lease` may be a lease, and stays.
    pub async fn put_terms(
        &mut self,
        id: &str,
        terms: &str,
        start_anew: bool,
        longest_lease: i64,
    ) -> Result<(), StoreError> {
        let update = query(
            "UPDATE subscriptions SET terms = $2, due_at = 0, grants = CASE WHEN $3 = 1 THEN '' ELSE grants END,
             held_until = CASE WHEN held_until > $4 THEN 0 ELSE held_until END, failures = 0 WHERE id = $1",
        );
        Ok(update
            .bind(id)
            .bind(terms)
            .bind(i64::from(start_anew))
            .bind(longest_lease)
            .execute(self.database())
            .await
            .map(drop)?)
    }

    pub async fn delete_subscription(&mut self, id: &str) -> Result<(), StoreError> {
        Ok(query("DELETE FROM subscriptions WHERE id = $1").bind(id).execute(self.database()).await.map(drop)?)
    }
}
