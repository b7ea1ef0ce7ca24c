//! A SIP user agent server (RFC 3261): transports, transactions, dialogs and session descriptions.

mod application;
mod audio_line;
mod body;
mod description;
mod dialog;
mod endpoint;
mod framing;
mod message;
pub mod metrics;
pub mod recording;
pub mod sdp;
mod session_timer;
#[cfg(any(test, fuzzing))]
pub mod simulation;
mod timers;
mod transaction;
mod transport;
mod udp;

pub use application::{Application, Call, Invitation, Rejection};
pub use audio_line::{AcceptedAudio, AudioPorts};
pub use description::Description;
pub use dialog::DialogId;
pub use endpoint::{Contacts, Endpoint};
pub use framing::take_message;
pub use message::{Message, Start};
pub use transaction::{T1, T2};
pub use transport::Transports;
