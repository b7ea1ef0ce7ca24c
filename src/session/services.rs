//! What all sessions share.

use std::sync::Arc;
use std::time::Duration;

use super::drain::Drain;
use super::pacer::Pacer;
use crate::content::{Fetcher, Issued};
use crate::voiceprints::Voiceprints;

#[derive(Clone, Copy, Debug)]
pub struct SessionLimits {
    pub identifiers: usize,
    pub utterance: Duration,
    pub recording: Duration,
    pub buffer: Duration,
    pub call: Duration,
    /// For a call's first control connection to be opened.
    pub connect: Duration,
    /// For a call on a line to bring no audio.
    pub idle: Duration,
    /// Whether the server has the model for them.
    pub spoken_digits: bool,
}

/// The long-lived parts that calls, the API and the web services all use.
pub struct Services {
    pub voiceprints: Voiceprints,
    pub fetcher: Arc<Fetcher>,
    pub issued: Issued,
    pub limits: SessionLimits,
    pub pacer: Pacer,
    pub drain: Drain,
}
