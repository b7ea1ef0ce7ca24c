//! Webhooks. Each has a place in the change feed, and a lease says which node delivers from there.

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::Change;
use super::{Store, StoreError, now};

const COLUMNS: &str = "name, url, events, repositories, created_at, seen, failures, last_error, sealed";

#[derive(Clone, Default)]
pub struct StoredWebhook {
    pub name: String,
    pub url: String,
    /// Each is empty for all.
    pub events: Vec<String>,
    pub repositories: Vec<String>,
    pub created_at: i64,
    /// The last change that needs nothing more.
    pub seen: i64,
    /// Of the event after that.
    pub failures: i64,
    pub last_error: String,
    pub secret: Vec<u8>,
}

type Row = (String, String, String, String, i64, i64, i64, String, Vec<u8>);

impl Store {
    fn webhook_of(&self, row: Row) -> Result<StoredWebhook, StoreError> {
        let (name, url, events, repositories, created_at, seen, failures, last_error, sealed) = row;
        let [events, repositories] = [events, repositories].map(|it| it.split_whitespace().map(String::from).collect());
        let secret = self.key.open(&["webhook", &name], &sealed)?;
        Ok(StoredWebhook { name, url, events, repositories, created_at, seen, failures, last_error, secret })
    }

    pub async fn webhooks(&self) -> Result<Vec<StoredWebhook>, StoreError> {
        let select = query_as(AssertSqlSafe(format!("SELECT {COLUMNS} FROM webhooks ORDER BY name")));
        select.fetch_all(&self.pool()).await?.into_iter().map(|row| self.webhook_of(row)).collect()
    }

    /// The names of those that are behind the feed, and that no node attends to.
    pub async fn due_webhooks(&self) -> Result<Vec<String>, StoreError> {
        let select = query_scalar(
            "SELECT name FROM webhooks WHERE held_until <= $1 AND seen < (SELECT sequence FROM last_change)",
        );
        Ok(select.bind(now()).fetch_all(&self.pool()).await?)
    }

    /// `None` if another node was first.
    pub async fn lease_webhook(&self, name: &str, until: i64) -> Result<Option<StoredWebhook>, StoreError> {
        let sql =
            format!("UPDATE webhooks SET held_until = $3 WHERE name = $1 AND held_until <= $2 RETURNING {COLUMNS}");
        let update = query_as(AssertSqlSafe(sql)).bind(name).bind(now()).bind(until);
        self.write_aside(update.fetch_all(&self.pool())).await?.pop().map(|row| self.webhook_of(row)).transpose()
    }

    /// Stores how far it has got, unless the lease that ran until `leased` has passed to another.
    pub async fn release_webhook(
        &self,
        webhook: &StoredWebhook,
        leased: i64,
        not_before: i64,
    ) -> Result<(), StoreError> {
        let update = query(
            "UPDATE webhooks SET seen = $3, failures = $4, last_error = $5, held_until = $6 WHERE name = $1 AND held_until = $2",
        );
        let update = update.bind(&webhook.name).bind(leased).bind(webhook.seen).bind(webhook.failures);
        self.write_aside(update.bind(&webhook.last_error).bind(not_before).execute(&self.pool())).await.map(drop)
    }

    /// For a server that has the database to itself, and so knows that no lease is in use.
    pub async fn release_all_webhooks(&self) -> Result<(), StoreError> {
        self.write_aside(query("UPDATE webhooks SET held_until = 0 WHERE held_until > 0").execute(&self.pool()))
            .await
            .map(drop)
    }
}

impl Change {
    pub async fn count_webhooks(&mut self) -> Result<i64, StoreError> {
        Ok(query_scalar("SELECT COUNT(*) FROM webhooks").fetch_one(self.database()).await?)
    }

    /// It hears of the changes after this one. Returns false if the name is taken.
    pub async fn create_webhook(&mut self, webhook: &StoredWebhook) -> Result<bool, StoreError> {
        let insert = query("INSERT INTO webhooks VALUES ($1, $2, $3, $4, $5, $6, 0, '', 0, $7) ON CONFLICT DO NOTHING")
            .bind(&webhook.name)
            .bind(&webhook.url)
            .bind(webhook.events.join(" "))
            .bind(webhook.repositories.join(" "))
            .bind(self.at)
            .bind(self.last_sequence())
            .bind(self.store.key.seal(&["webhook", &webhook.name], &webhook.secret));
        Ok(insert.execute(self.database()).await?.rows_affected() > 0)
    }

    pub async fn delete_webhook(&mut self, name: &str) -> Result<bool, StoreError> {
        Ok(query("DELETE FROM webhooks WHERE name = $1").bind(name).execute(self.database()).await?.rows_affected() > 0)
    }
}
