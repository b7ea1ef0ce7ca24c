//! Live calls over a WebSocket. Each `Protocol` reads one platform's messages, and has no socket and no clock.
//! A `connection` runs it.

mod audiohook;
mod connection;
mod pcm;
pub mod signatures;
#[cfg(any(test, fuzzing))]
pub mod simulation;
mod twilio;

use serde_json::Value;
use voxverify_audio::{Frame, PcmFormat, PcmReader, Side};

pub use self::audiohook::AudioHook;
pub use self::pcm::Pcm;
pub use self::twilio::Twilio;
use super::Source;
use super::feed::Particulars;

#[derive(Clone, Copy)]
pub enum Incoming<'a> {
    Text(&'a str),
    Binary(&'a [u8]),
}

/// What a message calls for.
pub struct Action(Act);

#[expect(clippy::large_enum_variant, reason = "nearly every one is a frame")]
enum Act {
    /// Nothing more is done unless this single-use token is good.
    Spend(Option<String>),
    /// The first one opens the stream.
    Describe(Particulars),
    Hear(Side, u64, Frame),
    Hold(bool),
    Send(String),
    End,
}

/// Why we end a connection.
#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    Stopped(&'static str),
    Unauthorized(String),
    Fault(String),
}

impl Ending {
    fn why(&self) -> &str {
        match self {
            Self::Stopped(why) => why,
            Self::Unauthorized(why) | Self::Fault(why) => why,
        }
    }
}

impl From<&str> for Ending {
    fn from(why: &str) -> Self {
        Self::Fault(why.into())
    }
}

impl From<String> for Ending {
    fn from(why: String) -> Self {
        Self::Fault(why)
    }
}

/// One platform's messages.
pub trait Protocol: Send + 'static {
    const SOURCE: Source;
    /// Whether the platform ends a call with a message, so that a connection which goes without one has broken.
    const ANNOUNCES_END: bool = true;

    /// Before any message.
    fn begin(&mut self) -> Vec<Action> {
        Vec::new()
    }

    fn read(&mut self, message: Incoming<'_>) -> Result<Vec<Action>, Ending>;

    /// Whether the platform has said what it must before its audio.
    fn has_opened(&self) -> bool;

    /// The message that asks the platform to close, if it has one.
    fn farewell(&mut self, _: &Ending) -> Option<String> {
        None
    }
}

/// For parameters, which platforms send as strings or as numbers.
fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// A sender's interleaved channels.
struct Audio {
    reader: PcmReader,
    /// Whose each channel is.
    sides: Vec<Side>,
    /// In the call, of the next frames.
    place: u64,
}

impl Audio {
    fn new(format: PcmFormat, sides: Vec<Side>) -> Self {
        Self { reader: PcmReader::new(format), sides, place: 0 }
    }

    /// The frames that these octets complete, moment by moment.
    fn hear(&mut self, octets: &[u8]) -> Vec<Action> {
        let channels = self.reader.read(octets);
        let first = self.place;
        self.place += channels.first().map_or(0, Vec::len) as u64;
        let placed =
            |(frames, &side): (Vec<Frame>, _)| (first..).zip(frames).map(move |(place, frame)| (side, place, frame));
        let mut all: Vec<_> = channels.into_iter().zip(&self.sides).flat_map(placed).collect();
        all.sort_by_key(|(side, place, _)| (*place, *side == Side::Customer));
        all.into_iter().map(|(side, place, frame)| Action(Act::Hear(side, place, frame))).collect()
    }
}
