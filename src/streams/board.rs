//! The streams of this node: those that it listens to, and those that have lately ended.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};

use super::listener::Mail;
use super::status::StreamRecord;

/// Beyond this many, the streams that ended first are forgotten early.
const MOST_ENDED: usize = 20_000;

/// One stream, as its listener, its way in and the API share it.
pub(super) struct Entry {
    pub record: watch::Sender<StreamRecord>,
    /// It is weak, so that the mailbox closes when the way in lets go of it.
    pub mailbox: mpsc::WeakSender<Mail>,
    /// Why the way in is to hang up.
    pub stop: watch::Sender<Option<&'static str>>,
    /// Whether we stopped listening to a call that goes on, though nobody asked us to.
    pub is_abandoned: AtomicBool,
}

impl Entry {
    pub fn abandon(&self, why: &'static str) {
        self.is_abandoned.store(true, Ordering::Relaxed);
        self.stop(why);
    }

    pub fn stop(&self, why: &'static str) {
        self.stop.send_if_modified(|reason| reason.is_none() && reason.replace(why).is_none());
    }
}

#[derive(Default)]
struct State {
    entries: HashMap<String, Arc<Entry>>,
    /// In the order in which they are to be forgotten.
    ended: VecDeque<(Instant, String)>,
    /// Those that have changed since the other nodes were last told. `None` if there are no other nodes.
    unshared: Option<HashSet<String>>,
}

pub(super) struct Board(Mutex<State>);

impl Board {
    pub fn new(is_shared: bool) -> Self {
        Self(Mutex::new(State { unshared: is_shared.then(HashSet::new), ..State::default() }))
    }

    pub fn insert(&self, id: &str, entry: Arc<Entry>) {
        self.lock().entries.insert(id.into(), entry);
        self.note_change(id);
    }

    pub fn get(&self, id: &str) -> Option<Arc<Entry>> {
        self.lock().entries.get(id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Entry>> {
        self.lock().entries.values().cloned().collect()
    }

    pub fn live(&self) -> usize {
        let state = self.lock();
        state.entries.len() - state.ended.len()
    }

    pub fn note_change(&self, id: &str) {
        self.lock().unshared.iter_mut().for_each(|ids| _ = ids.insert(id.into()));
    }

    pub fn take_changes(&self) -> Vec<String> {
        self.lock().unshared.iter_mut().flat_map(HashSet::drain).collect()
    }

    /// `None` forgets it at once.
    pub fn end(&self, id: &str, kept_for: Option<Duration>) {
        match kept_for {
            Some(time) => self.lock().ended.push_back((Instant::now() + time, id.into())),
            None => drop(self.lock().entries.remove(id)),
        }
        self.note_change(id);
    }

    pub fn forget_old(&self, now: Instant) {
        let State { entries, ended, .. } = &mut *self.lock();
        let due =
            ended.iter().take_while(|(until, _)| *until <= now).count().max(ended.len().saturating_sub(MOST_ENDED));
        ended.drain(..due).for_each(|(_, id)| drop(entries.remove(&id)));
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("nothing panics under this lock")
    }
}
