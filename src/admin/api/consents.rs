//! Callers' consents.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE, page_size};
use crate::admin::Ready;
use crate::admin::auth::{Operator, Viewer};
use crate::admin::extractors::{Json, Path, Query};
use crate::admin::problem::Problem;
use crate::store::ConsentListing;
use crate::voiceprints::manage::{Consent, ConsentState, ListedConsent, Page};

/// An opt-out is answered with 204, so what it did is told in headers.
pub const ERASED_HEADER: &str = "Voiceprint-Erased";
pub const ELSEWHERE_HEADER: &str = "Enrolled-Elsewhere";

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(list_consents)).routes(routes!(get_consent, set_consent, give_first_consent))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Search {
    /// Part of the identifier, in any case.
    search: Option<String>,
    #[param(inline)]
    state: Option<ConsentState>,
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List or search consents, withdrawals and opt-outs, by identifier
#[utoipa::path(get, path = "/repositories/{name}/consents", tag = "voiceprints", params(Search), responses((status = OK, body = Page<ListedConsent>)))]
async fn list_consents(
    Viewer { admin, .. }: Viewer,
    Path(name): Path<String>,
    Query(query): Query<Search>,
) -> Answer<Json<Page<ListedConsent>>> {
    let [containing, after] = [&query.search, &query.after].map(|text| text.as_deref().unwrap_or_default());
    let state = query.state.map_or("", ConsentState::name);
    let listing = ConsentListing { containing, state, after, limit: page_size(query.limit)? };
    Ok(Json(admin.voiceprints.consents(&name, listing).await?))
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct FirstConsent {
    /// How it was obtained, for the record.
    #[serde(default)]
    #[schema(max_length = 1000)]
    note: String,
}

/// Record that a caller consents, unless anything is on record already (operator)
///
/// It then gets 409, so a list that is out of date cannot undo a withdrawal or an opt-out.
#[utoipa::path(post, path = "/repositories/{name}/consents/{id}", tag = "voiceprints", responses((status = NO_CONTENT)))]
async fn give_first_consent(
    Operator { admin, who, .. }: Operator,
    Path((name, id)): Path<(String, String)>,
    Json(consent): Json<FirstConsent>,
) -> Answer<StatusCode> {
    Ok(admin.voiceprints.give_first_consent(&who, &name, &id, &consent.note).await.map(|()| DONE)?)
}
