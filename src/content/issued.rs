//! URIs that we issue for recordings. Knowing one is the right to read it, so each is unguessable and expires.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use url::Url;
use voxverify_common::address::Advertised;

use super::error::ContentError;
use crate::store::{NewWaveform, Store, Waveform};

pub const WAVEFORMS_PATH: &str = "/waveforms";
const TOKEN_OCTETS: usize = 24;
/// Expired audio cannot be read in any case; this is how soon it also leaves the disk.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct IssuePolicy {
    /// The operator's own, for a server behind a proxy. It comes before `listener`.
    pub base_url: Option<Url>,
    pub listener: Option<(&'static str, Advertised)>,
    pub longest_call: Duration,
    pub kept_after_call: Duration,
    pub space: usize,
}

/// Audio that we keep behind URIs of our own. `issue` stores it and gives the URI, `read` serves it, and `sweep` runs
/// for ever to delete what has expired.
#[derive(Clone)]
pub struct Issued {
    store: Store,
    policy: IssuePolicy,
}

impl Issued {
    pub fn new(store: Store, policy: IssuePolicy) -> Self {
        Self { store, policy }
    }

    pub async fn issue(&self, call: &str, reader: IpAddr, waveform: &Waveform) -> Result<String, ContentError> {
        let base = match (&self.policy.base_url, self.policy.listener) {
            (Some(url), _) => url.as_str().trim_end_matches('/').into(),
            (None, Some((scheme, listener))) => format!("{scheme}://{}", listener.toward(reader)),
            (None, None) => return Err(ContentError::NotServed),
        };
        let token = hex::encode(rand::random::<[u8; TOKEN_OCTETS]>());
        // The end of the call shortens this, unless the server dies first.
        let expires = SystemTime::now() + self.policy.longest_call + self.policy.kept_after_call;
        let new = NewWaveform { token: &token, owner: call, expires, waveform };
        self.store.while_reachable(self.store.add_waveform(&new, self.policy.space)).await?;
        Ok(format!("{base}{WAVEFORMS_PATH}/{token}"))
    }

    /// Stores a line's capture, and returns for how long. Its URI is the line's to make and to serve.
    pub async fn keep(&self, token: &str, waveform: &Waveform) -> Result<Duration, ContentError> {
        let lifetime = self.policy.kept_after_call;
        let new = NewWaveform { token, owner: "", expires: SystemTime::now() + lifetime, waveform };
        self.store.while_reachable(self.store.add_waveform(&new, self.policy.space)).await?;
        Ok(lifetime)
    }

    pub async fn discard(&self, token: &str) -> Result<(), ContentError> {
        Ok(self.store.while_reachable(self.store.delete_waveform(token)).await?)
    }

    pub fn is_recording_token(token: &str) -> bool {
        token.len() == 2 * TOKEN_OCTETS && token.bytes().all(|digit| digit.is_ascii_hexdigit())
    }

    /// The token of a URI that has the form of ours. The host does not matter: a server has many names.
    pub fn token_in(url: &Url) -> Option<String> {
        match url.path_segments()?.collect::<Vec<_>>()[..] {
            [.., folder, token] if folder == &WAVEFORMS_PATH[1..] && Self::is_recording_token(token) => {
                Some(token.into())
            }
            [.., "wsbd", _, "download", capture, "raw"] => Some(capture.parse::<uuid::Uuid>().ok()?.to_string()),
            _ => None,
        }
    }

    pub async fn read(&self, token: &str) -> Result<Waveform, ContentError> {
        self.store.while_reachable(self.store.waveform(token)).await?.ok_or(ContentError::Expired)
    }

    pub async fn call_ended(&self, call: &str) -> Result<(), ContentError> {
        let expiring = self.store.expire_waveforms_of(call, SystemTime::now() + self.policy.kept_after_call);
        Ok(self.store.while_reachable(expiring).await?)
    }

    pub async fn sweep(self) {
        loop {
            if let Err(error) = self.store.while_reachable(self.store.delete_expired_waveforms()).await {
                tracing::warn!(%error, "cannot delete expired recordings");
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    }
}
