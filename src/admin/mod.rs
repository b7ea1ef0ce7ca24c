//! The HTTP side: health, metrics, the recordings behind issued URIs, the operators' API and its console.

mod api;
mod auth;
mod console;
mod metrics;
mod problem;
mod spool;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

pub use self::api::{Admin, ELSEWHERE_HEADER, ERASED_HEADER};
pub use self::auth::{TOKEN_FILE, ensure_admin_token};
use voxverify_net::{Connection, Listener};

use self::problem::Problem;
use crate::content::{ContentError, Issued, WAVEFORMS_PATH};

/// Ample for a token and a query.
const LARGEST_HEAD: usize = 16 << 10;
/// A connection ends after this long, so that one which never reads cannot hold a recording or a backup for ever.
const LIFETIME: Duration = Duration::from_secs(3600);
/// After its last response, a connection is read for this long and this far. A close with an upload still coming would
/// reset it, and the client would never see why it was refused.
const LINGER: Duration = Duration::from_secs(5);
const MOST_DISCARDED: u64 = 64 << 20;
/// About what a request costs. A script that sends one after another must not crowd calls out.
const USUAL_REQUEST: Duration = Duration::from_millis(5);
/// The console loads nothing from elsewhere and has no inline script, so an identifier can never become one.
const POLICY: &str =
    "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

/// Empty until the engine is warm.
pub type Ready = Arc<OnceLock<Admin>>;

/// What a listener serves besides health and metrics.
pub struct Surface {
    pub recordings: Option<Issued>,
    /// With the web services' routes.
    pub api: Option<Router>,
}

pub fn routes(ready: &Ready, surface: Surface) -> Router {
    let mut routes = Router::new()
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics::metrics));
    if let Some(issued) = surface.recordings {
        routes = routes.route(&format!("{WAVEFORMS_PATH}/{{token}}"), get(waveform).with_state(issued));
    }
    if let Some(services) = surface.api {
        routes = routes.merge(api::routes(ready)).merge(console::routes()).merge(services.with_state(()));
    }
    routes.layer(axum::middleware::map_response(with_safe_headers)).with_state(ready.clone())
}

async fn with_safe_headers(mut response: Response) -> Response {
    let headers = [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff"), (CONTENT_SECURITY_POLICY, POLICY)];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn readiness(State(ready): State<Ready>) -> (StatusCode, &'static str) {
    let why_not = match ready.get() {
        None => "not ready\n",
        Some(admin) if admin.switchboard.is_draining() => "not ready: draining\n",
        Some(admin) if admin.store.trouble().is_some() => "not ready: the database cannot be used; the log says why\n",
        Some(_) => return (StatusCode::OK, "ready\n"),
    };
    (StatusCode::SERVICE_UNAVAILABLE, why_not)
}

/// A request of the API holds up a drain, and fails at once while the database is away.
async fn attend(State(ready): State<Ready>, request: Request, next: Next) -> Result<Response, Problem> {
    let admin = auth::admin(&ready)?;
    let _slot = admin.services.drain.hold_up();
    // Audio comes by POST, and a caller may be waiting for its result.
    if request.method() != Method::POST {
        admin.store.wait_for_a_lull(USUAL_REQUEST).await;
    }
    admin.store.while_reachable(async { Ok(next.run(request).await) }).await
}

async fn waveform(State(issued): State<Issued>, Path(token): Path<String>) -> Response {
    // A line's capture is served only to that line's clients.
    match if Issued::is_recording_token(&token) { issued.read(&token).await } else { Err(ContentError::Expired) } {
        Ok(waveform) => ([(CONTENT_TYPE, waveform.media_type)], waveform.content).into_response(),
        Err(error @ ContentError::Expired) => (StatusCode::NOT_FOUND, format!("{error}\n")).into_response(),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the store failed\n").into_response(),
    }
}

pub async fn serve(listener: Listener, routes: Router, patience: Duration) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(LARGEST_HEAD);
    let handle = move |Connection { mut io, peer, .. }| {
        let service = TowerToHyperService::new(tower_layer::Layer::layer(&axum::Extension(peer), routes.clone()));
        let http = http.clone();
        async move {
            if let Ok(Ok(())) = timeout(LIFETIME, http.serve_connection(TokioIo::new(&mut io), service)).await {
                let _ = timeout(LINGER, tokio::io::copy(&mut io.take(MOST_DISCARDED), &mut tokio::io::sink())).await;
            }
        }
    };
    listener.serve(handle).await;
}
