//! Admits calls, and starts their tasks.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use voxverify_access::Directory;
use voxverify_common::quota::Quota;
use voxverify_net::Peer;
use voxverify_sip::{Application, DialogId, Invitation, Rejection, sdp};

use super::call::Call;
use super::line::{Line, Occupancy};
use super::negotiation::Listeners;
use super::registry::{LiveCall, Registry};
use super::services::Services;
use super::task::{self, Lease};

/// Room for a re-INVITE behind a burst of requests.
const MAILBOX: usize = 16;
const SATURATED: &str = "the voice engine is saturated";

/// Admits the calls that the SIP endpoint brings, and knows those that are under way.
///
/// Give it to the endpoint as its `Application`. Clones serve whoever reports on calls or ends one.
#[derive(Clone)]
pub struct Switchboard {
    pub(super) listeners: Arc<Listeners>,
    pub(super) registry: Arc<Registry>,
    services: Arc<Services>,
    directory: Arc<Directory>,
    sessions: Arc<Quota>,
    hang_ups: mpsc::UnboundedSender<DialogId>,
    lines: Arc<[Arc<Line>]>,
}

impl Application for Switchboard {
    type Call = Call;

    /// OPTIONS is answered as an INVITE would be (RFC 3261 section 11.2), which is what a proxy's probe relies on.
    /// A server whose calls are only paced still takes most, so it says yes.
    fn capabilities(&self, peer: &Peer) -> Result<String, Rejection> {
        self.check_readiness()?;
        Ok(sdp::write(0, 0, self.listeners.audio.address_toward(peer.address), &self.listeners.capabilities(peer)))
    }

    fn accept(&mut self, now: Instant, invitation: Invitation<'_>) -> Result<Call, Rejection> {
        let Invitation { dialog, who, peer, user, .. } = invitation;
        let pacer = &self.services.pacer;
        let engine = &self.services.voiceprints.engine;
        if engine.is_saturated() {
            pacer.handle_saturation(now);
        }
        self.check_capacity()?;
        let slot = self.directory.session_slot(now, &self.sessions, &who.client).map_err(Rejection::unavailable)?;
        let line = match self.lines.iter().find(|line| line.name == user) {
            Some(line) if !line.is_open_to(&who.client) => {
                return Err(Rejection::new(403, "this client lacks the record right on this line"));
            }
            line => {
                line.map(|line| line.occupy().ok_or_else(|| Rejection::new(486, "the line has a call"))).transpose()?
            }
        };
        if !pacer.admits(now, engine.pace()) {
            return Err(Rejection::unavailable(SATURATED));
        }
        let (mailbox, mail) = mpsc::channel(MAILBOX);
        let lease = Lease {
            dialog,
            hang_ups: Some(self.hang_ups.clone()),
            _slot: slot,
            line: line.as_ref().map(Occupancy::feed),
        };
        task::spawn(self.services.clone(), self.registry.clone(), who.clone(), mail, lease);
        Ok(Call::new(self, dialog, who, peer.clone(), mailbox, line))
    }
}

impl Switchboard {
    /// With the dialogs that the SIP endpoint is to hang up.
    pub fn new(
        listeners: Listeners,
        services: Arc<Services>,
        registry: Arc<Registry>,
        directory: Arc<Directory>,
        sessions: Arc<Quota>,
        lines: Vec<Arc<Line>>,
    ) -> (Self, mpsc::UnboundedReceiver<DialogId>) {
        let (hang_ups, hung_up) = mpsc::unbounded_channel();
        let listeners = Arc::new(listeners);
        (Self { listeners, registry, services, directory, sessions, hang_ups, lines: lines.into() }, hung_up)
    }

    /// For other calls of the same SIP endpoint.
    pub fn hang_ups(&self) -> mpsc::UnboundedSender<DialogId> {
        self.hang_ups.clone()
    }

    pub fn live_calls(&self) -> Vec<LiveCall> {
        self.registry.live_calls()
    }

    pub fn call_count(&self) -> usize {
        self.sessions.in_use()
    }

    pub fn most_calls(&self) -> usize {
        self.sessions.limit
    }

    /// Returns false if there is no such call.
    pub fn end(&self, call: &str) -> bool {
        let found = self.registry.live_calls().into_iter().find(|live| *live.who.call == *call);
        found.is_some_and(|live| self.hang_ups.send(live.dialog).is_ok())
    }

    pub fn is_draining(&self) -> bool {
        self.services.drain.has_begun()
    }

    /// Whether OPTIONS would succeed.
    pub fn has_room(&self) -> bool {
        self.check_readiness().is_ok()
    }

    fn check_readiness(&self) -> Result<(), Rejection> {
        self.check_capacity()?;
        // An INVITE is still taken then, so that a client which has no other server learns the cause.
        self.services
            .voiceprints
            .store
            .trouble()
            .map_or(Ok(()), |_| Err(Rejection::unavailable("the database is away")))
    }

    fn check_capacity(&self) -> Result<(), Rejection> {
        if self.is_draining() {
            Err(Rejection::unavailable("the server is draining"))
        } else if self.sessions.is_full() {
            Err(Rejection::unavailable("the server has max_sessions calls"))
        } else if self.services.voiceprints.engine.is_saturated() {
            Err(Rejection::unavailable(SATURATED))
        } else {
            Ok(())
        }
    }
}
