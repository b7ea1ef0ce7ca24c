//! Challenges: the caller says digits that the IVR has just chosen, and only the voice that says them is scored.

use std::str::FromStr;

use voxverify_audio::Clip;
use voxverify_engine::{Answer, DigitEngine, Digits, Engine, LONGEST_DIGITS, MOST_DIGITS, Sample};

use super::error::{Result, VoiceprintError};
use super::service::Voiceprints;
use super::session::{Mode, VerificationSession};
use super::speakers::usable;

/// With fewer, an old recording would fit more than one challenge in a thousand.
const LEAST_DIGITS: usize = 4;

/// The digits that a caller was asked to say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge(Digits);

impl FromStr for Challenge {
    type Err = VoiceprintError;

    fn from_str(text: &str) -> Result<Self> {
        let rule =
            || format!("a challenge is {LEAST_DIGITS} to {MOST_DIGITS} digits from 0 to 9, with nothing between them");
        let digits = Digits::new(text).filter(|digits| digits.count() >= LEAST_DIGITS);
        digits.map(Self).ok_or_else(|| VoiceprintError::Invalid(rule()))
    }
}

/// Where a session stands with challenges. Once it has had one, it takes no phrase without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Challenged {
    Never,
    /// Every sample is a right answer.
    Awaiting,
    /// The same, and the last report is on the last of them.
    Passed,
    /// The last sample is a wrong answer.
    Failed,
}

/// The part of a right answer whose voice is to be scored. `None` for a wrong answer.
pub async fn voice_in(engine: &Engine, whole: &Sample, answer: Answer) -> Result<Option<Sample>> {
    match answer {
        Answer::Wrong => Ok(None),
        Answer::Right => Ok(Some(whole.clone())),
        Answer::RightInPart(digits) => {
            let part = usable(engine, digits).await?;
            Ok(part.map(|part| Sample { clip: part.clip.clone().in_place_of(&whole.clip), ..part }))
        }
    }
}

impl VerificationSession {
    /// As it stands while a challenge awaits its answer: undecided, and with only the right answers so far. Any other
    /// phrase may have been a recording.
    pub fn awaiting_answer(mut self) -> Self {
        match self.challenged {
            Challenged::Never => self.samples.clear(),
            Challenged::Failed => _ = self.samples.pop(),
            Challenged::Awaiting | Challenged::Passed => {}
        }
        let last_report = Self::new(self.claim.clone(), self.flags.clone(), self.may_record).last_report;
        Self { last_report, challenged: Challenged::Awaiting, ..self }
    }

    pub fn passed_challenge(&self) -> bool {
        self.challenged == Challenged::Passed
    }

    /// Whether its next phrase may have a challenge, or may lack one.
    pub fn admits(&self, challenge: Option<&Challenge>) -> Result<()> {
        let rule = match challenge {
            Some(_) if self.mode() == Mode::Train => "a challenge is for verification, not for enrolment",
            None if self.challenged != Challenged::Never => {
                "this session has had a challenge, so each phrase needs one"
            }
            _ => return Ok(()),
        };
        Err(VoiceprintError::Invalid(rule.into()))
    }
}

impl Voiceprints {
    pub fn with_digits(self, digits: Option<DigitEngine>) -> Self {
        Self { digits, ..self }
    }

    pub fn digit_engine(&self) -> Result<&DigitEngine> {
        self.digits.as_ref().ok_or(VoiceprintError::NoDigitModel)
    }

    /// Adds the answer to a session that awaits one, and returns its place.
    pub(super) async fn hear_answer(
        &self,
        session: &mut VerificationSession,
        clip: Clip,
        Challenge(digits): Challenge,
    ) -> Result<usize> {
        let digit_engine = self.digit_engine()?;
        if clip.duration() > LONGEST_DIGITS {
            return Err(VoiceprintError::TooLong(LONGEST_DIGITS));
        }
        // The buffer may bring the answer to an earlier challenge again.
        session.samples.retain(|sample| sample.clip.id() != clip.id());
        let place = session.samples.len();
        self.add_samples(&mut session.samples, vec![clip]).await?;
        let whole = &mut session.samples[place];
        let answer = digit_engine.check(whole.clone(), vec![digits]).await?.pop().unwrap_or(Answer::Wrong);
        session.challenged = Challenged::Failed;
        if let Some(voice) = voice_in(&self.engine, whole, answer).await? {
            *whole = voice;
            session.challenged = Challenged::Passed;
        }
        Ok(place)
    }
}
