//! The data folder, the key and the database.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Access, access, statvfs};

use super::Finding;
use crate::config::Config;
use crate::server::storage::{KEY_FILE, is_readable_by_all};
use crate::store::{Contents, DATABASE_FILE, Database, FORMAT, Inspection, Key, StoreError, inspect};

/// About what 2,000 voiceprints take with their audio.
const LITTLE_SPACE: u64 = 512 << 20;
/// Lock-outs and expiries are times that one node writes and another reads.
const MOST_SKEW_MILLISECONDS: i64 = 2000;

pub(super) enum FoundKey {
    Usable(Key),
    /// The default one, which the first start makes.
    Absent,
    Unusable,
}

pub(super) fn folder(config: &Config) -> Vec<Finding> {
    let path = config.data_dir();
    let name = path.display();
    let nearest = path.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    if !nearest.is_dir() || access(nearest, Access::WRITE_OK | Access::EXEC_OK).is_err() {
        return vec![Finding::fault(
            format!("{} is not a folder that this user can write to", nearest.display()),
            "run as the server's user, give that user the folder with chown, or set data_dir",
        )];
    }
    let free = statvfs(nearest).map_or(u64::MAX, |disk| disk.f_bavail * disk.f_frsize);
    let state = if nearest == path { "can be written" } else { "will be made at the first start" };
    let found = format!("{name} {state}, with {} MiB free", free >> 20);
    let space = match free < LITTLE_SPACE {
        true => Finding::warning(found, "make room, because no result leaves unless it is stored"),
        false => Finding::ok(found),
    };
    // A command that root runs leaves files that the server's user cannot read.
    let owner = |path: &Path| path.metadata().ok().map(|it| it.uid());
    let files = [KEY_FILE, DATABASE_FILE].map(|file| path.join(file));
    let foreign = files.iter().filter(|file| owner(file).is_some_and(|it| Some(it) != owner(&path))).map(|file| {
        let found = format!("{} has another owner than its folder", file.display());
        Finding::warning(found, format!("chown -R --reference={name} {name}"))
    });
    [space].into_iter().chain(foreign).collect()
}

pub(super) fn exposure(secret: &Path) -> Option<Finding> {
    let name = secret.display();
    is_readable_by_all(secret)
        .then(|| Finding::warning(format!("every user can read {name}"), format!("chmod o= {name}")))
}

pub(super) fn key(config: &Config) -> (Vec<Finding>, FoundKey) {
    let path = config.key_file.clone().unwrap_or_else(|| config.data_dir().join(KEY_FILE));
    let (source, read) = match &config.key {
        Some(digits) => ("the setting `key`".into(), Key::from_hex(digits.expose())),
        None if config.key_file.is_none() && path.try_exists().is_ok_and(|exists| !exists) => {
            return (vec![Finding::ok(format!("there is none yet in {}", path.display()))], FoundKey::Absent);
        }
        None => (path.display().to_string(), Key::read(&path)),
    };
    match read {
        Ok(key) => {
            let exposed = exposure(&path).filter(|_| config.key.is_none());
            ([Finding::ok(format!("{source} holds a key"))].into_iter().chain(exposed).collect(), FoundKey::Usable(key))
        }
        Err(error) => {
            let mend =
                "restore it from your backup, readable by the server's user; only a new database takes a new key";
            (vec![Finding::fault(format!("cannot use {source}: {error}"), mend)], FoundKey::Unusable)
        }
    }
}

/// What it holds comes too, for other checks.
pub(super) async fn database(config: &Config, key: FoundKey, model: Option<&str>) -> (Vec<Finding>, Option<Contents>) {
    let database = config.database();
    let found = match inspect(&database).await {
        Ok(found) => found,
        Err(error) => {
            return (vec![Finding::fault(format!("cannot open {database}: {error}"), remedy(&database, &error))], None);
        }
    };
    let mut findings = vec![contents(&database, &found, &key, model)];
    findings.extend(found.contents.iter().flat_map(identifiers));
    if let Some(server) = found.server {
        findings.extend((!server.syncs).then(|| {
            Finding::fault("PostgreSQL has fsync off, so it can lose what it acknowledged", "set fsync = on there")
        }));
        findings.extend(server.is_overheard.then(|| {
            Finding::warning("the connection is not encrypted", "add sslmode=verify-full to the URL in `database`")
        }));
        findings.extend((server.clock_lead.abs() > MOST_SKEW_MILLISECONDS).then(|| {
            let found = format!("its clock and this host's differ by {} s", server.clock_lead.abs() / 1000);
            Finding::warning(found, "run NTP on both, and on every node")
        }));
    }
    (findings, found.contents.filter(|it| it.format <= FORMAT))
}

/// Spellings that look alike are shown with their code points.
fn identifiers(contents: &Contents) -> Vec<Finding> {
    let twins = contents.twins.iter().map(|(repository, spellings)| {
        let spellings: Vec<_> = spellings.iter().map(|id| format!("{id} ({})", id.escape_default())).collect();
        Finding::warning(
            format!("in {repository}, one identifier has a voiceprint under each of: {}", spellings.join(", ")),
            "each is reached by its exact spelling; delete all but one with `voxverify voiceprint delete`",
        )
    });
    let opted_out = contents.opted_out.iter().map(|(repository, id)| {
        Finding::warning(
            format!("in {repository}, {id} opted out under another spelling; the voiceprint is not used, but is still stored"),
            "erase it with `voxverify consent opt-out`",
        )
    });
    twins.chain(opted_out).collect()
}

fn remedy(database: &Database, error: &StoreError) -> &'static str {
    match (database, error) {
        (Database::Sqlite(_), _) => "run as the server's user; if it is damaged, `voxverify restore` a backup",
        (_, StoreError::ReadOnly | StoreError::Encoding(_)) => "correct the URL in `database`",
        _ => {
            "see that PostgreSQL runs, that the database exists and is its user's own, and that pg_hba.conf lets us in"
        }
    }
}

fn contents(database: &Database, found: &Inspection, key: &FoundKey, model: Option<&str>) -> Finding {
    let restore_key = "restore the key that it was made with, as key_file or VOXVERIFY_KEY";
    let Some(contents) = &found.contents else {
        return Finding::ok(format!("{database} is new, and the first start sets it up"));
    };
    let format = contents.format;
    let count = contents.voiceprints;
    let active = &contents.model;
    let is_bound_to_model = !active.is_empty() && (count > 0 || found.server.is_some());
    match key {
        _ if format > FORMAT => Finding::fault(
            format!("{database} has format {format}, and this version reads up to {FORMAT}"),
            "upgrade voxverify",
        ),
        FoundKey::Absent => Finding::fault(format!("{database} is in use, but its key is missing"), restore_key),
        FoundKey::Usable(key) if !contents.opens_with(key) => {
            Finding::fault(format!("{database} was encrypted with another key"), restore_key)
        }
        _ if is_bound_to_model && model.is_some_and(|ours| ours != active) => Finding::fault(
            format!("{database} is for another model, {active}"),
            "set `model` to that one, or run `voxverify rebuild`",
        ),
        _ if format < FORMAT => Finding::warning(
            format!("{database} has format {format}, and the next start migrates it to {FORMAT}"),
            "back it up first, because the older version cannot open it afterwards",
        ),
        _ => Finding::ok(format!("{database} has format {format} and {count} voiceprints")),
    }
}
