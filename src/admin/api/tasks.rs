//! Bulk changes that are under way.

use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Answer;
use crate::admin::Ready;
use crate::admin::auth::Viewer;
use crate::admin::extractors::Json;
use crate::store::{TaskKind, TaskProgress};
use crate::voiceprints::manage::Time;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(list_tasks))
}

#[derive(Serialize, ToSchema)]
struct Task {
    /// `audio-erasure`, `group-deletion`, `repository-deletion`, `retention`, `model-switch` or `audit-archive`.
    kind: &'static str,
    /// Each is empty where it does not apply.
    repository: String,
    group: String,
    /// In rows. The total is as it was counted at the start.
    done: i64,
    total: i64,
    started_at: Time,
}

/// List the bulk changes that are under way, oldest first
#[utoipa::path(get, path = "/tasks", tag = "server", responses((status = OK, body = Vec<Task>)))]
async fn list_tasks(Viewer { admin, reach, .. }: Viewer) -> Answer<Json<Vec<Task>>> {
    let shown = |TaskProgress { task, done, total, started_at }| Task {
        kind: task.kind.name(),
        repository: task.repository,
        group: if task.kind == TaskKind::GroupDeletion { task.name } else { String::new() },
        done,
        total: total.max(done),
        started_at: Time::from_millis(started_at),
    };
    let tasks = admin.store.tasks().await?.into_iter().filter(|it| reach.covers(&it.task.repository));
    Ok(Json(tasks.map(shown).collect()))
}
