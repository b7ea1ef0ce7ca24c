//! A message, and how it is written (RFC 6787 section 5).

use std::fmt::{self, Write};

use bytes::Bytes;

use crate::names::wire_names;

pub(crate) const VERSION: &str = "MRCP/2.0";

/// Wider than the 32 bits of a valid one, so that one which is too large can be refused by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub u64);

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

wire_names!(RequestState {
    Complete = "COMPLETE",
    InProgress = "IN-PROGRESS",
    Pending = "PENDING",
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StartLine {
    Request { method: String, id: RequestId },
    Response { id: RequestId, status: u16, state: RequestState },
    Event { name: String, id: RequestId, state: RequestState },
}

/// A message's headers, in order and as spelt, since a refusal echoes them. Lookups ignore case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    pub fn push(&mut self, name: &str, value: impl fmt::Display) {
        self.0.push((name.into(), value.to_string()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(own, _)| !own.eq_ignore_ascii_case(name));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn named<'a>(&'a self, name: &str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name))
    }

    pub fn first(&self, name: &str) -> Option<&str> {
        self.named(name).next().map(|(_, value)| value)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> Extend<(&'a str, &'a str)> for Headers {
    fn extend<I: IntoIterator<Item = (&'a str, &'a str)>>(&mut self, headers: I) {
        headers.into_iter().for_each(|(name, value)| self.push(name, value));
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Headers {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        let mut headers = Self::default();
        headers.extend(pairs);
        headers
    }
}

/// An MRCP request, response or event, as the `Parser` gives it and as `encode` writes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub start: StartLine,
    /// Without Content-Length, which follows from the body.
    pub headers: Headers,
    pub body: Bytes,
}

impl Message {
    /// With an exact, unpadded length and no folding, which is what every known client can read.
    pub fn encode(&self) -> Vec<u8> {
        let mut rest = match &self.start {
            StartLine::Request { method, id } => format!("{method} {id}\r\n"),
            StartLine::Response { id, status, state } => format!("{id} {status:03} {}\r\n", state.name()),
            StartLine::Event { name, id, state } => format!("{name} {id} {}\r\n", state.name()),
        };
        for (name, value) in self.headers.iter() {
            let _ = write!(rest, "{name}: {}\r\n", value.replace(|it: char| it.is_control() && it != '\t', " "));
        }
        if !self.body.is_empty() {
            let _ = write!(rest, "Content-Length: {}\r\n", self.body.len());
        }
        rest += "\r\n";
        let without_digits = VERSION.len() + 2 + rest.len() + self.body.len();
        let digits = |length: usize| length.ilog10() as usize + 1;
        let length = without_digits + digits(without_digits + digits(without_digits));
        [format!("{VERSION} {length} {rest}").as_bytes(), &self.body].concat()
    }
}
