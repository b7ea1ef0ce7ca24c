//! Why a file cannot be read, and what to do about it.

use std::io;
use std::time::Duration;

use symphonia::core::errors::Error as Symphonia;

/// A flaw, and no error: the file is still read.
pub(super) const CUT_SHORT: &str = "the file is shorter than its header says; what it holds was read";

#[derive(Debug, thiserror::Error)]
pub enum AudioFileError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(
        "not a WAV, FLAC, MP3, Ogg, WebM, M4A, AAC, CAF, AIFF, AU or NIST SPHERE file; audio with no header needs a \
         Content-Type, or a name that ends in .ul, .al, .sln, .sln16, .gsm or .g722"
    )]
    Unknown,
    /// `options` are those that ffmpeg needs before its input.
    #[error("the audio is {codec}, which this server does not read; convert it with `ffmpeg {options}-i FILE out.wav`")]
    Foreign { codec: String, options: &'static str },
    #[error("the audio cannot be decoded: {0}")]
    Damaged(String),
    #[error("the file has {0} audio tracks; take the caller's out, as with `ffmpeg -i FILE -map 0:a:0 out.wav`")]
    SeveralTracks(usize),
    #[error("several files were joined into this one, each with its header; send them one by one")]
    Joined,
    #[error("the sample rate of {0} Hz is outside 4000 to 192000")]
    Rate(usize),
    #[error("the audio is longer than {} s", .0.as_secs())]
    TooLong(Duration),
    #[error("the audio ends at {:.1} s, before the time range begins", .0.as_secs_f32())]
    EndsEarlier(Duration),
    #[error(
        "the channels hold different sounds, perhaps different speakers; choose the caller's with --channel or ?channel=, or send it alone"
    )]
    ChannelsDiffer,
    #[error("there is no channel {0}; the file has {1}")]
    NoChannel(usize, usize),
}

impl AudioFileError {
    pub(super) fn foreign(codec: impl Into<String>) -> Self {
        Self::Foreign { codec: codec.into(), options: "" }
    }

    pub(super) fn damaged(why: impl ToString) -> Self {
        Self::Damaged(why.to_string())
    }

    pub(super) fn incomplete(header: &str) -> Self {
        Self::Damaged(format!("its {header} header is incomplete"))
    }
}

impl From<Symphonia> for AudioFileError {
    fn from(error: Symphonia) -> Self {
        Self::damaged(error)
    }
}
