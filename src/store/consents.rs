//! Each caller's consent, which can come before a voiceprint and outlives it.

use sqlx::{AnyConnection, query, query_as};

use super::changes::{Change, Subject};
use super::spellings::composed_column;
use super::{Store, StoreError, now};

#[derive(Clone)]
pub struct StoredConsent {
    pub id: String,
    pub state: String,
    pub note: String,
    pub at: i64,
    /// Or 0 for never.
    pub expires_at: i64,
}

/// Consent that has expired counts as withdrawn, even before that has been written down.
pub(super) fn state_now(state: &str, expires_at: i64) -> &str {
    if state == "given" && (1..=now()).contains(&expires_at) { "withdrawn" } else { state }
}

impl StoredConsent {
    pub fn state_now(&self) -> &str {
        state_now(&self.state, self.expires_at)
    }
}

impl Store {
    /// The repository and identifier of each.
    pub async fn lapsed_consents(&self, limit: usize) -> Result<Vec<(String, String)>, StoreError> {
        let select = query_as(
            "SELECT repository, id FROM consents WHERE expires_at > 0 AND state = 'given' AND expires_at <= $1 LIMIT $2",
        );
        Ok(select.bind(now()).bind(limit as i64).fetch_all(&self.pool()).await?)
    }

    pub async fn consent(&self, subject: Subject<'_>) -> Result<Option<StoredConsent>, StoreError> {
        consent_on(&mut *self.pool().acquire().await?, subject).await
    }

    pub async fn list_consents(
        &self,
        repository: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<StoredConsent>, StoreError> {
        let select = query_as(
            "SELECT id, state, note, at, expires_at FROM consents WHERE repository = $1 AND id > $2 ORDER BY id LIMIT $3",
        );
        Ok(select
            .bind(repository)
            .bind(after)
            .bind(limit as i64)
            .fetch_all(&self.pool())
            .await?
            .into_iter()
            .map(consent)
            .collect())
    }
}

fn consent((id, state, note, at, expires_at): (String, String, String, i64, i64)) -> StoredConsent {
    StoredConsent { id, state, note, at, expires_at }
}

async fn consent_on(database: &mut AnyConnection, subject: Subject<'_>) -> Result<Option<StoredConsent>, StoreError> {
    let select = query_as("SELECT id, state, note, at, expires_at FROM consents WHERE repository = $1 AND id = $2");
    Ok(select.bind(subject.repository).bind(subject.id).fetch_optional(database).await?.map(consent))
}

impl Change {
    pub async fn consent(&mut self, subject: Subject<'_>) -> Result<Option<StoredConsent>, StoreError> {
        consent_on(self.database(), subject).await
    }

    pub async fn set_consent(&mut self, repository: &str, consent: &StoredConsent) -> Result<(), StoreError> {
        let upsert = query(
            "INSERT INTO consents VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (repository, id) DO UPDATE SET state = $3, note = $4, at = $5, expires_at = $6",
        );
        upsert
            .bind(repository)
            .bind(&consent.id)
            .bind(&consent.state)
            .bind(&consent.note)
            .bind(consent.at)
            .bind(consent.expires_at)
            .bind(composed_column(&consent.id))
            .execute(self.database())
            .await?;
        Ok(())
    }

    pub async fn delete_consent(&mut self, Subject { repository, id }: Subject<'_>) -> Result<(), StoreError> {
        let delete = query("DELETE FROM consents WHERE repository = $1 AND id = $2");
        Ok(delete.bind(repository).bind(id).execute(self.database()).await.map(drop)?)
    }
}
