//! Encrypts everything again under another key.

use futures_util::TryStreamExt;
use serde_json::json;
use sqlx::{AssertSqlSafe, Row, query};

use super::AuditKind;
use super::changes::Subject;
use super::key::Key;
use super::schema::KEY_CHECK;
use super::{Store, StoreError};

/// Each table that has a `sealed` column: its label, the columns that the seal is bound to, and the rest of its key.
const SEALED: [(&str, &str, &[&str], &str); 8] = [
    ("voiceprints", "template", &["repository", "id", "model"], "''"),
    ("rebuilt_templates", "template", &["repository", "voiceprint", "model"], "''"),
    ("enrolment_audio", "audio", &["repository", "voiceprint"], "CAST(position AS TEXT)"),
    ("replay_traces", "trace", &["repository", "voiceprint"], "utterance"),
    ("learned_scales", "scale", &["repository"], "''"),
    ("recent_callers", "caller", &["repository", "voiceprint", "model"], "''"),
    ("waveforms", "waveform", &["token_hash", "media_type"], "''"),
    ("webhooks", "webhook", &["name"], "''"),
];
const ROTATION: &str = "the key is rotated";

impl Store {
    /// In one transaction, so the store is wholly under one key or the other. Returns how many values there were.
    pub async fn rotate_key(self, actor: &str, new: &Key) -> Result<u64, StoreError> {
        self.require_no_nodes(ROTATION).await?;
        let mut change = self.change(actor).await?;
        let mut count = 0;
        let pool = self.pool();
        self.allow_pauses(change.database()).await?;
        for (table, label, bound, rest) in SEALED {
            let columns = [bound, &[rest]].concat();
            let matches: Vec<String> =
                columns.iter().zip(2..).map(|(column, place)| format!("{column} = ${place}")).collect();
            let update = format!("UPDATE {table} SET sealed = $1 WHERE {}", matches.join(" AND "));
            // Another connection reads the old values, so that they need not all be in memory.
            let mut rows =
                query(AssertSqlSafe(format!("SELECT sealed, {} FROM {table}", columns.join(", ")))).fetch(&pool);
            while let Some(row) = rows.try_next().await? {
                let values = (1..=columns.len()).map(|index| row.try_get(index)).collect::<Result<Vec<String>, _>>()?;
                let place: Vec<&str> =
                    [label].into_iter().chain(values[..bound.len()].iter().map(String::as_str)).collect();
                let sealed = new.seal(&place, &self.key.open(&place, &row.try_get::<Vec<u8>, _>(0)?)?);
                let update = values
                    .iter()
                    .fold(query(AssertSqlSafe(update.clone())).bind(sealed), |update, value| update.bind(value));
                count += update.execute(change.database()).await?.rows_affected();
            }
        }
        // No node runs, so these are of calls that are over.
        for statement in ["DELETE FROM streams", "DELETE FROM stream_orders"] {
            query(statement).execute(change.database()).await?;
        }
        query("UPDATE format SET key_check = $1").bind(new.seal(KEY_CHECK, b"")).execute(change.database()).await?;
        // One may have started meanwhile.
        self.require_no_nodes(ROTATION).await?;
        change.commit(AuditKind::KeyRotated, Subject::default(), json!({ "values": count })).await?;
        self.scrub().await?;
        self.close().await;
        Ok(count)
    }
}
