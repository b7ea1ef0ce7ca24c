//! Text as protocols quote it and as people save it.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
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
    if File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut content)? as u64 > LARGEST_FILE {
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

/// One line that only its owner can read. The file appears whole and durable, or not at all.
pub fn write_private_file(path: &Path, line: &str, replace: bool) -> io::Result<()> {
    let draft = path.with_extension(format!("{}.draft", std::process::id()));
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    let place = || if replace { fs::rename(&draft, path) } else { fs::hard_link(&draft, path) };
    let written = writeln!(file, "{line}").and_then(|()| file.sync_all()).and_then(|()| place());
    let _ = fs::remove_file(&draft);
    written.and_then(|()| sync_folder_of(path))
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(Path::new(".").join(path.with_file_name("")))?.sync_all()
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
