//! What the verifier's requests say.

use voxverify_mrcp::{Headers, Reply, Status, VerifierCause as Cause};

use crate::session::fields::*;
use crate::session::parameters::challenge_in;
use crate::session::services::SessionLimits;
use crate::voiceprints::{Claim, Criteria, Mode, RepositoryUri, VoiceprintId};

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
    challenge_in(&[request])?;
    let names = [MIN_VERIFICATION_SCORE.name, MIN_PHRASES.name, MAX_PHRASES.name, VENDOR_SPECIFIC.name];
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
        threshold: MIN_VERIFICATION_SCORE.stated(layers)?,
        min_phrases,
        max_phrases: max_phrases.max(min_phrases),
    })
}
