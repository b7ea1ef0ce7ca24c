//! Durable, encrypted storage. The SQL is what SQLite and PostgreSQL share; a file for each holds the rest.

mod activity;
mod archive;
mod audit;
mod changes;
mod consents;
mod copy;
mod courtesy;
mod groups;
mod inspection;
mod key;
mod kinds;
mod models;
mod pending;
mod postgres;
mod repositories;
mod resources;
mod reviews;
mod rotation;
mod rulings;
mod scales;
mod schema;
mod search;
mod secrets;
mod spellings;
mod sql;
mod sqlite;
mod standings;
mod streams;
mod subscriptions;
mod surplus;
mod tasks;
mod third_format;
mod tokens;
mod traces;
mod voiceprints;
mod watch;
mod waveforms;
mod webhooks;

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{SystemTime, UNIX_EPOCH};

use sha2::{Digest, Sha256};
use sqlx::AnyPool;

use self::sql::{Conditions, batches, contains_pattern, value_rows};
pub use activity::{HOUR_MS, Periods};
pub use archive::{Archived, check_archives};
pub use changes::{Change, Entry, NewEntry, Subject};
pub use consents::{ConsentListing, StoredConsent};
pub use inspection::{Contents, Inspection, inspect};
pub use key::Key;
pub use kinds::AuditKind;
pub use postgres::PostgresUrl;
pub use repositories::StoredRepository;
pub use resources::StoredResource;
pub use reviews::{ReviewKind, ReviewQuery, ReviewState, StoredReview};
pub use rulings::{Party, Ruling};
pub use scales::StoredCaller;
pub use schema::FORMAT;
pub use search::AuditQuery;
pub use spellings::composed;
pub use standings::StoredStanding;
pub use streams::{SharedStream, StreamCopy};
pub use subscriptions::{Leased, Progress};
pub use tasks::{Task, TaskKind, TaskProgress};
pub use tokens::StoredToken;
pub use traces::StoredTrace;
pub use voiceprints::{Listing, StoredVoiceprint, Version};
pub use waveforms::{NewWaveform, Waveform};
pub use webhooks::StoredWebhook;

/// The name of the database in the data folder.
pub const DATABASE_FILE: &str = "voiceprints.db";

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}", describe(.0))]
    Database(#[source] sqlx::Error),
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("it has format {found}, and this version reads up to {FORMAT}; upgrade voxverify")]
    TooNew { found: i64 },
    #[error("it was encrypted with another key; restore that key, through key_file or VOXVERIFY_KEY")]
    WrongKey,
    #[error("a stored record is damaged, or was moved from another place in the database")]
    Damaged,
    #[error("the space for stored recordings is used up (max_waveform_bytes)")]
    WaveformsFull,
    #[error(
        "its voiceprints are for another model: {active}, not {ours}; serve with that model, or run `voxverify rebuild`"
    )]
    OtherModel { active: String, ours: String },
    #[error("deleted data is still in the database's journal, because another program is reading it")]
    NotScrubbed,
    #[error("the database is locked, or too many writers are waiting")]
    Busy,
    #[error("the database cannot be used: {0}")]
    Away(String),
    #[error("one of this name is still being deleted; try again when `voxverify task list` no longer shows it")]
    StillDeleting,
    #[error("the audit trail was altered at entry {0}")]
    BrokenChain(i64),
    /// Of a commit that several decisions shared.
    #[error(transparent)]
    Shared(Arc<StoreError>),
    #[error("it does not answer")]
    Silent,
    #[error("its commits are waiting for a synchronous standby")]
    NoStandby,
    #[error("{nodes} servers are using the database; stop them all before {before}")]
    InUse { nodes: i64, before: &'static str },
    #[error("it is read-only; name the primary server")]
    ReadOnly,
    #[error("its encoding is {0}; create it with ENCODING 'UTF8'")]
    Encoding(String),
    #[error("a server has already used it; name a new, empty database")]
    NotEmpty,
    #[error("the copy of the table {0} differs from its source, so nothing was kept")]
    CopyDiffers(&'static str),
}

/// Without the line of PostgreSQL's source that the library adds.
fn describe(error: &sqlx::Error) -> String {
    error.as_database_error().map_or_else(|| error.to_string(), |it| it.message().into())
}

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error)
    }
}

impl StoreError {
    /// PostgreSQL cannot store or compare a NUL, and no name of ours has one.
    pub fn is_about_nul(&self) -> bool {
        matches!(self, Self::Database(sqlx::Error::Database(error)) if error.code().is_some_and(|code| code == "22021" || code == "22P05"))
    }
}

#[derive(Clone, Debug)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}

/// However slow operators' queries are, and however many, calls keep their own connections.
#[derive(Clone)]
struct Pools {
    calls: AnyPool,
    operators: AnyPool,
}

/// A handle on the database and its key, cheap to clone.
///
/// Its own methods read what was last committed. A decision is written with `record`, and all else that the audit trail
/// must show through a `Change`.
#[derive(Clone)]
pub struct Store {
    database: Arc<Database>,
    /// With the number of those before them.
    pools: Arc<Mutex<(Pools, u64)>>,
    /// Only a handle for operators has one.
    yields_to: Option<courtesy::Pressure>,
    waiting: Arc<rulings::Waiting>,
    key: Arc<Key>,
    writer: Arc<tokio::sync::Mutex<()>>,
    trouble: tokio::sync::watch::Sender<Option<String>>,
    last_commit_failed: Arc<AtomicBool>,
    /// The name of the token in this node's data folder.
    node_token: Arc<OnceLock<String>>,
}

impl Store {
    /// Creates the tables if they are absent, and brings them to the present format.
    pub async fn open(database: &Database, key: Key) -> Result<Self, StoreError> {
        let (pools, dialect) = match database {
            Database::Sqlite(path) => (sqlite::connect(path).await?, sqlite::DIALECT),
            Database::Postgres(url) => {
                postgres::require_writable(&mut url.connect().await?).await?;
                (url.pools()?, postgres::DIALECT)
            }
        };
        let store = Self {
            database: database.clone().into(),
            pools: Mutex::new((pools, 0)).into(),
            yields_to: None,
            waiting: Arc::default(),
            key: key.into(),
            writer: Arc::default(),
            trouble: Default::default(),
            last_commit_failed: Arc::default(),
            node_token: Arc::default(),
        };
        let migrated = store.migrate(&dialect).await;
        if migrated.is_err() {
            store.close().await;
        }
        migrated.map(|()| store)
    }

    /// Whether other nodes may use the same database.
    pub fn is_shared(&self) -> bool {
        matches!(*self.database, Database::Postgres(_))
    }

    pub async fn close(&self) {
        let (Pools { calls, operators }, _) = self.pools();
        operators.close().await;
        calls.close().await;
    }

    fn pools(&self) -> (Pools, u64) {
        self.pools.lock().expect("nothing panics under this lock").clone()
    }

    fn pool(&self) -> AnyPool {
        let (Pools { calls, operators }, _) = self.pools();
        if self.yields_to.is_some() { operators } else { calls }
    }

    /// It grows when the database has been away. It may have come back as it was earlier, with changes undone.
    pub fn generation(&self) -> u64 {
        self.pools().1
    }

    /// For when the connections are dead, or may lead to a server that is no longer the primary.
    fn replace_pool(&self) {
        if let Database::Postgres(url) = &*self.database
            && let Ok(new) = url.pools()
        {
            let mut pools = self.pools.lock().expect("nothing panics under this lock");
            *pools = (new, pools.1 + 1);
        }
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

#[cfg(test)]
mod tests;
