//! What the verifier's requests say, and how failures are put to the client.

use voxverify_mrcp::{Headers, Reply, Status, VerifierCause as Cause};

use crate::session::fields::*;
use crate::session::services::SessionLimits;
use crate::voiceprints::{Claim, Criteria, Flag, Mode, RepositoryUri, VoiceprintError, VoiceprintId};

pub(super) const SETTABLE: &[&dyn Parameter] = &[
    &MIN_VERIFICATION_SCORE,
    &MIN_PHRASES,
    &MAX_PHRASES,
    &NO_INPUT_TIMEOUT,
    &SPEECH_COMPLETE_TIMEOUT,
    &SENSITIVITY_LEVEL,
    &MEDIA_TYPE,
    &ACCEPT_RESULT,
];
/// The model does not need the start of a phrase, so cause 004 is only for clients that ask for it.
pub(super) const EARLY_SPEECH: &str = "org.voxverify.refuse-early-speech";

fn designation(request: &Headers) -> Result<(RepositoryUri, Vec<VoiceprintId>), Reply> {
    let missing = |cause| {
        move |refusal: Reply| if refusal.status == Status::HeaderMissing { refusal.cause(cause) } else { refusal }
    };
    let repository = REPOSITORY_URI.require(request).map_err(missing(Cause::RepositoryMissing))?;
    Ok((repository, VOICEPRINT_IDENTIFIER.require(request).map_err(missing(Cause::VoiceprintIdMissing))?))
}

pub(super) fn one_voiceprint(request: &Headers) -> Result<(RepositoryUri, VoiceprintId), Reply> {
    let (repository, ids) = designation(request)?;
    let [id] = ids.try_into().map_err(|_| VOICEPRINT_IDENTIFIER.refuse(request, voxverify_mrcp::Invalid::Illegal))?;
    Ok((repository, id))
}

/// The claim, and the headers that will set the criteria of this session's utterances.
pub(super) fn start_session(
    request: &Headers,
    session: &Headers,
    limits: &SessionLimits,
) -> Result<(Claim, Headers), Reply> {
    let (repository, ids) = designation(request)?;
    let mode = match (VERIFICATION_MODE.require(request)?, ADAPT_MODEL.get(&[request])?) {
        (Mode::Train, _) => one_voiceprint(request).map(|_| Mode::Train)?,
        (Mode::Verify { .. }, adapt) => Mode::Verify { adapt },
    };
    if ids.len() > limits.identifiers {
        // The list is not echoed, since a line of that length would break most clients.
        return Err(Status::UnsupportedValue
            .because(format!("Voiceprint-Identifier lists more than {} voiceprints", limits.identifiers)));
    }
    criteria(&[request, session])?;
    let names = [MIN_VERIFICATION_SCORE.name, MIN_PHRASES.name, MAX_PHRASES.name];
    Ok((Claim { repository, ids: ids.into(), mode }, names.iter().flat_map(|name| request.named(name)).collect()))
}

pub(super) fn criteria(layers: &[&Headers]) -> Result<Criteria, Reply> {
    let (min_phrases, max_phrases) = (MIN_PHRASES.get(layers)?, MAX_PHRASES.get(layers)?);
    if min_phrases > max_phrases && layers.iter().any(|headers| headers.first(MAX_PHRASES.name).is_some()) {
        let refusal = Reply::new(Status::UnsupportedValue)
            .header(MIN_PHRASES.name, min_phrases)
            .header(MAX_PHRASES.name, max_phrases);
        return Err(refusal.because("the minimum number of phrases is above the maximum, so nobody could be accepted"));
    }
    Ok(Criteria {
        threshold: layers.iter().find_map(|headers| MIN_VERIFICATION_SCORE.find(headers).transpose()).transpose()?,
        min_phrases,
        max_phrases: max_phrases.max(min_phrases),
    })
}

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
        ErasureRefused | OtherModel | Locked | Suspended | NoConsent(_) | Conflict(_) | Engine(_) => {
            (Status::Failed, Cause::Error)
        }
    };
    let flags = match error {
        Flagged(flag) => vec![flag.clone()],
        Locked => vec![Flag::Locked],
        _ => Vec::new(),
    };
    with_flags(Reply::new(status).cause(cause).because(error), &flags)
}

pub(super) fn with_flags(reply: Reply, flags: &[Flag]) -> Reply {
    let pair = |flag: &Flag| {
        format!("org.voxverify.{}={}", flag.name(), if let Flag::Watchlist(group) = flag { group } else { "true" })
    };
    let pairs = flags.iter().map(pair).collect::<Vec<_>>().join(";");
    reply.headers((!flags.is_empty()).then_some((VENDOR_SPECIFIC.name, pairs.as_str())))
}
