//! The grammars that a request's body names or holds (RFC 6787 section 9.5.1).

use bytes::Bytes;
use voxverify_common::multipart;
use voxverify_common::text::{bare, split_outside_quotes};

use crate::fields::{CONTENT_ENCODING, CONTENT_ID, CONTENT_TYPE};
use crate::message::Headers;
pub use crate::srgs::{Srgs, read_srgs};
use crate::values::unbracketed;

const MOST_PARTS: usize = 32;
const SRGS: [&str; 4] = ["application/srgs+xml", "application/grammar+xml", "application/xml", "text/xml"];

/// A body, or one of its parts.
#[derive(Clone, Debug, PartialEq)]
pub struct Entity {
    /// Its Content-ID, without the brackets.
    pub id: Option<String>,
    /// In lower case, and without parameters.
    pub media_type: String,
    pub content: Bytes,
}

/// What an entity holds.
#[derive(Debug, PartialEq)]
pub enum Grammars {
    Uris(Vec<String>),
    Srgs(Bytes),
}

/// The body's parts, or else the body. An error is a reason for the client.
pub fn entities(headers: &Headers, body: &Bytes) -> Result<Vec<Entity>, String> {
    let entity = |id: Option<&str>, media_type: Option<&str>, content| Entity {
        id: id.map(|id| unbracketed(id).into()),
        media_type: bare(media_type.unwrap_or_default()).to_ascii_lowercase(),
        content,
    };
    let whole = entity(headers.first(CONTENT_ID), headers.first(CONTENT_TYPE), body.clone());
    let encoded = || "a grammar may have no Content-Encoding".to_string();
    if headers.first(CONTENT_ENCODING).is_some_and(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Err(encoded());
    } else if whole.media_type != "multipart/mixed" {
        return Ok(vec![whole]);
    }
    let text = str::from_utf8(body).map_err(|_| "a multipart body must be UTF-8")?;
    let parts = multipart::parts(headers.first(CONTENT_TYPE).unwrap_or_default(), text);
    let parts = parts.ok_or("the multipart body lacks its boundary")?;
    if parts.len() > MOST_PARTS {
        return Err(format!("a body has at most {MOST_PARTS} parts"));
    }
    let of_part = |part: &multipart::Part<'_>| match part.is_encoded() {
        true => Err(encoded()),
        false => {
            Ok(entity(part.header(CONTENT_ID), part.header(CONTENT_TYPE), body.slice_ref(part.content.as_bytes())))
        }
    };
    parts.iter().map(of_part).collect()
}

impl Entity {
    /// An error is a reason for the client.
    pub fn grammars(&self) -> Result<Grammars, String> {
        let text = || str::from_utf8(&self.content).map_err(|_| "a list of URIs must be UTF-8");
        let lines = |text: &str| -> Vec<String> {
            let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']).map(str::trim);
            lines.filter(|line| !line.is_empty() && !line.starts_with('#')).map(String::from).collect()
        };
        match self.media_type.as_str() {
            "text/uri-list" => Ok(Grammars::Uris(lines(text()?).iter().map(|it| unbracketed(it).into()).collect())),
            // Section 13.5.1. The weights are ignored, since one input fits only one kind of grammar.
            "text/grammar-ref-list" => {
                let list = lines(text()?).join(",");
                Ok(Grammars::Uris(split_outside_quotes(&list, ',').map(|it| unbracketed(it).into()).collect()))
            }
            media_type if SRGS.contains(&media_type) => Ok(Grammars::Srgs(self.content.clone())),
            _ => {
                Err("a grammar's Content-Type must be text/uri-list, text/grammar-ref-list or application/srgs+xml"
                    .into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(media_type: &str, body: &'static str) -> Result<Vec<Grammars>, String> {
        entities(&[(CONTENT_TYPE, media_type)].into_iter().collect(), &body.into())?
            .iter()
            .map(Entity::grammars)
            .collect()
    }

    fn uris(all: &[&str]) -> Grammars {
        Grammars::Uris(all.iter().map(ToString::to_string).collect())
    }

    #[test]
    fn lists_are_read_however_their_lines_end_and_parts_keep_their_order() {
        let expected = Ok(vec![uris(&["builtin:a?b=1;c=2", "session:d"])]);
        assert_eq!(
            read("Text/URI-List; charset=utf-8", "\u{feff}# why\r\n builtin:a?b=1;c=2 \n\n<session:d>\r"),
            expected
        );
        assert_eq!(read("text/grammar-ref-list", "<builtin:a?b=1;c=2>;weight=\"0.5\"\r\n<session:d>"), expected);
        let mixed = "--x\r\nContent-Type: text/uri-list\r\n\r\nsession:d\r\n--x\r\nContent-Type: application/srgs+xml\r\n\r\n<grammar/>\r\n--x--";
        let parts = read("multipart/mixed; boundary=\"x\"", mixed).unwrap();
        assert_eq!(parts, [uris(&["session:d"]), Grammars::Srgs("<grammar/>\r\n".into())]);
    }

    #[test]
    fn other_forms_are_refused_with_those_that_are_taken() {
        assert!(read("application/srgs", "#ABNF 1.0;").unwrap_err().contains("application/srgs+xml"));
        assert!(read("multipart/mixed", "--x\r\n\r\n--x--").unwrap_err().contains("boundary"));
    }
}
