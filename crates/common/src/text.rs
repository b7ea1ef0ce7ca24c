//! Text as protocols quote it, and names that need no quoting.

/// Of a value that may be sent back in a header. A line of 1,024 makes UniMRCP's client drop the connection.
pub const LONGEST_VALUE: usize = 900;

/// For repositories, groups, lines and tokens. Such a name needs no escaping in a path or a header.
pub fn is_short_name(name: &str) -> bool {
    let plain = name.bytes().all(|octet| octet.is_ascii_alphanumeric() || b"-_.".contains(&octet));
    plain && name.len() <= 64 && name.starts_with(|first: char| first.is_ascii_alphanumeric())
}

/// Splits on `separator` where it is not inside a quoted string or angle brackets. Drops empty items.
pub fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut closer = None;
    let mut escaped = false;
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

/// A header value without its parameters.
pub fn bare(value: &str) -> &str {
    split_outside_quotes(value, ';').next().unwrap_or_default()
}

/// A parameter of a header value. One that has no value gives the empty string.
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = split_outside_quotes(value, ';').skip(1).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.find(|(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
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
