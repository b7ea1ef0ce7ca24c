//! The server itself: its load and its calls.

use axum::http::StatusCode;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE};
use crate::admin::Ready;
use crate::admin::auth::{Operator, Role, Viewer};
use crate::admin::extractors::{Json, Path};
use crate::admin::problem::Problem;
use crate::store::{AuditKind, Subject};
use crate::voiceprints::manage::Time;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(status)).routes(routes!(list_sessions)).routes(routes!(end_session))
}

#[derive(Serialize, ToSchema)]
struct Status {
    version: &'static str,
    model: String,
    started_at: Time,
    sessions: usize,
    max_sessions: usize,
    /// The live calls among those sessions.
    streams: usize,
    /// Utterances that wait for the engine, and how many may.
    engine_queue: usize,
    max_engine_queue: usize,
    /// Whether it has the model for spoken digits and challenges.
    spoken_digits: bool,
    /// Of the token that asked.
    role: Role,
    /// Whether that token works only in some repositories.
    limited: bool,
}

/// The server's version, model and load
#[utoipa::path(get, path = "/status", tag = "server", responses((status = OK, body = Status)))]
async fn status(Viewer { admin, role, reach, .. }: Viewer) -> Json<Status> {
    let engine = &admin.voiceprints.engine;
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        model: engine.fingerprint().into(),
        started_at: Time::from_millis(admin.started),
        sessions: admin.switchboard.call_count(),
        max_sessions: admin.switchboard.most_calls(),
        streams: admin.streams.count(),
        engine_queue: engine.queue().0,
        max_engine_queue: engine.queue().1,
        spoken_digits: admin.voiceprints.digit_engine().is_ok(),
        role,
        limited: reach.limit().is_some(),
    })
}

#[derive(Serialize, ToSchema)]
struct Session {
    /// As in the log and the audit trail.
    id: String,
    client: String,
    address: String,
    resources: Vec<&'static str>,
    started_at: Time,
}

/// List the calls under way, oldest first
#[utoipa::path(get, path = "/sessions", tag = "server", responses((status = OK, body = Vec<Session>)))]
async fn list_sessions(Viewer { admin, reach, .. }: Viewer) -> Json<Vec<Session>> {
    // A call belongs to no one repository.
    let mut calls = if reach.limit().is_none() { admin.switchboard.live_calls() } else { Vec::new() };
    calls.sort_by_key(|call| call.began);
    let sessions = calls.into_iter().map(|call| Session {
        id: call.who.call.to_string(),
        client: call.who.client.name.clone(),
        address: call.who.address.to_string(),
        resources: call.resources.iter().map(|resource| resource.name()).collect(),
        started_at: Time::from_millis(call.began),
    });
    Json(sessions.collect())
}

/// Hang up a call (operator)
#[utoipa::path(delete, path = "/sessions/{id}", tag = "server", responses((status = NO_CONTENT)))]
async fn end_session(Operator { admin, who, .. }: Operator, Path(id): Path<String>) -> Answer<StatusCode> {
    let change = admin.store.change(&who.client.name).await?;
    admin.switchboard.end(&id).then_some(()).ok_or_else(|| Problem::not_found("session"))?;
    change.commit(AuditKind::SessionEnded, Subject::default(), json!({ "call": id })).await?;
    Ok(DONE)
}
