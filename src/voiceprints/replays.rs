//! Compares speech with the fingerprints of what voiceprints have heard before.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_access::Principal;
use voxverify_engine::{Engine, Profile, Sample, Scorer, Trace};

use super::error::Result;
use super::evidence::Voice;
use super::judge::speakers::{self, Part};
use super::names::VoiceprintId;
use super::repository::Repository;
use super::service::{Voiceprints, heavy};
use super::speakers::usable;
use crate::store::StoredTrace;

/// `label` tells these samples from the call's others.
pub(super) fn traces(who: &Principal, label: &str, samples: &[Sample], enrolment: bool) -> Vec<StoredTrace> {
    let trace = |(index, sample): (usize, &Sample)| StoredTrace {
        utterance: format!("{}/{label}/{index}", who.call),
        call: who.call.to_string(),
        enrolment,
        bits: sample.trace.remembered(),
    };
    samples.iter().enumerate().map(trace).collect()
}

/// What an utterance is, beside those that were heard before.
pub enum Novelty {
    New,
    Replay,
    /// It repeats some sound that did not earn its score, such as a prompt's echo. This is the rest of it.
    Partial(Sample),
}

/// `remembered` are the fingerprints of earlier calls, and `voiceprint` is what the sample is most like.
pub async fn novelty_of(
    engine: &Engine,
    sample: &Sample,
    remembered: Arc<[Vec<u8>]>,
    (scorer, voiceprint): (&Scorer, &Profile),
) -> Result<Novelty> {
    let whole = sample.trace.clone();
    let earlier = remembered.clone();
    let comparing = move || whole.repetition(earlier.iter().map(Vec::as_slice));
    let Some(repetition) = heavy(comparing).await? else { return Ok(Novelty::New) };
    let (repeated, new) = repetition.split(&sample.clip);
    let score = |sample: &Option<Sample>| Some(Voice::of(scorer, sample)?.score(scorer, voiceprint));
    let repeated = Part { length: repeated.duration(), score: score(&usable(engine, repeated).await?) };
    let new = usable(engine, new).await?;
    let part = Part { length: new.as_ref().map_or(Duration::ZERO, |it| it.speech), score: score(&new) };
    let is_replay = speakers::is_replay(repeated, part, repetition.is_beyond_doubt());
    let Some(new) = new.filter(|_| !is_replay) else { return Ok(Novelty::Replay) };
    let trace = new.trace.clone();
    Ok(match heavy(move || remembered.iter().any(|old| trace.repeats(old))).await? {
        true => Novelty::Replay,
        // The session knows an utterance by its clip.
        false => Novelty::Partial(Sample { clip: sample.clip.clone(), ..new }),
    })
}

/// Where a replayed recording was first heard.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct ReplayOrigin {
    /// It is null for audio that came with an import.
    pub call: Option<String>,
    /// Whether it was enrolled in that call.
    pub enrolment: bool,
}

/// What the voiceprints that the speech resembles have met in other calls.
pub(super) struct Remembered {
    pub fingerprints: Arc<[Vec<u8>]>,
    /// Of each.
    origins: Vec<ReplayOrigin>,
}

impl Remembered {
    /// For each sample, where any stretch of it was first met.
    pub async fn repeats(&self, samples: &[Sample]) -> Result<Vec<Option<&ReplayOrigin>>> {
        let heard: Vec<Trace> = samples.iter().map(|sample| sample.trace.clone()).collect();
        let earlier = self.fingerprints.clone();
        let first = move |trace: &Trace| earlier.iter().position(|old| trace.repeats(old));
        let places: Vec<Option<usize>> = heavy(move || heard.iter().map(first).collect()).await?;
        Ok(places.into_iter().map(|place| Some(&self.origins[place?])).collect())
    }
}

impl Voiceprints {
    pub(super) async fn remembered(
        &self,
        who: &Principal,
        repository: &Repository,
        ids: &[&VoiceprintId],
    ) -> Result<Remembered> {
        let mut earlier = Vec::new();
        for &id in ids.iter().filter(|_| repository.policy.detect_replay) {
            let traces = self.store.traces(repository.subject(id.as_str())).await?;
            // Within one call the same audio may rightly come again, from the buffer or a saved waveform.
            earlier.extend(traces.into_iter().filter(|old| old.call != *who.call));
        }
        let parted = |StoredTrace { call, enrolment, bits, .. }| {
            (bits, ReplayOrigin { call: Some(call).filter(|it| !it.is_empty()), enrolment })
        };
        let (fingerprints, origins): (Vec<_>, _) = earlier.into_iter().map(parted).unzip();
        Ok(Remembered { fingerprints: fingerprints.into(), origins })
    }
}
