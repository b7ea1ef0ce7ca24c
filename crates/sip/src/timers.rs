//! A table of named deadlines.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::time::Instant;

pub(crate) struct Timers<Name> {
    by_time: BTreeSet<(Instant, Name)>,
    by_name: HashMap<Name, Instant>,
}

impl<Name: Copy + Ord + Hash> Timers<Name> {
    pub fn new() -> Self {
        Self { by_time: BTreeSet::new(), by_name: HashMap::new() }
    }

    pub fn set(&mut self, name: Name, at: Instant) {
        self.stop(name);
        self.by_name.insert(name, at);
        self.by_time.insert((at, name));
    }

    pub fn stop(&mut self, name: Name) {
        if let Some(at) = self.by_name.remove(&name) {
            self.by_time.remove(&(at, name));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Name> {
        let (_, name) = self.by_time.first().copied().filter(|(at, _)| *at <= now)?;
        self.stop(name);
        Some(name)
    }
}
