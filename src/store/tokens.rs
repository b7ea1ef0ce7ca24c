//! Operators' bearer tokens. Only their hashes are kept.

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::Change;
use super::postgres::NODE_IS_RUNNING;
use super::{Store, StoreError, hash_of};

/// A node that comes back finds its token as it was, unless this many newer ones are dormant too.
const MOST_DORMANT: i64 = 100;
const COLUMNS: &str = "name, role, created_at, lockout, repositories, of_node";

#[derive(Clone, Default)]
pub struct StoredToken {
    pub name: String,
    pub role: String,
    pub created_at: i64,
    /// Whether its misses count toward a lock-out. `None` leaves it to the address that they come from.
    pub lockout: Option<bool>,
    /// The only ones that it reaches. Empty for all.
    pub repositories: Vec<String>,
    /// Such a token is dormant, and opens nothing, while no node holds it.
    pub of_node: bool,
}

type Row = (String, String, i64, i64, String, i64);

fn token((name, role, created_at, lockout, repositories, of_node): Row) -> StoredToken {
    let lockout = (lockout >= 0).then_some(lockout == 1);
    let repositories = repositories.split_whitespace().map(String::from).collect();
    StoredToken { name, role, created_at, lockout, repositories, of_node: of_node != 0 }
}

impl Store {
    /// The test, on a row of `tokens`, that it is not dormant.
    fn token_works(&self) -> String {
        if self.is_shared() { format!("(of_node = 0 OR {NODE_IS_RUNNING})") } else { "1 = 1".into() }
    }

    /// The token with this secret, unless it is dormant.
    pub async fn token(&self, secret: &str) -> Result<Option<StoredToken>, StoreError> {
        self.token_with("hash", &hash_of(secret)).await
    }

    pub async fn token_named(&self, name: &str) -> Result<Option<StoredToken>, StoreError> {
        self.token_with("name", name).await
    }

    async fn token_with(&self, column: &str, value: &str) -> Result<Option<StoredToken>, StoreError> {
        let sql = format!("SELECT {COLUMNS} FROM tokens WHERE {column} = $1 AND (name = $2 OR {})", self.token_works());
        let own = self.node_token.get().cloned().unwrap_or_default();
        Ok(query_as(AssertSqlSafe(sql)).bind(value).bind(own).fetch_optional(&self.pool()).await?.map(token))
    }

    /// Makes the token with this secret this node's own, so that it works while `watch` runs. Returns whether there
    /// is one.
    pub async fn hold_token(&self, secret: &str) -> Result<bool, StoreError> {
        let select = query_scalar("SELECT name FROM tokens WHERE hash = $1").bind(hash_of(secret));
        let name: Option<String> = select.fetch_optional(&self.pool()).await?;
        Ok(name.is_some_and(|name| self.node_token.set(name).is_ok()))
    }

    /// Without those that are dormant.
    pub async fn tokens(&self) -> Result<Vec<StoredToken>, StoreError> {
        let sql = format!("SELECT {COLUMNS} FROM tokens WHERE {} ORDER BY name", self.token_works());
        Ok(query_as(AssertSqlSafe(sql)).fetch_all(&self.pool()).await?.into_iter().map(token).collect())
    }
}

impl Change {
    /// Returns false if the name is taken.
    pub async fn create_token(&mut self, token: &StoredToken, secret: &str) -> Result<bool, StoreError> {
        let insert = query("INSERT INTO tokens VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING")
            .bind(&token.name)
            .bind(hash_of(secret))
            .bind(&token.role)
            .bind(self.at)
            .bind(token.lockout.map_or(-1, i64::from))
            .bind(token.repositories.join(" "))
            .bind(i64::from(token.of_node));
        Ok(insert.execute(self.database()).await?.rows_affected() > 0)
    }

    pub async fn delete_token(&mut self, name: &str) -> Result<bool, StoreError> {
        Ok(query("DELETE FROM tokens WHERE name = $1").bind(name).execute(self.database()).await?.rows_affected() > 0)
    }

    pub async fn forget_old_dormant_tokens(&mut self) -> Result<(), StoreError> {
        let works = self.store.token_works();
        let delete = format!(
            "DELETE FROM tokens WHERE NOT {works}
             AND name NOT IN (SELECT name FROM tokens WHERE NOT {works} ORDER BY created_at DESC LIMIT $1)"
        );
        Ok(query(AssertSqlSafe(delete)).bind(MOST_DORMANT).execute(self.database()).await.map(drop)?)
    }

    /// Whether one of this role works, and reaches every repository.
    pub async fn has_token_of(&mut self, role: &str) -> Result<bool, StoreError> {
        let sql =
            format!("SELECT 1 FROM tokens WHERE role = $1 AND repositories = '' AND {}", self.store.token_works());
        Ok(query(AssertSqlSafe(sql)).bind(role).fetch_optional(self.database()).await?.is_some())
    }
}
