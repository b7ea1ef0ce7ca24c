//! Reads from and writes to URIs that clients name, within the allow-list and limits of size and time.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{CACHE_CONTROL, CONTENT_TYPE, COOKIE, LOCATION, SET_COOKIE};
use reqwest::{Certificate, Identity, Response, StatusCode, redirect};
use url::{Host, Url};
use voxverify_common::Cause;
use voxverify_common::files::read_text_file;
use zeroize::Zeroizing;

use super::allow::{AllowList, Location};
use super::cookies::{Cookie, CookieJar};
use super::error::ContentError;
use super::files;
use super::post::read_body;
use crate::store::Waveform;

/// Enough for a login and a move to storage.
const MOST_REDIRECTS: usize = 3;

#[derive(Clone, Copy)]
pub struct FetchLimits {
    pub bytes: usize,
    pub time: Duration,
}

/// What one request's headers say about how to use a URI, and what came back for them.
#[derive(Clone, Debug)]
pub struct Access {
    pub timeout: Duration,
    /// We cache nothing, so the directives are only passed on.
    pub cache_control: String,
    pub cookies: CookieJar,
    pub new_cookies: Vec<Cookie>,
}

/// The one HTTP and file client for URIs that clients name. Every `get`, `put` and `post` is held to the allow-list and
/// the limits.
pub struct Fetcher {
    allowed: Arc<AllowList>,
    limits: FetchLimits,
    roots: Vec<Certificate>,
    certificate: Option<[PathBuf; 2]>,
    /// Absent while no web URI is allowed, so that such a server needs no root certificates.
    web: Option<reqwest::Client>,
}

impl Fetcher {
    /// `roots`, if there are any, take the place of the system's certificate authorities.
    pub fn new(allowed: AllowList, limits: FetchLimits, roots: Vec<Certificate>) -> Result<Self, ContentError> {
        let mut fetcher = Self { allowed: Arc::new(allowed), limits, roots, web: None, certificate: None };
        if fetcher.allowed.has_scheme("https") || fetcher.allowed.has_scheme("http") {
            fetcher.web = Some(fetcher.builder().build()?);
        }
        Ok(fetcher)
    }

    /// The PEM files of the server's own chain and key, for peers that ask who is calling.
    pub fn with_certificate(self, certificate: Option<[PathBuf; 2]>) -> Self {
        Self { certificate, ..self }
    }

    pub fn has_certificate(&self) -> bool {
        self.certificate.is_some()
    }

    fn builder(&self) -> reqwest::ClientBuilder {
        let builder = reqwest::Client::builder()
            .user_agent(crate::PRODUCT)
            .dns_resolver(AllowedAddresses(self.allowed.clone()))
            // A proxy or an automatic redirect would connect to an address that was never checked.
            .no_proxy()
            .redirect(redirect::Policy::none())
            .pool_max_idle_per_host(8);
        let has_own_roots = !self.roots.is_empty() || !self.allowed.has_scheme("https");
        if has_own_roots { builder.tls_certs_only(self.roots.clone()) } else { builder }
    }

    /// One that shows the certificate is made anew each time, so that it follows the files.
    pub(super) async fn web_client(&self, identified: bool) -> Result<reqwest::Client, ContentError> {
        let Some([chain, key]) = self.certificate.clone().filter(|_| identified) else {
            return self.web.clone().ok_or(ContentError::NotAllowed);
        };
        let builder = self.builder();
        off_thread(move || {
            let pem = Zeroizing::new(format!("{}\n{}", read_text_file(&chain)?, read_text_file(&key)?));
            Ok(builder.identity(Identity::from_pem(pem.as_bytes())?).build()?)
        })
        .await
    }

    /// Finds what can be found without writing, so that a caller is not recorded in vain.
    pub async fn check_writable(&self, url: &Url) -> Result<(), ContentError> {
        let check = async {
            match (self.locate(url)?, url.host()) {
                (Location::File { folder, relative }, _) => {
                    off_thread(move || Ok(files::destination(&folder, &relative).map(drop)?)).await
                }
                (Location::Web, Some(Host::Domain(name))) => resolve(&self.allowed, name).await.map(drop),
                (Location::Web, _) => Ok(()),
            }
        };
        self.within(self.limits.time, check).await
    }

    pub async fn get(&self, url: &Url, access: &mut Access) -> Result<Waveform, ContentError> {
        let limit = self.limits.bytes;
        self.within(access.timeout, async {
            if let Location::File { folder, relative } = self.locate(url)? {
                let content = off_thread(move || files::read(&folder, &relative, limit)).await?;
                return Ok(Waveform { media_type: String::new(), content });
            }
            let response = self.exchange(url.clone(), None, access).await?;
            let media_type =
                response.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or("").into();
            Ok(Waveform { media_type, content: read_body(response, limit).await? })
        })
        .await
    }

    pub async fn put(&self, url: &Url, waveform: Waveform, access: &mut Access) -> Result<(), ContentError> {
        self.within(access.timeout, async {
            match self.locate(url)? {
                Location::File { folder, relative } => {
                    off_thread(move || Ok(files::write(&folder, &relative, &waveform.content)?)).await
                }
                Location::Web => self
                    .exchange(url.clone(), Some((&waveform.media_type, waveform.content.into())), access)
                    .await
                    .map(drop),
            }
        })
        .await
    }

    fn locate(&self, url: &Url) -> Result<Location, ContentError> {
        self.allowed.locate(url).ok_or(ContentError::NotAllowed)
    }

    pub(super) async fn within<T>(
        &self,
        asked: Duration,
        work: impl Future<Output = Result<T, ContentError>>,
    ) -> Result<T, ContentError> {
        tokio::time::timeout(asked.min(self.limits.time), work).await.unwrap_or(Err(ContentError::TimedOut))
    }

    /// GET, or PUT if there is an upload.
    async fn exchange(
        &self,
        mut url: Url,
        upload: Option<(&str, Bytes)>,
        access: &mut Access,
    ) -> Result<Response, ContentError> {
        let web = self.web.as_ref().ok_or(ContentError::NotAllowed)?;
        for _ in 0..=MOST_REDIRECTS {
            let mut request = match &upload {
                Some((media_type, content)) => {
                    web.put(url.clone()).header(CONTENT_TYPE, *media_type).body(content.clone())
                }
                None => web.get(url.clone()),
            };
            if let Some(cookies) = access.cookies.header_for(Instant::now(), &url) {
                request = request.header(COOKIE, cookies);
            }
            if !access.cache_control.is_empty() {
                request = request.header(CACHE_CONTROL, &access.cache_control);
            }
            let response = request.send().await?;
            let now = Instant::now();
            let status = response.status();
            let headers = response.headers().get_all(SET_COOKIE).iter().filter_map(|value| value.to_str().ok());
            for cookie in headers.filter_map(|header| Cookie::from_response(now, header, &url)) {
                access.cookies.insert(now, cookie.clone());
                access.new_cookies.push(cookie);
            }
            // "See Other" does not ask for the upload to be repeated, nor say that it was stored.
            let moved = status.is_redirection() && !(upload.is_some() && status == StatusCode::SEE_OTHER);
            match response.headers().get(LOCATION).filter(|_| moved).and_then(|to| url.join(to.to_str().ok()?).ok()) {
                Some(next) if self.allowed.locate(&next) == Some(Location::Web) => url = next,
                Some(_) => return Err(ContentError::RedirectNotAllowed),
                None if status.is_success() => return Ok(response),
                None => return Err(ContentError::Status(status.as_u16())),
            }
        }
        Err(ContentError::TooManyRedirects)
    }
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ContentError> + Send + 'static,
) -> Result<T, ContentError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| ContentError::Failed(Cause::new(error)))?
}

async fn resolve(allowed: &AllowList, name: &str) -> Result<Vec<SocketAddr>, ContentError> {
    let found = tokio::net::lookup_host((name, 0)).await?;
    let usable: Vec<_> = found.filter(|address| allowed.allows_address(address.ip())).collect();
    if usable.is_empty() { Err(ContentError::AddressNotAllowed) } else { Ok(usable) }
}

/// The addresses that are checked are the ones connected to, so a name cannot change in between.
struct AllowedAddresses(Arc<AllowList>);

impl Resolve for AllowedAddresses {
    fn resolve(&self, name: Name) -> Resolving {
        let allowed = self.0.clone();
        Box::pin(async move { Ok(Box::new(resolve(&allowed, name.as_str()).await?.into_iter()) as Addrs) })
    }
}
