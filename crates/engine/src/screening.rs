//! Refuses what is not a sample of a voice.

use std::time::Duration;

use voxverify_audio::duration_of;

use crate::embedding::dot;
use crate::silero::CHUNK;

/// With less, the embedding says more about the sound than about the speaker.
const LEAST_SPEECH: Duration = Duration::from_millis(500);
/// The detector now and then takes a note of music for a word. So speech this brief does not count if this many
/// times as much other sound surrounds it.
const BRIEF: Duration = Duration::from_millis(1500);
const MOST_AROUND_BRIEF: u64 = 2;
/// Clean speech has well under 1% of its samples near its peak.
const MOST_CLIPPED: f32 = 0.08;
/// 20 dB. Talk that never comes this near the loudest speech is an echo, or someone in the background.
const FAINT: f32 = 0.01;
/// In chunks: how long the loudest speech must last, and how far a loud syllable vouches for the sounds around it.
const LOUDEST_FOR: usize = 12;
const SYLLABLE_REACH: usize = 10;

/// The texts reach the client, and say what to do.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("the audio is silent; check that the caller's audio reaches the server")]
    Silent,
    #[error("the audio holds tones, music or noise, but no speech; ask the caller to speak")]
    NoSpeech,
    #[error("only {} ms of speech were heard, and 500 are needed; ask the caller for a longer phrase", .0.as_millis())]
    TooShort(Duration),
    #[error("the speech is heavily clipped; ask the caller to speak more softly, or lower the gain")]
    Clipped,
}

/// For each chunk, whether it is speech. The thresholds, with their hysteresis, are those of Silero's authors.
pub(crate) fn speaking(probabilities: &[f32]) -> Vec<bool> {
    let mut speaking = false;
    let next = |&probability: &f32| {
        speaking = probability >= if speaking { 0.35 } else { 0.5 };
        speaking
    };
    probabilities.iter().map(next).collect()
}

/// Leaves out speech that is much fainter than the speaker's.
pub(crate) fn without_faint_talk(signal: &[f32], speaking: Vec<bool>) -> Vec<bool> {
    let power = |(chunk, &is_speech): (&[f32], &bool)| if is_speech { dot(chunk, chunk) } else { 0.0 };
    let powers: Vec<f32> = signal.chunks(CHUNK).zip(&speaking).map(power).collect();
    if powers.len() <= LOUDEST_FOR {
        return speaking;
    }
    let faintest = FAINT * *powers.clone().select_nth_unstable_by(LOUDEST_FOR, |a, b| b.total_cmp(a)).1;
    let is_near_loud = |chunk: usize| {
        let around = chunk.saturating_sub(SYLLABLE_REACH)..powers.len().min(chunk + SYLLABLE_REACH + 1);
        powers[around].iter().any(|&power| power >= faintest)
    };
    speaking.iter().enumerate().map(|(chunk, &is_speech)| is_speech && is_near_loud(chunk)).collect()
}

/// The net speech in the samples, if they are usable.
pub(crate) fn screen(samples: &[i16], speaking: &[bool]) -> Result<Duration, Unusable> {
    let spoken = samples.chunks(CHUNK).zip(speaking).filter(|(_, speaking)| **speaking).flat_map(|(chunk, _)| chunk);
    let mut magnitudes: Vec<u16> = spoken.map(|sample| sample.unsigned_abs()).collect();
    let count = magnitudes.len();
    let speech = duration_of(magnitudes.len());
    if speech < LEAST_SPEECH {
        return Err(if count == 0 { Unusable::NoSpeech } else { Unusable::TooShort(speech) });
    }
    let total = |sum: u64, magnitude: u16| sum + u64::from(magnitude);
    let in_speech = magnitudes.iter().copied().fold(0, total);
    let around = samples.iter().map(|sample| sample.unsigned_abs()).fold(0, total) - in_speech;
    if speech < BRIEF && around > MOST_AROUND_BRIEF * in_speech {
        return Err(Unusable::NoSpeech);
    }
    // Measured against its own peak, since the gain may have been lowered after the harm was done.
    let peak = f32::from(*magnitudes.select_nth_unstable(count - 1 - count / 1000).1);
    let clipped = magnitudes.iter().filter(|&&magnitude| f32::from(magnitude) >= 0.9 * peak).count();
    if clipped as f32 > MOST_CLIPPED * count as f32 { Err(Unusable::Clipped) } else { Ok(speech) }
}
