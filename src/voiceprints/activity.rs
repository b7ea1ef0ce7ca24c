//! Counts calls by how they ended. The counts are for an overview, so a node stores them every few seconds and a kill
//! loses the last; the audit trail is the record.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::error::{Result, VoiceprintError};
use super::judge::{LEAST_SPEECH_TO_ACCEPT, Verdict};
use super::manage::Time;
use super::report::{Decision, Flag};
use super::service::Voiceprints;
use crate::metrics::METRICS;
use crate::store::{HOUR_MS, Periods, now};

const STORING_INTERVAL: Duration = Duration::from_secs(10);
pub const DAYS_KEPT: i64 = 400;

/// How a call ended. The last two are of calls that only enrolled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum CallOutcome {
    Accepted,
    NoMatch,
    TooLittleSpeech,
    NotEnrolled,
    NoConsent,
    Suspended,
    Locked,
    Replay,
    WrongDigits,
    Watchlist,
    SpeakerChanged,
    Fault,
    Enrolled,
    EnrolmentFailed,
}

impl CallOutcome {
    /// Each with the name that it is stored under.
    const NAMES: [(Self, &str); 14] = [
        (Self::Accepted, "accepted"),
        (Self::NoMatch, "no-match"),
        (Self::TooLittleSpeech, "too-little-speech"),
        (Self::NotEnrolled, "not-enrolled"),
        (Self::NoConsent, "no-consent"),
        (Self::Suspended, "suspended"),
        (Self::Locked, "locked"),
        (Self::Replay, "replay"),
        (Self::WrongDigits, "wrong-digits"),
        (Self::Watchlist, "watchlist"),
        (Self::SpeakerChanged, "speaker-changed"),
        (Self::Fault, "fault"),
        (Self::Enrolled, "enrolled"),
        (Self::EnrolmentFailed, "enrolment-failed"),
    ];

    fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    fn is_of_enrolment(self) -> bool {
        matches!(self, Self::Enrolled | Self::EnrolmentFailed)
    }

    pub(super) fn of_refusal(error: &VoiceprintError) -> Self {
        use VoiceprintError::*;
        match error {
            NoVoiceprint | ErasedButSuspended | OtherModel => Self::NotEnrolled,
            NoConsent(_) => Self::NoConsent,
            Suspended => Self::Suspended,
            Unusable(_) => Self::TooLittleSpeech,
            _ => Self::Fault,
        }
    }

    /// Of a verification on so much speech.
    pub(super) fn of_verdict(verdict: &Verdict, speech: Duration) -> Self {
        let report = match &verdict.answer {
            _ if !verdict.hits.is_empty() => return Self::Watchlist,
            Ok(report) => report,
            Err(error) => return Self::of_refusal(error),
        };
        let is_flagged = |flag| report.flags.contains(&flag);
        match report.matches[0].cumulative.decision {
            Decision::Accepted => Self::Accepted,
            _ if is_flagged(Flag::Replay) => Self::Replay,
            _ if is_flagged(Flag::Locked) => Self::Locked,
            _ if is_flagged(Flag::WrongDigits) => Self::WrongDigits,
            _ if verdict.missed && speech >= LEAST_SPEECH_TO_ACCEPT => Self::NoMatch,
            _ => Self::TooLittleSpeech,
        }
    }
}

/// The calls that this node has yet to store, by hour, repository and outcome.
#[derive(Debug, Default)]
pub(super) struct Tally {
    calls: Mutex<HashMap<(i64, String, CallOutcome), i64>>,
    /// So that a reader waits for counts that are on their way to the store.
    storing: tokio::sync::Mutex<()>,
}

impl Tally {
    fn calls(&self) -> MutexGuard<'_, HashMap<(i64, String, CallOutcome), i64>> {
        self.calls.lock().expect("nothing panics under this lock")
    }
}

/// One call's outcome so far. It is counted when it is dropped, so a call counts once however many tries it has.
#[derive(Debug, Default)]
pub(super) struct OutcomeSoFar(Mutex<Option<(Arc<Tally>, String, CallOutcome)>>);

impl OutcomeSoFar {
    /// A later outcome replaces an earlier, but nothing hides a watchlist hit, and an enrolment hides no acceptance.
    pub fn note(&self, service: &Voiceprints, repository: &str, outcome: CallOutcome) {
        let mut known = self.lock();
        let stands = |old| old == CallOutcome::Watchlist || (old == CallOutcome::Accepted && outcome.is_of_enrolment());
        if !known.as_ref().is_some_and(|&(.., old)| stands(old)) {
            *known = Some((service.tally.clone(), repository.into(), outcome));
        }
    }

    /// For what the call comes to if nothing more happens.
    pub fn presume(&self, service: &Voiceprints, repository: &str, outcome: CallOutcome) {
        self.lock().get_or_insert_with(|| (service.tally.clone(), repository.into(), outcome));
    }

    pub fn note_fault(&self) {
        if let Some((.., outcome @ CallOutcome::TooLittleSpeech)) = &mut *self.lock() {
            *outcome = CallOutcome::Fault;
        }
    }

    fn lock(&self) -> MutexGuard<'_, Option<(Arc<Tally>, String, CallOutcome)>> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

impl Drop for OutcomeSoFar {
    fn drop(&mut self) {
        if let Some((tally, repository, outcome)) = self.lock().take() {
            METRICS.calls.get_or_create(&[("outcome", outcome.name())]).inc();
            *tally.calls().entry((now() / HOUR_MS * HOUR_MS, repository, outcome)).or_default() += 1;
        }
    }
}

/// The calls that ended in an hour or a day. A request to the API counts as a call.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Period {
    pub start: Time,
    /// Those that were to verify or identify someone.
    pub calls: i64,
    pub accepted: i64,
    /// Those that no call had are left out.
    pub outcomes: BTreeMap<CallOutcome, i64>,
}

impl Voiceprints {
    /// Oldest first, and with those that had no call.
    pub async fn activity(&self, periods: Periods, repositories: Option<&[String]>) -> Result<Vec<Period>> {
        self.store_activity().await?;
        let empty = |place| Period {
            start: Time::from_millis(periods.start + place * periods.length),
            calls: 0,
            accepted: 0,
            outcomes: BTreeMap::new(),
        };
        let mut all: Vec<Period> = (0..periods.count).map(empty).collect();
        for (place, name, calls) in self.store.activity(periods, repositories).await? {
            let Some(&(outcome, _)) = CallOutcome::NAMES.iter().find(|(_, own)| *own == name) else { continue };
            let period = &mut all[place as usize];
            period.outcomes.insert(outcome, calls);
            period.calls += if outcome.is_of_enrolment() { 0 } else { calls };
            period.accepted += if outcome == CallOutcome::Accepted { calls } else { 0 };
        }
        Ok(all)
    }

    /// For ever. It keeps the gauge of open reviews too.
    pub async fn tend_activity(self) {
        // A rate cannot be taken of a counter that appears with its first count.
        CallOutcome::NAMES.into_iter().for_each(|(_, name)| drop(METRICS.calls.get_or_create(&[("outcome", name)])));
        let mut swept_in_hour = 0;
        loop {
            let tending = async {
                self.store_activity().await?;
                if swept_in_hour != now() / HOUR_MS {
                    self.store.forget_activity_before(now() - DAYS_KEPT * 24 * HOUR_MS).await?;
                    swept_in_hour = now() / HOUR_MS;
                }
                self.gauge_open_reviews().await
            };
            if let Err(error) = self.store.while_reachable(tending).await {
                tracing::debug!(%error, "the counts of calls are late");
            }
            tokio::time::sleep(STORING_INTERVAL).await;
        }
    }

    /// What cannot be stored now is kept for the next time.
    pub async fn store_activity(&self) -> Result<()> {
        let _turn = self.tally.storing.lock().await;
        let waiting = self.tally.calls().clone();
        for (key, calls) in waiting {
            let (hour, repository, outcome) = &key;
            self.store.add_calls(*hour, repository, outcome.name(), calls).await?;
            let mut left = self.tally.calls();
            let later = left.remove(&key).unwrap_or(calls) - calls;
            left.extend((later > 0).then_some((key, later)));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outcome_has_one_name_in_the_store_the_metrics_and_the_api() {
        for (outcome, name) in CallOutcome::NAMES {
            assert_eq!((outcome.name(), serde_json::json!(outcome)), (name, name.into()));
        }
    }
}
