//! All clients: tells which one a peer is, and meters what each uses.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use voxverify_common::quota::{Quota, Rate, Slot};
use voxverify_net::Peer;

use crate::client::{Client, Principal};
use crate::digest::{Authenticator, Credentials, Verdict};

#[derive(Clone, Copy)]
pub struct ClientLimits {
    pub sessions: usize,
    pub connections: usize,
    pub calls_per_second: usize,
    pub requests_per_second: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Unidentified {
    /// Values for WWW-Authenticate.
    Challenge(Vec<String>),
    Refused,
}

struct Entry {
    client: Arc<Client>,
    calls: Rate,
    requests: Rate,
}

/// Every client. `identify` tells which one a peer is; `allows_request` and the `*_slot` methods meter what it uses.
pub struct Directory {
    entries: Vec<Entry>,
    /// All the API's tokens together are metered as one client.
    tokens: Entry,
    limits: ClientLimits,
    authenticator: Authenticator,
}

impl Directory {
    pub fn new(clients: Vec<Client>, limits: ClientLimits, authenticator: Authenticator) -> Self {
        let networks: Vec<_> = clients.iter().flat_map(|client| client.networks.clone()).collect();
        let within = |client: &Client| {
            networks.iter().filter(|it| client.networks.iter().any(|own| own.contains(*it))).copied().collect()
        };
        let entry = |client: Client| Entry {
            client: Arc::new(Client { ceded: within(&client), ..client }),
            calls: Rate::per_second(limits.calls_per_second),
            requests: Rate::per_second(limits.requests_per_second),
        };
        let tokens = entry(Client::default());
        Self { entries: clients.into_iter().map(entry).collect(), tokens, limits, authenticator }
    }

    /// Whether the peer could be some client, given the right password.
    pub fn might_know(&self, peer: &Peer) -> bool {
        self.candidates(peer).next().is_some()
    }

    /// Whether the peer is a client without more ado.
    pub fn knows(&self, peer: &Peer) -> bool {
        self.closest(peer).is_some_and(|client| client.password.is_none())
    }

    pub fn identify(
        &self,
        now: Instant,
        peer: &Peer,
        method: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Principal, Unidentified> {
        let principal = |client: &Arc<Client>| Principal::new(client.clone(), peer.address);
        let challenge = |stale| Unidentified::Challenge(self.authenticator.challenges(now, stale));
        if let Some(credentials) = credentials {
            let client = self.candidates(peer).find(|client| client.name == credentials.user());
            let (client, password) =
                client.and_then(|it| Some((it, it.password.as_ref()?))).ok_or(Unidentified::Refused)?;
            return match self.authenticator.verify(now, credentials, method, password.expose()) {
                Verdict::Valid => Ok(principal(client)),
                Verdict::Stale => Err(challenge(true)),
                Verdict::Wrong => Err(Unidentified::Refused),
            };
        }
        match self.closest(peer) {
            Some(client) if client.password.is_none() => Ok(principal(client)),
            Some(_) => Err(challenge(false)),
            None => Err(Unidentified::Refused),
        }
    }

    /// For HTTP, where a name and password come whole.
    pub fn identify_by_password(&self, peer: &Peer, login: Option<&(String, String)>) -> Option<Principal> {
        let client = match login {
            Some((name, password)) => self.candidates(peer).find(|client| client.name == *name).filter(|client| {
                // Digests are equally long, so the comparison tells nothing of the length either.
                client
                    .password
                    .as_ref()
                    .is_some_and(|own| Sha256::digest(own.expose()).ct_eq(&Sha256::digest(password)).into())
            }),
            None => self.closest(peer).filter(|client| client.password.is_none()),
        };
        Some(Principal::new(client?.clone(), peer.address))
    }

    pub fn client(&self, name: &str) -> Option<&Arc<Client>> {
        self.clients().find(|client| client.name == name)
    }

    pub fn allows_request(&self, now: Instant, client: &Client) -> bool {
        self.entry(client).requests.allows(now)
    }

    /// For a new call of any kind. The error says which of its limits the client has reached.
    pub fn session_slot(&self, now: Instant, sessions: &Arc<Quota>, client: &Client) -> Result<Slot, &'static str> {
        if !self.entry(client).calls.allows(now) {
            return Err("this client is over max_calls_per_second");
        }
        let slot = sessions.take(&client.name, client.max_sessions.unwrap_or(self.limits.sessions));
        slot.ok_or("this client has all the sessions that it may")
    }

    /// A new connection has proved nothing but its address, so that decides whose share it takes.
    pub fn connection_slot(&self, connections: &Arc<Quota>, address: IpAddr) -> Option<Slot> {
        let possible = self.clients().rev().filter(|it| it.can_be_known_unsigned() && it.may_call_from(address));
        let client = possible.max_by_key(|client| client.closeness(address))?;
        if !client.networks.is_empty() {
            return self.connection_slot_of(connections, client);
        }
        let limit = client.max_connections.unwrap_or(self.limits.connections);
        // Anyone can claim to be a client that has no networks, and must use up neither its share nor the others'.
        connections.take(&format!("[{address}]"), limit).filter(|_| 2 * connections.in_use() <= connections.limit)
    }

    /// For a connection that has proved whose it is.
    pub fn connection_slot_of(&self, connections: &Arc<Quota>, client: &Client) -> Option<Slot> {
        connections.take(&client.name, client.max_connections.unwrap_or(self.limits.connections))
    }

    fn clients(&self) -> impl DoubleEndedIterator<Item = &Arc<Client>> {
        self.entries.iter().map(|entry| &entry.client)
    }

    fn entry(&self, client: &Client) -> &Entry {
        self.entries.iter().find(|entry| entry.client.name == client.name).unwrap_or(&self.tokens)
    }

    fn candidates(&self, peer: &Peer) -> impl DoubleEndedIterator<Item = &Arc<Client>> {
        self.possible_signers(peer).filter(|client| client.can_be_known_unsigned())
    }

    /// The clients whose networks and certificates the peer meets. A signature can show which of them it is.
    pub fn possible_signers(&self, peer: &Peer) -> impl DoubleEndedIterator<Item = &Arc<Client>> {
        self.clients().filter(|client| {
            let shown = |certificate: &[u8]| client.certificates.iter().any(|known| known.matches(certificate));
            client.may_call_from(peer.address)
                && (client.certificates.is_empty() || peer.certificate.as_deref().is_some_and(shown))
        })
    }

    /// A certificate outranks a network, a narrow network a wide one, and an earlier client a later.
    fn closest(&self, peer: &Peer) -> Option<&Arc<Client>> {
        self.candidates(peer)
            .rev()
            .max_by_key(|client| (!client.certificates.is_empty(), client.closeness(peer.address)))
    }
}

/// The name and password in the value of an Authorization header of the Basic scheme.
pub fn basic_login(header: &str) -> Option<(String, String)> {
    let (_, encoded) = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let text = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    text.split_once(':').map(|(name, password)| (name.into(), password.into()))
}
