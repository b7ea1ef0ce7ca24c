//! A transaction that appends to the hash-chained change feed. Every write but a decision's is one.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use serde_json::Value;
use sha2::{Digest, Sha256};
use sqlx::{Any, AnyConnection, AssertSqlSafe, Transaction, query, query_as};
use tokio::sync::OwnedMutexGuard;

use super::{AuditKind, Store, StoreError, now, value_rows};
use crate::metrics::METRICS;

/// With the wait for a lock that another program holds, a request is answered within the 10 s that clients allow.
const WAIT_FOR_TURN: Duration = Duration::from_secs(5);

/// In milliseconds. Each change takes a time of its own, so a burst of them waits if it is this far ahead of the clock.
/// Further ahead than that, it is the clock that was set back.
const AHEAD: std::ops::Range<i64> = 3..50;
/// Entries in one INSERT.
const MOST_ROWS: usize = 64;

/// One row of the feed.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub sequence: i64,
    pub at: i64,
    pub kind: String,
    pub actor: String,
    pub repository: String,
    pub voiceprint: String,
    /// A JSON object, exactly as it was hashed.
    pub detail: String,
    pub hash: String,
}

impl Entry {
    /// `None` only for a row that was tampered with.
    pub fn kind(&self) -> Option<AuditKind> {
        AuditKind::from_name(&self.kind)
    }

    /// Whether it is the intact successor of the entry with this number and hash.
    pub(super) fn follows(&self, sequence: i64, hash: &str) -> bool {
        self.sequence == sequence + 1 && self.hash == self.hash_after(hash)
    }

    fn hash_after(&self, previous: &str) -> String {
        let Self { sequence, at, kind, actor, repository, voiceprint, detail, .. } = self;
        let fields = (previous, sequence, at, kind, actor, repository, voiceprint, detail);
        hex::encode(Sha256::digest(serde_json::to_vec(&fields).expect("it has only numbers and text")))
    }
}

/// What an entry is about. Parts that do not apply are empty.
#[derive(Clone, Copy, Default)]
pub struct Subject<'a> {
    pub repository: &'a str,
    pub id: &'a str,
}

/// An entry before it has its place in the chain.
#[derive(Clone, Debug, serde::Serialize)]
pub struct NewEntry {
    pub(super) kind: String,
    pub(super) actor: String,
    pub(super) repository: String,
    pub(super) voiceprint: String,
    pub(super) detail: String,
}

impl NewEntry {
    pub fn new(actor: &str, kind: AuditKind, subject: Subject<'_>, detail: &Value) -> Self {
        let [kind, actor, repository, voiceprint] =
            [kind.name(), actor, subject.repository, subject.id].map(String::from);
        Self { kind, actor, repository, voiceprint, detail: detail.to_string() }
    }
}

/// One transaction, with the right to write. There is one at a time, on all nodes together.
///
/// Get it from `Store::change`, read what the write depends on, write, `log` each audit entry, and `commit` or
/// `finish`. Dropping it undoes all that it did.
pub struct Change {
    transaction: Transaction<'static, Any>,
    _turn: OwnedMutexGuard<()>,
    pub(super) store: Store,
    actor: String,
    /// Of the last entry before this change.
    sequence: i64,
    hash: String,
    /// No entry of an earlier change has this time, or a later one.
    pub(super) earliest: i64,
    /// By the database's clock, and later than that of any change before it.
    pub at: i64,
    pub(super) entries: Vec<NewEntry>,
    /// The repository and identifier of each voiceprint that decisions are kept from.
    held: HashSet<(String, String)>,
    began: Instant,
}

impl Store {
    /// Writers queue here, fairly, and leave the other connections to readers.
    async fn turn(&self) -> Result<OwnedMutexGuard<()>, StoreError> {
        tokio::time::timeout(WAIT_FOR_TURN, self.writer.clone().lock_owned()).await.map_err(|_| StoreError::Busy)
    }

    /// For a write that is no change. SQLite has one lock for all, and writes that waited for it in the pool's
    /// connections would starve a change that reads.
    pub(super) async fn write_aside<T>(&self, write: impl Future<Output = sqlx::Result<T>>) -> Result<T, StoreError> {
        let _turn = if self.is_shared() { None } else { Some(self.turn().await?) };
        self.promptly(write).await
    }

    pub async fn change(&self, actor: &str) -> Result<Change, StoreError> {
        let turn = self.turn().await?;
        let mut transaction = self.promptly(self.pools().0.calls.begin()).await?;
        // Time never goes back, so one node whose clock is ahead would stop it for all.
        let lock = query_as(match self.is_shared() {
            true => {
                "SELECT sequence, hash, at, CAST(FLOOR(EXTRACT(EPOCH FROM clock_timestamp()) * 1000) AS BIGINT)
                 FROM (SELECT * FROM last_change FOR UPDATE) AS head"
            }
            false => "UPDATE last_change SET sequence = sequence RETURNING sequence, hash, at, NULL",
        });
        let (sequence, hash, earliest, clock): (_, _, i64, Option<i64>) =
            self.promptly(lock.fetch_one(&mut *transaction)).await?;
        let clock = clock.unwrap_or_else(now);
        if AHEAD.contains(&(earliest - clock)) {
            tokio::time::sleep(Duration::from_millis((earliest - clock) as u64)).await;
        }
        Ok(Change {
            transaction,
            _turn: turn,
            store: self.clone(),
            actor: actor.into(),
            sequence,
            hash,
            earliest,
            at: clock.max(earliest),
            entries: Vec::new(),
            held: HashSet::new(),
            began: Instant::now(),
        })
    }

    /// Readiness follows the last commit.
    pub(super) async fn committing<T>(&self, commit: impl Future<Output = sqlx::Result<T>>) -> Result<T, StoreError> {
        let committed = self.promptly(commit).await;
        self.last_commit_failed.store(committed.is_err(), Ordering::Relaxed);
        committed
    }
}

impl Change {
    pub(super) fn database(&mut self) -> &mut AnyConnection {
        &mut self.transaction
    }

    /// A number that no earlier change had, provided that each which uses one also logs.
    pub(super) fn next_sequence(&self) -> i64 {
        self.sequence + self.entries.len() as i64 + 1
    }

    /// Of the last entry before this change.
    pub fn last_sequence(&self) -> i64 {
        self.sequence
    }

    /// Waits for decisions on the voiceprint that are being stored, and makes all others judge again afterwards.
    pub(super) async fn hold(&mut self, Subject { repository, id }: Subject<'_>) -> Result<(), StoreError> {
        if !id.is_empty() && self.held.insert((repository.into(), id.into())) {
            let update = query("UPDATE voiceprints SET version = version + 1 WHERE repository = $1 AND id = $2");
            update.bind(repository).bind(id).execute(self.database()).await?;
        }
        Ok(())
    }

    pub async fn log(&mut self, kind: AuditKind, subject: Subject<'_>, detail: Value) -> Result<(), StoreError> {
        if kind.binds_decisions() {
            self.hold(subject).await?;
        }
        self.entries.push(NewEntry::new(&self.actor, kind, subject, &detail));
        Ok(())
    }

    /// Whether one of the subject's latest entries of this kind has the text in its detail.
    pub async fn has_logged(&mut self, kind: AuditKind, subject: Subject<'_>, text: &str) -> Result<bool, StoreError> {
        let select = sqlx::query_scalar(
            "SELECT detail FROM changes WHERE voiceprint = $1 AND kind = $2 AND repository || '' = $3 ORDER BY sequence DESC LIMIT 100",
        );
        let details: Vec<String> =
            select.bind(subject.id).bind(kind.name()).bind(subject.repository).fetch_all(self.database()).await?;
        Ok(details.iter().any(|detail| detail.contains(text)))
    }

    /// Logs one last entry, and returns once all is durable.
    pub async fn commit(mut self, kind: AuditKind, subject: Subject<'_>, detail: Value) -> Result<(), StoreError> {
        self.log(kind, subject, detail).await?;
        self.finish().await
    }

    /// For a change that may have found nothing to do. Whatever it writes, it also logs.
    pub async fn finish_if_logged(self) -> Result<(), StoreError> {
        if !self.entries.is_empty() { self.finish().await } else { Ok(self.transaction.rollback().await?) }
    }

    /// For a change that has logged all its entries.
    pub async fn finish(self) -> Result<(), StoreError> {
        let since = super::pending::recently(self.earliest);
        self.finish_with_pending(since).await.map(drop)
    }

    /// Pending entries go first. They are taken last of all, so every decision on a voiceprint that this change holds
    /// stands before it in the trail. Returns how many there were.
    pub(super) async fn finish_with_pending(mut self, since: i64) -> Result<usize, StoreError> {
        let pending = self.take_pending(since).await?;
        let count = pending.len();
        let now = self.at;
        let own = std::mem::take(&mut self.entries).into_iter().map(|entry| (now, entry));
        let mut rows = Vec::new();
        for (at, NewEntry { kind, actor, repository, voiceprint, detail }) in pending.into_iter().chain(own) {
            self.sequence += 1;
            let at = at.clamp(self.earliest, self.at);
            let entry =
                Entry { sequence: self.sequence, at, kind, actor, repository, voiceprint, detail, hash: String::new() };
            self.hash = entry.hash_after(&self.hash);
            rows.push(Entry { hash: self.hash.clone(), ..entry });
        }
        self.append(&rows).await?;
        self.open_reviews(&rows).await?;
        self.store.committing(self.transaction.commit()).await?;
        METRICS.write_seconds.observe(self.began.elapsed().as_secs_f64());
        Ok(count)
    }

    async fn append(&mut self, entries: &[Entry]) -> Result<(), StoreError> {
        let Some(last) = entries.last() else { return Ok(()) };
        for entries in entries.chunks(MOST_ROWS) {
            let mut insert =
                query(AssertSqlSafe(format!("INSERT INTO changes VALUES {}", value_rows(entries.len(), 8, 1))));
            for Entry { sequence, at, kind, actor, repository, voiceprint, detail, hash } in entries {
                insert = insert.bind(sequence).bind(at);
                insert = [kind, actor, repository, voiceprint, detail, hash]
                    .into_iter()
                    .fold(insert, |it, text| it.bind(text));
            }
            insert.execute(self.database()).await?;
        }
        let head = query("UPDATE last_change SET sequence = $1, hash = $2, at = $3");
        Ok(head.bind(last.sequence).bind(&last.hash).bind(last.at + 1).execute(self.database()).await.map(drop)?)
    }
}
