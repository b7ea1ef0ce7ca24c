//! One task for each dialog, which owns its channels, streams, timers and buffer, and frees them together.

mod buffer;
mod call;
mod channel;
mod channels;
mod control;
mod drain;
pub mod fields;
mod job;
mod line;
mod negotiated;
mod negotiation;
mod pacer;
mod parameters;
mod recognizer;
mod recorder;
mod refusals;
mod registry;
mod reporter;
mod services;
mod shared;
#[cfg(any(test, fuzzing))]
pub mod simulation;
mod switchboard;
mod task;
mod verifier;
mod worker;

pub use line::{Heard, Line};
pub use negotiation::Listeners;
pub use registry::Registry;
pub use services::{Services, SessionLimits};
pub use switchboard::Switchboard;

#[cfg(test)]
mod tests;
