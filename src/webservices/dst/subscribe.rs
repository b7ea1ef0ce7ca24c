//! Subscribe and QuerySubscriptions (section 6.2).

use super::binding::new_id;
use super::document::View;
use super::exchange::{Answer, Exchange, writing};
use super::notifier::LEASE_MS;
use super::status::{Detail, attribute};
use super::terms::{Targets, Terms};
use crate::store::now;
use crate::webservices::values::boolean;
use crate::webservices::xml::{Element, element};

/// For one client and one record.
const MOST_SUBSCRIPTIONS: usize = 16;
const MOST_WITH_ENDED: i64 = 64;

impl Exchange<'_> {
    /// Each Subscription stands by itself. `targets` has an entry for each.
    pub async fn subscribe(&mut self, request: &Element, targets: Vec<Targets>) -> Result<Answer, Detail> {
        let with_values = attribute(request, "returnCurrentValues", |it| {
            boolean(it).or(["No", "Yes"].contains(&it).then_some(it == "Yes"))
        })?;
        let mut answer = Answer::ok(Vec::new());
        let mut all_named = true;
        for (subscription, targets) in self.items(request, "Subscription")?.into_iter().zip(targets) {
            match self.subscribe_one(subscription, targets, with_values != Some(false)).await {
                Ok(notification) => answer.content.push(notification),
                // A statement that has failed may have ended the transaction.
                Err(detail) if detail.code == "UnexpectedError" => return Err(detail),
                Err(detail) => {
                    all_named &= answer.details.push_mut(detail.about(subscription, request)).reference.is_some()
                }
            }
        }
        let failed = |details| Ok(Answer { top: "Failed", details, content: Vec::new() });
        match (answer.content.is_empty(), answer.details.is_empty()) {
            (true, true) => Err(Detail::because("UnspecifiedError", "a Subscribe needs a Subscription")),
            (false, true) => Ok(answer),
            (true, false) => failed(answer.details),
            (false, false) if all_named => Ok(Answer { top: "Partial", ..answer }),
            (false, false) => failed([answer.details, vec![Detail::new("MissingItemID")]].concat()),
        }
    }

    pub async fn list_subscriptions(&mut self) -> Result<Answer, Detail> {
        Ok(Answer::ok(self.valid().await?.iter().map(|(id, terms)| terms.write(id, self.time)).collect()))
    }

    async fn valid(&mut self) -> Result<Vec<(String, Terms)>, Detail> {
        let stored = match &mut self.change {
            Some(change) => change.subscriptions(&self.resource).await?,
            None => self.store().subscriptions(&self.resource).await?,
        };
        Ok(stored
            .into_iter()
            .map(|(id, terms)| (id, Terms::decode(&terms)))
            .filter(|(_, terms)| terms.expires > self.time)
            .collect())
    }

    async fn subscribe_one(
        &mut self,
        subscription: &Element,
        targets: Targets,
        with_values: bool,
    ) -> Result<Element, Detail> {
        let says_nothing = subscription.children.is_empty()
            && ["starts", "expires", "duration", "includeData"].iter().all(|name| subscription.get(name).is_none());
        let existing = self.valid().await?;
        let invoke_id = subscription.get("invokeID");
        let is_full = existing.len() >= MOST_SUBSCRIPTIONS
            || writing(&mut self.change).count_subscriptions(&self.resource).await? >= MOST_WITH_ENDED;
        let old = match (subscription.get("subscriptionID"), invoke_id) {
            (Some(_), Some(_)) => return Err(Detail::new("NewOrExisting")),
            (Some(id), None) => {
                Some(existing.iter().find(|(own, _)| own == id).ok_or_else(|| Detail::new("InvalidSubscriptionID"))?)
            }
            (None, None) if !says_nothing => {
                return Err(Detail::because("NewOrExisting", "an invokeID or a subscriptionID is needed"));
            }
            (None, Some(_)) if is_full => {
                return Err(Detail::because(
                    "NoMoreElements",
                    format!(
                        "a client has at most {MOST_SUBSCRIPTIONS} subscriptions to a record, and {MOST_WITH_ENDED} with those that are ending"
                    ),
                ));
            }
            (None, _) => None,
        };
        if says_nothing && invoke_id.is_none() {
            for (id, _) in existing.iter().filter(|(id, _)| old.is_none_or(|(own, _)| own == id)) {
                writing(&mut self.change).delete_subscription(id).await?;
            }
            return Ok(element("Notification").optional("subscriptionID", old.map(|(id, _)| id)));
        }

        let terms = Terms::read(old.map(|(_, terms)| terms.clone()), subscription, targets?, self.time)?;
        if !self.grants.may_read_within(terms.select.part.as_deref()) {
            return Err(Detail::because("ActionNotAuthorized", "this is not this client's to read"));
        }
        let id = old.map_or_else(new_id, |(id, _)| id.clone());
        let waits = terms.starts > Some(self.time);
        if old.is_none() {
            let grants = if waits { "" } else { &self.resource.grants };
            writing(&mut self.change).add_subscription(&self.resource, &id, &terms.encode(), grants).await?;
        } else {
            writing(&mut self.change).put_terms(&id, &terms.encode(), waits, now() + LEASE_MS).await?;
        }
        let selects = subscription.find(self.edition.namespace(), "Select").is_some();
        let values =
            self.writer(View::All, terms.with_common_attributes).write_all(&terms.select.nodes(&self.readable));
        let values = values.filter(|_| with_values && selects && !terms.without_data);
        let notification = terms.heading("Notification", &id, self.time).optional("invokeID", invoke_id);
        Ok(notification.with_all(values.map(|values| element("Data").with_all(values))))
    }
}
