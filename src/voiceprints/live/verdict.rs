//! What is said of a live call at one moment.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::voiceprints::error::VoiceprintError;
use crate::voiceprints::report::Decision;

/// Why a live call is undecided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    NoClaim,
    ClaimRefused,
    ClaimChanged,
    NotEnoughSpeech,
    NotEnrolled,
    NoConsent,
    OptedOut,
    Suspended,
    OtherModel,
    MixedStream,
    NoMetadata,
    NoCustomer,
    Transferred,
    SpeakerChanged,
    Watchlist,
    Unchecked,
    NoAudio,
    Enrolling,
    Enrolled,
    SeveralVoices,
    TooQuiet,
    EnrolmentRefused,
    Unavailable,
    Lost,
}

impl Reason {
    /// For the agent.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoClaim => "Nobody has said who the caller claims to be.",
            Self::ClaimRefused => "The claim cannot be used.",
            Self::ClaimChanged => "The claim was changed.",
            Self::NotEnoughSpeech => "The caller has not said enough yet.",
            Self::NotEnrolled => "This customer has no voiceprint.",
            Self::NoConsent => "This customer's consent is not on record.",
            Self::OptedOut => "This customer has opted out of voice verification.",
            Self::Suspended => "This customer's voiceprint is suspended.",
            Self::OtherModel => "This voiceprint was made with another model, and must be enrolled again.",
            Self::MixedStream => {
                "The platform sends both parties mixed in one stream, so the caller cannot be told from the agent."
            }
            Self::NoMetadata => "The platform has not yet said which side is the customer's.",
            Self::NoCustomer => "The platform names nobody who can be the customer.",
            Self::Transferred => "The platform has put another person on the customer's side.",
            Self::SpeakerChanged => "The voice on the line is no longer the one that was accepted.",
            Self::Watchlist => "The voice is on a watchlist.",
            Self::Unchecked => "The server is too busy to follow this call, so its acceptance has lapsed for now.",
            Self::NoAudio => "The caller's audio has stopped arriving, so her acceptance has lapsed until she speaks.",
            Self::Enrolling => "The caller has not said enough for a voiceprint yet.",
            Self::Enrolled => "The voiceprint is stored. That does not show who the caller is.",
            Self::SeveralVoices => {
                "More than one person has spoken. The enrolment has begun again; let only the customer speak."
            }
            Self::TooQuiet => "The voice is so faint that it may be an echo, so it is not enrolled.",
            Self::EnrolmentRefused => "The enrolment was refused.",
            Self::Unavailable => "The server cannot check this call just now.",
            Self::Lost => "The server stopped listening before the call was over.",
        }
    }

    pub(super) fn of(error: &VoiceprintError) -> Self {
        use VoiceprintError::*;
        match error {
            NoVoiceprint | ErasedButSuspended => Self::NotEnrolled,
            NoConsent(_) => Self::NoConsent,
            Suspended => Self::Suspended,
            OtherModel => Self::OtherModel,
            Store(_) | Engine(_) | StillReading => Self::Unavailable,
            Forbidden(_) | NoRepository | RetiredUri | NoGroup | Invalid(_) => Self::ClaimRefused,
            _ => Self::EnrolmentRefused,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LiveVerdict {
    pub decision: Decision,
    /// Of the voice that the decision is about. It is null before there is one, and -1 if a flag blocks it.
    pub score: Option<f64>,
    /// What that score had to reach. It is above the repository's for an early look, and for a second voice.
    pub threshold: Option<f64>,
    /// `locked`, `replay`, `speaker-changed` or `watchlist:NAME`.
    pub flags: Vec<String>,
    /// It is null unless the decision is `undecided`.
    pub reason: Option<Reason>,
    /// The reason, for a person.
    pub explanation: Option<String>,
    /// From 0 to 1, toward the speech that a verdict or an enrolment needs.
    pub progress: f64,
}

impl LiveVerdict {
    pub fn undecided(reason: Reason) -> Self {
        Self {
            decision: Decision::Undecided,
            score: None,
            threshold: None,
            flags: Vec::new(),
            reason: Some(reason),
            explanation: Some(reason.explanation().into()),
            progress: 0.0,
        }
    }

    /// With the cause, where the reason alone does not give it.
    pub(super) fn refused(error: &VoiceprintError) -> Self {
        let reason = Reason::of(error);
        let mut verdict = Self::undecided(reason);
        if matches!(reason, Reason::ClaimRefused | Reason::EnrolmentRefused) {
            verdict.explanation = Some(format!("{}: {error}.", reason.explanation().trim_end_matches('.')));
        }
        verdict
    }
}
