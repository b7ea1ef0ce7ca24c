//! The text of an XML document from outside, once it is known to be safe to parse.

use std::borrow::Cow;

use quick_xml::events::Event;

/// Twice the envelope that DPWS asks a service to take.
pub const LARGEST_DOCUMENT: usize = 64 << 10;
/// Several times what any message here needs.
const DEEPEST: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("the XML is larger than {LARGEST_DOCUMENT} octets")]
    TooLarge,
    #[error("the XML nests deeper than {DEEPEST} elements")]
    TooDeep,
    #[error("the XML is not {0} text")]
    Encoding(&'static str),
    #[error("the XML is malformed: unexpected end of stream")]
    Broken,
}

/// In UTF-8, in UTF-16 with a byte-order mark, or in the encoding that it declares.
pub fn text_of(document: &[u8]) -> Result<Cow<'_, str>, Unreadable> {
    if document.len() > LARGEST_DOCUMENT {
        return Err(Unreadable::TooLarge);
    }
    let declared = match quick_xml::Reader::from_reader(document).read_event() {
        Ok(Event::Decl(declaration)) => declaration.encoding().and_then(Result::ok).and_then(encoding_named),
        _ => None,
    };
    let (text, encoding, damaged) = declared.unwrap_or(encoding_rs::UTF_8).decode(document);
    if damaged {
        return Err(Unreadable::Encoding(encoding.name()));
    }
    // A tree's parser recurses, so the depth is checked before it runs.
    let mut reader = quick_xml::Reader::from_str(&text);
    let mut depth = 0_usize;
    reader.config_mut().check_end_names = false;
    loop {
        match reader.read_event() {
            Ok(Event::Start(_)) if depth == DEEPEST => return Err(Unreadable::TooDeep),
            Ok(Event::Start(_)) => depth += 1,
            Ok(Event::End(_)) => depth = depth.saturating_sub(1),
            Ok(Event::Eof) => break,
            Ok(_) => {}
            Err(_) => return Err(Unreadable::Broken),
        }
    }
    Ok(text)
}

/// A declaration that could be read as ASCII is not in UTF-16, whatever it says.
fn encoding_named(label: impl AsRef<str>) -> Option<&'static encoding_rs::Encoding> {
    encoding_rs::Encoding::for_label(label.as_ref().as_bytes()).filter(|it| it.is_ascii_compatible())
}
