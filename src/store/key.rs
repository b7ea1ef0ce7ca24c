//! The key that encrypts templates and audio.

use std::io;
use std::path::Path;

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::StoreError;

const NONCE: usize = 24;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("a key is 64 hexadecimal digits, such as `openssl rand -hex 32` prints")]
    Malformed,
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// The key of a store or of an export. `seal` encrypts a value for one place, and `open` needs the same place. It is
/// XChaCha20-Poly1305, whose nonces are long enough to be random on any number of servers.
pub struct Key {
    cipher: XChaCha20Poly1305,
    /// Under a key of its own, which is derived from the other.
    tagger: Hmac<Sha256>,
}

impl Key {
    pub fn from_hex(digits: &str) -> Result<Self, KeyError> {
        let octets = Zeroizing::new(hex::decode(digits.trim()).map_err(|_| KeyError::Malformed)?);
        let cipher = XChaCha20Poly1305::new_from_slice(&octets).map_err(|_| KeyError::Malformed)?;
        let keyed = |key: &[u8]| <Hmac<Sha256> as hmac::KeyInit>::new_from_slice(key).expect("an HMAC takes any key");
        Ok(Self { cipher, tagger: keyed(&keyed(&octets).chain_update("tags").finalize().into_bytes()) })
    }

    pub fn read(path: &Path) -> Result<Self, KeyError> {
        Self::from_hex(&Zeroizing::new(voxverify_common::files::read_text_file(path)?))
    }

    /// The file appears whole and durable, or not at all, and never replaces another.
    pub fn create(path: &Path) -> Result<Self, KeyError> {
        let digits = Zeroizing::new(hex::encode(rand::random::<[u8; 32]>()));
        voxverify_common::files::write_private_file(path, &digits, false)?;
        Self::from_hex(&digits)
    }

    /// `place` names the row, so that a sealed value copied into another row does not open.
    pub fn seal(&self, place: &[&str], plain: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE] = rand::random();
        let sealed =
            self.cipher.encrypt(&XNonce::from(nonce), Payload { msg: plain, aad: place.join("\0").as_bytes() });
        [&nonce[..], &sealed.expect("nothing that we store nears the cipher's limit")].concat()
    }

    /// The same for the same text, which cannot be guessed from it without the key. It lets a sealed value be found.
    pub fn tag(&self, text: &str) -> String {
        hex::encode(&self.tagger.clone().chain_update(text).finalize().into_bytes()[..12])
    }

    pub fn open(&self, place: &[&str], sealed: &[u8]) -> Result<Vec<u8>, StoreError> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE>().ok_or(StoreError::Damaged)?;
        self.cipher
            .decrypt(&XNonce::from(*nonce), Payload { msg, aad: place.join("\0").as_bytes() })
            .map_err(|_| StoreError::Damaged)
    }
}
