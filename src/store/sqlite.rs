//! All that is particular to SQLite.

use std::fs::OpenOptions;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use futures_util::future::try_join_all;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool, Connection};

use super::schema::Dialect;
use super::{Database, Pools, Store, StoreError};

pub(super) const DIALECT: Dialect = Dialect { bytes: "BLOB", text: "TEXT", begin: "BEGIN IMMEDIATE", lock: "SELECT 1" };

/// There is one writer at a time; the other connections let calls read beside it.
const FOR_CALLS: u32 = 4;
const FOR_OPERATORS: u32 = 3;
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(4);
/// In WAL mode only FULL syncs at each commit. secure_delete overwrites what is deleted.
const PRAGMAS: &str = "PRAGMA busy_timeout = 3000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA secure_delete = ON; PRAGMA foreign_keys = ON;";
const SCRUB_TRIES: usize = 15;
/// What a few decisions write.
const FEW_PAGES: i64 = 64;
const SCRUB_PAUSE: Duration = Duration::from_millis(150);
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/');

fn url_of(path: &Path) -> Result<String, StoreError> {
    sqlx::any::install_default_drivers();
    Ok(format!("sqlite://{}", percent_encode(path.canonicalize()?.as_os_str().as_bytes(), ESCAPED_IN_PATH)))
}

/// To a file that exists. It sets nothing up.
pub(super) async fn connect_once(path: &Path) -> Result<AnyConnection, StoreError> {
    Ok(AnyConnection::connect(&url_of(path)?).await?)
}

pub(super) async fn connect(path: &Path) -> Result<Pools, StoreError> {
    // SQLite gives its journal files the mode of the database.
    match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => return Err(error.into()),
        _ => {}
    }
    // The pool would retry a failing first statement until it timed out, and lose the cause.
    sqlx::raw_sql(PRAGMAS).execute(&mut connect_once(path).await?).await?;
    let url = url_of(path)?;
    Ok(Pools { calls: pool(&url, FOR_CALLS).await?, operators: pool_of_low_priority(url).await? })
}

/// A backup, or a count of a million rows, is one statement and cannot give way. But each connection has a thread, and
/// that takes its niceness from the thread that opens it.
async fn pool_of_low_priority(url: String) -> Result<AnyPool, StoreError> {
    let runtime = tokio::runtime::Handle::current();
    let opened = voxverify_common::offload_to_background(move || runtime.block_on(pool(&url, FOR_OPERATORS))).await;
    opened.ok_or_else(|| std::io::Error::other("cannot start a thread"))?
}

/// With all its connections open.
async fn pool(url: &str, connections: u32) -> Result<AnyPool, StoreError> {
    let options = AnyPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(WAIT_FOR_CONNECTION)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
        .after_connect(|connection, _| {
            Box::pin(async move { sqlx::Executor::execute(connection, PRAGMAS).await.map(drop) })
        });
    let pool = options.connect_lazy(url)?;
    try_join_all((0..connections).map(|_| pool.acquire())).await?;
    Ok(pool)
}

/// Whether it was kept from finishing, the journal's pages, and those of them that are now in the database.
async fn checkpoint(connection: &mut AnyConnection, pragma: &'static str) -> Result<(i64, i64, i64), StoreError> {
    Ok(sqlx::query_as(pragma).fetch_one(connection).await?)
}

impl Store {
    /// After a batch of a bulk change, so that no decision's commit has to copy it from the journal.
    pub async fn write_back(&self) -> Result<(), StoreError> {
        if !self.is_shared() {
            checkpoint(&mut *self.pool().acquire().await?, "PRAGMA wal_checkpoint(PASSIVE)").await?;
        }
        Ok(())
    }

    /// The journal holds earlier copies of deleted rows until it is emptied.
    pub async fn scrub(&self) -> Result<(), StoreError> {
        // PostgreSQL reuses the space in its own time.
        let Database::Sqlite(path) = &*self.database else { return Ok(()) };
        // Writers wait while this waits for readers, so it waits briefly and often.
        let mut connection = connect_once(path).await?;
        sqlx::raw_sql("PRAGMA busy_timeout = 50").execute(&mut connection).await?;
        for _ in 0..SCRUB_TRIES {
            // This holds up nobody, and tells whether a long reader would make the next wait in vain.
            let (_, pages, copied) = checkpoint(&mut connection, "PRAGMA wal_checkpoint(PASSIVE)").await?;
            if pages - copied <= FEW_PAGES
                && checkpoint(&mut connection, "PRAGMA wal_checkpoint(TRUNCATE)").await?.0 == 0
            {
                return Ok(connection.close().await?);
            }
            tokio::time::sleep(SCRUB_PAUSE).await;
        }
        Err(StoreError::NotScrubbed)
    }

    /// Writes a consistent copy into an empty file, without holding up calls.
    pub async fn copy_to(&self, path: &Path) -> Result<(), StoreError> {
        sqlx::query("VACUUM INTO $1").bind(path.to_string_lossy().into_owned()).execute(&self.pool()).await?;
        Ok(())
    }

    pub async fn is_intact(&self) -> Result<bool, StoreError> {
        Ok(sqlx::query_scalar::<_, String>("PRAGMA integrity_check").fetch_one(&self.pool()).await? == "ok")
    }
}
