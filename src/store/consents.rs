//! Each caller's consent, which can come before a voiceprint and outlives it.

use sqlx::{AnyConnection, query, query_as};

use super::changes::{Change, Subject};
use super::spellings::{composed_column, usual_forms};
use super::{Store, StoreError, contains_pattern, now};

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

/// Consents in the order of their identifiers.
#[derive(Clone, Copy, Default)]
pub struct ConsentListing<'a> {
    pub containing: &'a str,
    /// As it stands now. It is empty for any.
    pub state: &'a str,
    pub after: &'a str,
    pub limit: usize,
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

    /// Each with whether its identifier has a voiceprint.
    pub async fn list_consents(
        &self,
        repository: &str,
        listing: ConsentListing<'_>,
    ) -> Result<Vec<(StoredConsent, bool)>, StoreError> {
        let select = query_as(
            "SELECT id, state, note, at, expires_at,
                 (SELECT COUNT(*) FROM voiceprints v WHERE v.repository = $1 AND v.id = c.id)
             FROM consents c WHERE repository = $1 AND id > $2
             AND (LOWER(id) LIKE $3 ESCAPE '!' OR LOWER(id) LIKE $4 ESCAPE '!')
             AND $5 IN ('', CASE WHEN state = 'given' AND expires_at BETWEEN 1 AND $6 THEN 'withdrawn' ELSE state END)
             ORDER BY id LIMIT $7",
        );
        let [_, composed, decomposed] = usual_forms(listing.containing).map(|form| contains_pattern(&form));
        let select = select.bind(repository).bind(listing.after).bind(composed).bind(decomposed).bind(listing.state);
        let rows: Vec<(_, _, _, _, _, i64)> =
            select.bind(now()).bind(listing.limit as i64).fetch_all(&self.pool()).await?;
        let listed = |(id, state, note, at, expires_at, voiceprints)| {
            (StoredConsent { id, state, note, at, expires_at }, voiceprints > 0)
        };
        Ok(rows.into_iter().map(listed).collect())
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
