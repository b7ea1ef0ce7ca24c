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
use crate::streams::passes::{self, Purpose};

/// In the data folder.
pub const TOKEN_FILE: &str = "admin-token";

/// Each may do all that the one before may, except that a viewer claims no stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Streams,
    Viewer,
    Operator,
    Admin,
}

impl Role {
    const ALL: [Self; 4] = [Self::Streams, Self::Viewer, Self::Operator, Self::Admin];

    pub fn name(self) -> &'static str {
        ["streams", "viewer", "operator", "admin"][self as usize]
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
    const OPEN: [&str; 13] = [
        "/metrics",
        "/v1/activity",
        "/v1/attention",
        "/v1/reviews",
        "/v1/thresholds/{threshold}",
        "/v1/status",
        "/v1/sessions",
        "/v1/repositories",
        "/v1/tasks",
        "/v1/audit",
        "/v1/audit/kinds",
        "/v1/audit/check",
        "/v1/audit/export/{format}",
    ];

    /// The same for any method. Their handlers see to it that a stream, an event or an item is within its reach.
    const SELF_GUARDED: [&str; 8] = [
        "/v1/reviews/{id}",
        "/v1/streams",
        "/v1/streams/{id}",
        "/v1/streams/{id}/claim",
        "/v1/streams/{id}/consent",
        "/v1/streams/{id}/panel",
        "/v1/stream-tokens",
        "/v1/events",
    ];

    /// `None` if it reaches them all.
    pub fn limit(&self) -> Option<&[String]> {
        (!self.0.is_empty()).then_some(&self.0)
    }

    pub fn covers(&self, repository: &str) -> bool {
        self.limit().is_none_or(|names| names.iter().any(|name| name == repository))
    }

    /// Those to search: the one that is asked for, or else its own. `None` is for all.
    pub fn narrowed_to(&self, asked: Option<&str>) -> Result<Option<Vec<String>>, Problem> {
        match asked {
            Some(name) if !self.covers(name) => Err(self.refusal()),
            Some(name) => Ok(Some(vec![name.into()])),
            None => Ok(self.limit().map(Vec::from)),
        }
    }

    pub fn refusal(&self) -> Problem {
        Problem::new(StatusCode::FORBIDDEN, format!("this token is limited to the repositories {}", self.0.join(", ")))
    }

    /// By the route, so that an operation which is added later is closed to limited tokens until it is listed.
    async fn admits(&self, parts: &mut Parts) -> bool {
        let route = route_of(parts);
        if route.starts_with("/v1/repositories/{name}") {
            segment(parts, "name").await.map_or(self.limit().is_none(), |name| self.covers(&name))
        } else {
            let is_open = parts.method == Method::GET && Self::OPEN.contains(&route.as_str());
            self.limit().is_none() || is_open || Self::SELF_GUARDED.contains(&route.as_str())
        }
    }
}

fn route_of(parts: &Parts) -> String {
    parts.extensions.get::<MatchedPath>().map(|it| it.as_str().to_string()).unwrap_or_default()
}

async fn segment(parts: &mut Parts, name: &str) -> Option<String> {
    let segments = RawPathParams::from_request_parts(parts, &()).await.ok()?;
    segments.iter().find(|(key, _)| *key == name).map(|(_, value)| value.into())
}

pub(super) fn bearer(parts: &Parts) -> Option<&str> {
    let (scheme, secret) = parts.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(secret.trim())
}

pub(super) fn peer_of(parts: &Parts) -> &Peer {
    parts.extensions.get().expect("each connection adds it")
}

/// What a proxy on this host passes on came from elsewhere.
pub(super) fn is_forwarded(parts: &Parts) -> bool {
    ["Forwarded", "X-Forwarded-For", "X-Real-IP"].iter().any(|name| parts.headers.contains_key(*name))
}

/// The token as a client, whose name is `kind` and then the token's.
pub(super) fn principal(token: &StoredToken, kind: &str, parts: &Parts) -> Principal {
    let lockout = token.lockout.or(is_forwarded(parts).then_some(true));
    // The role has settled what may be done, wherever the token reaches.
    let mut client = Client { name: format!("{kind}:{}", token.name), lockout, ..Client::loopback() };
    if !token.repositories.is_empty() {
        client.rights = token.repositories.iter().map(|name| (name.clone(), Right::ALL.into())).collect();
    }
    let mut who = Principal::new(Arc::new(client), peer_of(parts).address);
    who.tag = parts.headers.get("Logging-Tag").map(|tag| {
        String::from_utf8_lossy(&tag.as_bytes()[..tag.len().min(voxverify_common::text::LONGEST_VALUE)]).into()
    });
    who
}

/// The token that made a panel's, as far as the panel may use it.
async fn panel_maker(store: &Store, pass: &str, parts: &mut Parts) -> Result<Option<StoredToken>, Problem> {
    const ALLOWED: [(Method, &str); 3] = [
        (Method::GET, "/v1/streams/{id}"),
        (Method::PUT, "/v1/streams/{id}/claim"),
        (Method::PUT, "/v1/streams/{id}/consent"),
    ];
    let Some((maker, Purpose::Panel { stream, repository })) = passes::read(store, pass).await? else {
        return Ok(None);
    };
    if !ALLOWED.contains(&(parts.method.clone(), &route_of(parts))) || segment(parts, "id").await != Some(stream) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "a panel's token is good only for its own call"));
    }
    Ok(Some(StoredToken { repositories: repository.map_or(maker.repositories, |only| vec![only]), ..maker }))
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
    pub token: StoredToken,
    /// Whether it holds a panel's token, and not the one that made that.
    pub is_panel: bool,
}

impl<const LEAST: usize> Holder<LEAST> {
    pub fn lowered(self) -> Desktop {
        let Self { admin, who, role, reach, token, is_panel } = self;
        Holder { admin, who, role, reach, token, is_panel }
    }
}

pub type Desktop = Holder<{ Role::Streams as usize }>;
pub type Viewer = Holder<{ Role::Viewer as usize }>;
pub type Operator = Holder<{ Role::Operator as usize }>;
pub type Administrator = Holder<{ Role::Admin as usize }>;

impl<const LEAST: usize> FromRequestParts<Ready> for Holder<LEAST> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        let admin = admin(ready)?.clone();
        let unknown = || {
            Problem::new(
                StatusCode::UNAUTHORIZED,
                "a bearer token is needed; the first is in admin-token in the data folder",
            )
        };
        let secret = bearer(parts).ok_or_else(unknown)?.to_string();
        let store = &admin.services.voiceprints.store;
        let is_panel = passes::is_pass(&secret);
        let token = if is_panel { panel_maker(store, &secret, parts).await? } else { store.token(&secret).await? };
        let token = token.ok_or_else(unknown)?;
        let role = Role::from_name(&token.role).ok_or_else(unknown)?;
        if (role as usize) < LEAST {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                format!("this needs the {} role", Role::ALL[LEAST].name()),
            ));
        }
        let reach = Reach(token.repositories.clone());
        if !reach.admits(parts).await {
            return Err(reach.refusal());
        }
        let who = principal(&token, if is_panel { "panel" } else { "token" }, parts);
        Ok(Self { admin, who, role, reach, token, is_panel })
    }
}
