//! Finds or makes the data folder, the key and the database.

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::config::Config;
use crate::store::{DATABASE_FILE, Key, Store};

const KEY_FILE: &str = "key";

pub(super) async fn open(config: &Config) -> Result<Store> {
    let folder = config.data_dir();
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder).and_then(|()| folder.canonicalize());
    let folder = made.with_context(|| format!("data_dir: cannot use {}", folder.display()))?;
    let database = folder.join(DATABASE_FILE);
    let key = match (&config.key, &config.key_file) {
        (Some(digits), _) => Key::from_hex(digits.expose()).context("key")?,
        (None, Some(path)) => read_key(path)?,
        (None, None) => default_key(&folder.join(KEY_FILE), &database)?,
    };
    Store::open(&database, key).await.with_context(|| format!("cannot open {}", database.display()))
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
