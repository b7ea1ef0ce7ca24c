//! Work that a channel hands out because it needs the engine, the disk or the network.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use url::Url;
use voxverify_audio::{Clip, Format, Label};
use voxverify_engine::Transcript;
use voxverify_mrcp::Resource;

use crate::content::{Access, ContentError, Cookie};
use crate::voiceprints::{Claim, Evaluation, RepositoryUri, VerificationSession, VoiceprintError, VoiceprintId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct JobId {
    /// The channel that gets its result.
    pub owner: Resource,
    pub number: u64,
}

/// Work that a channel cannot do itself. The call's task runs it, and hands back a `JobResult`.
pub(super) enum Job {
    Begin(Claim),
    Query(RepositoryUri, VoiceprintId),
    Delete(RepositoryUri, VoiceprintId),
    Commit(VerificationSession),
    Load(Source),
    /// With a format, the first clip is also saved.
    Evaluate(Evaluation, Option<Format>),
    /// Ends as `Evaluated`, with the reason.
    RefuseOverlong(Clip),
    /// Into at most so many digits. With a format, the clip is also saved.
    Transcribe(Clip, usize, Option<Format>),
    FetchGrammar(Url, Access),
    CheckWritable(Url),
    Store(Clip, Format, Destination),
}

pub(super) enum Source {
    Body(Bytes, Label),
    Uri(Url, Access),
}

pub(super) enum Destination {
    /// With this Content-ID.
    Body(String),
    Issued,
    Uri(Url, Access),
}

/// What a `Job` came to.
pub(super) enum JobResult {
    Begun(Result<VerificationSession, VoiceprintError>),
    /// For `Query` and `Delete`.
    Existed(Result<bool, VoiceprintError>),
    Committed(Result<(), VoiceprintError>),
    Loaded(Result<Clip, LoadError>, Vec<Cookie>),
    Evaluated(Result<VerificationSession, VoiceprintError>, Option<Stored>),
    Transcribed(Result<Vec<Transcript>, VoiceprintError>, Option<Stored>),
    FetchedGrammar(Result<Bytes, ContentError>, Vec<Cookie>),
    Writable(Result<(), ContentError>),
    Stored(Result<Stored, ContentError>, Vec<Cookie>),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum LoadError {
    #[error("cannot read Input-Waveform-URI: {0}")]
    Unreachable(#[from] ContentError),
    #[error("cannot use the audio of Input-Waveform-URI: {0}")]
    Undecodable(#[from] voxverify_audio::AudioFileError),
}

/// It displays as the value of Record-URI and Waveform-URI.
#[derive(Clone)]
pub(super) struct Stored {
    pub uri: String,
    pub size: usize,
    pub duration: Duration,
    /// Empty unless the destination is the body.
    pub body: Bytes,
}

impl fmt::Display for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{}>;size={};duration={}", self.uri, self.size, self.duration.as_millis())
    }
}
