//! An HTTP request to a web service, once it is known who sent it.

use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use url::Url;
use voxverify_access::{Directory, Principal, basic_login};
use voxverify_net::Peer;

use super::xml::{Escaped, LARGEST_DOCUMENT};

const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// An HTTP request to a web service, once `admit` has found its client and read its body.
pub struct Request {
    pub who: Principal,
    pub method: Method,
    /// The segments of its path, without empty ones.
    pub path: Vec<String>,
    pub asks_for_wsdl: bool,
    /// The scheme and host by which the client reached this node.
    pub base: String,
    /// Whether nobody can overhear it.
    pub is_private: bool,
    pub body: Bytes,
}

/// What is refused before any of the three standards applies.
pub struct Refusal(pub StatusCode, pub String);

impl Refusal {
    pub fn new(status: StatusCode, why: impl ToString) -> Self {
        Self(status, why.to_string())
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is no such path")
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge = [(WWW_AUTHENTICATE, "Basic realm=\"voxverify\", charset=\"UTF-8\"")];
        (self.0, (self.0 == StatusCode::UNAUTHORIZED).then_some(challenge), format!("{}\n", self.1)).into_response()
    }
}

impl Request {
    pub async fn admit(
        directory: &Directory,
        advertised: Option<&Url>,
        request: axum::extract::Request,
    ) -> Result<Self, Refusal> {
        let (parts, body) = request.into_parts();
        let headers = &parts.headers;
        let peer: &Peer = parts.extensions.get().expect("each connection adds it");
        // A browser on a client's machine has that client's address, and sends its certificate and password unasked.
        if headers.contains_key(ORIGIN) || headers.get("Sec-Fetch-Site").is_some_and(|site| site != "none") {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "a web page may not use this service"));
        }
        let is_private = peer.encrypted || peer.address.is_loopback();
        let login = headers.get(AUTHORIZATION).and_then(|it| basic_login(it.to_str().ok()?)).filter(|_| is_private);
        let who = directory.identify_by_password(peer, login.as_ref()).ok_or_else(|| {
            match is_private && directory.might_know(peer) {
                true => Refusal::new(StatusCode::UNAUTHORIZED, "a client's name and password are needed"),
                false => Refusal::new(StatusCode::FORBIDDEN, "not a known client; a password is taken only over HTTPS"),
            }
        })?;
        if !directory.allows_request(Instant::now(), &who.client) {
            return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "this client is over max_requests_per_second"));
        }
        let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let host = host.ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "the request needs a Host"))?;
        let body = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, LARGEST_DOCUMENT)).await;
        let body = body.map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?;
        let too_large = format!("the body is incomplete, or larger than {LARGEST_DOCUMENT} octets");
        Ok(Self {
            who,
            method: parts.method,
            path: parts.uri.path().split('/').filter(|it| !it.is_empty()).map(String::from).collect(),
            asks_for_wsdl: parts.uri.query().is_some_and(|query| query.eq_ignore_ascii_case("wsdl")),
            base: match advertised.filter(|url| url.authority().eq_ignore_ascii_case(host.as_str())) {
                Some(url) => url.as_str().trim_end_matches('/').into(),
                None => format!("{}://{host}", if peer.encrypted { "https" } else { "http" }),
            },
            is_private,
            body: body.map_err(|_| Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, too_large))?,
        })
    }

    /// After the service's own.
    pub fn segments(&self) -> Vec<&str> {
        self.path.iter().skip(1).map(String::as_str).collect()
    }

    /// For a service that carries personal data.
    pub fn require_privacy(&self) -> Result<(), Refusal> {
        let refusal = || Refusal::new(StatusCode::FORBIDDEN, "off loopback, this service needs HTTPS");
        self.is_private.then_some(()).ok_or_else(refusal)
    }

    /// A file of grammars/, in which the example's address gives way to ours.
    pub fn description(&self, text: &str) -> Response {
        let text = text.replace("http://127.0.0.1:8080", &Escaped(&self.base).to_string());
        ([(CONTENT_TYPE, "text/xml; charset=utf-8")], text).into_response()
    }
}
