//! Sends Notify and Ended until they are acknowledged. Every node runs it, and a lease picks one for each message.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;
use voxverify_access::Principal;
use voxverify_common::quota::Quota;

use super::Dst;
use super::binding::{Envelope, MEDIA_TYPE, envelope, new_id};
use super::document::{Since, View};
use super::exchange::{Exchange, Intent};
use super::status::{Detail, Edition};
use super::terms::{Target, Terms};
use crate::content::Post;
use crate::store::{AuditKind, Leased, Progress, now};
use crate::webservices::values::write_time;
use crate::webservices::xml::{Element, element};

const INTERVAL: Duration = Duration::from_millis(250);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 32;
/// So that one whose endpoint hangs does not hold up the others.
const FOR_ONE_CLIENT: usize = 8;
/// Twice what reading a record and sending a message may take.
pub(super) const LEASE_MS: i64 = 40_000;
const LONGEST_PAUSE_MS: i64 = 600_000;

/// What a subscription needs now.
enum Step {
    Wait,
    Notify(Element),
    End(&'static str),
}

impl Dst {
    /// For ever.
    pub async fn notify(self: Arc<Self>) {
        let store = &self.services.voiceprints.store;
        let places = Quota::new(AT_ONCE);
        let mut sending = JoinSet::new();
        let mut looks = tokio::time::interval(INTERVAL);
        let mut sweeps = tokio::time::interval(SWEEP_INTERVAL);
        looks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = sweeps.tick() => drop(store.while_reachable(store.delete_expired_sets()).await),
                _ = looks.tick() => {}
                Some(_) = sending.join_next() => while sending.try_join_next().is_some() {},
            }
            let _ = store.while_reachable(self.start_due(&places, &mut sending)).await;
        }
    }

    async fn start_due(self: &Arc<Self>, places: &Arc<Quota>, sending: &mut JoinSet<()>) -> Result<(), Detail> {
        let store = &self.services.voiceprints.store;
        for (id, client) in store.due_subscriptions(AT_ONCE, &places.holders_of(FOR_ONE_CLIENT)).await? {
            let (Some(place), this) = (places.take(&client, FOR_ONE_CLIENT), self.clone()) else { continue };
            let Some(leased) = store.lease_subscription(id, now() + LEASE_MS).await? else { continue };
            sending.spawn(async move {
                // If the store fails meanwhile, the lease runs out and the subscription is due again.
                let _ = this.services.voiceprints.store.while_reachable(this.attend(leased)).await;
                drop(place);
            });
        }
        Ok(())
    }

    async fn attend(&self, mut leased: Leased) -> Result<(), Detail> {
        let store = &self.services.voiceprints.store;
        let terms = Terms::decode(&leased.terms);
        if !leased.progress.end_reason.is_empty() {
            let reason = format!("urn:liberty:dst:endreason:{}", leased.progress.end_reason);
            let notification =
                element("Notification").attribute("subscriptionID", &leased.id).attribute("endReason", reason);
            // A query with this time finds whatever was not delivered.
            let time = store.entries_after(leased.progress.seen - 1, 1).await?.first().map_or(0, |entry| entry.at - 1);
            let message = element("Ended").attribute("timeStamp", write_time(time)).with(notification);
            let told = self.send(terms.ended_to.as_ref().unwrap_or(&terms.notify_to), message).await;
            return Ok(match self.pause_after_failure(&mut leased.progress).filter(|_| !told) {
                Some(not_before) => store.release_subscription(&leased, 0, not_before).await,
                None => store.forget_subscription(&leased).await,
            }?);
        }
        let mut progress = leased.progress.clone();
        let mut not_before = 0;
        let end = match self.next_step(&leased, &terms, &mut progress).await? {
            Step::Wait => None,
            Step::End(reason) => Some(reason),
            Step::Notify(message) => match self.send(&terms.notify_to, message).await {
                true => (terms.once || terms.expires <= now()).then_some("expired"),
                false => {
                    progress = leased.progress.clone();
                    not_before = self.pause_after_failure(&mut progress).unwrap_or(0);
                    (not_before == 0).then_some("wscnotacknowledging")
                }
            },
        };
        let failures = if not_before > 0 { progress.failures } else { 0 };
        let next = terms.starts.filter(|_| progress.grants.is_empty()).unwrap_or(terms.expires);
        // By the database's clock that time may not have come, though it has by ours.
        let next = next.max(now() + INTERVAL.as_millis() as i64);
        leased.progress = Progress { failures, end_reason: end.unwrap_or_default().into(), ..progress };
        Ok(store
            .release_subscription(&leased, if end.is_some() || not_before > 0 { 0 } else { next }, not_before)
            .await?)
    }

    /// Rights are checked anew each time. `progress` becomes what it will be once the step has been taken.
    async fn next_step(&self, leased: &Leased, terms: &Terms, progress: &mut Progress) -> Result<Step, Detail> {
        let client = self.directory.client(&leased.client);
        let may_read = |grants: &voxverify_access::Grants| grants.may_read_within(terms.select.part.as_deref());
        let Some(client) = client.filter(|it| it.dst.as_ref().is_some_and(may_read)) else {
            return Ok(Step::End("unspecified"));
        };
        let who = Principal::new(client.clone(), std::net::Ipv4Addr::UNSPECIFIED.into());
        let has_started = !progress.grants.is_empty();
        // A start is a change, so that its notification bears a time of its own.
        let intent = if has_started { Intent::Read } else { Intent::Write };
        let exchange = match Exchange::open(self, &who, Edition::Second, &leased.resource, intent).await {
            Err(detail) if detail.code == "InvalidResourceID" => return Ok(Step::End("resourcedeleted")),
            other => other?,
        };
        let is_instant = terms.starts == Some(terms.expires);
        if terms.expires <= exchange.time && (has_started || !is_instant) {
            return Ok(Step::End("expired"));
        }
        let since = terms.starts.filter(|_| !has_started).map_or(Since::Change(progress.seen), Since::Time);
        progress.seen = exchange.seen;
        if terms.starts > Some(exchange.time) {
            return Ok(Step::Wait);
        }
        let selected = terms.select.nodes(&exchange.readable);
        let old_grants = std::mem::replace(&mut progress.grants, exchange.resource.grants.clone());
        let view = match terms.format.view(since) {
            _ if is_instant || (has_started && old_grants != progress.grants) => View::All,
            _ if !selected.iter().any(|node| node.has_changed(since)) => return Ok(Step::Wait),
            // With nothing left, an empty Data would say that nothing has changed.
            View::Current(_) if !selected.iter().any(|node| node.exists()) => View::All,
            view => view,
        };
        let values = exchange.writer(view, terms.with_common_attributes).write_all(&selected).unwrap_or_default();
        let format = if matches!(view, View::All) { "All" } else { terms.format.name() };
        let mut notification = terms.heading("Notification", &leased.id, exchange.time);
        if !terms.without_data {
            notification = notification.attribute("vp:changeFormat", format).with(element("Data").with_all(values));
        }
        let message = element("Notify").attribute("timeStamp", write_time(exchange.stamp)).with(notification);
        exchange.commit(AuditKind::DstNotified, json!({ "select": terms.select.to_string() })).await?;
        Ok(Step::Notify(message))
    }

    /// When to try again, with a pause that doubles from a second. `None` once there have been enough tries.
    fn pause_after_failure(&self, progress: &mut Progress) -> Option<i64> {
        progress.failures += 1;
        let pause = LONGEST_PAUSE_MS.min(500 << progress.failures.min(20));
        (progress.failures < self.settings.tries as i64).then(|| now() + pause)
    }

    /// Returns whether it was acknowledged.
    async fn send(&self, target: &Target, message: Element) -> bool {
        let edition = Edition::Second;
        let id = new_id();
        let expected = format!("{}Response", message.name().1);
        let body = envelope(edition, &id, None, vec![message.declaring(&[("", edition.namespace())])]);
        let headers = &[("Content-Type", MEDIA_TYPE), ("SOAPAction", "\"\"")];
        let post = Post { url: &target.endpoint, headers, body: &body, identified: target.wants_certificate() };
        let answer =
            self.services.fetcher.post(post).await.inspect_err(|error| tracing::info!(%error, "cannot notify"));
        let is_ok = |response: &Element| {
            let code = response.find(edition.namespace(), "Status").and_then(|status| status.get("code"));
            response.name() == (edition.namespace(), &expected)
                && code.is_some_and(|it| it.rsplit(':').next() == Some("OK"))
        };
        answer.is_ok_and(|answer| Envelope::parse(&answer).is_ok_and(|it| it.body.iter().any(is_ok)))
    }
}
