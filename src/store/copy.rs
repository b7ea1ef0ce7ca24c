//! Copies a whole store into an empty one, and checks the copy before it commits.

use futures_util::TryStreamExt;
use sha2::{Digest, Sha256};
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Row, query, query_scalar};

use super::{Store, StoreError, value_rows};

/// Each comes after those that it refers to. `format` is the target's own.
pub(super) const TABLES: &[&str] = &[
    "active_model",
    "repositories",
    "repository_uris",
    "voiceprints",
    "enrolment_audio",
    "rebuilt_templates",
    "replay_traces",
    "consents",
    "voiceprint_groups",
    "group_members",
    "changes",
    "last_change",
    "tokens",
    "waveforms",
    "resources",
    "static_sets",
    "subscriptions",
    "subscription_cursor",
    "suspended_identifiers",
    "retired_uris",
    "learned_scales",
    "recent_callers",
    "pending_entries",
    "tasks",
    "streams",
    "stream_nodes",
    "stream_orders",
    "spent_secrets",
    "webhooks",
    "reviews",
    "activity",
];
/// An INSERT takes this many rows, or as many as first exceed this size.
const BATCH: (usize, usize) = (200, 4 << 20);

/// The schema has no other types, and no NULL.
enum Cell {
    Number(i64),
    Text(String),
    Bytes(Vec<u8>),
}

fn cells(row: &AnyRow) -> Result<Vec<Cell>, sqlx::Error> {
    let cell = |index| {
        (row.try_get(index).map(Cell::Number))
            .or_else(|_| row.try_get(index).map(Cell::Text))
            .or_else(|_| row.try_get(index).map(Cell::Bytes))
    };
    (0..row.len()).map(cell).collect()
}

/// The same for the same rows in any order.
#[derive(Default, PartialEq)]
struct Tally {
    rows: u64,
    octets: usize,
    digests: u128,
}

impl Tally {
    fn add(&mut self, row: &[Cell]) {
        let mut digest = Sha256::new();
        for cell in row {
            let octets = match cell {
                Cell::Number(number) => &number.to_le_bytes()[..],
                Cell::Text(text) => text.as_bytes(),
                Cell::Bytes(bytes) => bytes,
            };
            digest = digest.chain_update(octets.len().to_le_bytes()).chain_update(octets);
            self.octets += octets.len();
        }
        self.digests = self.digests.wrapping_add(u128::from_le_bytes(digest.finalize().as_chunks().0[0]));
        self.rows += 1;
    }
}

async fn insert(target: &mut AnyConnection, table: &str, rows: Vec<Vec<Cell>>) -> Result<(), StoreError> {
    let Some(width) = rows.first().map(Vec::len) else { return Ok(()) };
    let insert = query(AssertSqlSafe(format!("INSERT INTO {table} VALUES {}", value_rows(rows.len(), width, 1))));
    let insert = rows.into_iter().flatten().fold(insert, |insert, cell| match cell {
        Cell::Number(number) => insert.bind(number),
        Cell::Text(text) => insert.bind(text),
        Cell::Bytes(bytes) => insert.bind(bytes),
    });
    Ok(insert.execute(target).await.map(drop)?)
}

impl Store {
    /// Both were opened with one key, and nothing else writes to this one. Returns each table's number of rows.
    pub async fn copy_into(&self, target: &Self) -> Result<Vec<(&'static str, u64)>, StoreError> {
        let source = self.pool();
        let mut transaction = target.pool().begin().await?;
        target.allow_pauses(&mut transaction).await?;
        let lock = query_scalar("UPDATE last_change SET sequence = sequence RETURNING sequence");
        if lock.fetch_one(&mut *transaction).await.map(|entries: i64| entries > 0)? {
            return Err(StoreError::NotEmpty);
        }
        let mut counts = Vec::new();
        for &table in TABLES {
            let select = || query(AssertSqlSafe(format!("SELECT * FROM {table}")));
            query(AssertSqlSafe(format!("DELETE FROM {table}"))).execute(&mut *transaction).await?;
            let mut rows = select().fetch(&source);
            let mut sent = Tally::default();
            let mut batch = Vec::new();
            let mut flushed = 0;
            while let Some(row) = rows.try_next().await? {
                sent.add(batch.push_mut(cells(&row)?));
                if batch.len() == BATCH.0 || sent.octets - flushed > BATCH.1 {
                    insert(&mut transaction, table, std::mem::take(&mut batch)).await?;
                    flushed = sent.octets;
                }
            }
            insert(&mut transaction, table, batch).await?;
            let mut rows = select().fetch(&mut *transaction);
            let mut stored = Tally::default();
            while let Some(row) = rows.try_next().await? {
                stored.add(&cells(&row)?);
            }
            if stored != sent {
                return Err(StoreError::CopyDiffers(table));
            }
            counts.push((table, stored.rows));
        }
        transaction.commit().await?;
        Ok(counts)
    }
}
