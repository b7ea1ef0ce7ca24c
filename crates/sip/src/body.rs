//! Finds the session description and any recording metadata in a message's body, which may have several parts (RFC 5621).

use voxverify_common::multipart;
use voxverify_common::text::{bare, parameter};

use crate::application::Rejection;
use crate::message::{Message, SDP};
use crate::recording::{self, Metadata};

const DEEPEST: usize = 3;
const MOST_PARTS: usize = 32;

/// A body or one of its parts, with the headers that say what it is.
#[derive(Default)]
struct Part<'a> {
    media_type: String,
    disposition: String,
    is_encoded: bool,
    content: &'a str,
}

/// What a message's body holds for us.
#[derive(Default)]
pub(crate) struct Contents {
    pub sdp: Option<String>,
    metadata: Option<String>,
}

impl Contents {
    /// The message's recording metadata, from its body or its headers.
    pub fn metadata(&self, message: &Message) -> Result<Option<Metadata>, Rejection> {
        let unreadable = |why| Rejection::new(400, format!("the recording metadata cannot be read: {why}"));
        let document = self.metadata.as_deref().map(Metadata::parse).transpose().map_err(unreadable)?;
        Ok(document.or_else(|| Metadata::from_headers(message)))
    }

    pub fn has_metadata(&self, message: &Message) -> bool {
        self.metadata.is_some() || Metadata::from_headers(message).is_some()
    }

    fn or(self, other: Self) -> Self {
        Self { sdp: self.sdp.or(other.sdp), metadata: self.metadata.or(other.metadata) }
    }
}

pub(crate) fn contents_of(message: &Message) -> Result<Contents, Rejection> {
    // Only text is of use, so a binary part may be mangled.
    let content = String::from_utf8_lossy(&message.body);
    let body = Part {
        media_type: message.header("Content-Type").unwrap_or_default().into(),
        disposition: message.header("Content-Disposition").unwrap_or_default().into(),
        is_encoded: message.list("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")),
        content: &content,
    };
    body.contents(0)
}

impl<'a> Part<'a> {
    fn of(part: multipart::Part<'a>) -> Self {
        Self {
            media_type: part.header("Content-Type").or_else(|| part.header("c")).unwrap_or_default().into(),
            disposition: part.header("Content-Disposition").unwrap_or_default().into(),
            is_encoded: part.is_encoded(),
            content: part.content,
        }
    }

    fn contents(&self, depth: usize) -> Result<Contents, Rejection> {
        let media_type = bare(&self.media_type).to_ascii_lowercase();
        let disposition = bare(&self.disposition).to_ascii_lowercase();
        let is_session = ["", "session"].contains(&&*disposition);
        let is_metadata = recording::MEDIA_TYPES.contains(&&*media_type) || disposition == recording::DISPOSITION;
        let handling = parameter(&self.disposition, "handling").map(str::to_ascii_lowercase);
        let content = || Some(self.content.to_string());
        match handling.as_deref() {
            _ if self.content.trim_ascii().is_empty() => Ok(Contents::default()),
            _ if !self.is_encoded && media_type == SDP && (is_session || depth == 0) => {
                Ok(Contents { sdp: content(), metadata: None })
            }
            _ if !self.is_encoded && media_type.starts_with("multipart/") => self.contents_of_parts(&media_type, depth),
            _ if !self.is_encoded && is_metadata => Ok(Contents { sdp: None, metadata: content() }),
            Some("optional") => Ok(Contents::default()),
            // Gateways add ISUP, location and the like without saying that they are optional.
            None if depth > 0 && !(media_type == SDP && is_session) => Ok(Contents::default()),
            _ => Err(Rejection::new(415, "the body must be plain SDP, or have that as a part")
                .header("Accept", SDP)
                .header("Accept-Encoding", "identity")),
        }
    }

    fn contents_of_parts(&self, media_type: &str, depth: usize) -> Result<Contents, Rejection> {
        let parts = multipart::parts(&self.media_type, self.content);
        let parts = parts.ok_or_else(|| Rejection::new(400, "a multipart body lacks its boundary"))?;
        if depth == DEEPEST || parts.len() > MOST_PARTS {
            return Err(Rejection::new(400, format!("a body has at most {MOST_PARTS} parts, nested {DEEPEST} deep")));
        }
        let mut each = parts.into_iter().map(|part| Part::of(part).contents(depth + 1));
        if media_type == "multipart/alternative" {
            // RFC 2046 section 5.1.4: the last that is understood.
            return Ok(each.flatten().rfold(Contents::default(), Contents::or));
        }
        each.try_fold(Contents::default(), |found, part| Ok(found.or(part?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFER: &str = "Content-Type: application/sdp\r\n\r\nv=0\r\n";

    fn found(media_type: &str, body: &[u8]) -> Result<Option<String>, u16> {
        let mut message = Message::request("INVITE", "sip:a").with("Content-Type", media_type);
        message.body = body.into();
        contents_of(&message).map(|found| found.sdp.map(|it| it.trim().into())).map_err(|it| it.status)
    }

    fn mixed(parts: &[&str]) -> Result<Option<String>, u16> {
        found("multipart/mixed;boundary=cut", format!("--cut\r\n{}\r\n--cut--", parts.join("\r\n--cut\r\n")).as_bytes())
    }

    #[test]
    fn the_session_is_found_however_a_gateway_wraps_it() {
        let offer = Ok(Some("v=0".into()));
        let early = "Content-Type: application/sdp\r\nContent-Disposition: early-session\r\n\r\nv=1";
        assert_eq!(mixed(&["Content-Type: application/gtd\r\n\r\nIAM,\r\n--cutlery", early, OFFER]), offer);
        let nested = format!("Content-Type: multipart/alternative;\r\n boundary=in\r\n\r\n--in\r\n{OFFER}--in--");
        assert_eq!(mixed(&[&nested]), offer);
        let loose = b"preamble\n--a b:c \ncontent-type:application/isup\n\n\x01\xff\x00\n--a b:c\nCONTENT-TYPE: Application/SDP\n\nv=0\n";
        assert_eq!(found("Multipart/Related; type=x; Boundary=\"a b:c\"", loose), offer);
        assert_eq!(mixed(&["Content-Type: text/plain\r\n\r\nhello"]), Ok(None));
    }

    #[test]
    fn what_must_be_understood_and_is_not_is_refused() {
        let isup = "Content-Type: application/isup\r\nContent-Disposition: signal;handling=required\r\n\r\nIAM";
        assert_eq!(mixed(&[OFFER, isup]), Err(415));
        assert_eq!(mixed(&[&format!("Content-Transfer-Encoding: base64\r\n{OFFER}")]), Err(415));
        assert_eq!(found("text/plain", b"hello"), Err(415));
        assert_eq!(found("multipart/mixed", OFFER.as_bytes()), Err(400));
        assert_eq!(mixed(&[OFFER; MOST_PARTS + 1]), Err(400));
        let wrap =
            |inner: String, n: usize| format!("Content-Type: multipart/mixed;boundary={n}\r\n\r\n--{n}\r\n{inner}");
        assert_eq!(mixed(&[&(0..DEEPEST).fold(OFFER.into(), wrap)]), Err(400));
    }
}
