//! SIP messages. Header values stay as they were written, because responses and dialogs repeat them.

use std::fmt::{Display, Write};

use bytes::Bytes;
use rsipstack::sip::headers::make_header;
use rsipstack::sip::parser::parse_message;
use rsipstack::sip::{HasHeaders, Header, StatusCode};
use voxverify_common::text::{bare, parameter, split_outside_quotes};

pub(crate) const VERSION: &str = "SIP/2.0";
const USUAL_HEAD: usize = 512;
pub(crate) const SDP: &str = "application/sdp";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Start {
    Request { method: String, uri: String, version: String },
    Response { status: u16 },
}

/// A SIP request or response. `parse` reads one; ours are built with `with`, and then `encode`d.
#[derive(Clone, Debug)]
pub struct Message {
    pub start: Start,
    headers: Vec<Header>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn request(method: &str, uri: &str) -> Self {
        Self::new(Start::Request { method: method.into(), uri: uri.into(), version: VERSION.into() })
    }

    pub fn response(status: u16) -> Self {
        Self::new(Start::Response { status })
    }

    fn new(start: Start) -> Self {
        Self { start, headers: Vec::new(), body: Vec::new() }
    }

    /// The body is all that follows the blank line, up to Content-Length if there is one.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let (head, rest) = data.split_at(data.windows(4).position(|window| window == b"\r\n\r\n")? + 4);
        // A proxy and the library could disagree on where such a line, and so the message, ends.
        if head.windows(2).any(|pair| pair[1] == b'\n' && pair[0] != b'\r') {
            return None;
        }
        // Display names in Latin-1 are common, and must not cost the headers that follow them.
        let head = String::from_utf8_lossy(head);
        let (first, headers) = head.trim_start().split_once("\r\n")?;
        let start = match first.split_whitespace().collect::<Vec<_>>()[..] {
            [VERSION, status, ..] => Start::Response { status: status.parse().ok()? },
            [method, ref uri @ .., version] if version.starts_with("SIP/") => {
                Start::Request { method: method.into(), uri: uri.join(" "), version: version.into() }
            }
            _ => return None,
        };
        // rsipstack refuses a message whose method or URI it does not know, but such a request must be answered.
        let mut parsed = parse_message([VERSION, " 200 OK\r\n", headers].concat().as_bytes()).ok()?;
        let mut message = Self { start, headers: std::mem::take(parsed.headers_mut()).into(), body: Vec::new() };
        message.body = rest[..message.content_length().unwrap_or(rest.len()).min(rest.len())].to_vec();
        Some(message)
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push(make_header(name, value.to_string()));
        self
    }

    pub fn with_all(self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        values.into_iter().fold(self, |message, value| message.with(name, value))
    }

    pub fn with_sdp(mut self, sdp: Option<String>) -> Self {
        let Some(sdp) = sdp else { return self };
        self.body = sdp.into_bytes();
        self.with("Content-Type", SDP)
    }

    pub fn headers<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers.iter().filter(move |header| header.name().eq_ignore_ascii_case(name)).map(Header::value)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    /// The items of a comma-separated header, over all its lines.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers(name).flat_map(|value| split_outside_quotes(value, ','))
    }

    pub fn lists(&self, name: &str, item: &str) -> bool {
        self.list(name).any(|own| bare(own).eq_ignore_ascii_case(item))
    }

    pub fn content_length(&self) -> Option<usize> {
        self.header("Content-Length")?.parse().ok()
    }

    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once([' ', '\t'])?;
        Some((number.parse().ok()?, method.trim()))
    }

    pub fn tag(&self, header: &str) -> Option<&str> {
        parameter(self.header(header)?, "tag")
    }

    pub fn branch(&self) -> Option<&str> {
        parameter(self.list("Via").next()?, "branch")
    }

    pub fn contact(&self) -> Option<&str> {
        self.list("Contact").next().map(uri_in).filter(|uri| uri.contains(':') && !uri.contains(char::is_whitespace))
    }

    pub fn encode(&self) -> Bytes {
        let mut head = match &self.start {
            Start::Request { method, uri, version } => format!("{method} {uri} {version}\r\n"),
            Start::Response { status } => format!("{VERSION} {status} {}\r\n", StatusCode::from(*status).text()),
        };
        head.reserve(USUAL_HEAD);
        for header in &self.headers {
            head.extend([header.name(), ": "]);
            for line in header.value().split(['\r', '\n', '\0']) {
                head.extend([line, " "]);
            }
            head.pop();
            head += "\r\n";
        }
        let _ = write!(head, "Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat().into()
    }
}

/// The URI of a name-addr or addr-spec.
pub(crate) fn uri_in(value: &str) -> &str {
    let address = bare(value);
    address.strip_suffix('>').and_then(|rest| rest.rsplit_once('<')).map_or(address, |(_, uri)| uri)
}
