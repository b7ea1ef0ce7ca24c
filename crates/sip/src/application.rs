//! What the SIP endpoint needs from whatever gives calls their meaning.

use std::fmt::Display;
use std::time::Instant;

use voxverify_access::Principal;
use voxverify_net::Peer;

use crate::dialog::DialogId;
use crate::message::Message;
use crate::recording::Metadata;

/// A final response other than 200, with a reason that goes into its Warning header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub status: u16,
    pub reason: String,
    pub headers: Vec<(&'static str, String)>,
}

impl Rejection {
    pub fn new(status: u16, reason: impl Display) -> Self {
        Self { status, reason: reason.to_string(), headers: Vec::new() }
    }

    pub fn not_acceptable(reason: impl Display) -> Self {
        Self::new(488, reason)
    }

    /// A proxy sends nothing to us for that long, so the pause is short.
    pub fn unavailable(reason: impl Display) -> Self {
        Self::new(503, reason).header("Retry-After", 1)
    }

    pub fn header(mut self, name: &'static str, value: impl Display) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

/// Every method answers at once, so every request gets its final response without delay.
pub trait Application {
    type Call: Call;

    /// The session description for OPTIONS.
    fn capabilities(&self, peer: &Peer) -> Result<String, Rejection>;

    fn accept(&mut self, now: Instant, invitation: Invitation<'_>) -> Result<Self::Call, Rejection>;
}

/// An INVITE from a client, for a new call.
pub struct Invitation<'a> {
    pub dialog: DialogId,
    pub who: Principal,
    pub peer: &'a Peer,
    /// The user part of the Request-URI, or empty.
    pub user: &'a str,
    /// Whether it is for a recording session.
    pub is_recording: bool,
    pub message: &'a Message,
}

/// The media side of one dialog. Dropping it ends the call. A rejection leaves everything as it was.
pub trait Call {
    fn answer(&mut self, offer: &str) -> Result<String, Rejection>;

    fn offer(&mut self) -> Result<String, Rejection>;

    fn handle_answer(&mut self, answer: &str) -> Result<(), Rejection>;

    /// Ends each request or response of a recording session that was accepted, whether or not it had metadata.
    fn handle_metadata(&mut self, _metadata: Option<Metadata>) {}

    /// The peer has ended the call. One that is dropped without this was ended by us.
    fn handle_bye(&mut self) {}

    /// Whether the recording client is to be asked for all its metadata.
    fn lacks_snapshot(&self) -> bool {
        false
    }
}

/// For an application that has calls of several kinds.
impl<C: Call + ?Sized> Call for Box<C> {
    fn answer(&mut self, offer: &str) -> Result<String, Rejection> {
        (**self).answer(offer)
    }

    fn offer(&mut self) -> Result<String, Rejection> {
        (**self).offer()
    }

    fn handle_answer(&mut self, answer: &str) -> Result<(), Rejection> {
        (**self).handle_answer(answer)
    }

    fn handle_metadata(&mut self, metadata: Option<Metadata>) {
        (**self).handle_metadata(metadata);
    }

    fn handle_bye(&mut self) {
        (**self).handle_bye();
    }

    fn lacks_snapshot(&self) -> bool {
        (**self).lacks_snapshot()
    }
}
