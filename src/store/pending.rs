//! Chains the entries that decisions have left pending. Only PostgreSQL has any.

use std::time::Duration;

use sqlx::{AssertSqlSafe, query, query_as};

use super::changes::{Change, NewEntry, Subject};
use super::kinds::{AuditKind, sql_list};
use super::{Store, StoreError};

const INTERVAL: Duration = Duration::from_millis(500);
/// One in so many looks is for entries of any age.
const THOROUGH_EVERY: u32 = 120;
const MOST_AT_ONCE: usize = 2000;
/// A reader waits this long for what is pending, and then reads without it.
const PATIENCE: Duration = Duration::from_secs(1);
const RECENT_MS: i64 = 30_000;

/// Entries before this are left to the thorough look. While a snapshot is held, as pg_dump holds one, the rows of all
/// that were ever pending stay in the index, and only a bound keeps a look short.
pub(super) fn recently(last_change: i64) -> i64 {
    1000 * (last_change - RECENT_MS)
}

/// The same bound, as a test in SQL.
fn is_recent() -> String {
    format!("microseconds >= 1000 * ((SELECT at FROM last_change) - {RECENT_MS})")
}

impl Store {
    /// For ever. Every node does it, so what a dead node left is chained too.
    pub async fn keep_chaining(self) {
        for look in (0..THOROUGH_EVERY).cycle().take_while(|_| self.is_shared()) {
            let test = if look == 0 { "1 = 1".into() } else { is_recent() };
            if let Err(error) = self.while_reachable(self.chain_if_any(&test, look == 0)).await {
                tracing::debug!(%error, "some audit entries are still pending");
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    /// So that an operator who looks at the trail finds every result that has been given.
    pub async fn settle(&self) {
        let _ = tokio::time::timeout(PATIENCE, self.chain_if_any(&is_recent(), false)).await;
    }

    /// The same for the decisions on one voiceprint. If there are none, it takes no lock.
    pub async fn settle_decisions_on(&self, Subject { repository, id }: Subject<'_>) -> Result<(), StoreError> {
        let sql = format!(
            "SELECT 1 FROM pending_entries WHERE {} AND repository = $1 AND voiceprint = $2 AND kind NOT IN {} LIMIT 1",
            is_recent(),
            sql_list(AuditKind::OF_DATA_SERVICE)
        );
        if self.is_shared()
            && query(AssertSqlSafe(sql)).bind(repository).bind(id).fetch_optional(&self.pool()).await?.is_some()
        {
            self.settle().await;
        }
        Ok(())
    }

    async fn chain_if_any(&self, test: &str, of_any_age: bool) -> Result<(), StoreError> {
        let any = query(AssertSqlSafe(format!("SELECT 1 FROM pending_entries WHERE {test} LIMIT 1")));
        let mut has_more = self.is_shared() && any.fetch_optional(&self.pool()).await?.is_some();
        while has_more {
            let change = self.change("").await?;
            let since = if of_any_age { i64::MIN } else { recently(change.earliest) };
            has_more = change.finish_with_pending(since).await? == MOST_AT_ONCE;
        }
        Ok(())
    }
}

impl Change {
    /// Oldest first, each with its time. They leave the table in the transaction that chains them, so none is lost or
    /// chained twice.
    pub(super) async fn take_pending(&mut self, since: i64) -> Result<Vec<(i64, NewEntry)>, StoreError> {
        if !self.store.is_shared() {
            return Ok(Vec::new());
        }
        let delete = query_as(
            "DELETE FROM pending_entries WHERE ctid = ANY(ARRAY(
                SELECT ctid FROM pending_entries WHERE microseconds >= $1 ORDER BY microseconds, place LIMIT $2))
             RETURNING microseconds, place, kind, actor, repository, voiceprint, detail",
        );
        let mut rows: Vec<(i64, i64, _, _, _, _, _)> =
            delete.bind(since).bind(MOST_AT_ONCE as i64).fetch_all(self.database()).await?;
        rows.sort_by_key(|row| (row.0, row.1));
        let entry = |(microseconds, _, kind, actor, repository, voiceprint, detail)| {
            (microseconds / 1000, NewEntry { kind, actor, repository, voiceprint, detail })
        };
        Ok(rows.into_iter().map(entry).collect())
    }
}
