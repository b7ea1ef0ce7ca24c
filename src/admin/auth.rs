//! Bearer tokens and their roles.

use std::path::Path;
use std::sync::Arc;

use axum::extract::{FromRequestParts, MatchedPath, RawPathParams};
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use voxverify_access::{Client, Principal, Right};
use voxverify_common::files::{read_text_file, write_private_file};
use voxverify_net::Peer;

use super::problem::Problem;
use super::{Admin, Ready};
use crate::store::{AuditKind, Store, StoreError, StoredToken, Subject};

/// In the data folder.
pub const TOKEN_FILE: &str = "admin-token";

/// Each may do all that the one before may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Operator,
    Admin,
}

impl Role {
    const ALL: [Self; 3] = [Self::Viewer, Self::Operator, Self::Admin];

    pub fn name(self) -> &'static str {
        ["viewer", "operator", "admin"][self as usize]
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.name() == name)
    }
}

pub(super) fn new_secret() -> String {
    format!("vv_{}", hex::encode(rand::random::<[u8; 24]>()))
}

/// Makes this server's own token anew if its file is gone or has been revoked, so whoever can write to the data folder
/// can always get back in. Returns whether it did.
pub async fn ensure_admin_token(store: &Store, folder: &Path) -> Result<bool, StoreError> {
    let path = folder.join(TOKEN_FILE);
    if store.hold_token(read_text_file(&path).unwrap_or_default().trim()).await? {
        return Ok(false);
    }
    // Nodes that share a database must not revoke one another's, and a container's must not outlive it.
    let of_node = store.is_shared();
    let name = if of_node { format!("admin-{:08x}", rand::random::<u32>()) } else { "admin".into() };
    let token = StoredToken { name, role: Role::Admin.name().into(), of_node, ..StoredToken::default() };
    let secret = new_secret();
    let mut change = store.change("server").await?;
    change.forget_old_dormant_tokens().await?;
    change.delete_token(&token.name).await?;
    change.create_token(&token, &secret).await?;
    write_private_file(&path, &secret, true)?;
    change
        .commit(AuditKind::TokenCreated, Subject::default(), json!({ "name": token.name, "role": Role::Admin }))
        .await?;
    store.hold_token(&secret).await
}

/// The repositories that a token may work in.
#[derive(Clone)]
pub struct Reach(Vec<String>);

impl Reach {
    /// What a limited token may ask outside its repositories' own paths. Each of these shows it only its part.
    const OPEN: [&str; 9] = [
        "/metrics",
        "/v1/status",
        "/v1/sessions",
        "/v1/repositories",
        "/v1/tasks",
        "/v1/audit",
        "/v1/audit/kinds",
        "/v1/audit/check",
        "/v1/audit/export/{format}",
    ];

    /// `None` if it reaches them all.
    pub fn limit(&self) -> Option<&[String]> {
        (!self.0.is_empty()).then_some(&self.0)
    }

    pub fn covers(&self, repository: &str) -> bool {
        self.limit().is_none_or(|names| names.iter().any(|name| name == repository))
    }

    pub fn refusal(&self) -> Problem {
        Problem::new(StatusCode::FORBIDDEN, format!("this token is limited to the repositories {}", self.0.join(", ")))
    }

    /// By the route, so that an operation which is added later is closed to limited tokens until it is listed.
    async fn admits(&self, parts: &mut Parts) -> bool {
        let route = parts.extensions.get::<MatchedPath>().map(|it| it.as_str().to_string()).unwrap_or_default();
        if route.starts_with("/v1/repositories/{name}") {
            let segments = RawPathParams::from_request_parts(parts, &()).await;
            segments
                .map_or(self.limit().is_none(), |it| it.iter().any(|(key, name)| key == "name" && self.covers(name)))
        } else {
            self.limit().is_none() || (parts.method == Method::GET && Self::OPEN.contains(&route.as_str()))
        }
    }
}

pub(super) fn admin(ready: &Ready) -> Result<&Admin, Problem> {
    ready.get().ok_or_else(|| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server is starting"))
}

/// The holder of a token with at least this role. It is each handler's first argument, so nothing is read before it.
pub struct Holder<const LEAST: usize> {
    pub admin: Admin,
    pub who: Principal,
    pub role: Role,
    pub reach: Reach,
}

pub type Viewer = Holder<{ Role::Viewer as usize }>;
pub type Operator = Holder<{ Role::Operator as usize }>;
pub type Administrator = Holder<{ Role::Admin as usize }>;

impl<const LEAST: usize> FromRequestParts<Ready> for Holder<LEAST> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        let admin = admin(ready)?.clone();
        let header = parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let secret =
            header.and_then(|it| it.split_once(' ')).filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let unknown = || {
            Problem::new(
                StatusCode::UNAUTHORIZED,
                "a bearer token is needed; the first is in admin-token in the data folder",
            )
        };
        let token =
            admin.services.voiceprints.store.token(secret.ok_or_else(unknown)?.1.trim()).await?.ok_or_else(unknown)?;
        let role = Role::from_name(&token.role).ok_or_else(unknown)?;
        if (role as usize) < LEAST {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                format!("this needs the {} role", Role::ALL[LEAST].name()),
            ));
        }
        let reach = Reach(token.repositories);
        if !reach.admits(parts).await {
            return Err(reach.refusal());
        }
        // What a proxy on this host passes on came from elsewhere.
        let is_forwarded =
            ["Forwarded", "X-Forwarded-For", "X-Real-IP"].iter().any(|name| parts.headers.contains_key(*name));
        let lockout = token.lockout.or(is_forwarded.then_some(true));
        // The role has settled what may be done, wherever the token reaches.
        let mut client = Client { name: format!("token:{}", token.name), lockout, ..Client::loopback() };
        if let Some(names) = reach.limit() {
            client.rights = names.iter().map(|name| (name.clone(), Right::ALL.into())).collect();
        }
        let peer: &Peer = parts.extensions.get().expect("each connection adds it");
        let mut who = Principal::new(Arc::new(client), peer.address);
        who.tag = parts.headers.get("Logging-Tag").map(|tag| {
            String::from_utf8_lossy(&tag.as_bytes()[..tag.len().min(voxverify_common::text::LONGEST_VALUE)]).into()
        });
        Ok(Self { admin, who, role, reach })
    }
}
