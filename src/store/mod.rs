//! Durable, encrypted storage. The SQL is what SQLite and PostgreSQL share; `sqlite` holds the rest.

mod audit;
mod changes;
mod key;
mod models;
mod repositories;
mod rotation;
mod schema;
mod sqlite;
mod tokens;
mod traces;
mod voiceprints;
mod waveforms;

use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

pub use audit::AuditQuery;
pub use changes::{Change, Entry, Subject};
pub use key::Key;
pub use repositories::StoredRepository;
use sha2::{Digest, Sha256};
pub use traces::StoredTrace;
pub use voiceprints::{Listing, StoredConsent, StoredVoiceprint};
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
    #[error(
        "its voiceprints are for the model {active}, not {ours}; serve with that model, or run `voxverify rebuild`"
    )]
    OtherModel { active: String, ours: String },
    #[error("deleted data is still in the database's journal, because another program is reading it")]
    NotScrubbed,
    #[error("the database is locked, or too many writers are waiting")]
    Busy,
}

#[derive(Clone)]
pub struct Store {
    pool: sqlx::AnyPool,
    key: Arc<Key>,
    writer: Arc<tokio::sync::Mutex<()>>,
}

impl Store {
    /// Creates the database if it is absent, and brings it to the present format.
    pub async fn open(path: &Path, key: Key) -> Result<Self, StoreError> {
        let store = Self { pool: sqlite::connect(path).await?, key: Arc::new(key), writer: Arc::default() };
        let migrated = store.migrate(&sqlite::DIALECT).await;
        if migrated.is_err() {
            store.close().await;
        }
        migrated.map(|()| store)
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

/// Times are stored as milliseconds since 1970, which every database can compare.
fn millis(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

pub fn now() -> i64 {
    millis(SystemTime::now())
}

/// For secrets that are random, and so need no salt.
fn hash_of(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}

/// For `LIKE ... ESCAPE '!'`.
fn contains_pattern(text: &str) -> String {
    format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}

#[cfg(test)]
mod tests;
