//! Enrolling, verifying and identifying, and every policy on them. All front ends come through here.

mod attempt;
mod decision;
mod error;
mod names;
mod service;
#[cfg(any(test, fuzzing))]
mod simulation;
mod template;

pub use attempt::{Attempt, Claim, Mode};
pub use decision::{Criteria, Finding, Report};
pub use error::VoiceprintError;
pub use names::{RepositoryUri, VoiceprintId};
pub use service::{Evaluation, Policy, Voiceprints};
pub use template::centroid;

#[cfg(test)]
mod tests;
