//! The HTTP side: health, readiness, and the recordings behind issued URIs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

use crate::content::{ContentError, Issued, WAVEFORMS_PATH};
use crate::net::Listener;

/// Ample: no request here has a body or needs a long header.
const LARGEST_HEAD: usize = 16 << 10;
/// A connection ends after this many times the slow-peer timeout, so one that never reads cannot hold a recording.
const LIFETIME: u32 = 30;

/// Without `issued`, no recording is served.
pub fn routes(ready: Arc<AtomicBool>, issued: Option<Issued>) -> Router {
    let readiness = async move || match ready.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
    };
    let routes = Router::new().route("/healthz", get("alive\n")).route("/readyz", get(readiness));
    issued.into_iter().fold(routes, |routes, issued| {
        routes.route(&format!("{WAVEFORMS_PATH}/{{token}}"), get(waveform).with_state(issued))
    })
}

async fn waveform(State(issued): State<Issued>, Path(token): Path<String>) -> Response {
    match issued.read(&token).await {
        Ok(waveform) => {
            let headers = [
                (CONTENT_TYPE, waveform.media_type.as_str()),
                (CACHE_CONTROL, "no-store"),
                (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            ];
            (headers, waveform.content).into_response()
        }
        Err(error @ ContentError::Expired) => (StatusCode::NOT_FOUND, format!("{error}\n")).into_response(),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the store failed\n").into_response(),
    }
}

pub async fn serve(listener: Listener, routes: Router, patience: Duration) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(LARGEST_HEAD);
    let handle = move |connection: crate::net::Connection| {
        let serving = http.serve_connection(TokioIo::new(connection.io), TowerToHyperService::new(routes.clone()));
        async move { drop(tokio::time::timeout(LIFETIME * patience, serving).await) }
    };
    listener.serve(handle).await;
}
