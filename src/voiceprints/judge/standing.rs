//! Whether an identifier may be used.

use crate::store::StoredStanding;
use crate::voiceprints::error::VoiceprintError;
use crate::voiceprints::repository::{ConsentState, RepositoryPolicy};
use crate::voiceprints::session::Mode;

/// What is on record about one identifier at one moment, apart from its voice.
#[derive(Clone, Debug, PartialEq)]
pub struct Standing {
    pub is_enrolled: bool,
    /// It can be true with no voiceprint, since a suspension outlasts any erasure but an operator's.
    pub is_suspended: bool,
    pub is_locked: bool,
    pub has_other_model: bool,
    pub misses: i64,
    pub consent: Option<ConsentState>,
    /// The first that it is on.
    pub watchlist: Option<String>,
}

impl Standing {
    /// Of an identifier that nothing is known about.
    pub const UNKNOWN: Self = Self {
        is_enrolled: false,
        is_suspended: false,
        is_locked: false,
        has_other_model: false,
        misses: 0,
        consent: None,
        watchlist: None,
    };

    /// `model` is the server's.
    pub fn at(now: i64, model: &str, stored: &StoredStanding) -> Self {
        Self {
            is_enrolled: stored.model.is_some(),
            is_suspended: stored.suspended,
            is_locked: stored.locked_until > now,
            has_other_model: stored.model.as_ref().is_some_and(|own| own != model),
            misses: stored.rejections,
            consent: ConsentState::from_name(&stored.consent),
            watchlist: stored.watchlist.clone(),
        }
    }

    /// Whether it may be claimed for a session of this mode.
    pub fn admits(&self, mode: Mode, policy: &RepositoryPolicy) -> Result<(), VoiceprintError> {
        match mode {
            Mode::Train => self.admits_training(policy),
            Mode::Verify { .. } => self.admits_use(policy),
        }
    }

    /// Whether speech may be compared with its voiceprint.
    pub fn admits_use(&self, policy: &RepositoryPolicy) -> Result<(), VoiceprintError> {
        if self.is_suspended {
            Err(VoiceprintError::Suspended)
        } else if !self.is_enrolled {
            Err(VoiceprintError::NoVoiceprint)
        } else if self.has_other_model {
            Err(VoiceprintError::OtherModel)
        } else {
            self.has_consented(policy)
        }
    }

    /// Whether a voiceprint may be made for it, or added to.
    pub fn admits_training(&self, policy: &RepositoryPolicy) -> Result<(), VoiceprintError> {
        self.has_consented(policy)?;
        if self.is_enrolled || self.is_suspended { self.admits_use(policy) } else { Ok(()) }
    }

    /// Whether a new voiceprint may be compared with its own. A suspended one may be: its owner has most cause to
    /// come back under another name.
    pub fn admits_duplicate_check(&self, policy: &RepositoryPolicy) -> bool {
        Self { is_suspended: false, ..self.clone() }.admits_use(policy).is_ok()
    }

    /// Whether a voiceprint from another server may take it. A watchlist's member comes in spite of an opt-out.
    pub fn admits_import(&self, is_watched: bool) -> Result<(), VoiceprintError> {
        if self.consent == Some(ConsentState::OptedOut) && !is_watched {
            Err(VoiceprintError::NoConsent("has opted out"))
        } else if self.is_suspended && !self.is_enrolled {
            Err(VoiceprintError::Suspended)
        } else {
            Ok(())
        }
    }

    fn has_consented(&self, policy: &RepositoryPolicy) -> Result<(), VoiceprintError> {
        match self.consent {
            Some(ConsentState::Withdrawn) => Err(VoiceprintError::NoConsent("has withdrawn consent")),
            Some(ConsentState::OptedOut) => Err(VoiceprintError::NoConsent("has opted out")),
            None if policy.require_consent => {
                Err(VoiceprintError::NoConsent("has not given the consent that this repository requires"))
            }
            Some(ConsentState::Given) | None => Ok(()),
        }
    }
}
