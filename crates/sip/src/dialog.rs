//! What identifies a dialog, and how a request is sent within it (RFC 3261 section 12).

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use rsipstack::sip::Uri;
use voxverify_access::Client;
use voxverify_common::text::parameter;

use crate::message::{Message, uri_in};
use crate::session_timer::SessionTimer;
use crate::transaction::{Flow, Transmit};

/// Our tag. It is unguessable, since knowing it is part of the right to end the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DialogId(u64);

impl DialogId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    pub(crate) fn from_tag(tag: &str) -> Option<Self> {
        u64::from_str_radix(tag, 16).ok().map(Self)
    }
}

impl fmt::Display for DialogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A 200 of ours that has not been acknowledged.
#[derive(Clone, Copy)]
pub(crate) struct AwaitedAck {
    pub cseq: u32,
    pub brings_answer: bool,
}

/// A session refresh of ours that has not been answered.
#[derive(Clone, Copy)]
pub(crate) struct Refresh {
    pub branch: Branch,
    pub cseq: u32,
    pub is_invite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Branch(u64);

impl Branch {
    const COOKIE: &str = "z9hG4bK";

    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn of(response: &Message) -> Option<Self> {
        u64::from_str_radix(response.branch()?.strip_prefix(Self::COOKIE)?, 16).ok().map(Self)
    }
}

/// One established call, with all that is needed to send a request within it.
pub(crate) struct Dialog<Call> {
    /// `None` once the call has ended, while its BYE must wait for the ACK (section 15).
    pub call: Option<Call>,
    pub client: Arc<Client>,
    pub flow: Flow,
    pub remote_cseq: u32,
    pub local_cseq: u32,
    pub awaited_ack: Option<AwaitedAck>,
    pub timer: Option<SessionTimer>,
    pub refresh: Option<Refresh>,
    pub allows_update: bool,
    /// Whether our Contact has the sips scheme.
    pub uses_sips: bool,
    pub is_recording: bool,
    call_id: Box<str>,
    local: Box<str>,
    remote: Box<str>,
    target: Box<str>,
    routes: Box<[String]>,
}

impl<Call> Dialog<Call> {
    pub fn new(id: DialogId, invite: &Message, flow: Flow, client: Arc<Client>, call: Call) -> Self {
        let header = |name| invite.header(name).unwrap_or_default();
        Self {
            call: Some(call),
            client,
            flow,
            remote_cseq: invite.cseq().map_or(0, |(number, _)| number),
            local_cseq: 0,
            awaited_ack: None,
            timer: None,
            refresh: None,
            allows_update: invite.lists("Allow", "UPDATE"),
            uses_sips: false,
            is_recording: false,
            call_id: header("Call-ID").into(),
            local: format!("{};tag={id}", header("To")).into(),
            remote: header("From").into(),
            target: Box::default(),
            routes: invite.list("Record-Route").map(String::from).collect(),
        }
    }

    /// Whether the request is this dialog's, and came by a way that is as trustworthy as the INVITE's.
    pub fn owns(&self, request: &Message, flow: &Flow) -> bool {
        let (first, now) = (&self.flow.peer, &flow.peer);
        let same_client = now.address == first.address || self.client.owns(now.address);
        request.header("Call-ID") == Some(&self.call_id)
            && request.tag("From") == parameter(&self.remote, "tag")
            && same_client
            && (now.encrypted || !first.encrypted)
    }

    pub fn refresh_target(&mut self, message: &Message) {
        if let Some(contact) = message.contact() {
            self.target = contact.into();
        }
    }

    /// Section 12.2.1.1, for loose and strict routers.
    pub fn request(&self, method: &str, cseq: u32, branch: Branch, local: SocketAddr) -> Message {
        let strict = self.routes.first().map(|route| uri_in(route)).filter(|uri| parameter(uri, "lr").is_none());
        let last_route = strict.map(|_| format!("<{}>", self.target));
        let via = format!("SIP/2.0/{} {local};rport;branch={}{:016x}", self.flow.transport(), Branch::COOKIE, branch.0);
        Message::request(method, strict.unwrap_or(&self.target))
            .with("Via", via)
            .with("Max-Forwards", 70)
            .with_all("Route", self.routes[usize::from(strict.is_some())..].iter().chain(&last_route))
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format!("{cseq} {method}"))
    }

    /// Goes to the next hop if that is an address of the client's. A host name, or an address that is private
    /// behind NAT or a stranger's, gives way to where the client's own requests came from.
    pub fn transmit(&self, request: Bytes) -> Transmit {
        let next_hop = self.routes.first().map_or(&*self.target, |route| uri_in(route));
        // The library takes a `;` in the user part, which telephone numbers have, for the end of the host.
        let next_hop = next_hop.split_once('@').map_or(next_hop.into(), |(_, host)| format!("sip:{host}"));
        let named = Uri::try_from(next_hop.as_str()).ok().and_then(|mut uri| {
            uri.host_with_port.port.get_or_insert(self.flow.usual_port().into());
            SocketAddr::try_from(uri.host_with_port).ok()
        });
        let clients = |to: &SocketAddr| to.ip() == self.flow.peer.address || self.client.owns(to.ip());
        let source = SocketAddr::new(self.flow.peer.address, self.flow.port);
        self.flow.transmit(named.filter(clients).unwrap_or(source), request)
    }
}
