//! Text as protocols quote it and as people save it.

use std::io::{self, Read};
use std::path::Path;

/// Room for a list of a million trials.
const LARGEST_FILE: u64 = 256 << 20;

/// Splits on `separator` where it is not inside a quoted string or angle brackets. Drops empty items.
pub fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut closer, mut escaped) = (None, false);
    let separates = move |character: char| {
        match (closer, character) {
            _ if escaped => escaped = false,
            (Some('"'), '\\') => escaped = true,
            (Some(awaited), _) if character == awaited => closer = None,
            (None, '"') => closer = Some('"'),
            (None, '<') => closer = Some('>'),
            (None, _) => return character == separator,
            (Some(_), _) => {}
        }
        false
    };
    text.split(separates).map(str::trim).filter(|item| !item.is_empty())
}

/// Control characters become spaces, so that the result stays on its line.
pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace(char::is_control, " "))
}

/// Text that is not quoted is returned as it is.
pub fn unquote(text: &str) -> String {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else { return text.into() };
    let mut characters = inner.chars();
    std::iter::from_fn(|| characters.next().and_then(|it| if it == '\\' { characters.next() } else { Some(it) }))
        .collect()
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. Every kind of line ending becomes `\n`.
pub fn read_text_file(path: &Path) -> io::Result<String> {
    let mut content = Vec::new();
    if std::fs::File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut content)? as u64 > LARGEST_FILE {
        return Err(io::Error::other(format!("it is larger than {} MiB", LARGEST_FILE >> 20)));
    }
    let (text, encoding, damaged) = encoding_rs::UTF_8.decode(&content);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| line.contains('\0') || (damaged && line.contains(char::REPLACEMENT_CHARACTER))) {
        Some(index) => {
            Err(io::Error::other(format!("line {} is not {} text; save the file as UTF-8", index + 1, encoding.name())))
        }
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_inside_quotes_and_brackets_do_not_split() {
        let items: Vec<_> = split_outside_quotes(r#"a="1,\",2", <sip:b,c>;x ,, d"#, ',').collect();
        assert_eq!(items, [r#"a="1,\",2""#, "<sip:b,c>;x", "d"]);
    }

    #[test]
    fn quoting_survives_a_round_trip_and_cannot_start_a_new_line() {
        assert_eq!(unquote(&quote(r#"say "no" \ now"#)), r#"say "no" \ now"#);
        assert_eq!(quote("a\r\nInjected: b"), "\"a  Injected: b\"");
    }
}
