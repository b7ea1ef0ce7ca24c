//! Tells the encoding of a text file that does not name its own.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

/// In a Western language, no word has so many accented letters in a row. In Cyrillic, Greek or Chinese most have.
const FOREIGN_RUN: usize = 4;
/// What the accented letters of DOS and the old Macintosh look like in Windows-1252.
const MISPLACED_SIGNS: &str = "‚ƒ„†‡ˆ‰‹›˜¤¢";

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line} is not {expected} text; save the file as UTF-8")]
pub struct NotText {
    line: usize,
    expected: &'static str,
}

pub struct Decoded {
    /// Every kind of line ending has become `\n`.
    pub text: String,
    /// The first line that was taken for Windows-1252. That is a guess, which a user may want to know of.
    pub guessed_from: Option<usize>,
}

/// Reads UTF-8, UTF-16 with a byte-order mark, and Windows-1252.
///
/// Each line is taken by itself, since one editor may have added a line to what another saved.
pub fn decode(content: &[u8]) -> Result<Decoded, NotText> {
    let (encoding, mark) = Encoding::for_bom(content).unwrap_or((UTF_8, 0));
    let content = &content[mark..];
    let mut guessed_from = None;
    let mut text = String::with_capacity(content.len());
    if encoding == UTF_8 {
        for line in content.split_inclusive(|octet| b"\r\n".contains(octet)) {
            let number = || with_one_ending(&text).matches('\n').count() + 1;
            if let Ok(line) = str::from_utf8(line) {
                text += line;
            } else {
                let line =
                    western(line).ok_or_else(|| NotText { line: number(), expected: "UTF-8 or Windows-1252" })?;
                guessed_from.get_or_insert_with(number);
                text += &line;
            }
        }
    } else {
        // A fault becomes a NUL, which the next step reports.
        text = match encoding.decode_without_bom_handling(content) {
            (damaged, true) => damaged.replace(char::REPLACEMENT_CHARACTER, "\0"),
            (whole, false) => whole.into(),
        };
    }
    let text = with_one_ending(&text);
    match text.lines().position(|line| line.contains('\0')) {
        Some(index) => Err(NotText { line: index + 1, expected: encoding.name() }),
        None => Ok(Decoded { text, guessed_from }),
    }
}

fn with_one_ending(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Any octets can be read as Windows-1252, so `None` is for those that do not look like it.
fn western(line: &[u8]) -> Option<String> {
    let text = WINDOWS_1252.decode_without_bom_handling(line).0;
    let letters: Vec<char> = text.chars().collect();
    let is_latin = |letter: char| ('\u{a0}'..='\u{17f}').contains(&letter);
    let is_partly_utf8 = line.utf8_chunks().any(|chunk| chunk.valid().contains(is_latin));
    let has_undefined = letters.iter().any(|it| !it.is_ascii() && it.is_control());
    let has_run = letters.windows(FOREIGN_RUN).any(|run| run.iter().all(|it| !it.is_ascii() && !it.is_whitespace()));
    let is_misplaced =
        |pair: &[char]| pair[0].is_ascii_lowercase() && (MISPLACED_SIGNS.contains(pair[1]) || "ŠŒŽŸ".contains(pair[1]));
    (!is_partly_utf8 && !has_undefined && !has_run && !letters.windows(2).any(is_misplaced)).then(|| text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_from_windows_is_read_beside_lines_of_utf8() {
        let decoded = decode(b"Zo\xc3\xab\r\n# \x93r\xe9glage\x94 \x96 5 \x80\r\nGr\xf6\xdfe").unwrap();
        assert_eq!((&*decoded.text, decoded.guessed_from), ("Zoë\n# “réglage” – 5 €\nGröße", Some(2)));
        assert_eq!(decode("Zoë".as_bytes()).unwrap().guessed_from, None);
    }

    #[test]
    fn other_encodings_are_refused_and_not_misread() {
        for (name, line) in [
            ("Cyrillic", &b"\xc8\xe2\xe0\xed"[..]),
            ("Macintosh", b"Jos\x8e"),
            ("DOS", b"Jos\x82"),
            ("Shift-JIS", b"\x8eR\x93c\x81@"),
            ("damaged UTF-8", b"Zo\xc3\xab Jos\xc3"),
            ("UTF-16 with no mark", b"i\0d\0"),
        ] {
            assert_eq!(decode(&[b"first\r", line].concat()).err().map(|it| it.line), Some(2), "{name}");
        }
    }
}
