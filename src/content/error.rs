//! Why a URI could not be used. The texts never hold the URI, which may name a caller or carry a token.

use std::error::Error;

use voxverify_common::Cause;

use crate::store::StoreError;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ContentError {
    #[error("the URI is not on this server's allow-list (allow_uris)")]
    NotAllowed,
    #[error("the URI's host has no address that this server may use (allow_networks)")]
    AddressNotAllowed,
    #[error("the URI redirects to one that is not on this server's allow-list (allow_uris)")]
    RedirectNotAllowed,
    #[error("the URI redirects too many times")]
    TooManyRedirects,
    #[error("the web server answered {0}")]
    Status(u16),
    #[error("the content is larger than {0} octets (max_fetch_bytes)")]
    TooLarge(usize),
    #[error("the URI did not answer in time")]
    TimedOut,
    #[error("the URI has expired, or was never issued")]
    Expired,
    #[error("this server has no HTTP listener to serve recordings from")]
    NotServed,
    #[error("{0}")]
    Store(#[source] Cause),
    #[error("{0}")]
    Failed(#[source] Cause),
}

impl ContentError {
    /// One word, since the grammar of Failed-URI-Cause has no space.
    pub fn code(&self) -> String {
        match self {
            Self::Status(status) => status.to_string(),
            Self::NotAllowed | Self::AddressNotAllowed | Self::RedirectNotAllowed => "not-allowed".into(),
            Self::TimedOut => "timeout".into(),
            _ => "failed".into(),
        }
    }
}

impl From<std::io::Error> for ContentError {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(Cause::new(error))
    }
}

impl From<StoreError> for ContentError {
    fn from(error: StoreError) -> Self {
        tracing::error!(%error, "the store failed");
        Self::Store(Cause::new(error))
    }
}

impl From<reqwest::Error> for ContentError {
    fn from(error: reqwest::Error) -> Self {
        let error = HttpFailure(error.without_url());
        error.innermost().downcast_ref().cloned().unwrap_or_else(|| Self::Failed(Cause::new(error)))
    }
}

/// It reads as its innermost cause, which is the one that tells what to mend.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.innermost())]
struct HttpFailure(#[source] reqwest::Error);

impl HttpFailure {
    fn innermost(&self) -> &(dyn Error + 'static) {
        std::iter::successors(Some(&self.0 as &dyn Error), |&error| error.source()).last().unwrap_or(&self.0)
    }
}
