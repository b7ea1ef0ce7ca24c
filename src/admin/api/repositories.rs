//! Repositories, their groups, and moving their contents between servers.

use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE, checked_threshold};
use crate::admin::Ready;
use crate::admin::auth::{Administrator, Operator, Viewer};
use crate::admin::extractors::{Json, Path};
use crate::admin::problem::Problem;
use crate::store::Key;
use crate::voiceprints::FalseAccepts;
use crate::voiceprints::manage::{Export, Group, Imported, RepositoryChanges, RepositoryInfo, ThresholdMeaning};

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(list_repositories, create_repository))
        .routes(routes!(get_repository, change_repository, delete_repository))
        .routes(routes!(set_calibration, clear_calibration))
        .routes(routes!(false_accepts))
        .routes(routes!(explain_threshold))
        .routes(routes!(list_groups))
        .routes(routes!(put_group, delete_group))
        .routes(routes!(add_member, remove_member))
        .routes(routes!(export))
        .routes(routes!(import))
}

/// List the repositories
#[utoipa::path(get, path = "/repositories", tag = "repositories", responses((status = OK, body = Vec<RepositoryInfo>)))]
async fn list_repositories(Viewer { admin, reach, .. }: Viewer) -> Answer<Json<Vec<RepositoryInfo>>> {
    Ok(Json(admin.voiceprints.repositories().await?.into_iter().filter(|it| reach.covers(&it.name)).collect()))
}

/// A name, and any of the settings that can be changed later.
#[derive(Deserialize, ToSchema)]
struct NewRepository {
    name: String,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    settings: Map<String, Value>,
}

/// Create a repository (admin)
#[utoipa::path(post, path = "/repositories", tag = "repositories", responses((status = CREATED, body = RepositoryInfo)))]
async fn create_repository(
    Administrator { admin, who, .. }: Administrator,
    Json(new): Json<NewRepository>,
) -> Answer<(StatusCode, Json<RepositoryInfo>)> {
    let changes = serde_json::from_value(new.settings.into())
        .map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error))?;
    Ok((StatusCode::CREATED, Json(admin.voiceprints.put_repository(&who, &new.name, &changes, true).await?)))
}

/// A repository and its policy
#[utoipa::path(get, path = "/repositories/{name}", tag = "repositories", responses((status = OK, body = RepositoryInfo)))]
async fn get_repository(Viewer { admin, .. }: Viewer, Path(name): Path<String>) -> Answer<Json<RepositoryInfo>> {
    Ok(Json(admin.voiceprints.repository_info(&name).await?))
}

/// Change a repository's URIs or policy (admin)
#[utoipa::path(patch, path = "/repositories/{name}", tag = "repositories", responses((status = OK, body = RepositoryInfo)))]
async fn change_repository(
    Administrator { admin, who, reach, .. }: Administrator,
    Path(name): Path<String>,
    Json(changes): Json<RepositoryChanges>,
) -> Answer<Json<RepositoryInfo>> {
    // With URIs of its choice, a limited token could draw in calls that are meant for another repository.
    if reach.limit().is_some() && changes.uris.is_some() {
        return Err(reach.refusal());
    }
    Ok(Json(admin.voiceprints.put_repository(&who, &name, &changes, false).await?))
}

/// Delete an empty repository (admin)
#[utoipa::path(delete, path = "/repositories/{name}", tag = "repositories", responses((status = NO_CONTENT)))]
async fn delete_repository(
    Administrator { admin, who, .. }: Administrator,
    Path(name): Path<String>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.delete_repository(&who, &name).await.map(|()| DONE)?)
}

/// The file that `voxverify calibrate` wrote.
#[derive(Deserialize, ToSchema)]
#[schema(value_type = Object)]
struct CalibrationFile(Value);

/// Give a repository a calibration of its own (admin)
#[utoipa::path(put, path = "/repositories/{name}/calibration", tag = "repositories", responses((status = NO_CONTENT)))]
async fn set_calibration(
    Administrator { admin, who, .. }: Administrator,
    Path(name): Path<String>,
    Json(file): Json<CalibrationFile>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.set_calibration(&who, &name, Some(file.0.to_string())).await.map(|()| DONE)?)
}

/// Take a repository's calibration away (admin)
#[utoipa::path(delete, path = "/repositories/{name}/calibration", tag = "repositories", responses((status = NO_CONTENT)))]
async fn clear_calibration(
    Administrator { admin, who, .. }: Administrator,
    Path(name): Path<String>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.set_calibration(&who, &name, None).await.map(|()| DONE)?)
}

/// Estimate a repository's false-accept rate, from its recent callers
#[utoipa::path(get, path = "/repositories/{name}/false-accepts", tag = "repositories", responses((status = OK, body = FalseAccepts)))]
async fn false_accepts(Viewer { admin, .. }: Viewer, Path(name): Path<String>) -> Answer<Json<FalseAccepts>> {
    Ok(Json(admin.voiceprints.false_accepts(&name).await?))
}

/// What a threshold means in false accepts, and whether it is reckless
#[utoipa::path(
    get, path = "/thresholds/{threshold}", tag = "repositories", params(("threshold" = f64, Path, minimum = -1, maximum = 1)),
    responses((status = OK, body = ThresholdMeaning)),
)]
async fn explain_threshold(_: Viewer, Path(threshold): Path<f64>) -> Answer<Json<ThresholdMeaning>> {
    Ok(Json(ThresholdMeaning::of(checked_threshold(threshold)?)))
}

/// List a repository's groups and watchlists
#[utoipa::path(get, path = "/repositories/{name}/groups", tag = "groups", responses((status = OK, body = Vec<Group>)))]
async fn list_groups(Viewer { admin, .. }: Viewer, Path(name): Path<String>) -> Answer<Json<Vec<Group>>> {
    Ok(Json(admin.voiceprints.groups(&name).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct GroupSettings {
    /// Without it, a new group is an ordinary one, and an existing watchlist is left as it is, with 409.
    watchlist: Option<bool>,
}

/// Create a group, or change whether it is a watchlist (operator)
#[utoipa::path(put, path = "/repositories/{name}/groups/{group}", tag = "groups", responses((status = NO_CONTENT)))]
async fn put_group(
    Operator { admin, who, .. }: Operator,
    Path((name, group)): Path<(String, String)>,
    Json(settings): Json<GroupSettings>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.put_group(&who, &name, &group, settings.watchlist).await.map(|()| DONE)?)
}

/// Delete a group, but not its voiceprints (operator)
#[utoipa::path(delete, path = "/repositories/{name}/groups/{group}", tag = "groups", responses((status = NO_CONTENT)))]
async fn delete_group(
    Operator { admin, who, .. }: Operator,
    Path((name, group)): Path<(String, String)>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.delete_group(&who, &name, &group).await.map(|()| DONE)?)
}

/// Put a voiceprint in a group (operator)
#[utoipa::path(put, path = "/repositories/{name}/groups/{group}/members/{id}", tag = "groups", responses((status = NO_CONTENT)))]
async fn add_member(
    Operator { admin, who, .. }: Operator,
    Path((name, group, id)): Path<(String, String, String)>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.set_membership(&who, &name, &group, &id, true).await.map(|()| DONE)?)
}

/// Take a voiceprint out of a group (operator)
#[utoipa::path(delete, path = "/repositories/{name}/groups/{group}/members/{id}", tag = "groups", responses((status = NO_CONTENT)))]
async fn remove_member(
    Operator { admin, who, .. }: Operator,
    Path((name, group, id)): Path<(String, String, String)>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.set_membership(&who, &name, &group, &id, false).await.map(|()| DONE)?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ExportRequest {
    #[schema(pattern = "^[0-9a-fA-F]{64}$")]
    transfer_key: String,
    after: Option<String>,
}

/// One page of a repository's consents and voiceprints, encrypted under a key of your choice (admin)
#[utoipa::path(post, path = "/repositories/{name}/exports", tag = "repositories", responses((status = OK, body = Export)))]
async fn export(
    Administrator { admin, who, .. }: Administrator,
    Path(name): Path<String>,
    Json(request): Json<ExportRequest>,
) -> Answer<Json<Export>> {
    let key = Key::from_hex(&request.transfer_key).map_err(Problem::malformed)?;
    Ok(Json(admin.voiceprints.export(&who, &name, &key, request.after.as_deref()).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ImportRequest {
    #[schema(pattern = "^[0-9a-fA-F]{64}$")]
    transfer_key: String,
    records: Vec<String>,
}

/// Take in exported records, replacing no voiceprint; a newer consent or opt-out applies (admin)
#[utoipa::path(post, path = "/repositories/{name}/imports", tag = "repositories", responses((status = OK, body = Vec<Imported>)))]
async fn import(
    Administrator { admin, who, .. }: Administrator,
    Path(name): Path<String>,
    Json(request): Json<ImportRequest>,
) -> Answer<Json<Vec<Imported>>> {
    let key = Key::from_hex(&request.transfer_key).map_err(Problem::malformed)?;
    Ok(Json(admin.voiceprints.import(&who, &name, &key, &request.records).await?))
}
