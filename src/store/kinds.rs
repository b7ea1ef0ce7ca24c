//! The kinds of audit entry.

/// Declares each kind with the name that it is stored under, which must never change: entries' hashes cover it.
macro_rules! kinds {
    ($($kind:ident => $name:literal,)*) => {
        /// What an audit entry records.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum AuditKind {
            $($kind,)*
        }

        impl AuditKind {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }
        }
    };
}

kinds! {
    Decision => "decision",
    VerificationRefused => "verification-refused",
    Enrolled => "enrolled",
    TrainingMatched => "training-matched",
    EnrolmentRefused => "enrolment-refused",
    DuplicateVoice => "duplicate-voice",
    WatchlistHit => "watchlist-hit",
    StreamClaimed => "stream-claimed",
    VerdictWithdrawn => "verdict-withdrawn",
    ReviewConfirmed => "review-confirmed",
    ReviewDismissed => "review-dismissed",
    ReviewReopened => "review-reopened",
    Adapted => "adapted",
    Locked => "locked",
    Unlocked => "unlocked",
    Suspended => "suspended",
    Resumed => "resumed",
    Deleted => "deleted",
    DeletionRefused => "deletion-refused",
    Expired => "expired",
    Consent => "consent",
    ConsentRemoved => "consent-removed",
    RetentionSet => "retention-set",
    Imported => "imported",
    Exported => "exported",
    GroupSet => "group-set",
    GroupDeleted => "group-deleted",
    GroupJoined => "group-joined",
    GroupLeft => "group-left",
    RepositoryCreated => "repository-created",
    RepositoryChanged => "repository-changed",
    RepositoryDeleted => "repository-deleted",
    ScaleChanged => "scale-changed",
    ResourceIssued => "resource-issued",
    ResourceRevoked => "resource-revoked",
    RecordDeleted => "record-deleted",
    TokenCreated => "token-created",
    TokenRevoked => "token-revoked",
    SessionEnded => "session-ended",
    WebhookCreated => "webhook-created",
    WebhookDeleted => "webhook-deleted",
    WebhookFailed => "webhook-failed",
    AuditArchived => "audit-archived",
    BackedUp => "backed-up",
    Restored => "restored",
    Migrated => "migrated",
    KeyRotated => "key-rotated",
    ModelSwitched => "model-switched",
    LineCaptured => "line-captured",
    LineDownloaded => "line-downloaded",
    LinePreviewed => "line-previewed",
    LineStolen => "line-stolen",
    MonitorSubscribed => "monitor-subscribed",
    DstQueried => "dst-queried",
    DstModified => "dst-modified",
    DstSubscribed => "dst-subscribed",
    DstListed => "dst-listed",
    DstNotified => "dst-notified",
    DstRegranted => "dst-regranted",
    DstRefused => "dst-refused",
}

impl AuditKind {
    /// What clients of the data service do. Whatever one changes has an entry of its own.
    pub(super) const OF_DATA_SERVICE: &[Self] = &[
        Self::DstQueried,
        Self::DstModified,
        Self::DstSubscribed,
        Self::DstListed,
        Self::DstNotified,
        Self::DstRegranted,
        Self::DstRefused,
    ];
    /// Those that leave a voiceprint's template and groups as they are, and come with calls or their review.
    pub(super) const OF_ATTEMPTS: &[Self] = &[
        Self::Decision,
        Self::VerificationRefused,
        Self::TrainingMatched,
        Self::EnrolmentRefused,
        Self::DeletionRefused,
        Self::DuplicateVoice,
        Self::WatchlistHit,
        Self::StreamClaimed,
        Self::VerdictWithdrawn,
        Self::Locked,
        Self::ReviewConfirmed,
        Self::ReviewDismissed,
        Self::ReviewReopened,
    ];
    /// Those after which a repository may have more voices that it can use, or fewer.
    pub(super) const OF_VOICES: &[Self] = &[
        Self::Enrolled,
        Self::Imported,
        Self::Suspended,
        Self::Resumed,
        Self::Deleted,
        Self::Expired,
        Self::Consent,
        Self::ConsentRemoved,
        Self::RecordDeleted,
        Self::RepositoryChanged,
    ];

    /// Whether it may come with a change of what verdicts on its voiceprint rest on.
    pub(super) fn binds_decisions(self) -> bool {
        !Self::OF_ATTEMPTS.contains(&self) && !Self::OF_DATA_SERVICE.contains(&self)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }
}

/// For `kind IN ...`. The names are our own, and need no escaping.
pub(super) fn sql_list(kinds: &[AuditKind]) -> String {
    format!("('{}')", kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join("', '"))
}
