//! Sends messages to addresses that clients name, within the same allow-list as audio. It follows no redirect.

use std::time::Duration;

use reqwest::Response;
use url::{Host, Url};
use voxverify_common::Cause;

use super::error::ContentError;
use super::fetcher::Fetcher;

const PATIENCE: Duration = Duration::from_secs(10);
/// Of an acknowledgement.
const LARGEST_ANSWER: usize = 64 << 10;
const LONGEST_URL: usize = 2047;

#[derive(Clone, Copy)]
pub struct Post<'a> {
    pub url: &'a str,
    pub headers: &'a [(&'static str, &'a str)],
    pub body: &'a str,
    /// Whether to show the server's own certificate.
    pub identified: bool,
}

/// Whether nobody can overhear what is sent there.
pub fn is_private(url: &Url) -> bool {
    url.scheme() == "https"
        || match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            name => name == Some(Host::Domain("localhost")),
        }
}

pub async fn read_body(mut response: Response, limit: usize) -> Result<Vec<u8>, ContentError> {
    let mut content = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if content.len() + chunk.len() > limit {
            return Err(ContentError::TooLarge(limit));
        }
        content.extend(chunk);
    }
    Ok(content)
}

impl Fetcher {
    pub async fn check_postable(&self, url: &str) -> Result<Url, ContentError> {
        let url =
            Url::parse(url).ok().filter(|it| ["http", "https"].contains(&it.scheme()) && url.len() <= LONGEST_URL);
        let url = url.ok_or_else(|| ContentError::Failed(Cause::new("the address is not an http or https URL")))?;
        self.check_writable(&url).await.map(|()| url)
    }

    /// Returns the body of a success.
    pub async fn post(&self, post: Post<'_>) -> Result<Vec<u8>, ContentError> {
        self.within(PATIENCE, async {
            let url = self.check_postable(post.url).await?;
            let web = self.web_client(post.identified).await?;
            let request =
                post.headers.iter().fold(web.post(url), |request, (name, value)| request.header(*name, *value));
            match request.body(post.body.to_string()).send().await? {
                response if response.status().is_success() => read_body(response, LARGEST_ANSWER).await,
                response => Err(ContentError::Status(response.status().as_u16())),
            }
        })
        .await
    }
}
