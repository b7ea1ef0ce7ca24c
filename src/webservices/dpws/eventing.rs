//! WS-Eventing: subscriptions, and pushing events to them. They last no longer than the process.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use url::Url;
use uuid::Uuid;

use super::matching::covers;
use super::monitor::EVENTS;
use super::names::*;
use super::soap::{Fault, Message, Reference};
use crate::content::Post;
use crate::session::Services;
use crate::store::{AuditKind, now};
use crate::webservices::request::Request;
use crate::webservices::values;
use crate::webservices::xml::{Element, element, leaf};

const MOST_PER_CLIENT: usize = 64;
const LONGEST_MS: i64 = 3_600_000;
/// Events that wait for one sink. A sink that is further behind has failed.
const BACKLOG: usize = 1024;
/// Before the second and the third try.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const LAST_EVENTS: Duration = Duration::from_secs(1);

type Event = (String, Element);

struct Subscription {
    client: String,
    actions: Vec<String>,
    expires_at: i64,
    queue: mpsc::Sender<Event>,
    /// When it is dropped, the task has a moment for what is left, and then tells of the end.
    _alive: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

/// The subscriptions to this node's events, and their delivery.
pub(super) struct Eventing {
    services: Arc<Services>,
    /// `None` once the source has shut down.
    subscriptions: Mutex<Option<HashMap<Uuid, Subscription>>>,
}

fn action_of(event: &str) -> String {
    format!("{MONITOR}/Monitor/{event}")
}

/// In milliseconds. It is never more than was asked for.
fn lifetime(request: &Element) -> Result<i64, Fault> {
    let (now, Some(text)) = (now(), request.text_of(WSE, "Expires")) else { return Ok(LONGEST_MS) };
    let asked = values::after(now, text).or(values::time(text)).filter(|&end| end > now);
    let invalid = || Fault::sender("wse:InvalidExpirationTime", "Expires must be a duration or a time in the future");
    asked.map(|end| LONGEST_MS.min(end - now)).ok_or_else(invalid)
}

fn expires(lifetime: i64) -> Element {
    leaf("wse:Expires", values::write_duration(lifetime))
}

fn actions(subscribe: &Element) -> Result<Vec<String>, Fault> {
    let mut actions = Vec::from(EVENTS.map(action_of));
    let dialect = format!("{DPWS}/Action");
    let Some(filter) = subscribe.find(WSE, "Filter") else { return Ok(actions) };
    if filter.get("Dialect") != Some(&dialect) {
        let fault = Fault::sender("wse:FilteringRequestedUnavailable", "the only dialect is that of actions");
        return Err(fault.detail(leaf("wse:SupportedDialect", dialect)));
    }
    actions.retain(|action| filter.text().split_whitespace().any(|wanted| covers(wanted, action)));
    let none = || Fault::sender("dpws:FilterActionNotSupported", "no event has any of these actions");
    if actions.is_empty() { Err(none()) } else { Ok(actions) }
}

impl Eventing {
    pub fn new(services: Arc<Services>) -> Arc<Self> {
        Arc::new(Self { services, subscriptions: Some(HashMap::new()).into() })
    }

    pub async fn subscribe(self: &Arc<Self>, request: &Request, subscribe: &Element) -> Result<Element, Fault> {
        let delivery = subscribe.find(WSE, "Delivery");
        let push = format!("{WSE}/DeliveryModes/Push");
        if delivery.and_then(|it| it.get("Mode")).is_some_and(|mode| mode != push) {
            let fault = Fault::sender("wse:DeliveryModeRequestedUnavailable", "events are only pushed");
            return Err(fault.detail(leaf("wse:SupportedDeliveryMode", push)));
        }
        let sink = delivery.and_then(|it| it.find(WSE, "NotifyTo")).map(Reference::read);
        let sink = sink.ok_or_else(|| Fault::sender("wse:InvalidMessage", "Delivery needs a NotifyTo"))?;
        let end_to = subscribe.find(WSE, "EndTo").map(Reference::read);
        let lifetime = lifetime(subscribe)?;
        let actions = actions(subscribe)?;
        for reference @ Reference { address, .. } in [&sink].into_iter().chain(&end_to) {
            reference.check().map_err(|why| Fault::sender("wse:InvalidMessage", format!("NotifyTo or EndTo {why}")))?;
            self.services.fetcher.check_postable(address).await.map_err(|why| {
                Fault::sender("wsa:DestinationUnreachable", why).detail(leaf("wsa:ProblemIRI", address))
            })?;
        }

        let id = Uuid::new_v4();
        let client = request.who.client.name.clone();
        let (queue, events) = mpsc::channel(BACKLOG);
        let manager =
            Reference::to(&format!("{}/dpws/subscriptions/{id}", request.base)).write("wse:SubscriptionManager");
        let facts = serde_json::json!({ "sink": Url::parse(&sink.address).ok().as_ref().and_then(Url::host_str) });
        {
            let mut all = self.subscriptions();
            let unable = |why| Fault::receiver("wse:EventSourceUnableToProcess", why);
            let all = all.as_mut().ok_or_else(|| unable("the server is stopping".to_string()))?;
            if all.values().filter(|it| it.client == client).count() >= MOST_PER_CLIENT {
                return Err(unable(format!("a client has at most {MOST_PER_CLIENT} subscriptions")));
            }
            let (_alive, dropped) = oneshot::channel();
            let task = tokio::spawn(self.clone().deliver(id, events, dropped, sink, end_to, manager.clone()));
            all.insert(id, Subscription { client, actions, expires_at: now() + lifetime, queue, _alive, task });
        }
        // Its events are not personal, and a store that has failed is what a subscriber most wants to hear of.
        let _ = self
            .services
            .voiceprints
            .audit(&request.who, AuditKind::MonitorSubscribed, Default::default(), facts)
            .await;
        Ok(element("wse:SubscribeResponse").with(manager).with(expires(lifetime)))
    }

    /// The name and body of the response.
    pub fn manage(&self, client: &str, id: &str, request: &Message) -> Result<(String, Option<Element>), Fault> {
        let name = request.action_in(WSE).filter(|name| ["Renew", "GetStatus", "Unsubscribe"].contains(name));
        let name = name.ok_or_else(|| Fault::unsupported(request.action()))?;
        let content = request.content(WSE, name)?;
        let mut all = self.subscriptions();
        let found =
            all.as_mut().zip(id.parse().ok()).and_then(|(all, id)| all.get_mut(&id)).filter(|it| it.client == client);
        let subscription =
            found.ok_or_else(|| Fault::sender("wsa:DestinationUnreachable", "there is no such subscription"))?;
        let left = match name {
            "Renew" => lifetime(content).inspect(|lifetime| subscription.expires_at = now() + lifetime).map(Some)?,
            "GetStatus" => Some(subscription.expires_at - now()),
            _ => {
                subscription.expires_at = 0;
                subscription.task.abort();
                None
            }
        };
        Ok((
            format!("{WSE}/{name}Response"),
            left.map(|left| element(&format!("wse:{name}Response")).with(expires(left))),
        ))
    }

    pub fn publish(&self, event: &str, content: &Element) {
        let action = action_of(event);
        let keeps_up = |it: &Subscription| it.queue.try_send((action.clone(), content.clone())).is_ok();
        self.subscriptions()
            .iter_mut()
            .for_each(|all| all.retain(|_, it| !it.actions.contains(&action) || keeps_up(it)));
    }

    /// Or what is queued for them would still be sent.
    pub fn forget_expired(&self) {
        drop(self.subscriptions());
    }

    pub async fn shut_down(&self) {
        let all = self.subscriptions().take().unwrap_or_default();
        futures_util::future::join_all(all.into_values().map(|it| it.task).collect::<Vec<_>>()).await;
    }

    /// Without those that have expired, which hear no more.
    fn subscriptions(&self) -> MutexGuard<'_, Option<HashMap<Uuid, Subscription>>> {
        let mut all = self.subscriptions.lock().expect("nothing panics under this lock");
        let now = now();
        all.iter_mut().flat_map(|all| all.extract_if(|_, it| it.expires_at <= now)).for_each(|(_, it)| it.task.abort());
        all
    }

    async fn deliver(
        self: Arc<Self>,
        id: Uuid,
        mut events: mpsc::Receiver<Event>,
        dropped: oneshot::Receiver<()>,
        sink: Reference,
        end_to: Option<Reference>,
        manager: Element,
    ) {
        let sending = async {
            while let Some((action, content)) = events.recv().await
                && self.send(&sink, &action, content).await
            {}
        };
        let cut_short = async {
            let _ = dropped.await;
            tokio::time::sleep(LAST_EVENTS).await;
        };
        tokio::select! {
            () = sending => {}
            () = cut_short => {}
        }
        let is_running = self.subscriptions().as_mut().map(|all| all.remove(&id)).is_some();
        let status =
            leaf("wse:Status", format!("{WSE}/{}", if is_running { "DeliveryFailure" } else { "SourceShuttingDown" }));
        if let Some(end_to) = end_to {
            let end = element("wse:SubscriptionEnd").with(manager).with(status);
            self.send(&end_to, &format!("{WSE}/SubscriptionEnd"), end).await;
        }
    }

    /// Every try has the same MessageID, so that a sink can tell a repeat.
    async fn send(&self, to: &Reference, action: &str, content: Element) -> bool {
        let body = to.envelope(action, Vec::new(), Some(content)).document();
        let post = Post { url: &to.address, headers: &[("Content-Type", MEDIA_TYPE)], body: &body, identified: false };
        for pause in [Duration::ZERO].into_iter().chain(PAUSES) {
            tokio::time::sleep(pause).await;
            match self.services.fetcher.post(post).await {
                Ok(_) => return true,
                Err(error) => tracing::info!(%error, "cannot deliver a DPWS event"),
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_sink_that_falls_a_whole_backlog_behind_loses_its_subscription_and_no_other_does() {
        let folder = tempfile::tempdir().unwrap();
        let eventing = Eventing::new(crate::testing::services(&folder).await);
        let [(_stuck, mut stuck_ended), (mut prompt, mut prompt_ended)] = ["stuck", "prompt"].map(|client| {
            let (queue, events) = mpsc::channel(BACKLOG);
            let (_alive, dropped) = oneshot::channel();
            let client = client.into();
            let actions = vec![action_of(EVENTS[0])];
            let task = tokio::spawn(async {});
            let subscription = Subscription { client, actions, expires_at: i64::MAX, queue, _alive, task };
            eventing.subscriptions().as_mut().unwrap().insert(Uuid::new_v4(), subscription);
            (events, dropped)
        });
        for _ in 0..=BACKLOG {
            assert_eq!(stuck_ended.try_recv(), Err(oneshot::error::TryRecvError::Empty));
            eventing.publish(EVENTS[0], &element("event"));
            prompt.try_recv().unwrap();
        }
        assert_eq!(stuck_ended.try_recv(), Err(oneshot::error::TryRecvError::Closed));
        assert_eq!(prompt_ended.try_recv(), Err(oneshot::error::TryRecvError::Empty));
    }
}
