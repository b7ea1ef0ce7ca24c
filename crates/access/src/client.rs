//! A named client, as the operator wrote it down.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use voxverify_net::Fingerprint;
use zeroize::Zeroizing;

use crate::grants::Grants;
use crate::streams::StreamRules;

/// A digest can be attacked offline by anyone who overhears it, so only length protects the password.
const SHORTEST_PASSWORD: usize = 16;
const LOOPBACK: &str = "loopback";
const LINE: &str = "line:";
const EVERY_REPOSITORY: &str = "*";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Verify,
    Enrol,
    Delete,
    Record,
}

impl Right {
    pub const ALL: [Self; 4] = [Self::Verify, Self::Enrol, Self::Delete, Self::Record];
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// Text that is never printed.
#[derive(Clone, Deserialize)]
#[serde(from = "String")]
pub struct Secret(Zeroizing<String>);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(Zeroizing::new(text))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// A named client and its rights. A peer is this client only if it meets every one of `networks`, `password` and
/// `certificates` that is set.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Client {
    pub name: String,
    #[serde(deserialize_with = "networks")]
    pub networks: Vec<IpNet>,
    pub password: Option<Secret>,
    pub certificates: Vec<Fingerprint>,
    /// By repository name or URI.
    pub rights: BTreeMap<String, Vec<Right>>,
    /// For clients that never send END-SESSION.
    pub commit_on_hangup: bool,
    pub nat_latching: bool,
    pub rtp_from_any_port: bool,
    pub lockout: Option<bool>,
    pub max_sessions: Option<usize>,
    pub max_connections: Option<usize>,
    /// For the data service.
    pub dst: Option<Grants>,
    /// For live calls.
    pub streams: Option<StreamRules>,
    /// Narrower networks of other clients that lie within its own.
    #[serde(skip)]
    pub ceded: Vec<IpNet>,
}

impl Client {
    pub const KEYS: &[&str] = &[
        "name",
        "networks",
        "password",
        "certificates",
        "rights",
        "commit_on_hangup",
        "nat_latching",
        "rtp_from_any_port",
        "lockout",
        "max_sessions",
        "max_connections",
        "dst",
        "streams",
    ];

    pub fn loopback() -> Self {
        Self {
            name: LOOPBACK.into(),
            networks: ["127.0.0.0/8", "::1/128"].map(|network| network.parse().expect("valid")).into(),
            rights: [(EVERY_REPOSITORY.into(), Right::ALL.into()), (format!("{LINE}*"), vec![Right::Record])].into(),
            dst: Some(Grants::everything()),
            ..Self::default()
        }
    }

    pub fn check(&self) -> Result<(), String> {
        let name = &self.name;
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
            Err(format!("the client name {name:?} must be letters, digits, `-`, `_` or `.`"))
        } else if name == LOOPBACK {
            Err(format!("the client name {LOOPBACK} is taken by trust_loopback"))
        } else if !self.can_be_known_unsigned() && !self.stream_rules().has_key() {
            Err(format!("the client {name} needs `networks`, a `password` or `certificates` to be known by"))
        } else if self.password.as_ref().is_some_and(|password| password.expose().len() < SHORTEST_PASSWORD) {
            Err(format!("the password of the client {name} is shorter than {SHORTEST_PASSWORD} characters"))
        } else if self.rights.is_empty() && self.dst.is_none() {
            Err(format!("the client {name} has no `rights`; for example: rights = {{ \"*\" = [\"verify\"] }}"))
        } else {
            self.stream_rules().check().map_err(|fault| format!("in the `streams` of the client {name}, {fault}"))
        }
    }

    /// Otherwise it is known only by a platform's signature, and so only on that platform's WebSocket.
    pub(crate) fn can_be_known_unsigned(&self) -> bool {
        !self.networks.is_empty() || self.password.is_some() || !self.certificates.is_empty()
    }

    pub fn stream_rules(&self) -> &StreamRules {
        static NONE: LazyLock<StreamRules> = LazyLock::new(StreamRules::default);
        self.streams.as_ref().unwrap_or(&NONE)
    }

    /// The prefix length of the narrowest of its networks that holds the address.
    pub fn closeness(&self, address: IpAddr) -> Option<u8> {
        self.networks.iter().filter(|network| network.contains(&address)).map(IpNet::prefix_len).max()
    }

    pub fn owns(&self, address: IpAddr) -> bool {
        let outranked = |own: u8| self.ceded.iter().any(|other| other.contains(&address) && other.prefix_len() > own);
        self.closeness(address).is_some_and(|own| !outranked(own))
    }

    pub fn may_call_from(&self, address: IpAddr) -> bool {
        self.networks.is_empty() || self.closeness(address).is_some()
    }

    /// `names` are all that one repository goes by.
    pub fn may(&self, right: Right, names: &[&str]) -> bool {
        let covers = |key: &str| key == EVERY_REPOSITORY || names.contains(&key.trim_end_matches('/'));
        self.rights.iter().any(|(key, rights)| covers(key) && rights.contains(&right))
    }

    /// For the recorder, which works in no repository.
    pub fn may_somewhere(&self, right: Right) -> bool {
        self.rights.iter().any(|(key, rights)| !key.starts_with(LINE) && rights.contains(&right))
    }

    /// Whoever may use a line can listen to it, so a right in every repository does not reach this far.
    pub fn may_use_line(&self, name: &str) -> bool {
        let covers = |key: &str| key.strip_prefix(LINE).is_some_and(|line| line == name || line == "*");
        self.rights.iter().any(|(key, rights)| covers(key) && rights.contains(&Right::Record))
    }
}

/// A client, calling from an address.
#[derive(Clone, Debug)]
pub struct Principal {
    pub client: Arc<Client>,
    pub address: IpAddr,
    /// Names this call or HTTP request in logs and the audit trail. It grants nothing.
    pub call: Arc<str>,
    /// The client's own name for it.
    pub tag: Option<Arc<str>>,
    /// Whether it is a live call. `call` is then the stream's identifier.
    pub is_stream: bool,
}

impl Principal {
    pub fn new(client: Arc<Client>, address: IpAddr) -> Self {
        Self { client, address, call: format!("{:016x}", rand::random::<u64>()).into(), tag: None, is_stream: false }
    }

    pub fn counts_toward_lockout(&self) -> bool {
        self.client.lockout.unwrap_or(!self.address.is_loopback())
    }
}

/// A bare address is a network of one.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| format!("{text:?} is not an address, or a network such as 10.1.0.0/16"))
}

fn networks<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    Vec::<String>::deserialize(input)?.iter().map(|text| parse_network(text).map_err(D::Error::custom)).collect()
}
