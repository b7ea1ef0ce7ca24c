//! Puts one source's packets back in order. A packet that arrives in order is never delayed.

use std::collections::BTreeMap;
use std::time::Instant;

/// RFC 3550 appendix A.1: a jump beyond these is a restarted sender, not loss or reordering.
const MAX_DROPOUT: i16 = 3000;
const MAX_MISORDER: i16 = 100;
/// More than the longest wait holds at 5 ms a packet.
const MAX_HELD: usize = 64;

pub(crate) struct Reorder<T> {
    /// The next sequence number to release, extended past 16 bits.
    next: u64,
    held: BTreeMap<u64, (Instant, T)>,
}

/// The sequence number does not belong to this run of packets.
pub(crate) struct Stray;

impl<T> Reorder<T> {
    pub fn starting_at(sequence: u16) -> Self {
        Self { next: sequence.into(), held: BTreeMap::new() }
    }

    /// Returns the extended sequence number, or `None` for a packet that is late or a duplicate.
    pub fn locate(&self, sequence: u16) -> Result<Option<u64>, Stray> {
        let ahead = sequence.wrapping_sub(self.next as u16) as i16;
        if !(-MAX_MISORDER..MAX_DROPOUT).contains(&ahead) {
            return Err(Stray);
        }
        Ok(u64::try_from(ahead).ok().map(|ahead| self.next + ahead).filter(|index| !self.held.contains_key(index)))
    }

    pub fn insert(&mut self, index: u64, give_up_at: Instant, packet: T) {
        self.held.insert(index, (give_up_at, packet));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.held.values().map(|(give_up_at, _)| *give_up_at).min()
    }

    /// The next packet that is due, and whether any were lost before it.
    pub fn poll(&mut self, now: Instant) -> Option<(T, bool)> {
        let in_order = *self.held.first_key_value()?.0 == self.next;
        let due = in_order || self.held.len() > MAX_HELD || self.poll_timeout().is_some_and(|at| at <= now);
        if due { self.pop() } else { None }
    }

    pub fn pop(&mut self) -> Option<(T, bool)> {
        let (index, (_, packet)) = self.held.pop_first()?;
        let after_loss = index > self.next;
        self.next = index + 1;
        Some((packet, after_loss))
    }
}
