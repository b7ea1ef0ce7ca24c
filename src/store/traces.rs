//! The replay fingerprints of each voiceprint.

use sqlx::{query, query_as};

use super::changes::{Change, Subject};
use super::{Store, StoreError};

/// Ten minutes of verifications, or about 150. Each new utterance is compared with all, so this bounds its cost too.
pub(super) const OCTETS_KEPT: i64 = 120_000;

#[derive(Clone)]
pub struct StoredTrace {
    /// A later trace with the same name replaces it, as the whole of an utterance does its first part.
    pub utterance: String,
    pub call: String,
    /// Such a trace is kept for as long as its voiceprint.
    pub enrolment: bool,
    pub bits: Vec<u8>,
}

impl Store {
    /// Oldest first.
    pub async fn traces(&self, Subject { repository, id }: Subject<'_>) -> Result<Vec<StoredTrace>, StoreError> {
        let select = query_as(
            "SELECT utterance, call, enrolment, sealed FROM replay_traces
             WHERE repository = $1 AND voiceprint = $2 ORDER BY sequence",
        );
        let open = |(utterance, call, enrolment, sealed): (_, _, i64, Vec<u8>)| {
            let bits = self.key.open(&["trace", repository, id], &sealed)?;
            Ok(StoredTrace { utterance, call, enrolment: enrolment != 0, bits })
        };
        select.bind(repository).bind(id).fetch_all(&self.pool()).await?.into_iter().map(open).collect()
    }
}

impl Change {
    /// The oldest make room.
    pub async fn remember(
        &mut self,
        Subject { repository, id }: Subject<'_>,
        traces: &[StoredTrace],
    ) -> Result<(), StoreError> {
        for trace in traces {
            let upsert = query(
                "INSERT INTO replay_traces SELECT $1, $2, $3, $4, $5, 1 + COALESCE(MAX(sequence), 0), $6, $7
                 FROM replay_traces WHERE repository = $1 AND voiceprint = $2
                 ON CONFLICT (repository, voiceprint, utterance) DO UPDATE SET size = $6, sealed = $7",
            );
            let upsert = upsert
                .bind(repository)
                .bind(id)
                .bind(&trace.utterance)
                .bind(&trace.call)
                .bind(i64::from(trace.enrolment));
            let sealed = self.store.key.seal(&["trace", repository, id], &trace.bits);
            upsert.bind(trace.bits.len() as i64).bind(sealed).execute(self.database()).await?;
        }
        let prune = query(
            "DELETE FROM replay_traces WHERE repository = $1 AND voiceprint = $2 AND utterance IN (
                SELECT utterance FROM (
                    SELECT utterance, SUM(size) OVER (ORDER BY sequence DESC, utterance) AS newer
                    FROM replay_traces WHERE repository = $1 AND voiceprint = $2 AND enrolment = 0
                ) AS running WHERE newer > $3)",
        );
        prune.bind(repository).bind(id).bind(OCTETS_KEPT).execute(self.database()).await?;
        Ok(())
    }
}
