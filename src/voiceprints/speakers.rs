//! Finds the voices in enrolment audio, and which of them are agents'.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use voxverify_audio::{Clip, duration_of};
use voxverify_engine::{Engine, EngineError, Sample, Scorer, Speaker};

use super::error::{Result, VoiceprintError};
use super::evidence::Voice;
use super::judge::speakers::is_agent;
use super::names::VoiceprintId;
use super::repository::Repository;
use super::service::Voiceprints;
use crate::metrics::METRICS;

/// A long recording is enrolled in pieces of at most this, so that each is checked against the rest.
pub const PIECE: Duration = Duration::from_secs(20);
/// So much of a speaker is enough to recognise an agent by.
const ENOUGH_TO_RECOGNISE: Duration = Duration::from_secs(20);
/// Of each speaker, so many turns are named in a message.
const TURNS_TOLD: usize = 4;

/// When each speaker of a recording speaks. It displays as a phrase.
#[derive(Clone, Debug, PartialEq)]
pub struct Turns(pub Vec<Vec<Range<Duration>>>);

impl fmt::Display for Turns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let told = |(number, turns): (usize, &Vec<Range<Duration>>)| {
            let span =
                |turn: &Range<Duration>| format!("{:.1}-{:.1}", turn.start.as_secs_f32(), turn.end.as_secs_f32());
            let first: Vec<_> = turns.iter().take(TURNS_TOLD).map(span).collect();
            format!(
                "speaker {number} at {} s{}",
                first.join(", "),
                if turns.len() > TURNS_TOLD { " and later" } else { "" }
            )
        };
        write!(f, "{} voices ({})", self.0.len(), (1..).zip(&self.0).map(told).collect::<Vec<_>>().join("; "))
    }
}

/// `None` for a clip that is no sample of a voice.
pub async fn usable(engine: &Engine, clip: Clip) -> Result<Option<Sample>> {
    match engine.analyse(clip).await {
        Err(EngineError::Unusable(_)) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

/// One of the clip's speakers, ready to be compared with the agents.
pub async fn voice_of(engine: &Engine, scorer: &Scorer, clip: &Clip, speaker: &Speaker) -> Result<Option<Voice>> {
    let own = clip.parts(speaker.alone.iter().cloned()).first(ENOUGH_TO_RECOGNISE);
    Ok(Voice::of(scorer, &usable(engine, own).await?))
}

impl Voiceprints {
    pub(super) async fn check_one_voice(&self, repository: &Repository, sample: &Sample) -> Result<()> {
        let speakers = self.engine.speakers_in(sample, repository.scale.scorer.calibration()).await?;
        if speakers.len() <= 1 {
            return Ok(());
        }
        METRICS.several_voices.inc();
        let times =
            |speaker: Speaker| speaker.turns.iter().map(|it| duration_of(it.start)..duration_of(it.end)).collect();
        Err(VoiceprintError::SeveralVoices(Turns(speakers.into_iter().map(times).collect())))
    }

    /// The member of the group who is this speaker.
    pub(super) async fn agent_among(
        &self,
        repository: &Repository,
        group: &str,
        clip: &Clip,
        speaker: &Speaker,
    ) -> Result<Option<VoiceprintId>> {
        let scorer = &repository.scale.scorer;
        let Some(voice) = voice_of(&self.engine, scorer, clip, speaker).await? else { return Ok(None) };
        let best = self.nearest_member(repository, group, &voice).await?;
        Ok(best.filter(|(_, score, members)| is_agent(*score, *members)).map(|(id, ..)| id))
    }
}
