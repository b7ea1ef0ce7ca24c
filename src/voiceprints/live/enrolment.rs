//! Follows a claim to enrol through a live call.

use voxverify_audio::Clip;
use voxverify_engine::Sample;

use super::{LiveCall, LiveVerdict, Reason, progress};
use crate::metrics::METRICS;
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::judge::live::{EnrolmentStep, judge_live_enrolment};
use crate::voiceprints::judge::{AMPLE_ENROLMENT, Criteria};
use crate::voiceprints::repository::{ConsentState, Repository};
use crate::voiceprints::session::VerificationSession;

impl LiveCall {
    /// A customer may opt out in the very call that enrolled her.
    pub(super) async fn notice_erasure(&mut self) -> Result<()> {
        let claim = self.claimed().claim.clone();
        let repository = self.service.repository_for(&self.who, &claim).await?;
        let standings = self.service.look_up(&repository, &claim.ids).await?.1;
        if let Some(standing) = standings.values().find(|it| !it.is_enrolled) {
            let has_opted_out = standing.consent == Some(ConsentState::OptedOut);
            self.verdict = LiveVerdict::undecided(if has_opted_out { Reason::OptedOut } else { Reason::NotEnrolled });
        }
        Ok(())
    }

    pub(super) async fn enrol(&mut self) -> Result<()> {
        let claim = self.claimed().claim.clone();
        let repository = self.service.repository_for(&self.who, &claim).await?;
        if !self.admit(&repository).await? {
            return Ok(());
        } else if !self.voices.has_audio() {
            self.voices.start_again();
        }
        let has_begun_again = self.verdict.reason == Some(Reason::SeveralVoices);
        match judge_live_enrolment(&self.voices.presences(), self.has_ended) {
            EnrolmentStep::Wait(speech) => {
                let reason = if has_begun_again { Reason::SeveralVoices } else { Reason::Enrolling };
                let progress = progress(Some(speech), AMPLE_ENROLMENT);
                self.verdict = LiveVerdict { progress, ..LiveVerdict::undecided(reason) };
            }
            EnrolmentStep::TooQuiet => self.verdict = LiveVerdict::undecided(Reason::TooQuiet),
            EnrolmentStep::SeveralVoices => self.begin_again(),
            EnrolmentStep::Enrol(place) => match self.store_voice(&repository, place).await {
                Ok(()) => {
                    // A later claim must rest on other speech than the voiceprint was made from.
                    self.voices.start_again();
                    self.claimed().is_closed = true;
                    self.verdict = LiveVerdict { progress: 1.0, ..LiveVerdict::undecided(Reason::Enrolled) };
                }
                Err(VoiceprintError::SeveralVoices(_) | VoiceprintError::Inconsistent) => self.begin_again(),
                Err(refusal) if Reason::of(&refusal) == Reason::EnrolmentRefused => {
                    self.claimed().is_closed = true;
                    self.verdict = LiveVerdict::refused(&refusal);
                }
                Err(error) => return Err(error),
            },
        }
        Ok(())
    }

    fn begin_again(&mut self) {
        METRICS.several_voices.inc();
        self.voices.start_again();
        self.verdict = LiveVerdict::undecided(Reason::SeveralVoices);
    }

    async fn store_voice(&mut self, repository: &Repository, place: usize) -> Result<()> {
        let claimed = self.claimed.as_mut().expect("only a call with a claim is enrolled");
        let voice = &self.voices.known[place];
        let samples: Vec<Sample> = voice.samples.iter().filter(|it| !it.clip.samples().is_empty()).cloned().collect();
        // A piece in which one person gives way to another can pass for either, so all of it is looked at more finely.
        let whole = Clip::new(samples.iter().flat_map(|it| it.clip.samples()).copied().collect::<Vec<_>>());
        let turn = self.service.engine.turn().await;
        let speakers = self.service.engine.speakers(&whole, repository.scale.scorer.calibration()).await?;
        drop(turn);
        if speakers.len() > 1 {
            return Err(VoiceprintError::Inconsistent);
        }
        let new = VerificationSession::new(claimed.claim.clone(), self.flags.clone(), false);
        let session = VerificationSession { samples, is_one_voice: true, ..new };
        let serial = voice.number.into();
        let session = self.service.decide(&claimed.who, session, Criteria::ONE_PHRASE, 0, serial, false).await?;
        self.service.commit(&claimed.who, &session).await.map(drop)
    }
}
