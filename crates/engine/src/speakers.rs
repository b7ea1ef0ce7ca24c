//! Finds who speaks when in a recording.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use voxverify_audio::{Clip, duration_of};

use crate::analyser::Sample;
use crate::calibration::{Calibration, Exposure};
use crate::clustering::{cluster, renumbered};
use crate::embedding::{Embedding, dot};
use crate::pool::{Engine, EngineError};
use crate::scorer::Scorer;
use crate::silero::CHUNK;

/// In chunks. The speech is looked at in windows of two steps, or 1.5 s, that overlap by one.
const STEP: usize = 24;
/// With fewer windows, about 4 s of speech, two voices cannot be told from one.
const LEAST_WINDOWS: usize = 4;
/// In chunks. A pause this long, where the speaker changes, is taken for the very place of the change.
const CLEAR_PAUSE: usize = 8;
const WHITENED_SHARE: f32 = 0.3;
/// No job for the engine is longer than this, or than these windows, since calls wait behind it.
const CHUNKS_IN_A_JOB: usize = 320;
const WINDOWS_IN_A_JOB: usize = 6;
/// A voice with less speech rests on so few windows that an odd phrase of another speaker can pass for it.
const BRIEF: Duration = Duration::from_secs(5);
/// A brief voice is another speaker's if all its speech together scores this against theirs.
const SAME_VOICE: f32 = 0.4;

/// One voice in a clip. The ranges are of samples, and in order.
#[derive(Clone, Debug, Default)]
pub struct Speaker {
    pub turns: Vec<Range<usize>>,
    /// The turns with their surroundings, less what is too near a change of speaker to be sure of.
    pub alone: Vec<Range<usize>>,
    /// Net of pauses.
    pub speech: Duration,
    /// Of that speech, in dBFS.
    pub level_db: f32,
}

/// Where one speaker gives way to another, in places among the spoken chunks.
struct Change {
    at: usize,
    unsure: Range<usize>,
}

impl Engine {
    /// In the order in which they first speak, however faintly. There are none if nobody does.
    pub async fn speakers(&self, clip: &Clip, calibration: &Arc<Calibration>) -> Result<Vec<Speaker>, EngineError> {
        let mut speaking = Vec::new();
        for piece in clip.samples().chunks(CHUNKS_IN_A_JOB * CHUNK).map(Clip::new) {
            speaking.extend(self.run(move |analyser| Ok(analyser.find_speech(&piece))).await?);
        }
        self.speakers_among(clip, &speaking, calibration).await
    }

    /// The same for the speech that a sample was made from, which has no faint talk in it.
    pub async fn speakers_in(
        &self,
        sample: &Sample,
        calibration: &Arc<Calibration>,
    ) -> Result<Vec<Speaker>, EngineError> {
        self.speakers_among(&sample.clip, &sample.speaking, calibration).await
    }

    async fn speakers_among(
        &self,
        clip: &Clip,
        speaking: &[bool],
        calibration: &Arc<Calibration>,
    ) -> Result<Vec<Speaker>, EngineError> {
        let spoken: Vec<usize> = (0..clip.samples().len() / CHUNK).filter(|&chunk| speaking[chunk]).collect();
        let windows: Vec<&[usize]> = spoken.windows(2 * STEP).step_by(STEP).collect();
        if windows.len() < LEAST_WINDOWS {
            return Ok(if spoken.is_empty() { Vec::new() } else { speakers(clip, &spoken, &[0]) });
        }
        let mut directions = Vec::new();
        for windows in windows.chunks(WINDOWS_IN_A_JOB) {
            let clips: Vec<Clip> = windows.iter().map(|chunks| joined(clip, chunks)).collect();
            let calibration = calibration.clone();
            let embedding = self.run(move |analyser| {
                let direction =
                    |clip| Ok(analyser.embed(clip)?.map(|it| blended(&it, &calibration)).unwrap_or_default());
                clips.iter().map(direction).collect::<Result<Vec<_>, EngineError>>()
            });
            directions.extend(embedding.await?);
        }
        let labels = self.run(move |_| Ok(cluster(&directions))).await?;
        let found = self.labelled(clip, &spoken, &labels).await?;
        if found.len() == 1 || found.iter().all(|it| it.speech >= BRIEF) {
            return Ok(found);
        }
        let owners = self.owners(clip, &found, calibration).await?;
        let merged = renumbered(labels.iter().map(|&label| owners[label]));
        if merged == labels { Ok(found) } else { self.labelled(clip, &spoken, &merged).await }
    }

    async fn labelled(&self, clip: &Clip, spoken: &[usize], labels: &[usize]) -> Result<Vec<Speaker>, EngineError> {
        let clip = clip.clone();
        let spoken = spoken.to_vec();
        let labels = labels.to_vec();
        self.run(move |_| Ok(speakers(&clip, &spoken, &labels))).await
    }

    /// For each speaker, whose speech it is: their own, unless they are brief and pass for one who says more.
    async fn owners(
        &self,
        clip: &Clip,
        found: &[Speaker],
        calibration: &Arc<Calibration>,
    ) -> Result<Vec<usize>, EngineError> {
        let scorer = Scorer::fixed(calibration.clone());
        let mut owners: Vec<usize> = (0..found.len()).collect();
        let mut longest_first = owners.clone();
        longest_first.sort_by_key(|&speaker| Reverse(found[speaker].speech));
        let mut confirmed = Vec::new();
        for speaker in longest_first {
            let own = clip.parts(found[speaker].alone.iter().cloned()).first(duration_of(CHUNKS_IN_A_JOB * CHUNK));
            let sample = match self.analyse(own).await {
                Err(EngineError::Unusable(_)) => continue,
                outcome => outcome?,
            };
            let voice = scorer.profile(&sample.embedding);
            let exposure = Exposure { speech: sample.speech, phrases: 1 };
            let scores = confirmed.iter().map(|(other, it)| (*other, scorer.score(it, &voice, exposure).value()));
            match scores.max_by(|a, b| a.1.total_cmp(&b.1)) {
                Some((other, score)) if score >= SAME_VOICE && found[speaker].speech < BRIEF => owners[speaker] = other,
                _ => confirmed.push((speaker, voice)),
            }
        }
        Ok(owners)
    }
}

/// The whitened direction beside the plain one, so that a cosine is a weighted mean of theirs. Whitening parts voices
/// like the cohort's best, but makes all others resemble each other.
fn blended(embedding: &Embedding, calibration: &Calibration) -> Vec<f32> {
    let whitened = calibration.profile(embedding).direction.into_iter().map(|it| it * WHITENED_SHARE.sqrt());
    whitened.chain(embedding.direction().iter().map(|it| it * (1.0 - WHITENED_SHARE).sqrt())).collect()
}

fn joined(clip: &Clip, chunks: &[usize]) -> Clip {
    clip.parts(chunks.iter().map(|chunk| chunk * CHUNK..(chunk + 1) * CHUNK))
}

/// `spoken` are the chunks with speech, and `labels` the speakers of the windows over them.
fn speakers(clip: &Clip, spoken: &[usize], labels: &[usize]) -> Vec<Speaker> {
    // The sample between a spoken chunk and the one before it.
    let before = |place: usize| match place {
        0 => 0,
        _ if place == spoken.len() => clip.samples().len(),
        _ => (spoken[place - 1] + 1 + spoken[place]) * CHUNK / 2,
    };
    let mut found = vec![(Speaker::default(), Vec::new()); labels.iter().max().map_or(0, |last| last + 1)];
    let mut start = Change::exactly(0);
    let mut passed = 0;
    for turn in labels.chunk_by(|a, b| a == b) {
        passed += turn.len();
        let end = if passed == labels.len() { Change::exactly(spoken.len()) } else { Change::within(passed, spoken) };
        let (speaker, chunks) = &mut found[turn[0]];
        let own = &spoken[start.at..end.at];
        speaker.turns.extend(own.first().zip(own.last()).map(|(first, last)| first * CHUNK..(last + 1) * CHUNK));
        speaker.alone.extend(Some(before(start.unsure.end)..before(end.unsure.start)).filter(|it| !it.is_empty()));
        chunks.extend(own);
        start = end;
    }
    let measured = |(speaker, chunks): (Speaker, Vec<usize>)| {
        let signal = joined(clip, &chunks).floats();
        let power = dot(&signal, &signal) / signal.len().max(1) as f32;
        Speaker { speech: duration_of(signal.len()), level_db: 10.0 * power.log10(), ..speaker }
    };
    found.into_iter().map(measured).collect()
}

impl Change {
    fn exactly(at: usize) -> Self {
        Self { at, unsure: at..at }
    }

    /// In the step that the last window of one speaker shares with the first of the next.
    fn within(step: usize, spoken: &[usize]) -> Self {
        let unsure = step * STEP..(step + 1) * STEP;
        let pause_before = |&place: &usize| spoken[place] - spoken[place - 1];
        match (unsure.start..=unsure.end).max_by_key(pause_before).filter(|it| pause_before(it) >= CLEAR_PAUSE) {
            Some(at) => Self::exactly(at),
            None => Self { at: unsure.start + STEP / 2, unsure },
        }
    }
}
