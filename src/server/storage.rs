//! The data folder: its lock, its key, its database, and what the command line finds there.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use crate::admin::{TOKEN_FILE, ensure_admin_token};
use crate::config::Config;
use crate::store::{DATABASE_FILE, Key, Store};
use crate::text::write_private_file;

pub const KEY_FILE: &str = "key";
/// Where the server that last started here has its API.
pub const URL_FILE: &str = "admin-url";

pub enum Use {
    Shared,
    /// For replacing the database or its key.
    Exclusive,
}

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

    pub fn database(&self) -> PathBuf {
        self.path.join(DATABASE_FILE)
    }

    /// The default key is made only for a folder that has no database yet.
    pub fn key(&self, config: &Config) -> Result<Key> {
        match (&config.key, &config.key_file) {
            (Some(digits), _) => Key::from_hex(digits.expose()).context("key"),
            (None, Some(path)) => read_key(path),
            (None, None) => default_key(&self.path.join(KEY_FILE), &self.database()),
        }
    }

    pub async fn store(&self, config: &Config) -> Result<Store> {
        Store::open(&self.database(), self.key(config)?)
            .await
            .with_context(|| format!("cannot open {}", self.database().display()))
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

fn read_key(path: &Path) -> Result<Key> {
    if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o007 != 0) {
        tracing::warn!("every user can read the key in {}; run chmod 600 on it", path.display());
    }
    Key::read(path).with_context(|| format!("key_file: cannot use {}", path.display()))
}

fn default_key(path: &Path, database: &Path) -> Result<Key> {
    if path.exists() {
        return read_key(path);
    }
    ensure!(
        !database.exists(),
        "{} exists, but its key {} does not; restore the key there, or set key_file or VOXVERIFY_KEY",
        database.display(),
        path.display()
    );
    let key = Key::create(path).with_context(|| format!("data_dir: cannot write {}", path.display()))?;
    tracing::warn!(
        "made the encryption key {}; back it up, because no voiceprint can be read without it",
        path.display()
    );
    Ok(key)
}
