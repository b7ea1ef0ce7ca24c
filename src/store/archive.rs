//! Moves old audit entries into files, and checks such files.
//!
//! A file is JSON Lines: the `Link` that its first entry follows, and then its entries. An entry in the trail records
//! each move, with the last link that was moved, so both parts can be checked and neither can be shortened unseen.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::query_scalar;
use voxverify_common::files::Draft;

use super::changes::{Entry, Subject};
use super::{AuditKind, Store, StoreError, Task, TaskKind};

const MOST_IN_A_FILE: i64 = 100_000;
const PAGE: usize = 1000;
const LONGEST_LINE: u64 = 1 << 20;

/// A place in the chain. The default is its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub sequence: i64,
    pub hash: String,
    /// The entry's time.
    pub at: i64,
}

impl Link {
    fn of(Entry { sequence, hash, at, .. }: Entry) -> Self {
        Self { sequence, hash, at }
    }
}

impl Store {
    pub async fn last_archived(&self) -> Result<Link, StoreError> {
        let select = query_scalar("SELECT detail FROM changes WHERE kind = $1 ORDER BY sequence DESC LIMIT 1");
        let detail: Option<String> = select.bind(AuditKind::AuditArchived.name()).fetch_optional(&self.pool()).await?;
        Ok(detail.and_then(|detail| serde_json::from_str(&detail).ok()).unwrap_or_default())
    }

    /// Writes one file of entries from before this time. Returns the task that deletes them, if there were any.
    pub async fn archive(&self, before: i64, folder: &Path) -> Result<Option<Task>, StoreError> {
        let start = self.last_archived().await?;
        let (head, _) = self.head().await?;
        let end =
            self.first_entry_at(before, start.sequence + 1..=head.min(start.sequence + MOST_IN_A_FILE)).await? - 1;
        if end <= start.sequence {
            return Ok(None);
        }
        // Two nodes that share the folder may both be writing.
        let name = format!("audit-{:012}-{end:012}-{:08x}.jsonl", start.sequence + 1, rand::random::<u32>());
        let last = self.write_archive(&start, end, &folder.join(&name)).await?;
        let mut change = self.change("retention").await?;
        if self.last_archived().await? != start {
            return Ok(std::fs::remove_file(folder.join(name)).map(|()| None)?);
        }
        let task = Task::new(TaskKind::AuditArchive, "", &end.to_string());
        change.start_task(&task, end - start.sequence).await?;
        let facts = json!({ "sequence": last.sequence, "hash": last.hash, "at": last.at, "file": name });
        change.commit(AuditKind::AuditArchived, Subject::default(), facts).await?;
        Ok(Some(task))
    }

    /// Returns once the file is durable. A trail that has been altered stays where it is, as evidence.
    async fn write_archive(&self, start: &Link, end: i64, path: &Path) -> Result<Link, StoreError> {
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(path.with_file_name(""))?;
        let mut draft = Draft::create(path)?;
        let mut file = BufWriter::new(&mut draft.file);
        writeln!(file, "{}", json!(start))?;
        let mut last = start.clone();
        while last.sequence < end {
            let began = Instant::now();
            let page = self.entries_after(last.sequence, PAGE.min((end - last.sequence) as usize)).await?;
            if page.is_empty() {
                return Err(StoreError::BrokenChain(last.sequence + 1));
            }
            for entry in page {
                if !entry.follows(last.sequence, &last.hash) {
                    return Err(StoreError::BrokenChain(last.sequence + 1));
                }
                writeln!(file, "{}", json!(entry))?;
                last = Link::of(entry);
            }
            self.give_way(began).await;
        }
        file.flush()?;
        drop(file);
        tokio::task::spawn_blocking(|| draft.finish(false)).await.map_err(io::Error::other)??;
        Ok(last)
    }
}

/// What some archives hold.
#[derive(Debug, PartialEq, Eq)]
pub struct Archived {
    /// The link before their first entry. It is not the start if earlier files have been destroyed.
    pub start: Link,
    /// Their last entry that is intact, up to the one that was asked for.
    pub end: Link,
}

fn next_line<T: serde::de::DeserializeOwned>(file: &mut impl BufRead) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    while line.trim_ascii().is_empty() {
        line.clear();
        if file.take(LONGEST_LINE).read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
    }
    Ok(serde_json::from_slice(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line)).ok())
}

/// Follows the chain through the files, in any order, as far as the entry `through`. Files may overlap, since one that
/// was written just before a kill is written again.
pub fn check_archives(files: &[PathBuf], through: i64) -> io::Result<Archived> {
    let open = |path: &PathBuf| {
        let unreadable =
            |why: &dyn std::fmt::Display| io::Error::other(format!("cannot read {}: {why}", path.display()));
        let mut file = BufReader::new(File::open(path).map_err(|error| unreadable(&error))?);
        let start: Link =
            next_line(&mut file)?.ok_or_else(|| unreadable(&"it is not an archive of the audit trail"))?;
        io::Result::Ok((start, file))
    };
    let mut starts = files.iter().map(|path| Ok((open(path)?.0, path))).collect::<io::Result<Vec<_>>>()?;
    starts.sort_by_key(|(start, _)| start.sequence);
    let start = starts.first().map(|(start, _)| start.clone()).unwrap_or_default();
    let mut end = start.clone();
    for (_, path) in starts {
        let (_, mut file) = open(path)?;
        while let Some(entry) = next_line::<Entry>(&mut file)?.filter(|entry| entry.sequence <= through) {
            if entry.follows(end.sequence, &end.hash) {
                end = Link::of(entry);
            }
        }
    }
    Ok(Archived { start, end })
}
