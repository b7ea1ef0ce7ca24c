//! Digest authentication (RFC 3261 section 22, RFC 8760).

use std::collections::{BTreeMap, HashMap};
use std::str::FromStr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use voxverify_common::text::{quote, split_outside_quotes, unquote};

const REALM: &str = "voxverify";
/// Outlasts a transaction's 32 s of retransmissions. It also bounds the table of used nonces.
const NONCE_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Sha256,
    Md5,
}

impl Algorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "SHA-256",
            Self::Md5 => "MD5",
        }
    }

    fn hash(self, parts: &[&str]) -> String {
        match self {
            Self::Sha256 => hex::encode(Sha256::digest(parts.join(":"))),
            Self::Md5 => hex::encode(md5::Md5::digest(parts.join(":"))),
        }
    }
}

impl FromStr for Algorithm {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        [Self::Sha256, Self::Md5]
            .into_iter()
            .find(|it| it.name().eq_ignore_ascii_case(name))
            .ok_or("expected SHA-256 or MD5")
    }
}

/// The parameters of a `Digest` header, by lower-case name.
fn parameters(header: &str) -> Option<HashMap<String, String>> {
    let (scheme, list) = header.trim().split_once([' ', '\t'])?;
    let pairs = split_outside_quotes(list, ',').filter_map(|pair| pair.split_once('='));
    let parameters = pairs.map(|(name, value)| (name.trim().to_ascii_lowercase(), unquote(value.trim())));
    scheme.eq_ignore_ascii_case("digest").then(|| parameters.collect())
}

fn algorithm(parameters: &HashMap<String, String>) -> Option<Algorithm> {
    parameters.get("algorithm").map_or(Some(Algorithm::Md5), |name| name.parse().ok())
}

/// An Authorization header.
pub struct Credentials(HashMap<String, String>);

impl Credentials {
    /// `None` for another scheme or realm.
    pub fn parse(header: &str) -> Option<Self> {
        parameters(header).map(Self).filter(|credentials| credentials.get("realm") == REALM)
    }

    pub fn user(&self) -> &str {
        self.get("username")
    }

    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn expected_response(&self, algorithm: Algorithm, method: &str, password: &str) -> String {
        let secret = algorithm.hash(&[self.user(), self.get("realm"), password]);
        let request = algorithm.hash(&[method, self.get("uri")]);
        match self.get("qop") {
            "" => algorithm.hash(&[&secret, self.get("nonce"), &request]),
            qop => algorithm.hash(&[&secret, self.get("nonce"), self.get("nc"), self.get("cnonce"), qop, &request]),
        }
    }
}

/// A WWW-Authenticate header, for our own client to answer.
pub struct Challenge(HashMap<String, String>);

impl Challenge {
    pub fn parse(header: &str) -> Option<Self> {
        parameters(header).filter(|parameters| algorithm(parameters).is_some()).map(Self)
    }

    pub fn answer(&self, user: &str, password: &str, method: &str, uri: &str) -> String {
        let algorithm = algorithm(&self.0).expect("checked when parsed");
        let copied =
            ["realm", "nonce", "opaque"].into_iter().filter_map(|name| Some((name, self.0.get(name)?.as_str())));
        let cnonce = hex::encode(rand::random::<[u8; 8]>());
        let quoted: Vec<_> = copied.chain([("username", user), ("uri", uri), ("cnonce", &cnonce)]).collect();
        let all = quoted.iter().chain(&[("qop", "auth"), ("nc", "00000001")]);
        let credentials = Credentials(all.map(|(name, value)| (name.to_string(), value.to_string())).collect());
        let response = credentials.expected_response(algorithm, method, password);
        let list: String = quoted.iter().map(|(name, value)| format!("{name}={}, ", quote(value))).collect();
        format!("Digest {list}qop=auth, nc=00000001, algorithm={}, response=\"{response}\"", algorithm.name())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Valid,
    /// The password is right, but the nonce is old, used or not ours.
    Stale,
    Wrong,
}

/// Issues nonces that carry their own age and proof, so that a challenge costs no memory.
pub struct Authenticator {
    algorithms: Vec<Algorithm>,
    key: [u8; 32],
    epoch: Instant,
    /// The highest count accepted for each live nonce. Nonces sort by age.
    used: Mutex<BTreeMap<String, u32>>,
}

impl Authenticator {
    const TIME_DIGITS: usize = 12;
    const BODY_DIGITS: usize = Self::TIME_DIGITS + 16;

    pub fn new(now: Instant, algorithms: Vec<Algorithm>) -> Self {
        Self { algorithms, key: rand::random(), epoch: now, used: Mutex::default() }
    }

    /// One header value for each algorithm, the preferred first.
    pub(super) fn challenges(&self, now: Instant, stale: bool) -> Vec<String> {
        let nonce = self.signed(&format!("{}{}", self.stamp(now), hex::encode(rand::random::<[u8; 8]>())));
        let stale = if stale { ", stale=true" } else { "" };
        let challenge =
            |name| format!("Digest realm=\"{REALM}\", nonce=\"{nonce}\", qop=\"auth\", algorithm={name}{stale}");
        self.algorithms.iter().map(|algorithm| challenge(algorithm.name())).collect()
    }

    pub(super) fn verify(&self, now: Instant, credentials: &Credentials, method: &str, password: &str) -> Verdict {
        let count = match credentials.get("qop") {
            // Without a count, the nonce serves once.
            "" => Some(u32::MAX),
            "auth" => u32::from_str_radix(credentials.get("nc"), 16).ok(),
            _ => None,
        };
        let algorithm = algorithm(&credentials.0).filter(|algorithm| self.algorithms.contains(algorithm));
        let Some((algorithm, count)) = algorithm.zip(count) else { return Verdict::Wrong };
        if !same(&credentials.expected_response(algorithm, method, password), credentials.get("response")) {
            return Verdict::Wrong;
        }
        let nonce = credentials.get("nonce");
        let oldest = self.stamp(now.checked_sub(NONCE_LIFETIME).unwrap_or(self.epoch));
        if *nonce < *oldest || !nonce.get(..Self::BODY_DIGITS).is_some_and(|body| same(&self.signed(body), nonce)) {
            return Verdict::Stale;
        }
        let mut used = self.used.lock().expect("nothing panics under this lock");
        *used = used.split_off(&oldest);
        if used.get(nonce).is_some_and(|&highest| count <= highest) {
            return Verdict::Stale;
        }
        used.insert(nonce.into(), count);
        Verdict::Valid
    }

    fn stamp(&self, at: Instant) -> String {
        format!("{:01$x}", at.saturating_duration_since(self.epoch).as_millis(), Self::TIME_DIGITS)
    }

    fn signed(&self, body: &str) -> String {
        let mac = Hmac::<Sha256>::new_from_slice(&self.key).expect("HMAC takes any key").chain_update(body);
        format!("{body}{}", hex::encode(&mac.finalize().into_bytes()[..16]))
    }
}

fn same(a: &str, b: &str) -> bool {
    a.as_bytes().ct_eq(b.as_bytes()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSWORD: &str = "a long enough password";

    fn answer(challenge: &str, password: &str) -> Credentials {
        Credentials::parse(&Challenge::parse(challenge).unwrap().answer("ivr", password, "INVITE", "sip:a")).unwrap()
    }

    #[test]
    fn each_algorithm_admits_the_password_once_and_only_for_its_method() {
        let now = Instant::now();
        let server = Authenticator::new(now, vec![Algorithm::Sha256, Algorithm::Md5]);
        for index in 0..2 {
            let challenge = &server.challenges(now, false)[index];
            assert_eq!(server.verify(now, &answer(challenge, "a guess"), "INVITE", PASSWORD), Verdict::Wrong);
            let credentials = answer(challenge, PASSWORD);
            assert_eq!(server.verify(now, &credentials, "UPDATE", PASSWORD), Verdict::Wrong);
            assert_eq!(server.verify(now, &credentials, "INVITE", PASSWORD), Verdict::Valid);
            assert_eq!(server.verify(now, &credentials, "INVITE", PASSWORD), Verdict::Stale);
        }
    }

    #[test]
    fn a_nonce_lives_for_a_minute_and_is_then_forgotten() {
        let start = Instant::now();
        let server = Authenticator::new(start, vec![Algorithm::Md5]);
        let verdict = |issued, used| {
            let credentials = answer(&server.challenges(start + Duration::from_secs(issued), false)[0], PASSWORD);
            server.verify(start + Duration::from_secs(used), &credentials, "INVITE", PASSWORD)
        };
        assert_eq!(
            [verdict(1, 61), verdict(1, 62), verdict(200, 200)],
            [Verdict::Valid, Verdict::Stale, Verdict::Valid]
        );
        assert_eq!(server.used.lock().unwrap().len(), 1);
    }

    #[test]
    fn another_servers_nonce_and_a_disabled_algorithm_are_refused() {
        let now = Instant::now();
        let [ours, theirs] = [(); 2].map(|()| Authenticator::new(now, vec![Algorithm::Sha256]));
        let foreign = answer(&theirs.challenges(now, false)[0], PASSWORD);
        assert_eq!(ours.verify(now, &foreign, "INVITE", PASSWORD), Verdict::Stale);
        let downgraded = answer(&ours.challenges(now, false)[0].replace("SHA-256", "MD5"), PASSWORD);
        assert_eq!(ours.verify(now, &downgraded, "INVITE", PASSWORD), Verdict::Wrong);
    }
}
