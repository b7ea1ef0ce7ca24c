//! How the channels put a failure, or what stands in the way of an acceptance, to the client.

use std::fmt::Display;

use voxverify_engine::Unusable;
use voxverify_mrcp::{Reply, Status, VerifierCause as Cause};

use super::fields::{CHALLENGE_PASSED, FAILED_URI, FAILED_URI_CAUSE, VENDOR_SPECIFIC};
use crate::content::ContentError;
use crate::voiceprints::{Flag, VerificationSession, VoiceprintError};

/// With the verifier's cause.
pub(super) fn refusal(error: &VoiceprintError) -> Reply {
    use VoiceprintError::*;
    let (status, cause) = match error {
        Forbidden(_) => (Status::MethodNotAllowed, Cause::Error),
        NoRepository | RetiredUri | StillReading | Store(_) => (Status::Failed, Cause::RepositoryFailure),
        NoVoiceprint | ErasedButSuspended | NoGroup => (Status::Failed, Cause::VoiceprintNotExist),
        Unusable(_)
        | Inconsistent
        | SeveralVoices(_)
        | Flagged(_)
        | AnotherSpeaker
        | DuplicateVoice
        | TooLittleSpeech { .. } => (Status::Failed, Cause::SpeechNotUsable),
        TooLong(_) | TooManyUtterances(_) => (Status::Failed, Cause::TooMuchSpeech),
        Invalid(_) => (Status::IllegalValue, Cause::Error),
        ErasureRefused | OtherModel | Locked | Suspended | NoConsent(_) | Conflict(_) | NoDigitModel | Engine(_) => {
            (Status::Failed, Cause::Error)
        }
    };
    with_flags(Reply::new(status).cause(cause).because(error), &flags_of(error), false)
}

/// Whether the sound may not have been the caller yet, so that a channel listens on instead of failing.
pub(super) fn was_a_noise(error: &VoiceprintError) -> bool {
    matches!(error, VoiceprintError::Unusable(Unusable::NoSpeech | Unusable::TooShort(_)))
}

/// For a request with Save-Waveform.
pub(super) fn check_may_save(session: &VerificationSession) -> Result<(), Reply> {
    if !session.may_record {
        return Err(Status::MethodNotAllowed.because("Save-Waveform needs the record right in this repository"));
    }
    Ok(())
}

pub(super) fn with_failed_uri(reply: Reply, uri: impl Display, error: &ContentError) -> Reply {
    reply.header(FAILED_URI, uri).header(FAILED_URI_CAUSE, error.code())
}

pub(super) fn flags_of(error: &VoiceprintError) -> Vec<Flag> {
    match error {
        VoiceprintError::Flagged(flag) => vec![flag.clone()],
        VoiceprintError::Locked => vec![Flag::Locked],
        _ => Vec::new(),
    }
}

/// A server that knows no challenges ignores their digits, so a client needs to be told that they were checked.
pub(super) fn with_findings(reply: Reply, session: &VerificationSession) -> Reply {
    with_flags(reply, &session.report().flags, session.passed_challenge())
}

pub(super) fn with_flags(reply: Reply, flags: &[Flag], passed_challenge: bool) -> Reply {
    let pair = |flag: &Flag| {
        format!("org.voxverify.{}={}", flag.name(), if let Flag::Watchlist(group) = flag { group } else { "true" })
    };
    let passed = passed_challenge.then(|| CHALLENGE_PASSED.into());
    let pairs = flags.iter().map(pair).chain(passed).collect::<Vec<_>>().join(";");
    reply.headers((!pairs.is_empty()).then_some((VENDOR_SPECIFIC.name, pairs.as_str())))
}
