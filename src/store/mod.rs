//! Durable, encrypted storage. The SQL is what SQLite and PostgreSQL share; `sqlite` holds the rest.

mod changes;
mod key;
mod schema;
mod sqlite;
mod voiceprints;
mod waveforms;

use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

pub use changes::ChangeKind;
pub use key::Key;
pub use voiceprints::{StoredVoiceprint, VoiceprintWrite};
pub use waveforms::{NewWaveform, Waveform};

/// The name of the database in the data folder.
pub const DATABASE_FILE: &str = "voiceprints.db";

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Database(#[from] sqlx::Error),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("it has format {found}, and this version reads up to {known}; upgrade voxverify")]
    TooNew { found: i64, known: usize },
    #[error("it was encrypted with another key; restore that key, through key_file or VOXVERIFY_KEY")]
    WrongKey,
    #[error("a stored record is damaged, or was moved from another place in the database")]
    Damaged,
    #[error("the space for stored recordings is used up (max_waveform_bytes)")]
    WaveformsFull,
}

#[derive(Clone)]
pub struct Store {
    pool: sqlx::AnyPool,
    key: Arc<Key>,
}

impl Store {
    /// Creates the database if it is absent, and brings it to the present format.
    pub async fn open(path: &Path, key: Key) -> Result<Self, StoreError> {
        let store = Self { pool: sqlite::connect(path).await?, key: Arc::new(key) };
        store.migrate(&sqlite::DIALECT).await?;
        Ok(store)
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

/// Times are stored as milliseconds since 1970, which every database can compare.
fn millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

#[cfg(test)]
mod tests;
