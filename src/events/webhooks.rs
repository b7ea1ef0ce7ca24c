//! Posts events to webhooks, in order and at least once, signed as Standard Webhooks are.
//!
//! Every node runs it. A webhook's place in the audit trail is stored, so a restart loses nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;
use sha2::Sha256;

use super::{Batch, Event};
use crate::content::{ContentError, Fetcher, Post};
use crate::metrics::METRICS;
use crate::store::{AuditKind, NewEntry, Store, StoreError, StoredWebhook, Subject, now};

const INTERVAL: Duration = Duration::from_millis(250);
/// A node begins no post after the first. The second leaves time for the last to fail.
const WORK_FOR: Duration = Duration::from_secs(5);
const LEASE_MS: i64 = 20_000;
const LONGEST_PAUSE_MS: i64 = 600_000;

/// As its owner is given it.
pub fn secret_text(webhook: &StoredWebhook) -> String {
    format!("whsec_{}", BASE64_STANDARD.encode(&webhook.secret))
}

/// `id` is the same for every try, so that the receiver can tell a repeat.
pub async fn post(fetcher: &Fetcher, webhook: &StoredWebhook, id: &str, body: &str) -> Result<(), ContentError> {
    let time = (now() / 1000).to_string();
    let mac = Hmac::<Sha256>::new_from_slice(&webhook.secret).expect("an HMAC takes a key of any length");
    let signature = format!(
        "v1,{}",
        BASE64_STANDARD.encode(mac.chain_update(format!("{id}.{time}.{body}")).finalize().into_bytes())
    );
    let headers = [
        ("Content-Type", "application/json"),
        ("webhook-id", id),
        ("webhook-timestamp", &time),
        ("webhook-signature", &signature),
    ];
    let outcome = match fetcher.post(Post { url: &webhook.url, headers: &headers, body, identified: false }).await {
        // Only the status matters.
        Ok(_) | Err(ContentError::TooLarge(_)) => Ok(()),
        Err(error) => Err(error),
    };
    METRICS.webhook_posts.get_or_create(&[("outcome", if outcome.is_ok() { "delivered" } else { "failed" })]).inc();
    outcome
}

#[derive(Clone)]
pub struct Courier {
    pub store: Store,
    pub fetcher: Arc<Fetcher>,
    /// For one event.
    pub tries: usize,
}

impl Courier {
    /// For ever.
    pub async fn deliver(self) {
        if !self.store.is_shared() {
            let _ = self.store.release_all_webhooks().await;
        }
        loop {
            tokio::time::sleep(INTERVAL).await;
            if let Err(error) = self.store.while_reachable(self.start_due()).await {
                tracing::debug!(%error, "webhooks are late");
            }
        }
    }

    async fn start_due(&self) -> Result<(), StoreError> {
        for name in self.store.due_webhooks().await? {
            let leased = now() + LEASE_MS;
            let Some(webhook) = self.store.lease_webhook(&name, leased).await? else { continue };
            let this = self.clone();
            // If the store fails meanwhile, the lease runs out and the webhook is due again.
            tokio::spawn(async move { this.store.while_reachable(this.attend(webhook, leased)).await });
        }
        Ok(())
    }

    async fn attend(&self, mut webhook: StoredWebhook, leased: i64) -> Result<(), StoreError> {
        let began = Instant::now();
        let head = self.store.head().await?.0;
        while webhook.seen < head && began.elapsed() < WORK_FOR {
            let batch = Batch::read(&self.store, webhook.seen, head).await?;
            let wanted: Vec<&Event> = batch.events.iter().filter(|event| wants(&webhook, event)).collect();
            for event in wanted {
                webhook.seen = event.id - 1;
                if began.elapsed() >= WORK_FOR {
                    return self.store.release_webhook(&webhook, leased, 0).await;
                } else if let Some(pause) = self.try_once(&mut webhook, event).await? {
                    return self.store.release_webhook(&webhook, leased, now() + pause).await;
                }
            }
            webhook.seen = batch.through;
        }
        self.store.release_webhook(&webhook, leased, 0).await
    }

    /// Gives the pause before the next try, in milliseconds, if the event needs one.
    async fn try_once(&self, webhook: &mut StoredWebhook, event: &Event) -> Result<Option<i64>, StoreError> {
        let outcome = post(&self.fetcher, webhook, &event.id.to_string(), &event.to_json()).await;
        webhook.last_error = outcome.as_ref().err().map(ToString::to_string).unwrap_or_default();
        if outcome.is_err() && webhook.failures + 1 < self.tries as i64 {
            webhook.failures += 1;
            return Ok(Some(LONGEST_PAUSE_MS.min(500 << webhook.failures.min(20))));
        } else if outcome.is_err() {
            tracing::warn!(webhook = webhook.name, event = event.id, error = webhook.last_error, "giving an event up");
            let facts = json!({ "name": webhook.name, "event": event.id, "error": webhook.last_error });
            self.store.log(vec![NewEntry::new("server", AuditKind::WebhookFailed, Subject::default(), &facts)]).await?;
        }
        webhook.failures = 0;
        Ok(None)
    }
}

fn wants(webhook: &StoredWebhook, event: &Event) -> bool {
    let has = |names: &[String], name: &str| names.is_empty() || names.iter().any(|it| it == name);
    has(&webhook.events, event.kind.name()) && has(&webhook.repositories, &event.repository)
}
