//! Recording sessions (SIPREC, RFC 7866): how one is known, and who its metadata says is on each stream.

mod customer;
mod metadata;

use voxverify_common::text::{bare, parameter};

pub use self::customer::{Customer, Parties, RecordedLine, Roster};
pub use self::metadata::{Metadata, number_in};
use crate::message::Message;

pub(crate) const OPTION_TAG: &str = "siprec";
pub(crate) const MEDIA_TYPES: [&str; 2] = ["application/rs-metadata", "application/rs-metadata+xml"];
pub(crate) const DISPOSITION: &str = "recording-session";
/// RFC 7865 section 7.
pub(crate) const SNAPSHOT_REQUEST: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
    <requestsnapshot xmlns=\"urn:ietf:params:xml:ns:recording:1\">\
    <requestreason xml:lang=\"en\">The metadata so far does not say who sends each stream</requestreason>\
    </requestsnapshot>\r\n";

/// The RFC asks for both tags, and few clients send both. So either will do, as will metadata.
pub(crate) fn is_asked_for(invite: &Message, sdp: Option<&str>, has_metadata: bool) -> bool {
    let has_tag = |contact: &str| {
        let within = bare(contact).trim_end_matches('>').trim_start_matches(|it| it != '<').replace('<', "");
        [contact, &within].iter().any(|it| ["+sip.src", "src"].iter().any(|tag| parameter(it, tag).is_some()))
    };
    let seems_so = has_metadata || invite.list("Contact").any(has_tag);
    invite.lists("Require", OPTION_TAG) || (seems_so && !sdp.is_some_and(|it| it.contains("MRCPv2")))
}

#[cfg(test)]
mod tests;
