//! A request that can be answered: its checks (RFC 3261 section 8.2), and the frame of its response.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::net::SocketAddr;

use bytes::Bytes;
use rsipstack::sip::HostWithPort;
use voxverify_common::text::{bare, parameter, quote, split_outside_quotes};

use crate::application::Rejection;
use crate::message::{Message, SDP, Start, VERSION};
use crate::transaction::{Flow, TransactionKey, Transmit};

pub(super) const ALLOW: &str = "INVITE, ACK, BYE, CANCEL, OPTIONS, UPDATE";
const KNOWN_ELSEWHERE: [&str; 8] = ["INFO", "MESSAGE", "NOTIFY", "PRACK", "PUBLISH", "REFER", "REGISTER", "SUBSCRIBE"];
/// We send no provisional response, so all that 100rel demands of them holds.
const EXTENSIONS: [&str; 3] = ["timer", "100rel", crate::recording::OPTION_TAG];

pub(super) struct Request<'a> {
    pub message: &'a Message,
    pub flow: &'a Flow,
    pub method: &'a str,
    pub cseq: u32,
    uri: &'a str,
    version: &'a str,
    via: &'a str,
    sent_by: HostWithPort,
}

impl<'a> Request<'a> {
    /// `None` without a usable Via, for then there is no way to answer.
    pub fn new(message: &'a Message, flow: &'a Flow) -> Option<Self> {
        let Start::Request { method, uri, version } = &message.start else { return None };
        let via = message.list("Via").next()?;
        let (_transport, sent_by) = bare(via).rsplit_once('/')?.1.trim_start().split_once([' ', '\t'])?;
        let sent_by = HostWithPort::try_from(sent_by.replace([' ', '\t'], "")).ok()?;
        let cseq = message.cseq().map_or(0, |(number, _)| number);
        Some(Self { message, flow, method, cseq, uri, version, via, sent_by })
    }

    /// ACK and CANCEL name their INVITE by giving that as `method`. Call-ID and CSeq serve peers with no branch.
    pub fn key(&self, hasher: &impl BuildHasher, method: &str) -> TransactionKey {
        let way = (self.flow.peer.address, self.flow.peer.encrypted, self.message.branch(), &self.sent_by);
        TransactionKey(hasher.hash_one((way, self.forked_key(hasher).0, method)))
    }

    /// The same for all copies of a request that a proxy forked (section 8.2.2.2).
    pub fn forked_key(&self, hasher: &impl BuildHasher) -> TransactionKey {
        TransactionKey(hasher.hash_one((self.message.header("Call-ID"), self.message.tag("From"), self.cseq)))
    }

    pub fn user(&self) -> Cow<'a, str> {
        let user = self.uri.split_once('@').and_then(|(before, _)| before.split([':', ';']).nth(1));
        percent_encoding::percent_decode_str(user.unwrap_or_default()).decode_utf8_lossy()
    }

    pub fn wants_sips(&self) -> bool {
        let first_hop = self.message.list("Record-Route").chain(self.message.contact()).next();
        [Some(self.uri), first_hop].into_iter().flatten().any(|uri| uri.to_ascii_lowercase().contains("sips:"))
    }

    pub fn check(&self) -> Result<(), Rejection> {
        let message = self.message;
        let scheme = self.uri.split(':').next().unwrap_or_default().to_ascii_lowercase();
        let unsupported: Vec<&str> =
            message.list("Require").filter(|it| !EXTENSIONS.contains(&&*it.to_ascii_lowercase())).collect();
        if self.version != VERSION {
            Err(Rejection::new(505, "only SIP/2.0 is spoken here"))
        } else if let Some(name) =
            ["From", "To", "Call-ID", "CSeq"].iter().find(|name| message.headers(name).count() != 1)
        {
            Err(Rejection::new(400, format!("a request needs exactly one {name} header")))
        } else if message.cseq().is_none_or(|(_, method)| method != self.method) {
            Err(Rejection::new(400, "CSeq is not a number and the request's method"))
        } else if message.headers("Content-Length").any(|length| length.parse() != Ok(message.body.len())) {
            Err(Rejection::new(400, "Content-Length does not agree with the body"))
        } else if !ALLOW.split(", ").any(|allowed| allowed == self.method) {
            let status = if KNOWN_ELSEWHERE.contains(&self.method) { 405 } else { 501 };
            Err(Rejection::new(status, "a media server has no use for this method").header("Allow", ALLOW))
        } else if self.uri.contains([' ', '<']) || !self.uri.contains(':') {
            Err(Rejection::new(400, "the Request-URI is malformed"))
        } else if !(scheme == "sip" || scheme == "tel" || (scheme == "sips" && self.flow.peer.encrypted)) {
            Err(Rejection::new(416, "the Request-URI must be sip, or sips over TLS"))
        } else if !unsupported.is_empty() && self.method != "CANCEL" {
            Err(Rejection::new(420, "an extension is not supported").header("Unsupported", unsupported.join(", ")))
        } else {
            Ok(())
        }
    }

    pub fn accepts_sdp(&self) -> bool {
        self.message.header("Accept").is_none()
            || [SDP, "application/*", "*/*"].iter().any(|it| self.message.lists("Accept", it))
    }

    /// Section 8.2.6, with `received` and `rport` (RFC 3581). `tag` is used if To has none.
    pub fn response(&self, status: u16, tag: impl std::fmt::Display) -> Message {
        let source = self.flow.peer.address;
        let wants_port = parameter(self.via, "rport").is_some();
        let ours =
            |part: &str| ["rport", "received"].iter().any(|name| parameter(&format!("_;{part}"), name).is_some());
        let mut via = split_outside_quotes(self.via, ';').filter(|part| !ours(part)).collect::<Vec<_>>().join(";");
        if wants_port {
            via += &format!(";rport={}", self.flow.port);
        }
        if wants_port || self.sent_by.host != source.into() {
            via += &format!(";received={source}");
        }
        let tagged = |to: &str| if parameter(to, "tag").is_some() { to.into() } else { format!("{to};tag={tag}") };
        Message::response(status)
            .with("Via", via)
            .with_all("Via", self.message.list("Via").skip(1))
            .with_all("From", self.message.header("From"))
            .with_all("To", self.message.header("To").map(tagged))
            .with_all("Call-ID", self.message.header("Call-ID"))
            .with_all("CSeq", self.message.header("CSeq"))
    }

    /// The tag comes from the key, so that a rejection which is not remembered is still the same each time.
    pub fn rejection(&self, key: TransactionKey, rejection: &Rejection) -> Message {
        let response = self.response(rejection.status, format_args!("{:016x}", key.0));
        let response = response.with("Warning", format!("399 voxverify {}", quote(&rejection.reason)));
        rejection.headers.iter().fold(response, |response, (name, value)| response.with(name, value))
    }

    /// Section 18.2.2.
    pub fn transmit(&self, response: Bytes) -> Transmit {
        let symmetric = self.flow.connection.is_none() && parameter(self.via, "rport").is_some();
        let port = if symmetric { self.flow.port } else { self.sent_by.port.map_or(5060, |port| port.0) };
        self.flow.transmit(SocketAddr::new(self.flow.peer.address, port), response)
    }
}
