//! Enrolling, verifying and identifying, and every policy on them. All ways in come through here.
//!
//! A decision takes three steps, which `evaluation` calls in turn: `analyse` turns audio into evidence, `judge` turns
//! evidence into a verdict, and `record` makes the verdict durable. Every erasure passes the guard in `erasure`.

mod activity;
mod analyse;
mod challenge;
mod commit;
mod duplicates;
mod erasure;
mod error;
mod evaluation;
mod evidence;
mod hits;
mod index;
mod judge;
pub mod live;
pub mod manage;
mod names;
mod rebuild;
mod record;
mod replays;
mod report;
mod repository;
mod retention;
mod rivals;
mod scale;
mod service;
mod session;
#[cfg(any(test, fuzzing))]
mod simulation;
mod speakers;
mod tasks;
mod template;

pub use activity::{DAYS_KEPT, Period};
pub use challenge::{Challenge, voice_in};
pub use error::VoiceprintError;
pub use evaluation::Evaluation;
pub use evidence::Voice;
pub use hits::{CallFlags, WatchlistHit};
pub use judge::live::{LiveCase, Step, judge_live};
pub use judge::speakers::{Asked, Party, choose_speaker, is_agent};
pub use judge::{Criteria, LEAST_ENROLMENT, LEAST_SPEECH_TO_ACCEPT};
pub use names::{RepositoryUri, VoiceprintId};
pub use rebuild::{Rebuilt, rebuild};
pub use replays::{Novelty, novelty_of};
pub use report::{Decision, Finding, Flag};
pub use scale::{FalseAccepts, ScaleInfo, ScaleKind};
pub use service::{Policy, Voiceprints};
pub use session::{Claim, Mode, VerificationSession};
pub use speakers::{PIECE, Turns, usable, voice_of};

#[cfg(test)]
mod tests;
