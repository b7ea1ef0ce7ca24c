//! When each part of a record last changed, read from the change feed.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::store::{AuditKind, Entry, Store, StoreError, Subject};

/// Of entries that change a record. With more, a query of changes is answered with everything.
const LONGEST: usize = 1000;
const MOST_ACTIVITIES: usize = 100;
const CHANGES: &[AuditKind] = &[
    AuditKind::Enrolled,
    AuditKind::Imported,
    AuditKind::Deleted,
    AuditKind::Expired,
    AuditKind::Consent,
    AuditKind::ConsentRemoved,
    AuditKind::Suspended,
    AuditKind::Resumed,
    AuditKind::RetentionSet,
    AuditKind::GroupJoined,
    AuditKind::GroupLeft,
    AuditKind::RecordDeleted,
];
/// Nothing about groups is among them, since one may be a watchlist.
const ACTIVITIES: &[AuditKind] = &[
    AuditKind::Enrolled,
    AuditKind::EnrolmentRefused,
    AuditKind::Imported,
    AuditKind::Adapted,
    AuditKind::Decision,
    AuditKind::Locked,
    AuditKind::Unlocked,
    AuditKind::Suspended,
    AuditKind::Resumed,
    AuditKind::Consent,
    AuditKind::Deleted,
    AuditKind::Expired,
];
const ENROLMENT: [&str; 5] = ["VoiceprintStatus", "Created", "Suspended", "Utterances", "SpeechSeconds"];

/// Which change, when, and by whom.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp {
    pub sequence: i64,
    pub at: i64,
    pub actor: String,
}

impl Stamp {
    pub fn of(entry: &Entry) -> Self {
        Self { sequence: entry.sequence, at: entry.at, actor: entry.actor.clone() }
    }
}

#[derive(Default)]
pub(super) struct History {
    /// By element name, of which each leaf has its own.
    pub leaves: BTreeMap<&'static str, Stamp>,
    pub groups: BTreeMap<String, Stamp>,
    /// Newest first.
    pub activity: Vec<Entry>,
    /// If older changes were left unread or have been archived, where what is known begins.
    pub horizon: Option<Stamp>,
    /// The number of the latest entry that was read.
    pub latest: i64,
    enrolled: bool,
    memberships: BTreeSet<String>,
    /// What happens in one leaves no trace, even after it has become an ordinary group.
    watchlists: BTreeSet<String>,
    /// The last values of the leaves that an entry may leave as they are.
    values: BTreeMap<&'static str, Value>,
}

impl History {
    pub async fn read(store: &Store, subject: Subject<'_>) -> Result<Self, StoreError> {
        let mut entries = store.history(subject, CHANGES, LONGEST).await?;
        let archived = Some(store.last_archived().await?).filter(|link| link.sequence > 0);
        let archived = archived.map(|link| Stamp { sequence: link.sequence, at: link.at, actor: String::new() });
        let mut history = Self { horizon: entries.get(LONGEST - 1).map(Stamp::of).max(archived), ..Self::default() };
        entries.extend(
            store
                .history(
                    Subject { id: "", ..subject },
                    &[AuditKind::GroupSet, AuditKind::GroupDeleted, AuditKind::RepositoryDeleted],
                    LONGEST,
                )
                .await?,
        );
        entries.sort_by_key(|entry| entry.sequence);
        // A record that was deleted begins again with no past.
        let end = entries
            .iter()
            .rfind(|it| matches!(it.kind(), Some(AuditKind::RecordDeleted | AuditKind::RepositoryDeleted)));
        let start = end.map_or(0, |entry| entry.sequence);
        if history.horizon.is_some() {
            history.values = ["State", "Purpose", "Expires", "RetainUntil"].map(|leaf| (leaf, "unknown".into())).into();
        }
        entries
            .iter()
            .filter(|entry| entry.sequence > start || entry.voiceprint.is_empty())
            .for_each(|entry| history.apply(entry));
        history.activity = store.history(subject, ACTIVITIES, MOST_ACTIVITIES).await?;
        history.latest = entries.iter().chain(&history.activity).map(|entry| entry.sequence).max().unwrap_or(0);
        history.activity.retain(|entry| entry.sequence > start);
        Ok(history)
    }

    fn apply(&mut self, entry: &Entry) {
        let stamp = Stamp::of(entry);
        let detail = serde_json::from_str::<Value>(&entry.detail).unwrap_or_default();
        let group = detail["group"].as_str().unwrap_or_default();
        let Some(kind) = entry.kind() else { return };
        match kind {
            AuditKind::Enrolled | AuditKind::Imported => {
                let was_enrolled = std::mem::replace(&mut self.enrolled, true);
                self.touch(&ENROLMENT[if was_enrolled { 3 } else { 0 }..], &stamp);
                detail.get("until").into_iter().for_each(|until| self.set("RetainUntil", until, &stamp));
                let groups = detail["groups"].as_array().into_iter().flatten().filter_map(Value::as_str);
                groups.for_each(|group| self.set_membership(group, true, &stamp));
            }
            AuditKind::Deleted | AuditKind::Expired => self.erase(&stamp),
            AuditKind::Consent | AuditKind::ConsentRemoved => {
                for (leaf, fact) in [("State", "state"), ("Purpose", "note"), ("Expires", "expires_at")] {
                    self.set(leaf, &detail[fact], &stamp);
                }
                if detail["erased"] == true {
                    self.erase(&stamp);
                }
            }
            AuditKind::Suspended | AuditKind::Resumed => self.touch(&["Suspended"], &stamp),
            AuditKind::RetentionSet => self.set("RetainUntil", &detail["until"], &stamp),
            AuditKind::GroupJoined => self.set_membership(group, true, &stamp),
            AuditKind::GroupLeft => {
                // Its joining may lie beyond the horizon.
                self.memberships.insert(group.into());
                self.set_membership(group, false, &stamp);
            }
            AuditKind::GroupSet | AuditKind::GroupDeleted if detail["watchlist"] == true => {
                self.watchlists.insert(group.into());
                self.groups.remove(group);
                self.memberships.retain(|own| own != group || kind == AuditKind::GroupSet);
            }
            AuditKind::GroupSet if self.watchlists.remove(group) && self.memberships.contains(group) => {
                self.groups.insert(group.into(), stamp);
            }
            AuditKind::GroupDeleted => self.set_membership(group, false, &stamp),
            _ => {}
        }
    }

    fn erase(&mut self, stamp: &Stamp) {
        self.enrolled = false;
        self.touch(&ENROLMENT, stamp);
        self.set("RetainUntil", &Value::Null, stamp);
        self.memberships.clone().iter().for_each(|group| self.set_membership(group, false, stamp));
    }

    fn touch(&mut self, leaves: &[&'static str], stamp: &Stamp) {
        self.leaves.extend(leaves.iter().map(|&leaf| (leaf, stamp.clone())));
    }

    fn value(&self, leaf: &str) -> Value {
        self.values.get(leaf).cloned().unwrap_or_default()
    }

    /// An entry writes an absent value as empty text or as 0.
    fn set(&mut self, leaf: &'static str, value: &Value, stamp: &Stamp) {
        let value = if *value == "" || *value == 0 { Value::Null } else { value.clone() };
        if value != self.value(leaf) {
            self.touch(&[leaf], stamp);
            self.values.insert(leaf, value);
        }
    }

    fn set_membership(&mut self, group: &str, member: bool, stamp: &Stamp) {
        let has_changed = if member { self.memberships.insert(group.into()) } else { self.memberships.remove(group) };
        if has_changed && !self.watchlists.contains(group) {
            self.groups.insert(group.into(), stamp.clone());
        }
    }
}
