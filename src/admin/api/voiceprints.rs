//! Voiceprints and consent.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE, page_size};
use crate::admin::Ready;
use crate::admin::auth::{Operator, Viewer};
use crate::admin::problem::{Json, Path, Problem, Query};
use crate::store::Listing;
use crate::voiceprints::manage::{Consent, ConsentState, Page, VoiceprintDetail, VoiceprintInfo};

/// An opt-out is answered with 204, so what it did is told in headers.
pub const ERASED_HEADER: &str = "Voiceprint-Erased";
pub const ELSEWHERE_HEADER: &str = "Enrolled-Elsewhere";

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(list_voiceprints))
        .routes(routes!(get_voiceprint, erase_voiceprint))
        .routes(routes!(suspend, resume))
        .routes(routes!(unlock))
        .routes(routes!(issue_resource, revoke_resource))
        .routes(routes!(get_consent, set_consent))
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

/// A caller's consent
#[utoipa::path(get, path = "/repositories/{name}/consents/{id}", tag = "voiceprints", responses((status = OK, body = Consent)))]
async fn get_consent(Viewer { admin, .. }: Viewer, Path((name, id)): Path<(String, String)>) -> Answer<Json<Consent>> {
    admin.voiceprints.consent(&name, &id).await?.map(Json).ok_or_else(|| Problem::not_found("consent on record"))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewConsent {
    pub state: ConsentState,
    /// How it was obtained, for the record. Clients of the data service see it as Purpose.
    #[serde(default)]
    #[schema(max_length = 1000)]
    pub note: String,
}

/// Record consent, its withdrawal or an opt-out, before or after enrolment (operator)
///
/// An opt-out of a watchlist's member is recorded too, but gets 409, because the voiceprint is kept.
#[utoipa::path(put, path = "/repositories/{name}/consents/{id}", tag = "voiceprints", responses((status = NO_CONTENT, headers(
    ("Voiceprint-Erased" = bool, description = "Whether an opt-out erased a voiceprint in this repository"),
    ("Enrolled-Elsewhere" = String, description = "The other repositories in which the identifier has a voiceprint, with commas"),
))))]
async fn set_consent(
    Operator { admin, who, .. }: Operator,
    Path((name, id)): Path<(String, String)>,
    Json(consent): Json<NewConsent>,
) -> Answer<impl IntoResponse> {
    let recorded = admin.voiceprints.set_consent(&who, &name, &id, consent.state, &consent.note).await?;
    let elsewhere = recorded.enrolled_elsewhere.join(", ");
    if let Some(why) = recorded.why_kept() {
        let others =
            if elsewhere.is_empty() { elsewhere } else { format!("; the identifier is also enrolled in {elsewhere}") };
        return Err(Problem::new(StatusCode::CONFLICT, format!("in {name}, {why}{others}")));
    }
    Ok((DONE, [(ERASED_HEADER, recorded.erased.to_string()), (ELSEWHERE_HEADER, elsewhere)]))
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
