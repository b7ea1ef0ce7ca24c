//! The audio that a list names: a file, or one channel or speaker of it.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use voxverify_audio::{AudioFileError, Clip, read_file};
use voxverify_engine::{Calibration, Engine};

/// `prepare` it once before it is `read`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Recording {
    pub path: PathBuf,
    /// Both are counted from 1.
    pub channel: Option<usize>,
    pub speaker: Option<usize>,
    /// The start and end, in samples, of each of that speaker's turns.
    turns: Vec<(usize, usize)>,
}

impl From<PathBuf> for Recording {
    fn from(path: PathBuf) -> Self {
        Self { path, channel: None, speaker: None, turns: Vec::new() }
    }
}

impl fmt::Display for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)?;
        self.channel.map_or(Ok(()), |channel| write!(f, ", channel {channel}"))?;
        self.speaker.map_or(Ok(()), |speaker| write!(f, ", speaker {speaker}"))
    }
}

impl Recording {
    pub fn of(path: PathBuf, channel: Option<usize>, speaker: Option<usize>) -> Self {
        Self { channel, speaker, ..path.into() }
    }

    pub fn read(&self) -> Result<Clip> {
        let clip = read_file(&self.path, self.channel).with_context(|| format!("cannot read {self}"))?;
        Ok(if self.turns.is_empty() { clip } else { clip.parts(self.turns.iter().map(|&(start, end)| start..end)) })
    }

    /// Fails if it cannot be read. `usual_channel` is for a file that has several, and none of its own named.
    pub async fn prepare(
        &self,
        usual_channel: Option<usize>,
        engine: &Engine,
        calibration: &Arc<Calibration>,
    ) -> Result<Self> {
        let mut prepared = Self { channel: self.channel.or(usual_channel), ..self.clone() };
        let mut clip = prepared.read();
        if clip.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(AudioFileError::NoChannel(_, 1)))) {
            prepared = self.clone();
            clip = prepared.read();
        }
        let clip = clip?;
        if let Some(number) = self.speaker {
            let speakers = engine.speakers(&clip, calibration).await.with_context(|| format!("cannot use {self}"))?;
            let absent = || format!("cannot use {self}: the audio has {} speakers", speakers.len());
            let alone = &speakers.get(number - 1).filter(|it| !it.alone.is_empty()).with_context(absent)?.alone;
            prepared.turns = alone.iter().map(|turn| (turn.start, turn.end)).collect();
        }
        Ok(prepared)
    }
}
