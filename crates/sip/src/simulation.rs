//! An endpoint on simulated time, with an application that echoes descriptions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use voxverify_access::{Algorithm, Authenticator, Client, ClientLimits, Directory};
use voxverify_common::address::Advertised;
use voxverify_net::Peer;

use crate::application::{Application, Call, Invitation, Rejection};
use crate::endpoint::{Contacts, Endpoint};
use crate::message::Message;
use crate::transaction::{Flow, Transmit};

pub fn peer(address: &str) -> Peer {
    Peer { address: address.parse().unwrap(), encrypted: false, certificate: None }
}

fn directory(now: Instant, clients: Vec<Client>) -> Arc<Directory> {
    let limits = ClientLimits { sessions: 100, connections: 100, calls_per_second: 1000, requests_per_second: 1000 };
    Arc::new(Directory::new(clients, limits, Authenticator::new(now, vec![Algorithm::Sha256, Algorithm::Md5])))
}

/// Each call holds a clone, so the count tells how many are alive.
#[derive(Clone, Default)]
pub struct Echo(Arc<()>);

impl Application for Echo {
    type Call = Self;

    fn capabilities(&self, _: &Peer) -> Result<String, Rejection> {
        Ok("capabilities".into())
    }

    fn accept(&mut self, _: Instant, _: Invitation<'_>) -> Result<Self, Rejection> {
        Ok(self.clone())
    }
}

impl Call for Echo {
    fn answer(&mut self, offer: &str) -> Result<String, Rejection> {
        self.handle_answer(offer).map(|()| format!("answer to {offer}"))
    }

    fn offer(&mut self) -> Result<String, Rejection> {
        Ok("our offer".into())
    }

    fn handle_answer(&mut self, answer: &str) -> Result<(), Rejection> {
        if answer.contains("bad") { Err(Rejection::not_acceptable("bad")) } else { Ok(()) }
    }

    fn lacks_snapshot(&self) -> bool {
        true
    }
}

pub struct Simulation {
    pub now: Instant,
    pub endpoint: Endpoint<Echo>,
    pub flow: Flow,
    calls: Echo,
}

impl Simulation {
    pub fn new(clients: Vec<Client>) -> Self {
        let now = Instant::now();
        let calls = Echo::default();
        let [plain, tls] =
            ["127.0.0.1:5060", "127.0.0.1:5061"].map(|address| Some(Advertised(address.parse().unwrap())));
        let endpoint = Endpoint::new(calls.clone(), directory(now, clients), Contacts { plain, tls });
        Self {
            now,
            endpoint,
            flow: Flow { peer: peer("127.0.0.2"), port: 40_000, local: None, connection: None },
            calls,
        }
    }

    pub fn calls(&self) -> usize {
        Arc::strong_count(&self.calls.0) - 2
    }

    pub fn deliver(&mut self, datagram: &[u8]) -> Vec<Transmit> {
        if let Some(message) = Message::parse(datagram) {
            self.endpoint.handle_message(self.now, &self.flow, &message, false);
        }
        self.sent()
    }

    pub fn sent(&mut self) -> Vec<Transmit> {
        std::iter::from_fn(|| self.endpoint.poll_transmit()).collect()
    }

    /// What is sent meanwhile, and how long after the start of the wait.
    pub fn wait(&mut self, length: Duration) -> Vec<(Duration, Transmit)> {
        let start = self.now;
        let mut sent = Vec::new();
        while let Some(at) = self.endpoint.poll_timeout().filter(|&at| at <= start + length) {
            self.endpoint.handle_timeout(at);
            sent.extend(self.sent().into_iter().map(|transmit| (at - start, transmit)));
        }
        self.now += length;
        sent
    }

    pub fn holds_nothing(&self) -> bool {
        self.endpoint.holds_nothing() && self.calls() == 0
    }
}

/// Delivers each datagram, with `$TAG` and `$BRANCH` standing for the last that we chose. All that we send must
/// be SIP, and once the calls are hung up nothing may stay behind.
fn run_datagrams(datagrams: &[&[u8]]) {
    let mut sip = Simulation::new(vec![Client::loopback()]);
    let mut tag = String::new();
    let mut branch = String::new();
    for datagram in datagrams {
        let text = String::from_utf8_lossy(datagram).replace("$TAG", &tag).replace("$BRANCH", &branch);
        let mut sent = sip.deliver(if text.contains(char::REPLACEMENT_CHARACTER) { datagram } else { text.as_bytes() });
        sent.extend(
            sip.wait(Duration::from_secs(if text.contains("Wait") { 46 } else { 1 })).into_iter().map(|(_, it)| it),
        );
        for transmit in sent {
            let message = Message::parse(&transmit.message).expect("we send SIP");
            match message.start {
                crate::Start::Response { status: 200 } => tag = message.tag("To").unwrap_or_default().into(),
                crate::Start::Request { .. } => branch = message.branch().expect("our requests have one").into(),
                crate::Start::Response { .. } => {}
            }
        }
    }
    sip.endpoint.hang_up_all(sip.now);
    sip.wait(Duration::from_secs(40));
    assert!(sip.holds_nothing());
}

/// The fuzz target: the input as a stream, and as datagrams with form feeds between them.
pub fn fuzz(input: &[u8]) {
    let mut stream = bytes::BytesMut::from(input);
    while let Ok(Some(_)) = crate::take_message(&mut stream, 2000) {}
    run_datagrams(&input.split(|&octet| octet == b'\x0c').collect::<Vec<_>>());
}

#[test]
fn the_kept_fuzz_inputs_hold() {
    voxverify_testing::replay("sip", fuzz, 300);
}
