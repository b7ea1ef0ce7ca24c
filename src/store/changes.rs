//! The ordered feed of changes, each written in the transaction that made it.

use std::time::SystemTime;

use sqlx::{Any, Transaction, query, query_scalar};

use super::{Store, StoreError, millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Enrolled,
    Adapted,
    Deleted,
    Locked,
}

impl ChangeKind {
    fn name(self) -> &'static str {
        match self {
            Self::Enrolled => "enrolled",
            Self::Adapted => "adapted",
            Self::Deleted => "deleted",
            Self::Locked => "locked",
        }
    }
}

/// A transaction that holds the next sequence number, and with it the right to write.
pub(super) struct Change {
    pub transaction: Transaction<'static, Any>,
    pub sequence: i64,
    pub at: i64,
}

impl Store {
    pub(super) async fn begin_change(&self) -> Result<Change, StoreError> {
        let mut transaction = self.pool.begin().await?;
        let next = query_scalar("UPDATE last_change SET sequence = sequence + 1 RETURNING sequence");
        let sequence = next.fetch_one(&mut *transaction).await?;
        Ok(Change { transaction, sequence, at: millis(SystemTime::now()) })
    }
}

impl Change {
    /// Returns once the change is durable.
    pub async fn commit(mut self, kind: ChangeKind, actor: &str, repository: &str, id: &str) -> Result<(), StoreError> {
        query("INSERT INTO changes VALUES ($1, $2, $3, $4, $5, $6)")
            .bind(self.sequence)
            .bind(self.at)
            .bind(kind.name())
            .bind(actor)
            .bind(repository)
            .bind(id)
            .execute(&mut *self.transaction)
            .await?;
        Ok(self.transaction.commit().await?)
    }

    /// For a write that turned out to be no news. It gives its number back.
    pub async fn commit_unannounced(mut self) -> Result<(), StoreError> {
        query("UPDATE last_change SET sequence = sequence - 1").execute(&mut *self.transaction).await?;
        Ok(self.transaction.commit().await?)
    }
}
