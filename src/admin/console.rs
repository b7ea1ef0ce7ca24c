//! The console's files, which are part of the binary.

use axum::Router;
use axum::extract::State;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::get;

use super::problem::Problem;
use super::{POLICY, Ready, auth};

const HTML: &str = "text/html; charset=utf-8";

macro_rules! files {
    ($($name:literal,)*) => { [$((concat!("/console/", $name), include_str!(concat!("../../console/", $name))),)*] };
}

pub(super) fn routes() -> Router<Ready> {
    let pages = [
        ("/", include_str!("../../console/index.html")),
        ("/console/evaluation.json", include_str!("../../models/evaluation.json")),
    ];
    let files = files![
        "icon.svg",
        "style.css",
        "main.js",
        "api.js",
        "dom.js",
        "challenge.js",
        "charts.js",
        "microphone.js",
        "overview.js",
        "repositories.js",
        "recording.js",
        "scale.js",
        "voiceprint.js",
        "trial.js",
        "audit.js",
        "accuracy.js",
        "live.js",
        "streams.js",
        "webhooks.js",
        "panel.js",
        "live.css",
    ];
    pages.into_iter().chain(files).fold(Router::new().route("/panel", get(panel)), |routes, (path, content)| {
        let media_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            Some("json") => "application/json",
            _ => HTML,
        };
        routes.route(path, get(([(CONTENT_TYPE, media_type)], content)))
    })
}

/// It is the one page that may be framed, and only by the console and the origins that the settings name.
async fn panel(State(ready): State<Ready>) -> Result<impl IntoResponse, Problem> {
    let origins: String =
        auth::admin(&ready)?.settings.panel_origins.iter().map(|origin| format!(" {origin}")).collect();
    let policy = POLICY.replace("frame-ancestors 'none'", &format!("frame-ancestors 'self'{origins}"));
    Ok(([(CONTENT_TYPE, HTML.into()), (CONTENT_SECURITY_POLICY, policy)], include_str!("../../console/panel.html")))
}
