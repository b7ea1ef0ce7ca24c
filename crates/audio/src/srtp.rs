//! SRTP (RFC 3711) with keys from the session description (RFC 4568).

use std::fmt;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use rtc_srtp::context::Context;
use rtc_srtp::option::{srtcp_replay_protection, srtp_replay_protection};
use rtc_srtp::protection_profile::ProtectionProfile;
use zeroize::Zeroizing;

/// Twice the least that RFC 3711 section 3.3.2 asks, and beyond what reordering waits for.
pub(crate) const REPLAY_WINDOW: usize = 128;

#[derive(Clone, Copy, Debug)]
pub struct Suite {
    pub name: &'static str,
    profile: ProtectionProfile,
}

impl PartialEq for Suite {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Suite {
    pub const ALL: [Self; 4] = [
        Self { name: "AES_CM_128_HMAC_SHA1_80", profile: ProtectionProfile::Aes128CmHmacSha1_80 },
        Self { name: "AES_CM_128_HMAC_SHA1_32", profile: ProtectionProfile::Aes128CmHmacSha1_32 },
        Self { name: "AEAD_AES_128_GCM", profile: ProtectionProfile::AeadAes128Gcm },
        Self { name: "AEAD_AES_256_GCM", profile: ProtectionProfile::AeadAes256Gcm },
    ];

    fn key_and_salt_length(self) -> usize {
        self.profile.key_len() + self.profile.salt_len()
    }
}

/// The master key and salt of one direction. Its `Debug` shows the suite only.
#[derive(Clone, PartialEq)]
pub struct MasterKey {
    pub suite: Suite,
    key_and_salt: Zeroizing<Vec<u8>>,
}

impl MasterKey {
    pub fn generate(suite: Suite) -> Self {
        Self { suite, key_and_salt: Zeroizing::new((0..suite.key_and_salt_length()).map(|_| rand::random()).collect()) }
    }

    pub fn from_base64(suite: Suite, text: &str) -> Option<Self> {
        // RFC 4568 section 6.1 discards the padding, and some senders keep it.
        let key_and_salt = Zeroizing::new(BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?);
        (key_and_salt.len() == suite.key_and_salt_length()).then_some(Self { suite, key_and_salt })
    }

    pub fn to_base64(&self) -> String {
        BASE64_STANDARD.encode(&*self.key_and_salt)
    }

    pub fn context(&self) -> Box<Context> {
        let (key, salt) = self.key_and_salt.split_at(self.suite.profile.key_len());
        let rtp = srtp_replay_protection(REPLAY_WINDOW);
        let rtcp = srtcp_replay_protection(REPLAY_WINDOW);
        let provider = rtc_srtp::crypto::default_provider().expect("a provider is compiled in");
        let context = Context::new(key, salt, self.suite.profile, Some(rtp), Some(rtcp), provider.crypto());
        Box::new(context.expect("the key has its suite's length"))
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MasterKey({})", self.suite.name)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SrtpKeys {
    pub theirs: MasterKey,
    /// Protects our RTCP reports; we send no audio.
    pub ours: MasterKey,
}
