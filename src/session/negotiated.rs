//! What offer and answer have agreed for a call, and who may use it.

use std::net::IpAddr;

use voxverify_access::Principal;
use voxverify_audio::{StreamId, StreamSettings};
use voxverify_mrcp::Resource;
use voxverify_net::{Fingerprint, Peer};

/// The channels and audio streams that the last offer and answer agreed. It is replaced whole by the next.
pub(super) struct Negotiated {
    pub who: Principal,
    pub channels: Vec<Channel>,
    pub streams: Vec<Stream>,
}

pub(super) struct Channel {
    pub resource: Resource,
    pub security: Security,
    /// Where the client said that its connection would come from.
    pub address: Option<IpAddr>,
    /// Whether the client offered to use a connection that is already open.
    pub shares_connection: bool,
    pub streams: Vec<StreamId>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Security {
    Plain,
    /// The client's certificate must match one of these. Until our own offer is answered there are none.
    Tls(Vec<Fingerprint>),
}

pub(super) struct Stream {
    pub id: StreamId,
    /// Its `mid`, since clients move lines about; or, for want of one, its place.
    pub label: String,
    pub settings: StreamSettings,
}

impl Negotiated {
    pub fn channel(&self, resource: Resource) -> Option<&Channel> {
        self.channels.iter().find(|channel| channel.resource == resource)
    }

    /// Whether a connection from this address may be the client's.
    pub fn expects(&self, address: IpAddr) -> bool {
        match self.who.client.networks.is_empty() {
            true => address == self.who.address || self.channels.iter().any(|channel| channel.address == Some(address)),
            false => address == self.who.address || self.who.client.owns(address),
        }
    }

    /// A channel answers only to the client that allocated it, and only with the protection that was agreed.
    pub fn admits(&self, resource: Resource, peer: &Peer) -> bool {
        match (self.channel(resource).map(|channel| &channel.security), &peer.certificate) {
            (Some(Security::Plain), _) => !peer.encrypted && self.expects(peer.address),
            (Some(Security::Tls(announced)), Some(certificate)) => {
                self.who.client.may_call_from(peer.address) && announced.iter().any(|it| it.matches(certificate))
            }
            _ => false,
        }
    }
}
