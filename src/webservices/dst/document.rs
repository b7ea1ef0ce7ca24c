//! A record as the XML document that clients see, with the parts that it once had.

use sha2::{Digest, Sha256};
use voxverify_access::{Directory, Part};

use super::history::{History, Stamp};
use super::status::Edition;
use crate::store::Entry;
use crate::voiceprints::manage::Record;
use crate::webservices::values::write_time;
use crate::webservices::xml::{Element, element, leaf};

/// A caller has one consent, to the use of their voice.
pub(super) const CONSENT_ID: &str = "biometrics";

/// An element of a record, with when it last changed. One that was deleted stays, with no value.
#[derive(Clone)]
pub(super) struct Node {
    pub name: &'static str,
    pub id: Option<String>,
    /// For a leaf that has not been deleted.
    value: Option<String>,
    pub children: Vec<Self>,
    /// For a container, that of its latest leaf.
    pub stamp: Stamp,
}

/// What a client has already seen.
#[derive(Clone, Copy)]
pub(super) enum Since {
    Time(i64),
    Change(i64),
}

#[derive(Clone, Copy)]
pub(super) enum View {
    All,
    /// Only what has changed, with an empty element for what was deleted.
    Changed(Since),
    /// All that exists, with an empty element for what has not changed.
    Current(Since),
    /// The draft's: each selected element that has changed, whole.
    Whole(Since),
}

impl Node {
    fn container(name: &'static str, id: Option<String>, children: impl IntoIterator<Item = Self>) -> Self {
        let children: Vec<Self> = children.into_iter().collect();
        let stamp = children.iter().map(|child| &child.stamp).max().cloned().unwrap_or_default();
        Self { name, id, value: None, children, stamp }
    }

    /// `resource` keeps the identifiers of activities from being the same for two clients.
    pub fn root(record: &Record, history: &History, resource: &str) -> Self {
        let node = |name, id, value: Option<String>, stamp: Option<&Stamp>| {
            let stamp = stamp.cloned().or(value.as_ref().map(|_| history.horizon.clone().unwrap_or_default()))?;
            Some(Self { name, id, value, children: Vec::new(), stamp })
        };
        let leaf = |name, value: Option<String>| node(name, None, value, history.leaves.get(name));
        let container = |name, id, leaves: [Option<Self>; 3]| {
            Some(Self::container(name, id, leaves.into_iter().flatten())).filter(|it| !it.children.is_empty())
        };
        let Record { enrolment, writable, .. } = record;
        let enrolled = record.enrolment.as_ref();
        let parts = [
            leaf("VoiceprintStatus", Some(if enrolment.is_some() { "enrolled" } else { "not-enrolled" }.into())),
            container(
                "Enrollment",
                None,
                [
                    leaf("Created", enrolled.map(|it| write_time(it.created_at))),
                    leaf("Utterances", enrolled.map(|it| it.utterances.to_string())),
                    leaf("SpeechSeconds", enrolled.map(|it| format!("{:.1}", it.speech.as_secs_f64()))),
                ],
            ),
            container(
                "Consent",
                Some(CONSENT_ID.into()),
                [
                    leaf("State", writable.consent.map(|it| it.name().into())),
                    leaf("Purpose", writable.purpose.clone()),
                    leaf("Expires", writable.consent_expires.map(write_time)),
                ],
            ),
            leaf("Suspended", writable.suspended.map(|it| it.to_string())),
            leaf("RetainUntil", writable.retain_until.map(write_time)),
        ];
        let names: std::collections::BTreeSet<_> = writable.groups.iter().chain(history.groups.keys()).collect();
        let groups = names.into_iter().filter(|name| !record.groups.contains(&(name.to_string(), true)));
        let groups = groups.map(|name| {
            node("Group", Some(name.clone()), writable.groups.get(name).cloned(), history.groups.get(name))
        });
        let activity = history.activity.iter().rev().map(|entry: &Entry| {
            let id = Sha256::new().chain_update(resource).chain_update(entry.sequence.to_le_bytes()).finalize();
            let detail: serde_json::Value = serde_json::from_str(&entry.detail).unwrap_or_default();
            let decision = detail["decision"].as_str().map(String::from);
            let values =
                [("Time", Some(write_time(entry.at))), ("Kind", Some(entry.kind.clone())), ("Decision", decision)];
            let leaves = values.map(|(name, value)| node(name, None, Some(value?), Some(&Stamp::of(entry))));
            container("Activity", Some(format!("a{}", hex::encode(&id[..5]))), leaves)
        });
        Self::container("VP", None, parts.into_iter().chain(groups).chain(activity).flatten())
    }

    /// The root, without the parts that are not granted, as if it had never had them.
    pub fn only(&self, granted: &[Part]) -> Self {
        Self::container(self.name, None, self.children.iter().filter(|it| Part::covers(granted, it.name)).cloned())
    }

    pub fn exists(&self) -> bool {
        self.value.is_some() || self.children.iter().any(Self::exists)
    }

    pub fn has_changed(&self, since: Since) -> bool {
        match since {
            Since::Time(at) => self.stamp.at > at,
            Since::Change(sequence) => self.stamp.sequence > sequence,
        }
    }

    pub fn value_of(&self, child: &str) -> Option<&str> {
        self.children.iter().find(|it| it.name == child)?.value.as_deref()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Writer<'a> {
    pub edition: Edition,
    pub view: View,
    /// If the common attributes are wanted, where a modifier's provider is found.
    pub common: Option<&'a Directory>,
}

impl Writer<'_> {
    /// The selected elements in this view. `None` if there is nothing to say, not even that nothing has changed.
    pub fn write_all(self, selected: &[&Node]) -> Option<Vec<Element>> {
        if let View::Changed(since) | View::Current(since) | View::Whole(since) = self.view
            && !selected.iter().any(|node| node.has_changed(since))
        {
            return selected.iter().any(|node| node.exists()).then(Vec::new);
        }
        // The draft has no mark for a deleted element. A client learns of one by getting all those that remain.
        if let View::Whole(since) = self.view
            && selected.iter().any(|node| !node.exists() && node.has_changed(since))
        {
            return Self { view: View::All, ..self }.write_all(selected);
        }
        Some(selected.iter().filter_map(|node| self.write(node)).collect::<Vec<_>>()).filter(|it| !it.is_empty())
    }

    fn write(self, node: &Node) -> Option<Element> {
        let named = |it: Element| it.optional(&self.edition.attribute("id"), node.id.as_ref());
        let inner = match self.view {
            View::All | View::Current(_) | View::Whole(_) if !node.exists() => return None,
            View::Changed(since) | View::Whole(since) if !node.has_changed(since) => return None,
            View::Current(since) if !node.has_changed(since) => return Some(named(element(node.name))),
            _ if !node.exists() => return Some(named(element(node.name))),
            View::Whole(_) => Self { view: View::All, ..self },
            _ => self,
        };
        let written = named(leaf(node.name, node.value.as_deref().unwrap_or_default()));
        let written = written.with_all(node.children.iter().filter_map(|child| inner.write(child)));
        let Some(directory) = self.common.filter(|_| node.stamp.at > 0) else { return Some(written) };
        let modifier = directory.client(&node.stamp.actor).and_then(|it| it.dst.as_ref()?.provider.as_ref());
        let written = written.attribute(&self.edition.attribute("modificationTime"), write_time(node.stamp.at));
        Some(written.optional(&self.edition.attribute("modifier"), modifier.filter(|_| node.value.is_some())))
    }
}
