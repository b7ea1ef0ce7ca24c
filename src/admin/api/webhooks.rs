//! Webhooks.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Answer, DONE};
use crate::admin::Ready;
use crate::admin::auth::Administrator;
use crate::admin::extractors::{Json, Path};
use crate::admin::problem::Problem;
use crate::events::{EventType, webhooks};
use crate::store::{AuditKind, StoredWebhook, Subject, now};
use crate::voiceprints::manage::{Time, check_short_name};

const MOST_WEBHOOKS: i64 = 32;
const MOST_REPOSITORIES: usize = 100;

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new()
        .routes(routes!(list_webhooks, create_webhook))
        .routes(routes!(delete_webhook))
        .routes(routes!(test_webhook))
}

#[derive(Serialize, ToSchema)]
struct Webhook {
    name: String,
    url: String,
    events: Vec<EventType>,
    /// It is null for all.
    repositories: Option<Vec<String>>,
    created_at: Time,
    /// Every event up to this number has been delivered, or given up.
    delivered_through: i64,
    /// Of the next event.
    failures: i64,
    /// It is null if the last post succeeded.
    last_error: Option<String>,
}

/// List the webhooks, without their secrets (admin)
#[utoipa::path(get, path = "/webhooks", tag = "events", responses((status = OK, body = Vec<Webhook>)))]
async fn list_webhooks(Administrator { admin, .. }: Administrator) -> Answer<Json<Vec<Webhook>>> {
    let webhook = |it: StoredWebhook| Webhook {
        events: EventType::ALL
            .into_iter()
            .filter(|kind| it.events.is_empty() || it.events.contains(&kind.name().into()))
            .collect(),
        name: it.name,
        url: it.url,
        repositories: Some(it.repositories).filter(|names| !names.is_empty()),
        created_at: Time::from_millis(it.created_at),
        delivered_through: it.seen,
        failures: it.failures,
        last_error: Some(it.last_error).filter(|text| !text.is_empty()),
    };
    Ok(Json(admin.store.webhooks().await?.into_iter().map(webhook).collect()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewWebhook {
    name: String,
    /// It must lie beneath `allow_uris`.
    url: String,
    /// Unset or empty, it gets every type.
    #[serde(default)]
    #[schema(max_items = 4)]
    events: Vec<EventType>,
    /// Unset or empty, it gets the events of all.
    #[serde(default)]
    #[schema(max_items = 100)]
    repositories: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct IssuedWebhook {
    name: String,
    /// It signs each post, and is shown this once.
    secret: String,
}

/// Have events posted to a URL from now on (admin)
#[utoipa::path(post, path = "/webhooks", tag = "events", responses((status = CREATED, body = IssuedWebhook)))]
async fn create_webhook(
    Administrator { admin, who, .. }: Administrator,
    Json(NewWebhook { name, url, events, repositories }): Json<NewWebhook>,
) -> Answer<(StatusCode, Json<IssuedWebhook>)> {
    check_short_name("webhook", &name)?;
    if repositories.len() > MOST_REPOSITORIES || events.len() > EventType::ALL.len() {
        return Err(Problem::malformed(format!(
            "a webhook names at most 4 events and {MOST_REPOSITORIES} repositories"
        )));
    }
    for repository in &repositories {
        admin.check_repository(repository).await?;
    }
    let url = admin
        .services
        .fetcher
        .check_postable(&url)
        .await
        .map_err(|why| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, why))?;
    // The rest of a URL may hold a secret of the receiver's.
    let facts = json!({ "name": name, "origin": url.origin().ascii_serialization(), "events": events, "repositories": repositories });
    let events = events.iter().map(|kind| kind.name().into()).collect();
    let secret = rand::random::<[u8; 32]>().into();
    let webhook = StoredWebhook { name, url: url.into(), events, repositories, secret, ..StoredWebhook::default() };
    let mut change = admin.store.change(&who.client.name).await?;
    if change.count_webhooks().await? >= MOST_WEBHOOKS {
        return Err(Problem::new(StatusCode::CONFLICT, format!("there are already {MOST_WEBHOOKS} webhooks")));
    } else if !change.create_webhook(&webhook).await? {
        return Err(Problem::new(StatusCode::CONFLICT, "a webhook already has this name"));
    }
    change.commit(AuditKind::WebhookCreated, Subject::default(), facts).await?;
    Ok((StatusCode::CREATED, Json(IssuedWebhook { secret: webhooks::secret_text(&webhook), name: webhook.name })))
}

/// Delete a webhook, with the events that it has yet to get (admin)
#[utoipa::path(delete, path = "/webhooks/{name}", tag = "events", responses((status = NO_CONTENT)))]
async fn delete_webhook(
    Administrator { admin, who, .. }: Administrator,
    Path(name): Path<String>,
) -> Answer<StatusCode> {
    let mut change = admin.store.change(&who.client.name).await?;
    change.delete_webhook(&name).await?.then_some(()).ok_or_else(|| Problem::not_found("webhook"))?;
    change.commit(AuditKind::WebhookDeleted, Subject::default(), json!({ "name": name })).await?;
    Ok(DONE)
}

/// Post a signed event of the type `test`, once. It gets 409 if the post fails (admin)
#[utoipa::path(post, path = "/webhooks/{name}/tests", tag = "events", responses((status = NO_CONTENT)))]
async fn test_webhook(Administrator { admin, .. }: Administrator, Path(name): Path<String>) -> Answer<StatusCode> {
    let webhook = admin.store.webhooks().await?.into_iter().find(|it| it.name == name);
    let webhook = webhook.ok_or_else(|| Problem::not_found("webhook"))?;
    let body = json!({ "type": "test", "at": Time::from_millis(now()) }).to_string();
    let posted = webhooks::post(&admin.services.fetcher, &webhook, &format!("test-{}", now()), &body).await;
    posted.map(|()| DONE).map_err(|why| Problem::new(StatusCode::CONFLICT, format!("the post failed: {why}")))
}
