//! The format's version, and the migrations that lead to it.

use sqlx::{AssertSqlSafe, query, query_as, raw_sql};

use super::{Store, StoreError};

/// Migration n makes format n + 1. One that has been released is never edited.
const MIGRATIONS: &[&str] =
    &[include_str!("migrations/1.sql"), include_str!("migrations/2.sql"), include_str!("migrations/3.sql")];
pub const FORMAT: i64 = MIGRATIONS.len() as i64;
pub(super) const KEY_CHECK: &[&str] = &["key-check"];

pub(super) struct Dialect {
    /// These stand in for `$BYTES` and `$TEXT` in migrations.
    pub bytes: &'static str,
    pub text: &'static str,
    /// Together they keep two servers that start at once from both migrating.
    pub begin: &'static str,
    pub lock: &'static str,
}

impl Store {
    /// Fails if a store of this format, with this check of its key, is not one for us.
    pub(super) fn pending_migrations(
        &self,
        found: i64,
        key_check: &[u8],
    ) -> Result<&'static [&'static str], StoreError> {
        let pending = MIGRATIONS.get(found as usize..).ok_or(StoreError::TooNew { found })?;
        self.key.open(KEY_CHECK, key_check).map(|_| pending).map_err(|_| StoreError::WrongKey)
    }

    /// Either all migrations apply or none does, and none does with the wrong key.
    pub(super) async fn migrate(&self, dialect: &Dialect) -> Result<(), StoreError> {
        let sql = |text: &str| AssertSqlSafe(text.replace("$BYTES", dialect.bytes).replace("$TEXT", dialect.text));
        let mut transaction = self.pool().begin_with(dialect.begin).await?;
        for step in
            [dialect.lock, "CREATE TABLE IF NOT EXISTS format (version BIGINT NOT NULL, key_check $BYTES NOT NULL)"]
        {
            raw_sql(sql(step)).execute(&mut *transaction).await?;
        }
        let format: Option<(i64, Vec<u8>)> =
            query_as("SELECT version, key_check FROM format").fetch_optional(&mut *transaction).await?;
        let (found, key_check) = format.unwrap_or_else(|| (0, self.key.seal(KEY_CHECK, b"")));
        let pending = self.pending_migrations(found, &key_check)?;
        if pending.is_empty() {
            return Ok(transaction.rollback().await?);
        }
        self.require_no_nodes("this version upgrades its format").await?;
        for migration in pending {
            raw_sql(sql(migration)).execute(&mut *transaction).await?;
        }
        if found < 3 {
            super::third_format::finish(&mut transaction).await?;
        }
        query("DELETE FROM format").execute(&mut *transaction).await?;
        query("INSERT INTO format VALUES ($1, $2)").bind(FORMAT).bind(key_check).execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }
}
