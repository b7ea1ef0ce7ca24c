//! From RTP packets and audio files to utterances. All audio past this folder is 8 kHz mono.

mod capture;
mod clip;
mod codec;
mod decrypter;
mod endpointer;
mod file;
mod format;
mod intake;
mod legacy;
mod line;
mod offload;
mod ports;
mod receiver;
mod reorder;
pub mod resample;
mod rtcp;
mod rtp;
mod srtp;
mod stream;

pub use capture::{Capture, CaptureSettings, Ending};
pub use clip::{Clip, ClipId, RATE, duration_of};
pub use codec::{Codec, Encoder};
pub use endpointer::Frame;
pub use file::{AudioFileError, Reading, audio_files, decode_file, read_file};
pub use format::{Format, sphere};
pub use intake::Urgency;
pub use line::Line;
pub use offload::offload;
pub use ports::{PortPool, PortRange, Ports};
#[cfg(any(test, fuzzing))]
pub use receiver::Receiver;
pub use receiver::{Payloads, Statistics};
pub use srtp::{MasterKey, SrtpKeys, Suite};
pub use stream::{Stream, StreamId, StreamSettings};
