//! Secrets that clients hold: sealing them, and seeing that some are used only once.

use sqlx::query;

use super::{Store, StoreError, hash_of, now};

/// In milliseconds, for a node whose clock is behind.
const GRACE: i64 = 60_000;

impl Store {
    /// Returns false if the secret has been used before. It is remembered until it would no longer be taken in any case.
    pub async fn spend(&self, secret: &str, until: i64) -> Result<bool, StoreError> {
        let insert =
            query("INSERT INTO spent_secrets VALUES ($1, $2) ON CONFLICT DO NOTHING").bind(hash_of(secret)).bind(until);
        Ok(self.write_aside(insert.execute(&self.pool())).await?.rows_affected() > 0)
    }

    /// For what a client holds for us, and must not be able to read or change.
    pub fn seal(&self, kind: &str, plain: &[u8]) -> Vec<u8> {
        self.key.seal(&[kind], plain)
    }

    pub fn unseal(&self, kind: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        self.key.open(&[kind], sealed).ok()
    }

    pub(super) async fn forget_old_secrets(&self) -> Result<(), StoreError> {
        let pool = self.pool();
        let any = query("SELECT 1 FROM spent_secrets WHERE until < $1 LIMIT 1").bind(now() - GRACE);
        if any.fetch_optional(&pool).await?.is_some() {
            let delete = query("DELETE FROM spent_secrets WHERE until < $1").bind(now() - GRACE);
            self.write_aside(delete.execute(&pool)).await?;
        }
        Ok(())
    }
}
