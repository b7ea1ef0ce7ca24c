//! The data folder: its lock, its key, its database, and what the command line finds there.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use voxverify_common::files::write_private_file;

use crate::admin::{TOKEN_FILE, ensure_admin_token};
use crate::config::Config;
use crate::store::{DATABASE_FILE, Database, Key, Store};

pub const KEY_FILE: &str = "key";
/// Where the server that last started here has its API.
pub const URL_FILE: &str = "admin-url";

pub enum Use {
    Shared,
    /// For replacing the database or its key.
    Exclusive,
}

/// The folder of a server's key, token and SQLite database, locked for as long as this lives. `open` it, and then ask
/// it for the `store`.
pub struct DataFolder {
    pub path: PathBuf,
    _lock: File,
}

impl DataFolder {
    pub fn open(config: &Config, usage: Use) -> Result<Self> {
        let path = config.data_dir();
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&path)
            .and_then(|()| Ok((path.canonicalize()?, File::open(&path)?)));
        let (path, lock) = made.with_context(|| format!("data_dir: cannot use {}", path.display()))?;
        match usage {
            Use::Shared => lock
                .try_lock_shared()
                .map_err(|_| anyhow!("{} is being restored, or its key rotated", path.display()))?,
            Use::Exclusive => {
                lock.try_lock().map_err(|_| anyhow!("a server is using {}; stop it first", path.display()))?
            }
        }
        Ok(Self { path, _lock: lock })
    }

    pub fn sqlite_file(&self) -> PathBuf {
        self.path.join(DATABASE_FILE)
    }

    pub fn is_in_use(path: &Path) -> bool {
        File::open(path).is_ok_and(|folder| folder.try_lock().is_err())
    }

    /// The default key is made only for a database that has not been used yet.
    pub async fn key(&self, config: &Config) -> Result<Key> {
        let default = self.path.join(KEY_FILE);
        let database = config.database();
        match (&config.key, &config.key_file) {
            (Some(digits), _) => return Key::from_hex(digits.expose()).context("key"),
            (None, Some(path)) => return read_key(path),
            (None, None) if default.exists() => return read_key(&default),
            (None, None) => {}
        }
        let is_unused = match &database {
            Database::Sqlite(file) => !file.exists(),
            Database::Postgres(url) => url.is_unused().await.with_context(|| format!("cannot open {database}"))?,
        };
        ensure!(
            is_unused,
            "{database} exists, but its key {} does not; restore the key there, or set key_file or VOXVERIFY_KEY",
            default.display()
        );
        let key = Key::create(&default).with_context(|| format!("data_dir: cannot write {}", default.display()))?;
        tracing::warn!(
            "made the encryption key {}; back it up, because no voiceprint can be read without it",
            default.display()
        );
        Ok(key)
    }

    pub async fn store(&self, config: &Config) -> Result<Store> {
        let database = config.database();
        Store::open(&database, self.key(config).await?).await.with_context(|| format!("cannot open {database}"))
    }

    pub(super) async fn announce(&self, store: &Store, api: Option<String>) -> Result<()> {
        let unwritable = || format!("data_dir: cannot write to {}", self.path.display());
        if ensure_admin_token(store, &self.path).await.with_context(unwritable)? {
            tracing::info!(
                "the admin token for the API and the console is in {}",
                self.path.join(TOKEN_FILE).display()
            );
        }
        write_private_file(&self.path.join(URL_FILE), &api.unwrap_or_default(), true).with_context(unwritable)
    }
}

pub fn is_readable_by_all(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.permissions().mode() & 0o007 != 0)
}

fn read_key(path: &Path) -> Result<Key> {
    if is_readable_by_all(path) {
        tracing::warn!("every user can read the key in {}; run chmod 600 on it", path.display());
    }
    Key::read(path).with_context(|| format!("key_file: cannot use {}", path.display()))
}
