//! The review queue.

use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Admin, Answer, page_size};
use crate::admin::Ready;
use crate::admin::auth::{Operator, Reach, Viewer};
use crate::admin::extractors::{Json, Path, Query};
use crate::admin::problem::Problem;
use crate::store::{ReviewKind, ReviewQuery, ReviewState};
use crate::voiceprints::manage::{Page, Review, ReviewChange};

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(list_reviews)).routes(routes!(get_review, change_review))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Filter {
    #[param(inline)]
    state: Option<ReviewState>,
    #[param(inline)]
    kind: Option<ReviewKind>,
    repository: Option<String>,
    /// The one that was claimed, or a watchlist's member who matched.
    voiceprint: Option<String>,
    #[param(value_type = Option<i64>)]
    after: Option<i64>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List watchlist hits, replays, failed challenges, duplicate voices and lock-outs, newest first
#[utoipa::path(get, path = "/reviews", tag = "reviews", params(Filter), responses((status = OK, body = Page<Review>)))]
async fn list_reviews(Viewer { admin, reach, .. }: Viewer, Query(filter): Query<Filter>) -> Answer<Json<Page<Review>>> {
    let Filter { state, kind, repository, voiceprint, after, limit } = filter;
    let limit = page_size(limit)?;
    let repositories = admin.repositories_meant(&reach, repository).await?;
    Ok(Json(admin.voiceprints.reviews(&ReviewQuery { state, kind, repositories, voiceprint, after }, limit).await?))
}

/// An item of another repository is none, as far as a limited token can tell.
async fn within_reach(admin: &Admin, reach: &Reach, id: i64) -> Answer<Review> {
    let review = admin.voiceprints.review(id).await?.filter(|it| reach.covers(&it.repository));
    review.ok_or_else(|| Problem::not_found("review item"))
}

/// One item: what matched, how strongly, and in which call
#[utoipa::path(get, path = "/reviews/{id}", tag = "reviews", responses((status = OK, body = Review)))]
async fn get_review(Viewer { admin, reach, .. }: Viewer, Path(id): Path<i64>) -> Answer<Json<Review>> {
    within_reach(&admin, &reach, id).await.map(Json)
}

/// Dismiss an item, reopen it, or confirm it and perhaps suspend or watchlist its voiceprints (operator)
///
/// An item that someone else has closed meanwhile gets 409.
#[utoipa::path(put, path = "/reviews/{id}", tag = "reviews", responses((status = OK, body = Review)))]
async fn change_review(
    Operator { admin, who, reach, .. }: Operator,
    Path(id): Path<i64>,
    Json(change): Json<ReviewChange>,
) -> Answer<Json<Review>> {
    within_reach(&admin, &reach, id).await?;
    admin.voiceprints.change_review(&who, id, change).await?.map(Json).ok_or_else(|| Problem::not_found("review item"))
}
