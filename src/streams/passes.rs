//! Tokens for one call: to open a stream, or to show one in an agent's panel.
//!
//! A pass is sealed with the store's key, so making one stores nothing and any node can read it. It is worth no more than
//! the API token that made it, and ends with that.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use crate::store::{Store, StoreError, StoredToken, now};

const PREFIX: &str = "vp_";
const PLACE: &str = "pass";

#[derive(Serialize, Deserialize)]
pub enum Purpose {
    /// It opens one stream, before this time.
    Stream { until: i64 },
    /// It may be limited to one repository.
    Panel { stream: String, repository: Option<String> },
}

impl Purpose {
    pub fn stream_within(lifetime: Duration) -> (Self, i64) {
        let until = now() + lifetime.as_millis() as i64;
        (Self::Stream { until }, until)
    }
}

pub fn is_pass(secret: &str) -> bool {
    secret.starts_with(PREFIX)
}

pub fn issue(store: &Store, issuer: &StoredToken, purpose: Purpose) -> String {
    let plain = serde_json::to_vec(&(&issuer.name, issuer.created_at, purpose)).expect("it has only numbers and text");
    format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(store.seal(PLACE, &plain)))
}

/// With the token that made it. `None` if it is forged, or that token has been revoked.
pub async fn read(store: &Store, pass: &str) -> Result<Option<(StoredToken, Purpose)>, StoreError> {
    let sealed = pass.strip_prefix(PREFIX).and_then(|it| BASE64_URL_SAFE_NO_PAD.decode(it).ok());
    let plain = sealed.and_then(|it| store.unseal(PLACE, &it));
    let Some((name, created_at, purpose)) = plain.and_then(|it| serde_json::from_slice::<(String, i64, _)>(&it).ok())
    else {
        return Ok(None);
    };
    Ok(store.token_named(&name).await?.filter(|it| it.created_at == created_at).map(|issuer| (issuer, purpose)))
}

/// Uses up a pass to open a stream, and gives the token that made it. `None` if it is no such pass, or has been used.
pub async fn spend(store: &Store, pass: &str) -> Result<Option<StoredToken>, StoreError> {
    match read(store, pass).await? {
        Some((issuer, Purpose::Stream { until })) if until > now() => {
            Ok(store.spend(pass, until).await?.then_some(issuer))
        }
        _ => Ok(None),
    }
}
