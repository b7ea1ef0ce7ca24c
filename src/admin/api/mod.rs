//! The API under /v1. Its OpenAPI document is generated from these handlers.

mod audio;
mod audit;
mod backups;
mod consents;
mod events;
mod manifests;
mod overview;
mod repositories;
mod reviews;
mod server;
mod streams;
mod tasks;
mod tokens;
mod uploads;
mod voiceprints;
mod webhooks;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Bytes;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::sync::Semaphore;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};
use utoipa_axum::router::OpenApiRouter;
use voxverify_access::Directory;
use voxverify_common::quota::Quota;

pub use self::consents::{ELSEWHERE_HEADER, ERASED_HEADER};
use super::Ready;
use super::auth::Reach;
use super::problem::{Problem, STATUSES};
use crate::events::{Event, Events};
use crate::session::{Services, Switchboard};
use crate::store::Store;
use crate::streams::Streams;
use crate::voiceprints::Voiceprints;

/// Requests that hold audio at once. More wait their turn before they are read.
const MOST_UPLOADS: usize = 8;
/// For a body that is not audio, unless max_upload_bytes is set.
const LARGEST_BODY: usize = 64 << 20;
/// For a body to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(120);
/// Of events. Half of the HTTP connections, so that they cannot take them all.
const MOST_FOLLOWERS: usize = 512;
const DONE: StatusCode = StatusCode::NO_CONTENT;
const USUAL_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

type Answer<T> = Result<T, Problem>;

/// What the API's handlers work with. Each gets it from its token's `Holder`.
#[derive(Clone)]
pub struct Admin {
    /// These two have the operators' connections. What a caller waits for goes through `services`.
    pub(super) voiceprints: Voiceprints,
    pub(super) store: Store,
    pub(super) services: Arc<Services>,
    pub(super) directory: Arc<Directory>,
    pub(super) switchboard: Switchboard,
    pub(super) streams: Streams,
    events: Events,
    followers: Arc<Quota>,
    pub(super) settings: Arc<AdminSettings>,
    started: i64,
    uploads: Arc<Semaphore>,
    /// The same for answers to challenges, which are slow and must not keep other audio waiting.
    answers: Arc<Semaphore>,
    /// Tables are read one at a time, since a small workbook can unfold into a large one.
    tables: Arc<Semaphore>,
}

pub struct AdminSettings {
    pub data_dir: PathBuf,
    pub largest_upload: Option<usize>,
    /// The URL of a proxy in front of this node.
    pub advertised: Option<url::Url>,
    pub panel_origins: Vec<String>,
}

impl Admin {
    pub fn new(
        services: Arc<Services>,
        directory: Arc<Directory>,
        switchboard: Switchboard,
        streams: Streams,
        events: Events,
        settings: AdminSettings,
    ) -> Self {
        Self {
            voiceprints: services.voiceprints.for_operators(),
            store: services.voiceprints.for_operators().store,
            services,
            directory,
            switchboard,
            streams,
            events,
            followers: Quota::new(MOST_FOLLOWERS),
            settings: settings.into(),
            started: crate::store::now(),
            uploads: Semaphore::new(MOST_UPLOADS).into(),
            answers: Semaphore::new(MOST_UPLOADS).into(),
            tables: Semaphore::new(1).into(),
        }
    }

    /// For a repository that is named elsewhere than in the path.
    async fn check_repository(&self, name: &str) -> Answer<()> {
        self.voiceprints.check_repository(name).await.map_err(|error| Problem::from(error).naming(name, None))
    }

    /// The one that a query asks for, or else those that the token reaches. `None` is for all.
    async fn repositories_meant(&self, reach: &Reach, asked: Option<String>) -> Answer<Option<Vec<String>>> {
        let repositories = reach.narrowed_to(asked.as_deref())?;
        if let Some(name) = asked {
            self.check_repository(&name).await?;
        }
        Ok(repositories)
    }

    pub(super) async fn read_body(&self, request: Request) -> Answer<Bytes> {
        let limit = self.settings.largest_upload.unwrap_or(LARGEST_BODY);
        let reading = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), limit)).await;
        let too_large = format!("the body is incomplete, or larger than {limit} octets (max_upload_bytes)");
        let read = reading.map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?;
        read.map_err(|_| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, too_large))
    }
}

fn page_size(asked: Option<usize>) -> Answer<usize> {
    Some(asked.unwrap_or(USUAL_PAGE))
        .filter(|it| (1..=LARGEST_PAGE).contains(it))
        .ok_or_else(|| Problem::malformed("limit must be from 1 to 1000"))
}

fn checked_threshold(asked: f64) -> Answer<f32> {
    (-1.0..=1.0)
        .contains(&asked)
        .then_some(asked as f32)
        .ok_or_else(|| Problem::malformed("threshold must be from -1 to 1"))
}

#[derive(OpenApi)]
#[openapi(info(title = "voxverify"), components(schemas(Problem, Event)))]
struct Document;

pub(super) fn routes(ready: &Ready) -> Router<Ready> {
    let parts = [
        server::routes(),
        backups::routes(),
        tokens::routes(),
        repositories::routes(),
        voiceprints::routes(),
        consents::routes(),
        audio::routes(),
        manifests::routes(),
        reviews::routes(),
        overview::routes(),
        audit::routes(),
        tasks::routes(),
        streams::routes(),
        events::routes(),
        webhooks::routes(),
    ];
    let operations = parts.into_iter().fold(OpenApiRouter::new(), OpenApiRouter::merge);
    let (routes, mut document) =
        OpenApiRouter::with_openapi(Document::openapi()).nest("/v1", operations).split_for_parts();
    document
        .components
        .get_or_insert_default()
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    document.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
    for item in document.paths.paths.values_mut() {
        for operation in
            [&mut item.get, &mut item.put, &mut item.post, &mut item.patch, &mut item.delete].into_iter().flatten()
        {
            let problem = || Content::new(Some(Ref::from_schema_name("Problem")));
            let response = |meaning: &str| {
                ResponseBuilder::new().description(meaning).content("application/json", problem()).build().into()
            };
            operation
                .responses
                .responses
                .extend(STATUSES.map(|(status, meaning)| (status.to_string(), response(meaning))));
        }
    }
    // The document describes the program and holds none of its data, so it needs no token.
    routes
        .route_layer(axum::middleware::from_fn(super::name_the_missing))
        .route_layer(axum::middleware::from_fn_with_state(ready.clone(), super::attend))
        .route_layer(axum::middleware::map_response(events::have_event_sources_retry))
        .route("/v1/openapi.json", get(axum::Json(document)))
        .fallback(async || Problem::not_found("path"))
}
