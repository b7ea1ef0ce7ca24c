//! Every header that channels read: the protocol's own, and those whose values are our formats and names.

use voxverify_audio::Format;
use voxverify_mrcp::Invalid;
pub use voxverify_mrcp::fields::*;
use voxverify_mrcp::values::{self, Parsed, unbracketed};

use crate::voiceprints::{Mode, RepositoryUri, VoiceprintId};

/// Vendor parameters: a challenge, and what says that its digits were heard.
pub const CHALLENGE_DIGITS: &str = "org.voxverify.digits";
pub const CHALLENGE_PASSED: &str = "org.voxverify.challenge=passed";

pub const ACCEPT_AUDIO: Field<Format> = Field::new("Accept", best_format, "audio/wav, audio/basic").list(", ");
pub const MEDIA_TYPE: Field<Format> = Field::new("Media-Type", format, "audio/wav");
pub const REPOSITORY_URI: Field<RepositoryUri> = Field::new("Repository-URI", repository, "");
pub const VERIFICATION_MODE: Field<Mode> = Field::new("Verification-Mode", mode, "");
pub const VOICEPRINT_IDENTIFIER: Field<Vec<VoiceprintId>> = Field::new("Voiceprint-Identifier", identifiers, "");

/// The first of those that are liked best.
fn best_format(value: &str) -> Parsed<Format> {
    let accept = values::accept(value)?;
    let weight = |format: &Format| format.media_types().iter().map(|name| accept.weight(name)).fold(0.0, f32::max);
    let acceptable = Format::ALL.into_iter().rev().filter(|it| weight(it) > 0.0);
    acceptable.max_by(|a, b| weight(a).total_cmp(&weight(b))).ok_or(Invalid::Unsupported)
}

fn format(value: &str) -> Parsed<Format> {
    Format::from_media_type(&values::media_type(value)?).ok_or(Invalid::Unsupported)
}

fn mode(value: &str) -> Parsed<Mode> {
    match value.to_ascii_lowercase().as_str() {
        "train" => Ok(Mode::Train),
        "verify" => Ok(Mode::Verify { adapt: false }),
        _ => Err(Invalid::Illegal),
    }
}

fn repository(value: &str) -> Parsed<RepositoryUri> {
    RepositoryUri::new(unbracketed(value)).ok_or(Invalid::Illegal)
}

/// CPqD's Asterisk module separates with commas.
pub(super) fn identifiers(value: &str) -> Parsed<Vec<VoiceprintId>> {
    let mut seen = std::collections::HashSet::new();
    let distinct = value.split([';', ',']).map(str::trim).filter(|id| !id.is_empty() && seen.insert(*id));
    distinct.map(VoiceprintId::new).collect::<Option<Vec<_>>>().filter(|ids| !ids.is_empty()).ok_or(Invalid::Illegal)
}
