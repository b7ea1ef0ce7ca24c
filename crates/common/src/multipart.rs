//! Bodies of several parts, each of them text (RFC 2046 section 5.1).

use crate::text::parameter;

/// One part of a body.
pub struct Part<'a> {
    /// Unfolded.
    headers: Vec<String>,
    pub content: &'a str,
}

/// `None` if the media type names no boundary, or the body lacks it.
pub fn parts<'a>(media_type: &str, body: &'a str) -> Option<Vec<Part<'a>>> {
    let boundary = parameter(media_type, "boundary").map(|it| it.trim_matches('"')).filter(|it| !it.is_empty())?;
    Some(split(body, boundary)).filter(|parts| !parts.is_empty()).map(|it| it.into_iter().map(Part::parse).collect())
}

impl<'a> Part<'a> {
    /// Its lines may end in a bare line feed, and its headers may be folded.
    fn parse(text: &'a str) -> Self {
        let mut headers: Vec<String> = Vec::new();
        let mut content = text;
        while let Some((line, rest)) = content.split_once('\n') {
            content = rest;
            match headers.last_mut() {
                _ if line.trim().is_empty() => break,
                Some(folded) if line.starts_with([' ', '\t']) => folded.push_str(line.trim_end()),
                _ => headers.push(line.trim_end().into()),
            }
        }
        Self { headers, content }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut all = self.headers.iter().filter_map(|line| line.split_once(':'));
        all.find(|(own, _)| own.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    /// Whether its content would have to be decoded.
    pub fn is_encoded(&self) -> bool {
        let is_plain = |coding: &str| ["identity", "7bit", "8bit", "binary"].contains(&&*coding.to_ascii_lowercase());
        ["Content-Encoding", "Content-Transfer-Encoding"]
            .into_iter()
            .filter_map(|name| self.header(name))
            .any(|it| !is_plain(it))
    }
}

/// RFC 2046 section 5.1.1. A body whose closing delimiter is missing ends its last part.
fn split<'a>(body: &'a str, boundary: &str) -> Vec<&'a str> {
    let mut parts = Vec::new();
    let mut start = None;
    let mut offset = 0;
    for line in body.split_inclusive('\n') {
        let after_boundary = line.strip_prefix("--").and_then(|it| it.strip_prefix(boundary)).map(str::trim_end);
        if let Some(ending @ ("" | "--")) = after_boundary {
            parts.extend(start.map(|start| &body[start..offset]));
            if ending == "--" {
                return parts;
            }
            start = Some(offset + line.len());
        }
        offset += line.len();
    }
    parts.extend(start.map(|start| &body[start..]));
    parts
}
