//! Who may erase a voiceprint, and what outlasts it.

use super::standing::Standing;

/// Who or what asks for an erasure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eraser {
    /// An operator who deletes this very voiceprint.
    Operator,
    /// An opt-out that an operator records or imports.
    OptOut,
    /// A repository's retention, or the record's own RetainUntil.
    Retention,
    /// An IVR or a client of the data service, by any means.
    Client { may_lift_suspension: bool },
}

/// The ruling on an erasure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erasure {
    NothingToErase,
    Allowed,
    /// The voice goes, and nobody can enrol under its identifier until an operator ends the suspension.
    AllowedButStaysSuspended,
    Refused,
}

impl Erasure {
    pub fn erases(self) -> bool {
        matches!(self, Self::Allowed | Self::AllowedButStaysSuspended)
    }
}

/// An erasure must be no way off a watchlist, out of a suspension, or round a lock-out.
pub fn judge_erasure(standing: &Standing, eraser: Eraser) -> Erasure {
    match eraser {
        _ if !standing.is_enrolled => Erasure::NothingToErase,
        Eraser::Operator => Erasure::Allowed,
        _ if standing.watchlist.is_some() => Erasure::Refused,
        Eraser::Client { may_lift_suspension: false } if standing.is_suspended || standing.is_locked => {
            Erasure::Refused
        }
        _ if standing.is_suspended => Erasure::AllowedButStaysSuspended,
        _ => Erasure::Allowed,
    }
}
