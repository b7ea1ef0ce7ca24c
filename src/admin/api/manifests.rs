//! Reads a table for a bulk enrolment, so that the console takes it exactly as the command line does.

use axum::extract::Request;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Answer;
use crate::admin::Ready;
use crate::admin::auth::Operator;
use crate::admin::extractors::{Json, Path, Query};
use crate::admin::problem::Problem;
use crate::table::{Manifest, ManifestOptions};

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(read_manifest))
}

/// Text with a header line, or an .xlsx workbook.
#[derive(Deserialize, ToSchema)]
#[schema(value_type = String, format = Binary)]
#[expect(dead_code, reason = "it only describes a body")]
struct TableFile(Vec<u8>);

/// Read a table of voiceprints and their files. Nothing is stored (operator)
#[utoipa::path(
    post, path = "/repositories/{name}/manifests", tag = "audio", params(ManifestOptions),
    request_body(content((TableFile = "application/octet-stream"))), responses((status = OK, body = Manifest)),
)]
async fn read_manifest(
    Operator { admin, .. }: Operator,
    Path(name): Path<String>,
    Query(options): Query<ManifestOptions>,
    request: Request,
) -> Answer<Json<Manifest>> {
    admin.voiceprints.check_repository(&name).await?;
    let _place = admin.uploads.acquire().await.expect("it is never closed");
    let content = admin.read_body(request).await?;
    let permit = admin.tables.clone().acquire_owned().await.expect("it is never closed");
    let reading = voxverify_common::offload_to_background(move || {
        let _permit = permit;
        Manifest::read("the table", &content, &options).map_err(|error| format!("{error:#}"))
    });
    let manifest = reading.await.unwrap_or_else(|| Err("the table is damaged".into()));
    manifest.map(Json).map_err(|fault| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, fault))
}
