//! Which control connections a call has, and when their absence ends it (RFC 6787 section 4.6).

use std::time::{Duration, Instant};

use futures_util::future::select_all;
use voxverify_mrcp::{Link, Resource, Responder, Route};

use super::negotiated::Negotiated;
use super::registry::Registry;

/// UniMRCP's client closes its connection just before its BYE, and ours must not cross that.
const GRACE: Duration = Duration::from_secs(3);

/// Each has the time at which the call is looked at again.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Awaited(Instant),
    Connected,
    Lost(Instant),
}

struct Channel {
    resource: Resource,
    /// The connection on which it was last used.
    link: Option<Link>,
    route: Route,
    /// When the client said that it would open another. UniMRCP's says so, and keeps the one that it has.
    replacement_offered: Option<Instant>,
}

/// The control connections of one call.
///
/// Tell it of each agreement and each request. Call `handle_loss` when `lost` completes, and `handle_timeout` at
/// `poll_timeout`.
pub(super) struct Control {
    state: State,
    channels: Vec<Channel>,
    began: Instant,
    /// How long a client has to connect.
    patience: Duration,
    /// When the client last said, or showed, that a connection which was already open would serve.
    shared_since: Option<Instant>,
}

impl Control {
    pub fn new(now: Instant, patience: Duration) -> Self {
        Self { state: State::Awaited(now + patience), channels: Vec::new(), began: now, patience, shared_since: None }
    }

    pub fn handle_negotiated(&mut self, now: Instant, negotiated: &Negotiated) {
        if negotiated.channels.iter().any(|it| it.shares_connection) || self.links().any(|link| !link.is_closed()) {
            self.shared_since = Some(now);
        }
        self.channels.retain_mut(|channel| {
            let Some(agreed) = negotiated.channel(channel.resource) else { return false };
            if !agreed.shares_connection {
                channel.link.take_if(|link| link.is_closed());
                channel.replacement_offered = Some(now);
            }
            true
        });
        // A client that has lost its connection may offer a new one, and one with no channel needs none.
        self.state = if self.links().next().is_some() || negotiated.channels.is_empty() {
            self.state_by_links()
        } else if matches!(self.state, State::Awaited(_)) {
            self.state
        } else {
            State::Awaited(now + self.patience)
        };
    }

    pub fn handle_request(&mut self, resource: Resource, responder: &mut Responder) {
        let channel = match self.channels.iter().position(|it| it.resource == resource) {
            Some(place) => &mut self.channels[place],
            None => {
                let route = Route::default();
                self.channels.push_mut(Channel { resource, link: None, route, replacement_offered: None })
            }
        };
        let has_moved = channel.link.replace(responder.link().clone()).is_none_or(|old| old != *responder.link());
        let replaces = channel.replacement_offered.take_if(|_| has_moved).is_some();
        responder.follow(&channel.route, replaces);
        self.state = self.state_by_links();
    }

    /// Completes when a connection closes that was thought to be open.
    pub async fn lost(&self) {
        if self.state != State::Connected || self.links().next().is_none() {
            return std::future::pending().await;
        }
        select_all(self.links().map(|link| Box::pin(link.closed()))).await;
    }

    pub fn handle_loss(&mut self, now: Instant) {
        self.state = State::Lost(now + GRACE);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Awaited(at) | State::Lost(at) => Some(at),
            State::Connected => None,
        }
    }

    /// Fails, with the reason, if the call must end.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        registry: &Registry,
        negotiated: &Negotiated,
    ) -> Result<(), &'static str> {
        let may_be_replaced = |channel: &Channel| {
            let is_coming = |at| now < at + self.patience || registry.may_be_connected(negotiated, at, None);
            !channel.link.as_ref().is_some_and(Link::is_closed) || channel.replacement_offered.is_some_and(is_coming)
        };
        self.state = match self.state {
            State::Awaited(at) | State::Lost(at) if now < at => self.state,
            State::Connected => self.state,
            State::Awaited(_) if registry.may_be_connected(negotiated, self.began, self.shared_since) => {
                State::Awaited(now + GRACE)
            }
            State::Lost(_) if self.channels.iter().all(may_be_replaced) => State::Lost(now + GRACE),
            State::Awaited(_) => return Err("no control connection was opened"),
            State::Lost(_) => return Err("the control connection was lost"),
        };
        Ok(())
    }

    fn links(&self) -> impl Iterator<Item = &Link> {
        self.channels.iter().filter_map(|channel| channel.link.as_ref())
    }

    fn state_by_links(&self) -> State {
        match self.state {
            State::Lost(_) if self.links().any(Link::is_closed) => self.state,
            _ => State::Connected,
        }
    }
}
