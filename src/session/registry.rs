//! The live sessions and control connections, and the routing of requests from one to the other.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use tokio::sync::mpsc;

use super::layout::{Layout, Security};
use super::task::Mail;
use crate::access::{Directory, Fingerprint, Peer};
use crate::mrcp::{ChannelId, Method, RecorderCause, Request, Router, SessionId, Status, VerifierCause};

pub struct Registry {
    directory: Arc<Directory>,
    tables: Mutex<Tables>,
}

#[derive(Default)]
struct Tables {
    sessions: HashMap<SessionId, (mpsc::Sender<Mail>, Arc<Layout>)>,
    connections: HashMap<IpAddr, Connections>,
}

#[derive(Default)]
struct Connections {
    open: usize,
    /// Those that have sent no request yet, and so could be any call's.
    silent: usize,
}

impl Registry {
    pub fn new(directory: Arc<Directory>) -> Arc<Self> {
        Arc::new(Self { directory, tables: Mutex::default() })
    }

    pub fn connect(self: &Arc<Self>, peer: Peer) -> impl Router + use<> {
        let mut tables = self.tables();
        let connections = tables.connections.entry(peer.address).or_default();
        connections.open += 1;
        connections.silent += 1;
        Connection { registry: self.clone(), peer, silent: true }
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
            .flat_map(|(_, layout)| &layout.channels)
            .any(|channel| expects(&channel.security))
    }

    pub(super) fn insert(&self, session: SessionId, mailbox: mpsc::Sender<Mail>, layout: Arc<Layout>) {
        self.tables().sessions.insert(session, (mailbox, layout));
    }

    pub(super) fn remove(&self, session: SessionId) {
        self.tables().sessions.remove(&session);
    }

    /// A connection names its call only with its first request, so until then any that could be this call's counts.
    pub(super) fn may_be_connected(&self, layout: &Layout) -> bool {
        let shares = layout.channels.iter().any(|channel| channel.shares_connection);
        self.tables().connections.iter().any(|(&address, it)| (shares || it.silent > 0) && layout.expects(address))
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().expect("nothing panics under this lock")
    }
}

struct Connection {
    registry: Arc<Registry>,
    peer: Peer,
    silent: bool,
}

impl Connection {
    fn end_silence(&mut self) {
        if std::mem::take(&mut self.silent) {
            self.registry.tables().connections.entry(self.peer.address).and_modify(|it| it.silent -= 1);
        }
    }
}

impl Router for Connection {
    /// A request that is dropped is answered 405, so a stranger cannot tell a live channel from none.
    async fn route(&mut self, request: Request) {
        let Some(channel) = request.responder.channel().and_then(ChannelId::parse) else { return };
        let session = self.registry.tables().sessions.get(&channel.session).cloned();
        let Some((mailbox, layout)) = session.filter(|(_, layout)| layout.admits(channel.resource, &self.peer)) else {
            return;
        };
        if self.registry.directory.allows_request(Instant::now(), &layout.who.client) {
            let _ = mailbox.send(Mail::Request(channel, Box::new(request))).await;
        } else {
            let refusal = Status::Failed.because("this client is over max_requests_per_second");
            let is_record = request.method == Some(Method::Record);
            request.responder.respond(if is_record {
                refusal.cause(RecorderCause::Error)
            } else {
                refusal.cause(VerifierCause::Error)
            });
        }
        self.end_silence();
    }

    fn is_awaited(&self) -> bool {
        self.registry.tables().sessions.values().any(|(_, layout)| layout.expects(self.peer.address))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.end_silence();
        let connections = &mut self.registry.tables().connections;
        if connections.entry(self.peer.address).and_modify(|it| it.open -= 1).or_default().open == 0 {
            connections.remove(&self.peer.address);
        }
    }
}
