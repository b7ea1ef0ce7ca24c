//! Reliability (RFC 3261 section 17): answering a repeated request alike, and repeating what we send.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use voxverify_net::Peer;

use crate::timers::Timers;

pub const T1: Duration = Duration::from_millis(500);
pub const T2: Duration = Duration::from_secs(4);
pub const TRANSACTION_TIMEOUT: Duration = T1.saturating_mul(64);
/// About 32 s of responses at 4,000 calls a second. Beyond it the oldest are forgotten early.
const MOST_REMEMBERED_OCTETS: usize = 192 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId(pub u64);

/// The way by which a message came.
#[derive(Clone, Debug)]
pub struct Flow {
    pub peer: Peer,
    pub port: u16,
    /// For UDP, the address of ours that it was sent to.
    pub local: Option<IpAddr>,
    /// `None` for UDP. It is shared so that a connection can tell whether a dialog still depends on it.
    pub connection: Option<Arc<ConnectionId>>,
}

impl Flow {
    pub(crate) fn transport(&self) -> &'static str {
        match (&self.connection, self.peer.encrypted) {
            (None, _) => "UDP",
            (Some(_), false) => "TCP",
            (Some(_), true) => "TLS",
        }
    }

    pub(crate) fn usual_port(&self) -> u16 {
        if self.peer.encrypted { 5061 } else { 5060 }
    }

    /// `address` serves UDP, and a request if the connection has closed.
    pub(crate) fn transmit(&self, address: SocketAddr, message: Bytes) -> Transmit {
        Transmit {
            connection: self.connection.as_deref().copied(),
            peer: self.peer.clone(),
            local: self.local,
            address,
            message,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Transmit {
    pub connection: Option<ConnectionId>,
    pub peer: Peer,
    pub local: Option<IpAddr>,
    pub address: SocketAddr,
    pub message: Bytes,
}

/// A keyed hash of what identifies a transaction, so that no peer can make two collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TransactionKey(pub u64);

/// What was sent in reply, for as long as the peer may repeat itself.
#[derive(Default)]
pub(crate) struct Replies {
    messages: HashMap<TransactionKey, Bytes>,
    expiry: VecDeque<(Instant, TransactionKey)>,
    octets: usize,
}

impl Replies {
    pub fn get(&self, key: TransactionKey) -> Option<&Bytes> {
        self.messages.get(&key)
    }

    pub fn insert(&mut self, now: Instant, key: TransactionKey, message: Bytes) {
        self.octets += message.len();
        match self.messages.insert(key, message) {
            Some(old) => self.octets -= old.len(),
            None => self.expiry.push_back((now + TRANSACTION_TIMEOUT, key)),
        }
        self.expire(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        // Forgetting is not urgent, and a second's worth at a time saves a wake-up for each.
        self.expiry.front().map(|(at, _)| *at + Duration::from_secs(1))
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((_, key)) =
            self.expiry.pop_front_if(|(at, _)| *at <= now || self.octets > MOST_REMEMBERED_OCTETS)
        {
            self.octets -= self.messages.remove(&key).map_or(0, |message| message.len());
        }
        if self.messages.is_empty() {
            *self = Self::default();
        }
    }
}

/// Messages that are sent again at growing intervals until they are acknowledged, or time runs out.
pub(crate) struct Repeater<Name> {
    pending: HashMap<Name, Repeat>,
    timers: Timers<Name>,
}

struct Repeat {
    transmit: Transmit,
    interval: Duration,
    longest_interval: Duration,
    give_up_at: Instant,
}

pub(crate) enum Due<Name> {
    Resend(Transmit),
    GaveUp(Name),
}

impl<Name: Copy + Ord + Hash> Repeater<Name> {
    pub fn new() -> Self {
        Self { pending: HashMap::new(), timers: Timers::new() }
    }

    pub fn start(&mut self, now: Instant, name: Name, transmit: Transmit, longest_interval: Duration) {
        self.pending
            .insert(name, Repeat { transmit, interval: T1, longest_interval, give_up_at: now + TRANSACTION_TIMEOUT });
        self.timers.set(name, now + T1);
    }

    /// Stops repeating, but still reports when time runs out.
    pub fn only_wait(&mut self, name: Name) {
        if let Some(repeat) = self.pending.get(&name) {
            self.timers.set(name, repeat.give_up_at);
        }
    }

    pub fn stop(&mut self, name: Name) -> bool {
        self.timers.stop(name);
        self.pending.remove(&name).is_some()
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next()
    }

    pub fn poll(&mut self, now: Instant) -> Option<Due<Name>> {
        let name = self.timers.pop_due(now)?;
        let repeat = self.pending.get_mut(&name)?;
        if now >= repeat.give_up_at {
            self.pending.remove(&name);
            return Some(Due::GaveUp(name));
        }
        repeat.interval = (2 * repeat.interval).min(repeat.longest_interval);
        self.timers.set(name, (now + repeat.interval).min(repeat.give_up_at));
        Some(Due::Resend(repeat.transmit.clone()))
    }
}
