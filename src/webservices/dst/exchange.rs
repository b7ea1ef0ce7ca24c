//! One request on one record. Its timeStamp divides the changes that it saw from all that follow.

use serde_json::{Value, json};
use voxverify_access::{Grants, Principal};

use super::Dst;
use super::document::{Node, View, Writer};
use super::history::History;
use super::status::{Detail, Edition};
use crate::store::{AuditKind, Change, NewEntry, Store, StoredResource, now};
use crate::voiceprints::manage::Record;
use crate::webservices::xml::Element;

/// In one request.
pub(super) const MOST_ITEMS: usize = 32;
/// A reading that a change overtakes is begun again, so many times. After that the change may be told twice.
const MOST_REREADINGS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Intent {
    Read,
    Write,
}

/// One request on one record. `open` it, carry the request out, and `commit`.
pub(super) struct Exchange<'a> {
    pub dst: &'a Dst,
    pub who: &'a Principal,
    pub grants: &'a Grants,
    pub edition: Edition,
    /// A reading has none, and so takes no lock.
    pub change: Option<Change>,
    pub resource: StoredResource,
    pub record: Record,
    pub readable: Node,
    /// Changes before this time are not all known, or were not all the client's to see.
    pub horizon: i64,
    /// The present, by which things expire.
    pub time: i64,
    /// The number of the last change that it saw, and its timeStamp.
    pub seen: i64,
    pub stamp: i64,
    pub has_erased: bool,
}

/// What a request came to.
pub(super) struct Answer {
    pub top: &'static str,
    pub details: Vec<Detail>,
    pub content: Vec<Element>,
}

impl Answer {
    pub fn ok(content: Vec<Element>) -> Self {
        Self { top: "OK", details: Vec::new(), content }
    }
}

impl<'a> Exchange<'a> {
    pub async fn open(
        dst: &'a Dst,
        who: &'a Principal,
        edition: Edition,
        resource: &str,
        intent: Intent,
    ) -> Result<Self, Detail> {
        let voiceprints = &dst.services.voiceprints;
        let store = &voiceprints.store;
        let unknown = || Detail::new("InvalidResourceID");
        let grants = who.client.dst.as_ref().ok_or_else(unknown)?;
        let find = async || store.resource(resource, &who.client.name).await?.ok_or_else(unknown);
        let mut resource = find().await?;
        voiceprints.tidy_record(resource.subject()).await?;
        store.settle_decisions_on(resource.subject()).await?;
        let mut change = None;
        // A change of grants needs a time of its own. A client that has never asked has nothing to compare with.
        if intent == Intent::Write || !["", &grants.summary()].contains(&resource.grants.as_str()) {
            change = Some(store.change(&who.client.name).await?);
            resource = find().await?;
        }
        if resource.grants != grants.summary() {
            let granted_at = change.as_ref().filter(|_| !resource.grants.is_empty()).map_or(0, |change| change.at);
            resource = StoredResource { grants: grants.summary(), granted_at, ..resource };
            match &mut change {
                Some(change) => change.put_grants(&resource).await?,
                None => store.put_first_grants(&resource).await?,
            }
        }
        if let Some(regranting) = change.take_if(|_| intent == Intent::Read) {
            regranting.commit(AuditKind::DstRegranted, resource.subject(), json!({ "call": *who.call })).await?;
        }
        let mut rereadings = 0..MOST_REREADINGS;
        let (seen, stamp, record, history) = loop {
            let (seen, stamp) = match &change {
                Some(change) => (change.last_sequence(), change.at),
                None => store.present().await?,
            };
            let record = voiceprints.record(resource.subject()).await?;
            let history = History::read(store, resource.subject()).await?;
            if history.latest <= seen || rereadings.next().is_none() {
                break (seen, stamp, record, history);
            }
        };
        let time = if change.is_some() { stamp } else { now().max(stamp) };
        let horizon = history.horizon.as_ref().map_or(0, |stamp| stamp.at).max(resource.granted_at);
        let readable = Node::root(&record, &history, &resource.id).only(&grants.read);
        Ok(Self {
            dst,
            who,
            grants,
            edition,
            change,
            resource,
            record,
            readable,
            horizon,
            time,
            seen,
            stamp,
            has_erased: false,
        })
    }

    pub fn store(&self) -> &'a Store {
        &self.dst.services.voiceprints.store
    }

    pub fn writer(&self, view: View, with_common_attributes: bool) -> Writer<'a> {
        Writer { edition: self.edition, view, common: with_common_attributes.then_some(&self.dst.directory) }
    }

    pub fn items<'r>(&self, request: &'r Element, name: &str) -> Result<Vec<&'r Element>, Detail> {
        match request.all(self.edition.namespace(), name).collect::<Vec<_>>() {
            many if many.len() > MOST_ITEMS => {
                Err(Detail::because("NoMultipleAllowed", format!("a request has at most {MOST_ITEMS} of {name}")))
            }
            items => Ok(items),
        }
    }

    /// Nothing leaves unless it is in the audit trail.
    pub async fn commit(self, kind: AuditKind, mut facts: Value) -> Result<(), Detail> {
        facts["call"] = json!(*self.who.call);
        let store = self.store();
        match self.change {
            Some(change) => change.commit(kind, self.resource.subject(), facts).await?,
            None => {
                store.log(vec![NewEntry::new(&self.who.client.name, kind, self.resource.subject(), &facts)]).await?
            }
        }
        if self.has_erased {
            self.dst.services.voiceprints.scrub().await;
        }
        Ok(())
    }
}

/// The transaction of an exchange that was opened to write.
pub(super) fn writing(change: &mut Option<Change>) -> &mut Change {
    change.as_mut().expect("only a Modify or a Subscribe writes, and each has a change")
}
