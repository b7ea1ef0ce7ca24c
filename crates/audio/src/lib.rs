//! From RTP packets and audio files to utterances. All audio past this crate is 8 kHz mono.

mod capture;
mod clip;
mod codec;
mod conversation;
mod decrypter;
mod endpointer;
mod file;
mod format;
mod keypad;
pub mod metrics;
mod numbering;
mod pcm;
mod ports;
mod receiver;
mod reorder;
pub mod resample;
mod rtcp;
mod rtp;
mod simulated_channel;
mod socket_reader;
mod speech_model;
mod srtp;
mod stream;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
mod turn;

pub use capture::{Capture, CaptureSettings, Ending, Purpose, Timers};
pub use clip::{Clip, ClipId, RATE, duration_of};
pub use codec::{Codec, Encoder};
pub use conversation::{Conversation, Piece, Side, Timeline};
pub use endpointer::Frame;
pub use file::{
    AudioFileError, Content, Excerpt, Excerpting, Label, Reading, audio_files, decode_file, read_excerpt, read_file,
};
pub use format::{Format, sphere};
pub use pcm::{Encoding, Framer, PcmFormat, PcmReader};
pub use ports::{PortPool, PortRange, Ports};
pub use receiver::{Payloads, Receiver, Statistics};
pub use simulated_channel::SimulatedChannel;
pub use socket_reader::Urgency;
pub use speech_model::{SpeechModel, SpeechTracker};
pub use srtp::{MasterKey, SrtpKeys, Suite};
pub use stream::{Senders, Stream, StreamId, StreamSettings};
