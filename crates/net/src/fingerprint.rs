//! Certificate fingerprints, as RFC 4572 section 5 writes them.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;
use sha2::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Hash {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    /// MD2 and MD5 are left out, as RFC 8122 section 5 demands.
    const ALL: [(Self, &str); 5] = [
        (Self::Sha1, "sha-1"),
        (Self::Sha224, "sha-224"),
        (Self::Sha256, "sha-256"),
        (Self::Sha384, "sha-384"),
        (Self::Sha512, "sha-512"),
    ];

    fn of(self, certificate: &[u8]) -> Fingerprint {
        let digest = match self {
            Self::Sha1 => sha1::Sha1::digest(certificate).to_vec(),
            Self::Sha224 => sha2::Sha224::digest(certificate).to_vec(),
            Self::Sha256 => sha2::Sha256::digest(certificate).to_vec(),
            Self::Sha384 => sha2::Sha384::digest(certificate).to_vec(),
            Self::Sha512 => sha2::Sha512::digest(certificate).to_vec(),
        };
        Fingerprint { hash: self, digest }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Fingerprint {
    hash: Hash,
    digest: Vec<u8>,
}

impl Fingerprint {
    /// With SHA-256. The certificate is in DER.
    pub fn of(certificate: &[u8]) -> Self {
        Hash::Sha256.of(certificate)
    }

    pub fn all_of(certificate: &[u8]) -> [Self; 5] {
        Hash::ALL.map(|(hash, _)| hash.of(certificate))
    }

    pub fn matches(&self, certificate: &[u8]) -> bool {
        self.hash.of(certificate) == *self
    }
}

impl FromStr for Fingerprint {
    type Err = String;

    /// Also takes what `openssl x509 -fingerprint -sha256` prints, whole or from the `=` on.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (label, digits) = text.trim().rsplit_once([' ', '=']).unwrap_or(("sha-256", text.trim()));
        let label = label.to_ascii_lowercase().replace("fingerprint", "").replace('-', "");
        let hash = Hash::ALL.into_iter().find(|(_, name)| name.replace('-', "") == label.trim());
        (hash.zip(hex::decode(digits.replace(':', "")).ok()))
            .map(|((hash, _), digest)| Self { hash, digest })
            .filter(|parsed| parsed.digest.len() == parsed.hash.of(b"").digest.len())
            .ok_or_else(|| format!("{text:?} is not a fingerprint such as \"sha-256 4A:AD:...\""))
    }
}

impl TryFrom<String> for Fingerprint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Hash::ALL.iter().find(|(hash, _)| *hash == self.hash).map_or("", |(_, name)| name);
        write!(f, "{name} {}", self.digest.iter().map(|octet| format!("{octet:02X}")).collect::<Vec<_>>().join(":"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_names_the_same_certificate() {
        let digits = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        let written = Fingerprint::of(b"abc").to_string();
        assert!(written.starts_with("sha-256 BA:78:16:"));
        let sha1 = "SHA-1 a9993e364706816aba3e25717850c26c9cd0d89d";
        for text in [&written, digits, &format!("sha256 Fingerprint={digits}"), sha1] {
            let fingerprint: Fingerprint = text.parse().unwrap();
            assert!(fingerprint.matches(b"abc") && !fingerprint.matches(b"abd"), "{text}");
        }
        for bad in ["md5 900150983cd24fb0d6963f7d28e17f72", "sha-256 BA:78", "", &format!("sha-1 {digits}")] {
            assert!(bad.parse::<Fingerprint>().is_err(), "{bad}");
        }
    }
}
