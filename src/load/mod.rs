//! Places many whole calls with real speech, and measures what a server makes of them.

mod phrases;
mod report;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

pub use self::phrases::cut_phrases;
pub use self::report::Report;
use voxverify_audio::{Clip, Format};
use voxverify_mrcp::{Method, nlsml};

use self::report::{CallResult, Ending};
use crate::client::{Call, Dialling, Refused, succeeded};
use crate::session::fields::*;

/// The server's default.
const CLOSING_SILENCE: Duration = Duration::from_millis(800);
/// Speech in an enrolment: what the server calls ample.
const ENROLMENT: Duration = Duration::from_secs(9);
/// So that calls which overlap seldom name the same one.
const FEWEST_VOICEPRINTS: usize = 10;
const MOST_CALLS: f64 = 1e6;

pub struct Load {
    pub dialling: Dialling,
    pub repository: String,
    /// Calls under way, on average.
    pub concurrent: usize,
    /// For how long new calls arrive.
    pub length: Duration,
}

/// A load whose voiceprints have been enrolled.
pub struct Rehearsal {
    load: Load,
    ids: Vec<String>,
    phrases: Vec<Clip>,
    /// When each call begins.
    arrivals: Vec<Duration>,
}

/// Three fifths of a call are speech.
fn call_length(phrase: &Clip) -> Duration {
    phrase.duration() * 5 / 3
}

impl Load {
    /// The phrases are one person's, and equally long. There will be enough voiceprints that none meets a phrase
    /// twice, so the check for replays can stay on.
    pub async fn prepare(self, mut phrases: Vec<Clip>) -> Result<Arc<Rehearsal>> {
        let enrolling = phrases.first().map_or(1, |it| ENROLMENT.div_duration_f32(it.duration()).ceil() as usize);
        ensure!(
            phrases.len() > enrolling,
            "the recordings give {} phrases; {} are needed",
            phrases.len(),
            enrolling + 1
        );
        let rate = self.concurrent as f64 / call_length(&phrases[0]).as_secs_f64();
        let calls = (rate * self.length.as_secs_f64()).ceil();
        ensure!(calls <= MOST_CALLS, "that would be {calls} calls, and a run has at most {MOST_CALLS}");
        // Callers do not take turns, so each arrives at a time of chance; the same times in every run.
        let mut random = StdRng::seed_from_u64(6787);
        let mut arrivals: Vec<_> = (0..calls as usize).map(|_| self.length.mul_f64(random.random())).collect();
        arrivals.sort();

        let enrolment: Vec<Clip> = phrases.drain(..enrolling).collect();
        let run: u32 = rand::random();
        let voiceprints = arrivals.len().div_ceil(phrases.len()).max(FEWEST_VOICEPRINTS);
        let ids: Vec<String> = (0..voiceprints).map(|number| format!("load-{run:08x}-{number}")).collect();
        let rehearsal = Arc::new(Rehearsal { load: self, ids, phrases, arrivals });
        let enrolled = rehearsal.enrol(&enrolment).await.context("cannot enrol");
        if enrolled.is_err() {
            // The first failure is the one worth telling.
            let _ = rehearsal.clear_up().await;
        }
        enrolled.map(|()| rehearsal)
    }
}

impl Rehearsal {
    async fn enrol(&self, phrases: &[Clip]) -> Result<()> {
        let mut call = Call::dial(&self.load.dialling).await?;
        for id in &self.ids {
            call.start_session(&self.load.repository, id, "train", &[]).await?;
            for phrase in phrases {
                succeeded(&call.verify_file(Format::Wav.encode(phrase)).await?)?;
            }
            call.request(Method::EndSession, &[]).await?;
        }
        call.hang_up().await
    }

    pub async fn run(self: &Arc<Self>) -> Report {
        let began = Instant::now();
        let mut calls = JoinSet::new();
        for (number, &arrival) in self.arrivals.iter().enumerate() {
            tokio::time::sleep_until((began + arrival).into()).await;
            let this = self.clone();
            calls.spawn(async move {
                let ending = this.call(number).await.unwrap_or_else(|error| match error.downcast_ref() {
                    Some(Refused { status: 503, .. }) => Ending::Refused,
                    _ => Ending::Failed(format!("{error:#}")),
                });
                CallResult { arrival, ending }
            });
        }
        Report::new(&calls.join_all().await, self.load.length, CLOSING_SILENCE)
    }

    async fn call(&self, number: usize) -> Result<Ending> {
        let id = &self.ids[number % self.ids.len()];
        let phrase = &self.phrases[number / self.ids.len()];
        let ends_at = Instant::now() + call_length(phrase);
        let mut call = Call::dial(&self.load.dialling).await?;
        let verifying = async {
            call.start_session(&self.load.repository, id, "verify", &[(MAX_PHRASES.name, "1".into())]).await?;
            let timeout = (SPEECH_COMPLETE_TIMEOUT.name, CLOSING_SILENCE.as_millis().to_string());
            call.request(Method::Verify, &[timeout]).await?;
            let result = call.play_until_complete(phrase).await?;
            let waited = call.silent_for();
            succeeded(&result)?;
            call.request(Method::EndSession, &[]).await?;
            call.stay_silent_until(ends_at).await?;
            let outcomes = nlsml::read(&result.body).context("the result is not NLSML")?;
            anyhow::Ok(Ending::Decided {
                accepted: outcomes.first().is_some_and(|it| it.decision == "accepted"),
                flagged: result.headers.first(VENDOR_SPECIFIC.name).is_some(),
                waited,
            })
        };
        let ending = verifying.await;
        let hung_up = call.hang_up().await;
        ending.and_then(|ending| hung_up.map(|()| ending))
    }

    /// Deletes the voiceprints.
    pub async fn clear_up(&self) -> Result<()> {
        let mut call = Call::dial(&self.load.dialling).await?;
        for id in &self.ids {
            let names = [(REPOSITORY_URI.name, self.load.repository.clone()), (VOICEPRINT_IDENTIFIER.name, id.clone())];
            call.request(Method::DeleteVoiceprint, &names).await?;
        }
        call.hang_up().await
    }
}
