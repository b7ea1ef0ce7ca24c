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
        "accuracy.js",
        "activity.js",
        "api.js",
        "audit.js",
        "bulk-run.js",
        "bulk.js",
        "challenge.js",
        "chart.js",
        "charts.css",
        "charts.js",
        "consents.js",
        "controls.js",
        "dom.js",
        "events.js",
        "export-file.js",
        "groups.js",
        "icon.svg",
        "layout.css",
        "live.css",
        "live.js",
        "main.js",
        "manifest.js",
        "microphone.js",
        "overview.js",
        "panel.js",
        "policy.js",
        "recording.js",
        "repositories.js",
        "results.js",
        "review.js",
        "reviews.js",
        "scale.js",
        "standing.js",
        "streams.js",
        "style.css",
        "tokens.js",
        "transfer.js",
        "trial.js",
        "voiceprint.js",
        "webhooks.js",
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
