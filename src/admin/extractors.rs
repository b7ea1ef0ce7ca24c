//! The parts of a request, whose faults are told as a `Problem`.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::problem::Problem;

/// The names are axum's own, which is how utoipa knows them.
pub struct Path<T>(pub T);
pub struct Query<T>(pub T);
pub struct Json<T>(pub T);
/// With no body, or `null`, it is the default.
pub struct OptionalJson<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        axum::extract::Path::from_request_parts(parts, state)
            .await
            .map(|it| Self(it.0))
            .map_err(|it| Problem::malformed(it.body_text()))
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|it| Self(it.0))
            .map_err(|it| Problem::malformed(it.body_text()))
    }
}

/// Whatever Content-Type says, since a bearer token already rules out forms from other sites.
impl<T: DeserializeOwned> FromRequest<super::Ready> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, ready: &super::Ready) -> Result<Self, Problem> {
        parse_object(&super::auth::admin(ready)?.read_body(request).await?).map(Self)
    }
}

impl<T: DeserializeOwned + Default> FromRequest<super::Ready> for OptionalJson<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, ready: &super::Ready) -> Result<Self, Problem> {
        let body = super::auth::admin(ready)?.read_body(request).await?;
        if matches!(body.trim_ascii(), b"" | b"null") { Ok(T::default()) } else { parse_object(&body) }.map(Self)
    }
}

/// serde would also take a list for a structure.
fn parse_object<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(Problem::malformed("the body must be a JSON object"));
    }
    serde_json::from_slice(body).map_err(Problem::malformed)
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}
