//! Why an operation on voiceprints failed. The texts reach clients and logs, so they name no caller.

use std::time::Duration;

use voxverify_access::Right;
use voxverify_common::Cause;
use voxverify_engine::{EngineError, Unusable};

use super::report::Flag;
use super::speakers::Turns;
use crate::store::StoreError;

pub(super) type Result<T, E = VoiceprintError> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum VoiceprintError {
    #[error("this client lacks the {0} right in this repository")]
    Forbidden(Right),
    #[error("there is no such repository")]
    NoRepository,
    #[error("this Repository-URI has been retired from its repository; call the present one, or ask an operator")]
    RetiredUri,
    /// It reads the same for a suspension, a lock and a watchlist, so that it tells a client of none.
    #[error("only an operator can erase this voiceprint")]
    ErasureRefused,
    #[error("there is no such voiceprint")]
    NoVoiceprint,
    #[error(
        "there is no such voiceprint; it was erased while suspended, and its identifier stays so until it is resumed"
    )]
    ErasedButSuspended,
    #[error("there is no such group")]
    NoGroup,
    #[error("the voiceprint is suspended")]
    Suspended,
    #[error("the caller {0}")]
    NoConsent(&'static str),
    #[error("{}", if *.0 == Flag::Replay { "the voiceprint has met this audio before; use a new recording" } else { "the voice is on a watchlist" })]
    Flagged(Flag),
    #[error("this is clearly another person than in the earlier utterances; let one person speak, or start again")]
    Inconsistent,
    #[error("the audio holds {0}; one voiceprint is one voice, so let one person speak")]
    SeveralVoices(Turns),
    #[error("the utterance went on for more than {} s", .0.as_secs())]
    TooLong(Duration),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Conflict(String),
    #[error("the voiceprint was enrolled with another model; delete it and enrol again")]
    OtherModel,
    #[error("the voiceprint is locked after repeated rejections; try again later")]
    Locked,
    #[error(transparent)]
    Unusable(Unusable),
    #[error("the speech does not match the voiceprint that already has this identifier")]
    AnotherSpeaker,
    #[error("this voice is already enrolled under another identifier")]
    DuplicateVoice,
    #[error("the server is still reading this repository's voiceprints, to check for duplicates; try again soon")]
    StillReading,
    #[error("a voiceprint needs {} ms of speech, and has {}; it needs another utterance", needed.as_millis(), heard.as_millis())]
    TooLittleSpeech { heard: Duration, needed: Duration },
    #[error("a session takes at most {0} utterances; end it and start another")]
    TooManyUtterances(usize),
    #[error(
        "this server has no model for spoken digits; run `voxverify models fetch --digits` on it, leave spoken_digits on, \
         and restart it"
    )]
    NoDigitModel,
    #[error("{0}")]
    Engine(#[source] Cause),
    #[error("the voiceprint store failed: {0}")]
    Store(#[source] Cause),
}

impl VoiceprintError {
    /// For a task of ours that panicked.
    pub(super) fn internal() -> Self {
        Self::Engine(Cause::new("an internal error"))
    }

    /// Whether other audio might do where this did not.
    pub fn is_about_the_audio(&self) -> bool {
        matches!(
            self,
            Self::Unusable(_)
                | Self::Flagged(Flag::Replay)
                | Self::AnotherSpeaker
                | Self::Inconsistent
                | Self::SeveralVoices(_)
                | Self::TooManyUtterances(_)
        )
    }
}

impl From<StoreError> for VoiceprintError {
    fn from(error: StoreError) -> Self {
        match &error {
            _ if error.is_about_nul() => return Self::Invalid("a name or a search may not hold a NUL".into()),
            StoreError::StillDeleting => return Self::Conflict(error.to_string()),
            // The watch has logged it once.
            StoreError::Away(_) => {}
            _ => tracing::error!(%error, "the store failed"),
        }
        Self::Store(Cause::new(error))
    }
}

impl From<EngineError> for VoiceprintError {
    fn from(error: EngineError) -> Self {
        match error {
            EngineError::Unusable(why) => Self::Unusable(why),
            EngineError::Failed(_) => Self::Engine(Cause::new(error)),
        }
    }
}
