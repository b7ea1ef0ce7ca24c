//! The user agent's core. It has no socket and no clock.

mod incoming;
mod outgoing;
mod request;

use std::collections::{HashMap, VecDeque};
use std::hash::RandomState;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use voxverify_access::Directory;
use voxverify_common::address::Advertised;

use crate::application::Application;
use crate::dialog::{Branch, Dialog, DialogId};
use crate::message::{Message, Start};
use crate::timers::Timers;
use crate::transaction::{Due, Flow, Repeater, Replies, TransactionKey, Transmit};

/// Where peers are told to reach us.
#[derive(Clone, Copy)]
pub struct Contacts {
    pub plain: Option<Advertised>,
    pub tls: Option<Advertised>,
}

impl Contacts {
    fn address(&self, flow: &Flow) -> SocketAddr {
        let listener = if flow.peer.encrypted { self.tls } else { self.plain };
        listener.expect("the message came through this listener").toward(flow.peer.address)
    }

    /// `secure` asks for the sips scheme (RFC 3261 section 12.1.1).
    fn header(&self, flow: &Flow, secure: bool) -> String {
        match (self.address(flow), flow.transport()) {
            (address, "UDP") => format!("<sip:{address}>"),
            (address, "TLS") if secure => format!("<sips:{address}>"),
            (address, transport) => format!("<sip:{address};transport={}>", transport.to_lowercase()),
        }
    }

    /// A recording server says that it is one (RFC 7866 section 6.2).
    fn header_in<Call>(&self, dialog: &Dialog<Call>) -> String {
        self.header(&dialog.flow, dialog.uses_sips) + if dialog.is_recording { ";+sip.srs" } else { "" }
    }
}

/// Something of ours that awaits the peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Pending {
    Acceptance(DialogId),
    Rejection(TransactionKey),
    Refresh(DialogId),
    /// A request whose response changes nothing: a BYE, or one for a snapshot.
    Notice(Branch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Timer {
    Refresh(DialogId),
    Expiry(DialogId),
    Snapshot(DialogId),
}

/// A SIP user agent server, as a state machine: every transaction and dialog of the process.
///
/// Call `handle_message`, `hang_up`, and `handle_timeout` at `poll_timeout`; after each, `poll_transmit` until it gives
/// nothing.
pub struct Endpoint<A: Application> {
    application: A,
    directory: Arc<Directory>,
    contacts: Contacts,
    hasher: RandomState,
    dialogs: HashMap<DialogId, Box<Dialog<A::Call>>>,
    replies: Replies,
    pending: Repeater<Pending>,
    timers: Timers<Timer>,
    outgoing: VecDeque<Transmit>,
    logged_refusal: Option<Instant>,
}

impl<A: Application> Endpoint<A> {
    pub fn new(application: A, directory: Arc<Directory>, contacts: Contacts) -> Self {
        Self {
            application,
            directory,
            contacts,
            hasher: RandomState::new(),
            dialogs: HashMap::new(),
            replies: Replies::default(),
            pending: Repeater::new(),
            timers: Timers::new(),
            outgoing: VecDeque::new(),
            logged_refusal: None,
        }
    }

    /// `oversized` says that the body was dropped for being over the limit.
    pub fn handle_message(&mut self, now: Instant, flow: &Flow, message: &Message, oversized: bool) {
        match message.start {
            Start::Request { .. } => self.handle_request(now, flow, message, oversized),
            Start::Response { status } => self.handle_response(now, flow, message, status),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.replies.expire(now);
        while let Some(due) = self.pending.poll(now) {
            match due {
                Due::Resend(transmit) => self.outgoing.push_back(transmit),
                Due::GaveUp(Pending::Acceptance(id) | Pending::Refresh(id)) => self.say_bye(now, id),
                Due::GaveUp(Pending::Rejection(_) | Pending::Notice(_)) => {}
            }
        }
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Refresh(id) => self.refresh(now, id),
                Timer::Expiry(id) => self.hang_up(now, id),
                Timer::Snapshot(id) => self.ask_for_snapshot(now, id),
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        [self.replies.poll_timeout(), self.pending.poll_timeout(), self.timers.next()].into_iter().flatten().min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outgoing.pop_front()
    }

    pub fn hang_up(&mut self, now: Instant, id: DialogId) {
        match self.dialogs.get_mut(&id) {
            Some(dialog) if dialog.awaited_ack.is_some() => dialog.call = None,
            _ => self.say_bye(now, id),
        }
    }

    pub fn hang_up_all(&mut self, now: Instant) {
        self.dialogs.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.say_bye(now, id));
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn holds_nothing(&self) -> bool {
        self.dialogs.is_empty() && self.pending.len() == 0 && self.poll_timeout().is_none()
    }

    fn remove_dialog(&mut self, id: DialogId) -> Option<Box<Dialog<A::Call>>> {
        self.pending.stop(Pending::Acceptance(id));
        self.pending.stop(Pending::Refresh(id));
        self.timers.stop(Timer::Snapshot(id));
        let dialog = self.dialogs.remove(&id);
        self.restart_session_timer(None, id);
        dialog
    }

    /// `None` only stops it.
    fn restart_session_timer(&mut self, now: Option<Instant>, id: DialogId) {
        self.timers.stop(Timer::Refresh(id));
        self.timers.stop(Timer::Expiry(id));
        if let Some((now, timer)) = now.zip(self.dialogs.get(&id).and_then(|dialog| dialog.timer)) {
            if timer.we_refresh {
                self.timers.set(Timer::Refresh(id), now + timer.refresh_after());
                self.timers.set(Timer::Expiry(id), now + 2 * timer.refresh_after());
            } else {
                self.timers.set(Timer::Expiry(id), now + timer.expire_after());
            }
        }
    }
}

#[cfg(test)]
mod tests;
