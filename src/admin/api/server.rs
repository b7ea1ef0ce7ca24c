//! The server itself: its load, its calls and its backups.

use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::json;
use tokio::io::AsyncReadExt;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE};
use crate::admin::Ready;
use crate::admin::auth::{Administrator, Operator, Role, Viewer};
use crate::admin::problem::{Json, Path, Problem};
use crate::store::{AuditKind, Subject};
use crate::voiceprints::manage::Time;

/// A backup is sent in such pieces, and calls go first between them.
const CHUNK: usize = 1 << 20;
const TIME_FOR_A_CHUNK: Duration = Duration::from_millis(1);

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(status))
        .routes(routes!(list_sessions))
        .routes(routes!(end_session))
        .routes(routes!(back_up))
}

#[derive(Serialize, ToSchema)]
struct Status {
    version: &'static str,
    model: String,
    started_at: Time,
    sessions: usize,
    max_sessions: usize,
    /// Utterances that wait for the engine, and how many may.
    engine_queue: usize,
    max_engine_queue: usize,
    /// Of the token that asked.
    role: Role,
}

/// The server's version, model and load
#[utoipa::path(get, path = "/status", tag = "server", responses((status = OK, body = Status)))]
async fn status(Viewer { admin, role, .. }: Viewer) -> Json<Status> {
    let engine = &admin.voiceprints.engine;
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        model: engine.fingerprint().into(),
        started_at: Time::from_millis(admin.started),
        sessions: admin.switchboard.call_count(),
        max_sessions: admin.switchboard.most_calls(),
        engine_queue: engine.queue().0,
        max_engine_queue: engine.queue().1,
        role,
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

/// Download a copy of a SQLite database, which stays encrypted under the server's key (admin)
#[utoipa::path(post, path = "/backups", tag = "server", responses((status = OK, content_type = "application/vnd.sqlite3")))]
async fn back_up(Administrator { admin, who, .. }: Administrator) -> Answer<impl IntoResponse> {
    if admin.store.is_shared() {
        return Err(Problem::new(StatusCode::CONFLICT, "the database is PostgreSQL; back it up with its own tools"));
    }
    admin.store.change(&who.client.name).await?.commit(AuditKind::BackedUp, Subject::default(), json!({})).await?;
    let store = admin.store.clone();
    // A task of its own removes the copy's name even if the client goes away, so none outlives an erasure.
    let copying = tokio::spawn(async move {
        let path = admin.data_dir.join(format!("{}.backup", who.call));
        let file = std::fs::OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
        let copied = admin.store.copy_to(&path).await;
        tokio::fs::remove_file(&path).await?;
        Answer::Ok(copied.map(|()| tokio::fs::File::from_std(file))?)
    });
    let file = copying.await.map_err(std::io::Error::other)??;
    let headers = [
        (CONTENT_TYPE, "application/vnd.sqlite3".to_string()),
        (CONTENT_LENGTH, file.metadata().await?.len().to_string()),
    ];
    let chunks = futures_util::stream::try_unfold((file, store), async |(mut file, store)| {
        store.wait_for_a_lull(TIME_FOR_A_CHUNK).await;
        let mut chunk = Vec::with_capacity(CHUNK);
        std::io::Result::Ok((file.read_buf(&mut chunk).await? > 0).then_some((chunk, (file, store))))
    });
    Ok((headers, Body::from_stream(chunks)))
}
