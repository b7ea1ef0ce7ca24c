//! `voxverify restore`, `rotate-key`, `migrate` and `rebuild`, which work on the data folder itself.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use voxverify_common::files::sync_folder_of;
use voxverify_engine::{Engine, ModelChoice};

use super::Location;
use super::output::{plain, print};
use crate::config::Config;
use crate::server::storage::{DataFolder, KEY_FILE, Use};
use crate::store::{AuditKind, Database, Key, Store, StoreError, Subject};
use crate::voiceprints::{Rebuilt, rebuild};

const ACTOR: &str = "maintenance";

fn existing_folder(config: &Config, usage: Use) -> Result<DataFolder> {
    let folder = DataFolder::open(config, usage)?;
    ensure!(
        config.database.is_some() || folder.sqlite_file().exists(),
        "there is no database in {}",
        folder.path.display()
    );
    Ok(folder)
}

#[derive(clap::Args)]
#[command(after_help = "The backup is checked first, and the database that it replaces is kept beside it.")]
pub struct Restore {
    file: PathBuf,
    #[command(flatten)]
    location: Location,
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let config = self.location.config()?;
        ensure!(config.database.is_none(), "the database is PostgreSQL; restore it with its own tools");
        let folder = DataFolder::open(&config, Use::Exclusive)?;
        let has_key = config.key.is_some() || config.key_file.is_some() || folder.path.join(KEY_FILE).exists();
        ensure!(
            has_key,
            "put the backup's key in {} first, or set key_file or VOXVERIFY_KEY",
            folder.path.join(KEY_FILE).display()
        );
        let database = folder.sqlite_file();
        let draft = folder.path.join("restoring.db");
        let checked = self.check(&draft, folder.key(&config).await?).await;
        if checked.is_err() {
            let _ = fs::remove_file(&draft);
        }
        let entries = checked.with_context(|| format!("cannot restore {}", self.file.display()))?;
        let kept = database.exists().then(|| folder.path.join(format!("replaced-{}.db", crate::store::now())));
        if let Some(kept) = &kept {
            for suffix in ["-wal", "-shm", ""] {
                let [from, to] = [&database, kept].map(|path| PathBuf::from(format!("{}{suffix}", path.display())));
                from.exists().then(|| fs::rename(from, to)).transpose()?;
            }
        }
        fs::rename(&draft, &database).and_then(|()| sync_folder_of(&database))?;
        if let Some(kept) = kept {
            print(format!(
                "The old database is now {}. Erasures do not reach it, so delete it when you are sure.",
                kept.display()
            ))?;
        }
        print(format!(
            "Restored, with {entries} entries in the audit trail. Erasures, opt-outs, suspensions and revocations of tokens since the backup are undone; make them again."
        ))
    }

    async fn check(&self, draft: &Path, key: Key) -> Result<i64> {
        let mut start = [0; 16];
        let is_database = std::io::Read::read_exact(&mut fs::File::open(&self.file)?, &mut start).is_ok()
            && start == *b"SQLite format 3\0";
        ensure!(is_database, "it is not a file that `voxverify backup` wrote");
        fs::copy(&self.file, draft)?;
        fs::set_permissions(draft, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        let store = Store::open(&Database::Sqlite(draft.into()), key).await?;
        let checking = async {
            ensure!(store.is_intact().await?, "it is damaged");
            let chain = store.check_chain().await?;
            ensure!(chain.entries > 0 || chain.broken_at.is_some(), "it is another program's database");
            chain
                .broken_at
                .map_or(Ok(()), |entry| Err(anyhow::anyhow!("its audit trail was altered at entry {entry}")))?;
            store.change(ACTOR).await?.commit(AuditKind::Restored, Subject::default(), json!({})).await?;
            store.scrub().await?;
            Ok(chain.entries)
        };
        let outcome = checking.await;
        store.close().await;
        outcome
    }
}

#[derive(clap::Args)]
#[command(after_help = "Backups that were made before stay under the old key.")]
pub struct RotateKey {
    /// The new key's file, which is made if it is absent. It is needed if key or key_file is set
    #[arg(long, value_name = "FILE")]
    new_key: Option<PathBuf>,
    #[command(flatten)]
    location: Location,
}

impl RotateKey {
    pub async fn run(self) -> Result<()> {
        let config = self.location.config()?;
        let folder = existing_folder(&config, Use::Exclusive)?;
        let default = folder.path.join(KEY_FILE);
        let path = match (self.new_key.clone(), config.key.is_some() || config.key_file.is_some()) {
            (Some(path), _) => path,
            (None, false) => default.with_extension("new"),
            (None, true) => bail!("key or key_file is set, so say where the new key is to go with --new-key"),
        };
        // The new key is on disk before anything depends on it, so an interrupted run can be finished by another.
        let read = || Key::read(&path).with_context(|| format!("cannot use {}", path.display()));
        let new = if path.exists() {
            read()?
        } else {
            Key::create(&path).with_context(|| format!("cannot write {}", path.display()))?
        };
        match Store::open(&config.database(), read()?).await {
            Ok(already_rotated) => {
                already_rotated.close().await;
                ensure!(
                    folder.store(&config).await.is_err(),
                    "{} holds the key that is already in use",
                    path.display()
                );
            }
            Err(StoreError::WrongKey) => {
                let store = folder.store(&config).await?;
                let count = store.rotate_key(ACTOR, &new).await?;
                // Nothing may keep the new key from its place now.
                let _ = print(format!("{count} values were encrypted anew."));
            }
            Err(error) => return Err(error.into()),
        }
        if self.new_key.is_some() {
            return print(format!("The key is now the one in {}. Back it up, and set key_file to it.", path.display()));
        }
        let old = default.with_extension(format!("before-{}", crate::store::now()));
        fs::hard_link(&default, &old)
            .and_then(|()| fs::rename(&path, &default))
            .and_then(|()| sync_folder_of(&default))?;
        print(format!(
            "Back up the new {}. Earlier backups need {}; move it to where they are.",
            default.display(),
            old.display()
        ))
    }
}

#[derive(clap::Args)]
#[command(after_help = "It copies all or nothing, and leaves the SQLite file as it is. The key stays the same.")]
pub struct Migrate {
    #[command(flatten)]
    location: Location,
}

impl Migrate {
    /// Returns whether the audit trail is intact.
    pub async fn run(self) -> Result<bool> {
        let config = self.location.config()?;
        let url = config.database.clone().context("give the PostgreSQL URL with --database or VOXVERIFY_DATABASE")?;
        let local = Config { database: None, ..config.clone() };
        let folder = existing_folder(&local, Use::Exclusive)?;
        let (source, target) = (folder.store(&local).await?, folder.store(&config).await?);
        let counts = source.copy_into(&target).await.with_context(|| format!("cannot copy into {url}"))?;
        source.close().await;
        counts.iter().try_for_each(|(table, rows)| print(format!("{table}: {rows} rows, read back and equal")))?;
        let chain = target.check_chain().await?;
        target.change(ACTOR).await?.commit(AuditKind::Migrated, Subject::default(), json!({})).await?;
        print(match chain.broken_at {
            None => format!("The audit trail is intact, with {} entries.", chain.entries),
            Some(entry) => format!("The audit trail was already altered at entry {entry}."),
        })?;
        print(format!(
            "Set database to that URL, and give every node the same key. Erasures will not reach {}, so delete it when you are sure.",
            folder.sqlite_file().display()
        ))?;
        Ok(chain.broken_at.is_none())
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "It can be interrupted and run again, and can run beside the server. Restart that with the new \
        model afterwards."
)]
pub struct Rebuild {
    /// The new model's manifest [default: the built-in model]
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Switch even if some voiceprints cannot be rebuilt. Those must then be deleted and enrolled again
    #[arg(long)]
    leave_behind: bool,
    #[command(flatten)]
    location: Location,
}

impl Rebuild {
    /// Returns whether it switched.
    pub async fn run(self) -> Result<bool> {
        let config = self.location.config()?;
        let folder = existing_folder(&config, Use::Shared)?;
        let model = ModelChoice { manifest: self.model, ..config.model() };
        let store = folder.store(&config).await?;
        let engine = Engine::start(&model, config.engine_workers(), config.engine_queue())?;
        model.calibration(engine.fingerprint())?;
        let progress = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{spinner} {pos} voiceprints, {per_sec}")?);
        let Rebuilt { switched, impossible } =
            rebuild(&store, &engine, 2 * config.engine_workers(), self.leave_behind, || progress.inc(1)).await?;
        progress.finish_and_clear();
        store.close().await;
        impossible
            .iter()
            .try_for_each(|((repository, id), reason)| print(plain(&format!("{repository} {id}: {reason}"))))?;
        print(match switched {
            Some(count) => {
                format!("Switched {count} voiceprints to {}. Restart the server with that model.", engine.fingerprint())
            }
            None => format!(
                "Not switched: {} voiceprints cannot be rebuilt. Delete them, or give --leave-behind.",
                impossible.len()
            ),
        })?;
        Ok(switched.is_some())
    }
}
