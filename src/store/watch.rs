//! Watches a shared database, so that requests fail at once while it is away and are served again when it is back.

use std::sync::atomic::Ordering;
use std::time::Duration;

use sqlx::{AnyConnection, query_as};

use super::postgres::{PostgresUrl, require_standby, require_writable};
use super::{Database, Store, StoreError};

const INTERVAL: Duration = Duration::from_millis(250);
/// With the interval, the longest that a request waits for a database that has fallen silent.
const PATIENCE: Duration = Duration::from_secs(2);
/// More than the wait for a lock.
const OVERDUE: Duration = Duration::from_secs(6);

impl Store {
    /// Why the database cannot be used now.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.borrow().clone()
    }

    pub fn is_healthy(&self) -> bool {
        self.trouble().is_none() && !self.last_commit_failed.load(Ordering::Relaxed)
    }

    /// Gives the work up when the database is away. What it was committing may or may not have been stored.
    pub async fn while_reachable<T, E: From<StoreError>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let mut trouble = self.trouble.subscribe();
        let away = async { trouble.wait_for(Option::is_some).await.ok().and_then(|why| why.clone()) };
        tokio::select! {
            biased;
            Some(why) = away => Err(StoreError::Away(why).into()),
            outcome = work => outcome,
        }
    }

    /// For a statement that the database itself would have answered or refused by now.
    pub(super) async fn promptly<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> Result<T, StoreError> {
        if !self.is_shared() {
            return Ok(work.await?);
        }
        let outcome = tokio::time::timeout(OVERDUE, work).await.inspect_err(|_| self.replace_pool());
        Ok(outcome.map_err(|_| StoreError::Away(StoreError::Silent.to_string()))??)
    }

    /// Starts the watch, which runs for ever, and returns when it has looked once. A database whose format, key or
    /// model has changed under this node counts as away too.
    pub async fn watch(&self, model: &str) {
        let (looked, first_look) = tokio::sync::oneshot::channel();
        tokio::spawn(self.clone().keep_watch(model.into(), looked));
        let _ = first_look.await;
    }

    async fn keep_watch(self, model: String, looked: tokio::sync::oneshot::Sender<()>) {
        let Database::Postgres(url) = &*self.database else { return };
        tokio::spawn(self.clone().keep_closing_surplus());
        let mut connection = None;
        let mut looked = Some(looked);
        loop {
            let looking = tokio::time::timeout(PATIENCE, self.look(url, &mut connection, &model));
            let trouble = looking.await.unwrap_or(Err(StoreError::Silent)).err().map(|error| error.to_string());
            match (&trouble, self.trouble()) {
                (Some(why), old) if trouble != old => tracing::error!(why, "the database cannot be used"),
                (None, Some(_)) => {
                    self.replace_pool();
                    self.last_commit_failed.store(false, Ordering::Relaxed);
                    tracing::info!("the database is back");
                }
                _ => {}
            }
            self.trouble.send_if_modified(|old| std::mem::replace(old, trouble.clone()) != trouble);
            drop(looked.take());
            tokio::time::sleep(INTERVAL).await;
        }
    }

    /// The connection is kept only if all is well.
    async fn look(&self, url: &PostgresUrl, kept: &mut Option<AnyConnection>, model: &str) -> Result<(), StoreError> {
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => url.connect_as_watch(self.node_token.get().map_or("", String::as_str)).await?,
        };
        require_writable(&mut connection).await?;
        require_standby(&mut connection).await?;
        let (format, key_check, active): (i64, Vec<u8>, String) =
            query_as("SELECT version, key_check, model FROM format, active_model").fetch_one(&mut connection).await?;
        self.pending_migrations(format, &key_check)?;
        if active != model {
            return Err(StoreError::OtherModel { active, ours: model.into() });
        }
        *kept = Some(connection);
        Ok(())
    }
}
