//! The ID-WSF SOAP binding: SOAP 1.1, with a Correlation header on every message.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use voxverify_access::Client;

use super::status::Edition;
use crate::store::now;
use crate::webservices::values::{boolean, time, write_time};
use crate::webservices::xml::{self, Element, element, leaf};

const SOAP: &str = "http://schemas.xmlsoap.org/soap/envelope/";
const BINDING: &str = "urn:liberty:sb:2003-08";
pub(super) const BINDING_EXTENSIONS: &str = "urn:liberty:sb:2004-04";
pub(super) const MEDIA_TYPE: &str = "text/xml; charset=utf-8";
const STALE_MS: i64 = 300_000;
/// Ten minutes at over 300 a second. Beyond it the oldest are forgotten early.
const MOST_REMEMBERED: usize = 200_000;

/// An ID-* fault, or with no status a plain one of SOAP.
pub(super) struct Fault {
    code: &'static str,
    status: Option<&'static str>,
    reason: String,
}

impl Fault {
    pub fn new(status: &'static str, reason: impl ToString) -> Self {
        Self { code: "S:Client", status: Some(status), reason: reason.to_string() }
    }

    pub fn not_understood(reason: impl ToString) -> Self {
        Self::new("IDStarMsgNotUnderstood", reason)
    }

    pub fn write(self) -> Element {
        let status = self.status.map(|code| element("Status").declaring(&[("", BINDING)]).attribute("code", code));
        let fields = [leaf("faultcode", self.code), leaf("faultstring", self.reason)];
        element("S:Fault").with_all(fields).with_all(status.map(|status| element("detail").with(status)))
    }
}

pub(super) struct Envelope {
    headers: Vec<Element>,
    pub body: Vec<Element>,
}

/// The names of a message's own identifier, and of the one that it answers.
fn correlation_names(edition: Edition) -> [&'static str; 2] {
    match edition {
        Edition::Second => ["messageID", "refToMessageID"],
        Edition::Draft => ["messageId", "inResponseToMessageId"],
    }
}

pub(super) fn envelope(edition: Edition, id: &str, answers: Option<&str>, body: Vec<Element>) -> String {
    let [own, other] = correlation_names(edition);
    let correlation = element("sb:Correlation").attribute(own, id).optional(other, answers);
    let header = element("S:Header").with(correlation.attribute("timestamp", write_time(now())));
    let namespaces = [("S", SOAP), ("sb", BINDING), ("sbx", BINDING_EXTENSIONS), ("vp", edition.namespace())];
    element("S:Envelope").declaring(&namespaces).with(header).with(element("S:Body").with_all(body)).document()
}

pub(super) fn new_id() -> String {
    format!("id{:032x}", rand::random::<u128>())
}

impl Envelope {
    pub fn parse(document: &[u8]) -> Result<Self, Fault> {
        let root = xml::parse(document).map_err(Fault::not_understood)?;
        if root.name() != (SOAP, "Envelope") {
            return Err(Fault {
                code: "S:VersionMismatch",
                status: None,
                reason: "only SOAP 1.1 is spoken here".into(),
            });
        }
        let [headers, body] =
            ["Header", "Body"].map(|part| root.find(SOAP, part).map(|it| it.children.clone()).unwrap_or_default());
        Ok(Self { headers, body })
    }

    /// The draft gives its Correlation no namespace that we know.
    fn correlation(&self, edition: Edition) -> Option<&Element> {
        let is_one = |(namespace, name): (&str, &str)| {
            name == "Correlation" && (namespace == BINDING || edition == Edition::Draft)
        };
        self.headers.iter().find(|header| is_one(header.name()))
    }

    pub fn id(&self, edition: Edition) -> Option<&str> {
        self.correlation(edition)?.get(correlation_names(edition)[0]).filter(|id| !id.is_empty())
    }

    /// Returns the message's identifier.
    pub fn check(&self, edition: Edition, client: &Client) -> Result<&str, Fault> {
        let provider = client.dst.as_ref().and_then(|grants| grants.provider.as_deref());
        let is_for_us = |it: &&Element| {
            matches!(it.get_in(SOAP, "actor"), None | Some("http://schemas.xmlsoap.org/soap/actor/next"))
        };
        for header in self.headers.iter().filter(is_for_us) {
            match header.name() {
                (BINDING, "Provider") if provider.is_some_and(|own| header.get("providerID") != Some(own)) => {
                    return Err(Fault::new("ProviderIDNotValid", "the provider is not this client's"));
                }
                (BINDING, "UsageDirective") => {
                    return Err(Fault::new("CannotHonourUsageDirective", "none is supported"));
                }
                (BINDING, "ProcessingContext")
                    if !["PrincipalOnline", "PrincipalOffline"].iter().any(|it| header.text().ends_with(it)) =>
                {
                    return Err(Fault::new("ProcCtxURINotUnderstood", "requests are carried out, and never simulated"));
                }
                (_, "Correlation") | (BINDING, "Provider" | "Consent" | "ProcessingContext") => {}
                (_, name) if header.get_in(SOAP, "mustUnderstand").and_then(boolean) == Some(true) => {
                    return Err(Fault {
                        code: "S:MustUnderstand",
                        status: None,
                        reason: format!("{name} is not understood"),
                    });
                }
                _ => {}
            }
        }
        let missing = |name| Fault::not_understood(format!("a Correlation header with {name} is needed"));
        let id = self.id(edition).ok_or_else(|| missing(correlation_names(edition)[0]))?;
        match self.correlation(edition).and_then(|it| it.get("timestamp")).and_then(time) {
            Some(sent) if (sent - now()).abs() > STALE_MS => {
                Err(Fault::new("StaleMsg", "its timestamp is over five minutes from ours"))
            }
            None if edition == Edition::Second => Err(missing("a timestamp")),
            _ => Ok(id),
        }
    }
}

/// The messages that this node has had, for as long as a copy of one would not be stale.
#[derive(Default)]
pub(super) struct Seen {
    hasher: RandomState,
    messages: HashSet<u64>,
    expiry: VecDeque<(i64, u64)>,
}

impl Seen {
    pub fn admit(&mut self, now: i64, client: &str, id: &str) -> Result<(), Fault> {
        while let Some((_, old)) =
            self.expiry.pop_front_if(|(at, _)| *at < now || self.messages.len() >= MOST_REMEMBERED)
        {
            self.messages.remove(&old);
        }
        let message = self.hasher.hash_one((client, id));
        if !self.messages.insert(message) {
            return Err(Fault::new("DuplicateMsg", "a message with this identifier has come before"));
        }
        self.expiry.push_back((now + 2 * STALE_MS, message));
        Ok(())
    }
}
