//! Voiceprints and their standing.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE, page_size};
use crate::admin::Ready;
use crate::admin::auth::{Operator, Viewer};
use crate::admin::extractors::{Json, Path, Query};
use crate::admin::problem::Problem;
use crate::store::Listing;
use crate::voiceprints::manage::{Page, VoiceprintDetail, VoiceprintInfo};

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(list_voiceprints))
        .routes(routes!(get_voiceprint, erase_voiceprint))
        .routes(routes!(suspend, resume))
        .routes(routes!(unlock))
        .routes(routes!(issue_resource, revoke_resource))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Search {
    /// Part of the identifier, in any case.
    search: Option<String>,
    group: Option<String>,
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List or search voiceprints, by identifier
#[utoipa::path(get, path = "/repositories/{name}/voiceprints", tag = "voiceprints", params(Search), responses((status = OK, body = Page<VoiceprintInfo>)))]
async fn list_voiceprints(
    Viewer { admin, .. }: Viewer,
    Path(name): Path<String>,
    Query(query): Query<Search>,
) -> Answer<Json<Page<VoiceprintInfo>>> {
    let [containing, after] = [&query.search, &query.after].map(|text| text.as_deref().unwrap_or_default());
    let listing = Listing { containing, after, group: query.group.as_deref(), limit: page_size(query.limit)? };
    Ok(Json(admin.voiceprints.list(&name, listing).await?))
}

/// A voiceprint's standing. No operation shows a template or its audio
#[utoipa::path(get, path = "/repositories/{name}/voiceprints/{id}", tag = "voiceprints", responses((status = OK, body = VoiceprintDetail)))]
async fn get_voiceprint(
    Viewer { admin, .. }: Viewer,
    Path((name, id)): Path<(String, String)>,
) -> Answer<Json<VoiceprintDetail>> {
    Ok(Json(admin.voiceprints.inspect(&name, &id).await?))
}

/// Erase a voiceprint, with its audio and replay fingerprints (operator)
#[utoipa::path(delete, path = "/repositories/{name}/voiceprints/{id}", tag = "voiceprints", responses((status = NO_CONTENT)))]
async fn erase_voiceprint(
    Operator { admin, who, .. }: Operator,
    Path((name, id)): Path<(String, String)>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.erase(&who, &name, &id).await.map(|()| DONE)?)
}

/// Suspend a voiceprint (operator)
#[utoipa::path(put, path = "/repositories/{name}/voiceprints/{id}/suspension", tag = "voiceprints", responses((status = NO_CONTENT)))]
async fn suspend(
    Operator { admin, who, .. }: Operator,
    Path((name, id)): Path<(String, String)>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.set_suspended(&who, &name, &id, true).await.map(|()| DONE)?)
}

/// End a suspension (operator)
#[utoipa::path(delete, path = "/repositories/{name}/voiceprints/{id}/suspension", tag = "voiceprints", responses((status = NO_CONTENT)))]
async fn resume(Operator { admin, who, .. }: Operator, Path((name, id)): Path<(String, String)>) -> Answer<StatusCode> {
    Ok(admin.voiceprints.set_suspended(&who, &name, &id, false).await.map(|()| DONE)?)
}

/// End a lock-out, and clear the count of misses (operator)
#[utoipa::path(delete, path = "/repositories/{name}/voiceprints/{id}/lock", tag = "voiceprints", responses((status = NO_CONTENT)))]
async fn unlock(Operator { admin, who, .. }: Operator, Path((name, id)): Path<(String, String)>) -> Answer<StatusCode> {
    Ok(admin.voiceprints.unlock(&who, &name, &id).await.map(|()| DONE)?)
}

#[derive(Serialize, ToSchema)]
struct Resource {
    resource_id: String,
}

/// The ResourceID by which a client of the data service knows a caller's record, made if it has none (operator)
#[utoipa::path(put, path = "/repositories/{name}/voiceprints/{id}/resources/{client}", tag = "voiceprints", responses((status = OK, body = Resource)))]
async fn issue_resource(
    Operator { admin, who, .. }: Operator,
    Path((name, id, client)): Path<(String, String, String)>,
) -> Answer<Json<Resource>> {
    let known = admin.directory.client(&client).filter(|it| it.dst.is_some());
    known.ok_or_else(|| Problem::not_found("client with `dst` grants"))?;
    Ok(Json(Resource { resource_id: admin.voiceprints.issue_resource(&who, &name, &id, &client).await? }))
}

/// Take a client's ResourceID away, and end its subscriptions (operator)
#[utoipa::path(delete, path = "/repositories/{name}/voiceprints/{id}/resources/{client}", tag = "voiceprints", responses((status = NO_CONTENT)))]
async fn revoke_resource(
    Operator { admin, who, .. }: Operator,
    Path((name, id, client)): Path<(String, String, String)>,
) -> Answer<StatusCode> {
    admin
        .voiceprints
        .revoke_resource(&who, &name, &id, &client)
        .await?
        .then_some(DONE)
        .ok_or_else(|| Problem::not_found("resource"))
}
