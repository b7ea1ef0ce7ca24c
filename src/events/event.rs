//! What other systems are told of: some entries of the audit trail, in a form of their own.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::store::{AuditKind, Entry};
use crate::voiceprints::Decision;
use crate::voiceprints::live::Reason;
use crate::voiceprints::manage::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum EventType {
    Verdict,
    WatchlistHit,
    LockOut,
    DuplicateVoice,
}

impl EventType {
    pub const ALL: [Self; 4] = [Self::Verdict, Self::WatchlistHit, Self::LockOut, Self::DuplicateVoice];

    pub fn name(self) -> &'static str {
        ["verdict", "watchlist-hit", "lock-out", "duplicate-voice"][self as usize]
    }
}

/// The kinds of entry that can be events.
pub(super) const KINDS: [AuditKind; 5] = [
    AuditKind::Decision,
    AuditKind::VerdictWithdrawn,
    AuditKind::WatchlistHit,
    AuditKind::Locked,
    AuditKind::DuplicateVoice,
];

/// What does not apply to its type is left out.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Event {
    /// The number of its audit entry. It grows, with gaps.
    pub id: i64,
    #[serde(rename = "type")]
    pub kind: EventType,
    pub at: Time,
    pub client: String,
    pub repository: String,
    /// For a watchlist hit, it is the member who matched.
    pub voiceprint: String,
    /// It is null unless it is of a live call.
    pub stream: Option<String>,
    /// A stream's, or the Logging-Tag of any other call.
    pub call_id: Option<String>,
    /// It is `undecided` when a verdict has been withdrawn.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision: Option<Decision>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flags: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub watchlist: Option<String>,
    /// How long a lock lasts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicate_of: Option<Vec<String>>,
}

impl Event {
    /// `None` for an entry that is no event, as a look that left a caller undecided is not.
    pub(super) fn of(entry: Entry) -> Option<Self> {
        let detail: Value = serde_json::from_str(&entry.detail).ok()?;
        let kind = match entry.kind()? {
            AuditKind::Decision if detail["decision"] == "undecided" => return None,
            AuditKind::Decision | AuditKind::VerdictWithdrawn => EventType::Verdict,
            AuditKind::WatchlistHit => EventType::WatchlistHit,
            AuditKind::Locked => EventType::LockOut,
            AuditKind::DuplicateVoice => EventType::DuplicateVoice,
            _ => return None,
        };
        let text = |value: &Value| value.as_str().map(String::from);
        let flags: Option<Vec<String>> = Deserialize::deserialize(&detail["flags"]).ok();
        // The trail has the true score, which a flag hides from whoever acts on the verdict.
        let is_blocked = flags.as_ref().is_some_and(|it| !it.is_empty());
        Some(Self {
            id: entry.sequence,
            kind,
            at: Time::from_millis(entry.at),
            client: entry.actor,
            repository: entry.repository,
            voiceprint: entry.voiceprint,
            stream: text(&detail["call"]).filter(|_| detail["stream"] == true),
            call_id: text(&detail["tag"]),
            decision: Deserialize::deserialize(&detail["decision"]).ok(),
            reason: Deserialize::deserialize(&detail["reason"]).ok(),
            score: if is_blocked { Some(-1.0) } else { detail["score"].as_f64() },
            flags,
            watchlist: text(&detail["watchlist"]),
            seconds: detail["seconds"].as_u64(),
            duplicate_of: detail["others"].as_array().map(|all| all.iter().filter_map(|it| text(&it["id"])).collect()),
        })
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("it has only numbers and text")
    }
}
