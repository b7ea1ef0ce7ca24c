//! The console's files, which are part of the binary.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

use super::Ready;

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
    ];
    pages.into_iter().chain(files).fold(Router::new(), |routes, (path, content)| {
        let media_type = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            Some("json") => "application/json",
            _ => "text/html; charset=utf-8",
        };
        routes.route(path, get(([(CONTENT_TYPE, media_type)], content)))
    })
}
