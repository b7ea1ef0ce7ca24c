//! The HTTP side: health, metrics, the recordings behind issued URIs, the operators' API and its console, and
//! the way in for live calls.

mod api;
mod auth;
mod connection;
mod console;
mod extractors;
mod metrics;
mod problem;
mod sockets;
mod spool;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

pub use self::api::{Admin, AdminSettings, ELSEWHERE_HEADER, ERASED_HEADER};
pub use self::auth::{TOKEN_FILE, ensure_admin_token};
pub use self::connection::serve;
use self::problem::Problem;
use crate::content::{ContentError, Issued, WAVEFORMS_PATH};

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
        routes = routes
            .merge(api::routes(ready))
            .merge(console::routes())
            .merge(sockets::routes())
            .merge(services.with_state(()));
    }
    routes.layer(axum::middleware::map_response(with_safe_headers)).with_state(ready.clone())
}

async fn with_safe_headers(mut response: Response) -> Response {
    let headers = [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff"), (CONTENT_SECURITY_POLICY, POLICY)];
    for (name, value) in headers {
        // The panel has a policy of its own.
        let is_kept = name == CONTENT_SECURITY_POLICY && response.headers().contains_key(&name);
        response.headers_mut().extend((!is_kept).then(|| (name, HeaderValue::from_static(value))));
    }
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

/// Has "there is no such" say what was looked for.
async fn name_the_missing(
    in_path: Result<Path<HashMap<String, String>>, PathRejection>,
    request: Request,
    next: Next,
) -> Response {
    let uri = request.uri().clone();
    let mut response = next.run(request).await;
    let Some(problem) = response.extensions_mut().remove::<Problem>() else { return response };
    let in_query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned();
    problem.naming_from(&in_query.chain(in_path.map(|it| it.0).unwrap_or_default()).collect()).into_response()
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
