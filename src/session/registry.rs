//! The live sessions and control connections, and the routing of requests from one to the other.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use voxverify_access::{Directory, Principal};
use voxverify_mrcp::{ChannelId, Request, Resource, Router, SessionId, Status};
use voxverify_net::{Fingerprint, Peer};
use voxverify_sip::DialogId;

use super::negotiated::{Negotiated, Security};
use super::task::Mail;

/// How long a call that is behind may hold up the others on its connection. Then its requests are refused.
const LONGEST_HOLD_UP: Duration = Duration::from_secs(1);

/// Every call under way, by its session identifier. A call inserts itself at each answer, and each control connection
/// routes its requests through `connect`.
pub struct Registry {
    directory: Arc<Directory>,
    tables: Mutex<Tables>,
}

#[derive(Default)]
struct Tables {
    sessions: HashMap<SessionId, Entry>,
    connections: HashMap<IpAddr, Connections>,
}

pub struct LiveCall {
    pub who: Principal,
    pub resources: Vec<Resource>,
    /// In milliseconds since 1970.
    pub began: i64,
    pub(super) dialog: DialogId,
}

struct Entry {
    began: (DialogId, i64),
    mailbox: mpsc::Sender<Mail>,
    negotiated: Arc<Negotiated>,
    /// Its channels that have had a request since the last offer and answer.
    in_use: [bool; Resource::ALL.len()],
    first_answered: Instant,
}

/// When each was opened, with a number that tells equal times apart.
#[derive(Default)]
struct Connections {
    open: BTreeSet<(Instant, u64)>,
    /// Those on which the call that opened them has not spoken yet. They could be any call's.
    unclaimed: BTreeSet<(Instant, u64)>,
}

impl Registry {
    pub fn new(directory: Arc<Directory>) -> Arc<Self> {
        Arc::new(Self { directory, tables: Mutex::default() })
    }

    pub fn connect(self: &Arc<Self>, peer: Peer) -> impl Router + use<> {
        let mut tables = self.tables();
        let connections = tables.connections.entry(peer.address).or_default();
        let opened = (Instant::now(), rand::random());
        connections.open.insert(opened);
        connections.unclaimed.insert(opened);
        Connection { registry: self.clone(), peer, opened, behind: None }
    }

    /// Whether some call has announced this certificate, or has an answer to come that may.
    pub fn expects_certificate(&self, certificate: &[u8]) -> bool {
        let fingerprints = Fingerprint::all_of(certificate);
        let expects = |security: &Security| match security {
            Security::Tls(announced) => announced.is_empty() || announced.iter().any(|it| fingerprints.contains(it)),
            Security::Plain => false,
        };
        self.tables()
            .sessions
            .values()
            .flat_map(|entry| &entry.negotiated.channels)
            .any(|channel| expects(&channel.security))
    }

    pub fn live_calls(&self) -> Vec<LiveCall> {
        let live = |Entry { began: (dialog, began), negotiated, .. }: &Entry| LiveCall {
            who: negotiated.who.clone(),
            resources: negotiated.channels.iter().map(|it| it.resource).collect(),
            began: *began,
            dialog: *dialog,
        };
        self.tables().sessions.values().map(live).collect()
    }

    pub(super) fn insert(
        &self,
        session: SessionId,
        began: (DialogId, i64),
        mailbox: mpsc::Sender<Mail>,
        negotiated: Arc<Negotiated>,
    ) {
        let sessions = &mut self.tables().sessions;
        let first_answered = sessions.get(&session).map_or_else(Instant::now, |it| it.first_answered);
        sessions.insert(session, Entry { began, mailbox, negotiated, in_use: Default::default(), first_answered });
    }

    pub(super) fn remove(&self, session: SessionId) {
        self.tables().sessions.remove(&session);
    }

    /// Whether any connection is open from an address that passes the test.
    pub(super) fn has_connection(&self, is_from: impl Fn(IpAddr) -> bool) -> bool {
        self.tables().connections.keys().copied().any(is_from)
    }

    /// A connection names its call only with its first request, so until then any that could be this call's counts.
    pub(super) fn may_be_connected(
        &self,
        negotiated: &Negotiated,
        began: Instant,
        shared_since: Option<Instant>,
    ) -> bool {
        let has_one = |it: &Connections| {
            it.unclaimed.last().is_some_and(|(at, _)| *at >= began)
                || it.open.first().zip(shared_since).is_some_and(|((at, _), since)| *at <= since)
        };
        self.tables().connections.iter().any(|(&address, it)| has_one(it) && negotiated.expects(address))
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().expect("nothing panics under this lock")
    }
}

struct Connection {
    registry: Arc<Registry>,
    peer: Peer,
    opened: (Instant, u64),
    /// A call that has already held this connection up.
    behind: Option<SessionId>,
}

impl Connection {
    fn admit(&self, channel: ChannelId) -> Option<(mpsc::Sender<Mail>, Arc<Negotiated>)> {
        let Tables { sessions, connections } = &mut *self.registry.tables();
        let entry =
            sessions.get_mut(&channel.session).filter(|it| it.negotiated.admits(channel.resource, &self.peer))?;
        entry.in_use[channel.resource as usize] = true;
        let is_sharing = entry.negotiated.channels.iter().all(|it| it.shares_connection);
        if !is_sharing && entry.first_answered <= self.opened.0 {
            connections.entry(self.peer.address).and_modify(|it| _ = it.unclaimed.remove(&self.opened));
        }
        Some((entry.mailbox.clone(), entry.negotiated.clone()))
    }
}

impl Router for Connection {
    /// A request that is dropped is answered 405, so a stranger cannot tell a live channel from none.
    async fn route(&mut self, mut request: Request) {
        let Some(channel) = request.responder.channel().and_then(ChannelId::parse) else { return };
        let Some((mailbox, negotiated)) = self.admit(channel) else { return };
        if !self.registry.directory.allows_request(Instant::now(), &negotiated.who.client) {
            return request.responder.respond(Status::Failed.because("this client is over max_requests_per_second"));
        }
        let patience = if self.behind == Some(channel.session) { Duration::ZERO } else { LONGEST_HOLD_UP };
        match tokio::time::timeout(patience, mailbox.reserve()).await {
            Ok(Ok(place)) => {
                self.behind.take_if(|session| *session == channel.session);
                request.responder.logs_refusal = true;
                place.send(Mail::Request(channel, Box::new(request)));
            }
            Ok(Err(_)) => {}
            Err(_) => {
                self.behind = Some(channel.session);
                request.responder.respond(Status::Failed.because("too many requests of this call are waiting"));
            }
        }
    }

    fn is_awaited(&self) -> bool {
        let awaits =
            |entry: &Entry| entry.negotiated.channels.iter().any(|channel| !entry.in_use[channel.resource as usize]);
        self.registry
            .tables()
            .sessions
            .values()
            .any(|entry| awaits(entry) && entry.negotiated.expects(self.peer.address))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let connections = &mut self.registry.tables().connections;
        let own = connections.entry(self.peer.address).or_default();
        own.open.remove(&self.opened);
        own.unclaimed.remove(&self.opened);
        if own.open.is_empty() {
            connections.remove(&self.peer.address);
        }
    }
}
