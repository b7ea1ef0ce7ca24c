//! Verdicts, watchlist hits, lock-outs and duplicate voices, for other systems: as they happen, and by webhook.
//!
//! An event is an entry of the audit trail. So none is sent before it is durable, every node has them all, and its number
//! is where to resume.

mod event;
pub mod webhooks;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast;

pub use self::event::{Event, EventType};
use crate::store::{Store, StoreError};

const INTERVAL: Duration = Duration::from_millis(100);
/// Entries of any kind that one reading covers.
const STEP: i64 = 1000;
/// A follower that is further behind reads the store for itself.
const BATCHES_KEPT: usize = 64;

/// The events among the entries after one number and through another.
struct Batch {
    after: i64,
    through: i64,
    events: Vec<Event>,
}

impl Batch {
    async fn read(store: &Store, after: i64, head: i64) -> Result<Self, StoreError> {
        let after = after.max(store.kept_entries().await?.start() - 1).min(head);
        let through = head.min(after + STEP);
        let entries = store.entries_of(&event::KINDS, after, through).await?;
        Ok(Self { after, through, events: entries.into_iter().filter_map(Event::of).collect() })
    }
}

/// Reads new events once for all who follow them on this node. Run `tend` beside them.
#[derive(Clone)]
pub struct Events {
    store: Store,
    batches: broadcast::Sender<Arc<Batch>>,
}

impl Events {
    pub fn new(store: Store) -> Self {
        Self { store, batches: broadcast::Sender::new(BATCHES_KEPT) }
    }

    /// From the event after this number, or from now.
    pub async fn follow(&self, after: Option<i64>) -> Result<Follower, StoreError> {
        let batches = self.batches.subscribe();
        let head = self.store.head().await?.0;
        // A number that is yet to come is from before a restore, and must not hide what happens from now on.
        Ok(Follower { store: self.store.clone(), batches, seen: after.map_or(head, |it| it.min(head)), head })
    }

    /// For ever. While nobody follows, it asks nothing of the store.
    pub async fn tend(self) {
        let mut seen = None;
        loop {
            tokio::time::sleep(INTERVAL).await;
            seen.take_if(|_| self.batches.receiver_count() == 0);
            let reading = async {
                let head = self.store.head().await?.0;
                while seen != Some(head) {
                    // The first batch is empty, and only tells followers how far to read for themselves.
                    let batch = Batch::read(&self.store, seen.unwrap_or(head), head).await?;
                    seen = Some(batch.through);
                    let _ = self.batches.send(batch.into());
                }
                Ok::<_, StoreError>(())
            };
            if self.batches.receiver_count() > 0
                && let Err(error) = self.store.while_reachable(reading).await
            {
                tracing::debug!(%error, "events are late");
            }
        }
    }
}

/// One reader's place among the events.
pub struct Follower {
    store: Store,
    batches: broadcast::Receiver<Arc<Batch>>,
    pub seen: i64,
    /// The last entry that it knows to exist.
    head: i64,
}

impl Follower {
    pub fn has_caught_up(&self) -> bool {
        self.seen >= self.head
    }

    /// In order, and perhaps none. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Vec<Event>, StoreError> {
        if self.seen < self.head {
            let batch = self.store.while_reachable(Batch::read(&self.store, self.seen, self.head)).await?;
            self.seen = batch.through;
            return Ok(batch.events);
        }
        // After batches were missed, the next one shows the gap.
        let Ok(batch) = self.batches.recv().await else { return Ok(Vec::new()) };
        self.head = self.head.max(batch.through);
        if batch.after > self.seen {
            return Ok(Vec::new());
        }
        let new = batch.events.iter().filter(|it| it.id > self.seen).cloned().collect();
        self.seen = self.head;
        Ok(new)
    }
}
