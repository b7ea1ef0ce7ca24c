//! What a response or event says, before it is addressed to a request.

use std::fmt::Display;

use bytes::Bytes;
use voxverify_common::text::{quote, unquote};

use crate::cause::Cause;
use crate::fields::{COMPLETION_CAUSE, COMPLETION_REASON, CONTENT_TYPE};
use crate::message::Headers;

/// With every character escaped, it still fits a header line.
const LONGEST_REASON: usize = 400;

/// RFC 6787 section 5.4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Success = 200,
    SuccessWithIgnoredHeaders = 201,
    MethodNotAllowed = 401,
    NotValidInThisState = 402,
    UnsupportedHeader = 403,
    IllegalValue = 404,
    NoSuchResource = 405,
    HeaderMissing = 406,
    Failed = 407,
    UnsupportedEntity = 408,
    UnsupportedValue = 409,
    OutOfOrder = 410,
    InternalError = 501,
    VersionNotSupported = 502,
    TooLarge = 504,
}

impl Status {
    pub fn because(self, reason: impl Display) -> Reply {
        Reply::new(self).because(reason)
    }
}

/// The status, headers and body of a response or an event, built step by step and then given to a `Responder`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// An event has none, and ignores it.
    pub status: Status,
    pub headers: Headers,
    pub body: Bytes,
}

impl Reply {
    pub fn new(status: Status) -> Self {
        Self { status, headers: Headers::default(), body: Bytes::new() }
    }

    pub fn success() -> Self {
        Self::new(Status::Success)
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push(name, value);
        self
    }

    pub fn headers<'a>(mut self, headers: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        self.headers.extend(headers);
        self
    }

    pub fn cause(self, cause: impl Cause) -> Self {
        self.header(COMPLETION_CAUSE, cause)
    }

    /// Some requests must carry a cause with every failure.
    pub(crate) fn or_cause(self, cause: impl Cause) -> Self {
        if self.headers.first(COMPLETION_CAUSE).is_some() { self } else { self.cause(cause) }
    }

    pub fn because(self, reason: impl Display) -> Self {
        let reason = reason.to_string();
        self.header(COMPLETION_REASON, quote(&reason[..reason.floor_char_boundary(LONGEST_REASON)]))
    }

    pub fn cause_and_reason(&self) -> (Option<&str>, Option<String>) {
        (self.headers.first(COMPLETION_CAUSE), self.headers.first(COMPLETION_REASON).map(unquote))
    }

    pub fn body(mut self, media_type: &str, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self.header(CONTENT_TYPE, media_type)
    }
}
