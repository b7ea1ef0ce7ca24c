//! The watchlist and replay checks.

use super::attempt::{Attempt, Voice};
use super::decision::{Flag, LEAST_SPEECH_TO_ACCEPT};
use super::repository::Repository;
use super::service::{Outcome, Voiceprints, heavy};
use crate::access::Principal;
use crate::engine::{Sample, Score};
use crate::store::StoredTrace;

/// A hit turns a customer away, so the chance of a false one on a whole list is that of this score: 0.1%.
const WATCHLIST_THRESHOLD: f32 = 0.7;

pub(super) fn traces(who: &Principal, label: &str, samples: &[Sample], enrolment: bool) -> Vec<StoredTrace> {
    let trace = |(index, sample): (usize, &Sample)| StoredTrace {
        utterance: format!("{}/{label}/{index}", who.call),
        call: who.call.to_string(),
        enrolment,
        bits: sample.trace.remembered(),
    };
    samples.iter().enumerate().map(trace).collect()
}

impl Voiceprints {
    /// A hit lasts for the session, and each utterance from `new` on is also checked alone, so that no other speech
    /// can dilute one.
    pub(super) async fn watchlist_hits(
        &self,
        repository: &Repository,
        attempt: &Attempt,
        new: usize,
    ) -> Outcome<Vec<Flag>> {
        let mut hits: Vec<Flag> =
            attempt.report.flags.iter().filter(|flag| matches!(flag, Flag::Watchlist(_))).cloned().collect();
        let samples = &attempt.samples[..];
        let alone = samples[new..].chunks(1).filter(|one| samples.len() > 1 && one[0].speech >= LEAST_SPEECH_TO_ACCEPT);
        let parts: Vec<&[Sample]> = alone.chain([samples]).collect();
        for (group, watchlist) in self.store.group_names(&repository.name).await? {
            let hit = Flag::Watchlist(group.clone());
            if watchlist && !hits.contains(&hit) && self.is_listed(repository, &group, &parts).await? {
                hits.push(hit);
            }
        }
        Ok(hits)
    }

    async fn is_listed(&self, repository: &Repository, watchlist: &str, parts: &[&[Sample]]) -> Outcome<bool> {
        for part in parts {
            let Some(voice) = Voice::of(&repository.calibration, *part) else { continue };
            let (nearest, members) = self.nearest(repository, watchlist, &voice, 1).await?;
            let threshold = Score::threshold_among(WATCHLIST_THRESHOLD, members);
            if nearest.first().is_some_and(|(_, score)| score.value() >= threshold) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// For each sample, whether one of the voiceprints met it in another call. Within one call the same audio may
    /// rightly come again, from the buffer or a saved waveform.
    pub(super) async fn replays(
        &self,
        who: &Principal,
        repository: &Repository,
        ids: &[&str],
        samples: &[Sample],
    ) -> Outcome<Vec<bool>> {
        let mut earlier = Vec::new();
        for id in ids.iter().filter(|_| repository.policy.detect_replay) {
            let traces = self.store.traces(repository.subject(id)).await?;
            earlier.extend(traces.into_iter().filter(|trace| *trace.call != *who.call));
        }
        let heard: Vec<_> = samples.iter().map(|sample| sample.trace.clone()).collect();
        heavy(move || heard.iter().map(|trace| earlier.iter().any(|old| trace.repeats(&old.bits))).collect()).await
    }
}
