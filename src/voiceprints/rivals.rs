//! Lets decisions that have clashed on a voiceprint take turns, so that they do not all judge again and clash again.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::OwnedMutexGuard;

use super::names::VoiceprintId;

/// A repository, and the first identifier of a claim.
type Key = (String, VoiceprintId);

/// Those on this node. It only saves work: the store sees to it that no clash goes unnoticed.
#[derive(Default)]
pub(super) struct Rivals(Mutex<HashMap<Key, Weak<tokio::sync::Mutex<()>>>>);

impl Rivals {
    pub async fn turn(&self, key: Key) -> OwnedMutexGuard<()> {
        let queue = {
            let mut queues = self.0.lock().expect("nothing panics under this lock");
            queues.retain(|_, queue| queue.strong_count() > 0);
            let queue = queues.get(&key).and_then(Weak::upgrade).unwrap_or_default();
            queues.insert(key, Arc::downgrade(&queue));
            queue
        };
        queue.lock_owned().await
    }
}
