//! Operators' tokens.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE};
use crate::admin::Ready;
use crate::admin::auth::{Administrator, Role, new_secret};
use crate::admin::extractors::{Json, Path};
use crate::admin::problem::Problem;
use crate::store::{AuditKind, StoredToken, Subject};
use crate::voiceprints::manage::{Time, check_short_name};

const MOST_REPOSITORIES: usize = 100;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(list_tokens, create_token)).routes(routes!(revoke_token))
}

#[derive(Serialize, ToSchema)]
struct Token {
    name: String,
    role: Role,
    created_at: Time,
    /// Whether its misses count toward a lock-out. It is null if they do unless they come straight from loopback.
    lockout: Option<bool>,
    /// The only ones that it reaches. It is null for all.
    repositories: Option<Vec<String>>,
}

/// List the tokens that work, without their secrets (admin)
#[utoipa::path(get, path = "/tokens", tag = "server", responses((status = OK, body = Vec<Token>)))]
async fn list_tokens(Administrator { admin, .. }: Administrator) -> Answer<Json<Vec<Token>>> {
    let token = |StoredToken { name, role, created_at, lockout, repositories, .. }| {
        let repositories = Some(repositories).filter(|names| !names.is_empty());
        Some(Token {
            name,
            role: Role::from_name(&role)?,
            created_at: Time::from_millis(created_at),
            lockout,
            repositories,
        })
    };
    Ok(Json(admin.store.tokens().await?.into_iter().filter_map(token).collect()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewToken {
    name: String,
    role: Role,
    /// Whether its misses count toward a lock-out. By default they do unless they come straight from loopback.
    lockout: Option<bool>,
    /// The only ones that it is to reach.
    #[schema(min_items = 1, max_items = 100)]
    repositories: Option<Vec<String>>,
}

#[derive(Serialize, ToSchema)]
struct IssuedToken {
    name: String,
    role: Role,
    /// It is shown this once.
    token: String,
}

/// Make a token (admin)
#[utoipa::path(post, path = "/tokens", tag = "server", responses((status = CREATED, body = IssuedToken)))]
async fn create_token(
    Administrator { admin, who, .. }: Administrator,
    Json(NewToken { name, role, lockout, repositories }): Json<NewToken>,
) -> Answer<(StatusCode, Json<IssuedToken>)> {
    check_short_name("token", &name)?;
    if repositories.as_ref().is_some_and(|names| !(1..=MOST_REPOSITORIES).contains(&names.len())) {
        return Err(Problem::malformed(format!(
            "a token is limited to 1 to {MOST_REPOSITORIES} repositories, or not at all"
        )));
    }
    for repository in repositories.iter().flatten() {
        admin.check_repository(repository).await?;
    }
    let facts = json!({ "name": name, "role": role, "lockout": lockout, "repositories": repositories });
    let repositories = repositories.unwrap_or_default();
    let stored =
        StoredToken { name: name.clone(), role: role.name().into(), lockout, repositories, ..StoredToken::default() };
    let token = new_secret();
    let mut change = admin.store.change(&who.client.name).await?;
    if !change.create_token(&stored, &token).await? {
        return Err(Problem::new(StatusCode::CONFLICT, "a token already has this name"));
    }
    change.commit(AuditKind::TokenCreated, Subject::default(), facts).await?;
    Ok((StatusCode::CREATED, Json(IssuedToken { name, role, token })))
}

/// Revoke a token (admin)
#[utoipa::path(delete, path = "/tokens/{name}", tag = "server", responses((status = NO_CONTENT)))]
async fn revoke_token(Administrator { admin, who, .. }: Administrator, Path(name): Path<String>) -> Answer<StatusCode> {
    let mut change = admin.store.change(&who.client.name).await?;
    change.delete_token(&name).await?.then_some(()).ok_or_else(|| Problem::not_found("token"))?;
    if !change.has_token_of(Role::Admin.name()).await? {
        return Err(Problem::new(StatusCode::CONFLICT, "this is the last admin token"));
    }
    change.commit(AuditKind::TokenRevoked, Subject::default(), json!({ "name": name })).await?;
    Ok(DONE)
}
