//! The one path from a clip to an embedding: telephone band, gain, speech selection, features, network.

use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};
use tch::{CModule, TchError, Tensor};

use super::campplus::CamPlusPlus;
use super::embedding::Embedding;
use super::fbank::{self, FilterBank};
use super::silero::{CHUNK, Silero};
use super::weights::Weights;
use crate::media::resample::Resampler;
use crate::media::{Clip, RATE, duration_of};

const SPEAKER_FILE: &str = "campplus.pt";
const SPEECH_FILE: &str = "silero_vad.jit";
/// Part of the model's fingerprint: change it with any change here that moves embeddings.
const FRONT_END: &str = "telephone-1";
/// -26 dBFS. The filter bank has a floor, so quieter speech loses detail.
const SPEECH_RMS: f32 = 0.05;
/// Telephone networks cut what is below this and softphones do not, and it must not matter which a caller uses.
const LOWEST_HZ: f32 = 200.0;
/// Kept around speech. There is more before it, because the detector is late at onsets.
const CHUNKS_BEFORE: usize = 6;
const CHUNKS_AFTER: usize = 3;
/// 54 dB below speech. Such frames would sit on the filter bank's floor and skew its means.
const DIGITAL_SILENCE: f32 = 1e-4;
/// With less, the embedding says more about the sound than about the speaker.
const LEAST_SPEECH: Duration = Duration::from_millis(500);

/// One utterance as the engine heard it.
#[derive(Clone, Debug)]
pub struct Sample {
    pub embedding: Embedding,
    /// Net of pauses.
    pub speech: Duration,
    pub clip: Clip,
}

/// Why a clip is no voice sample. The texts reach the client.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("no speech was found in the audio; ask the caller to speak")]
    NoSpeech,
    #[error("only {} ms of speech were heard, and 500 are needed; ask the caller for a longer phrase", .0.as_millis())]
    TooShort(Duration),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot load the model {path}: {cause}; run `make setup`, or set models_dir")]
pub struct ModelError {
    path: PathBuf,
    cause: String,
}

pub(super) struct Analyser {
    speaker: CamPlusPlus,
    speech: Silero,
    filter_bank: FilterBank,
    pub fingerprint: String,
}

// SAFETY: the tensors are never written after loading, and libtorch allows concurrent reads.
unsafe impl Sync for Analyser {}

impl Analyser {
    pub fn load(folder: &Path) -> Result<Self, ModelError> {
        fn load<T>(path: PathBuf, read: impl Fn(&Path) -> Result<T, TchError>) -> Result<T, ModelError> {
            let loaded = path.metadata().map_err(TchError::from).and_then(|_| read(&path));
            // libtorch appends a stack trace to its first line.
            loaded.map_err(|error| ModelError { path, cause: error.to_string().lines().take(1).collect() })
        }
        let (speaker, digest) = load(folder.join(SPEAKER_FILE), |path| {
            let network = CamPlusPlus::new(&Weights::new(Tensor::loadz_multi(path)?))?;
            Ok((network, Sha256::digest(std::fs::read(path)?)))
        })?;
        let speech = load(folder.join(SPEECH_FILE), |path| {
            Silero::new(&Weights::new(CModule::load(path)?.named_parameters()?))
        })?;
        let fingerprint = format!("campplus-{}-{FRONT_END}", hex::encode(&digest[..8]));
        Ok(Self { speaker, speech, filter_bank: FilterBank::new(), fingerprint })
    }

    pub fn analyse(&self, clip: Clip) -> Result<Result<Sample, Unusable>, TchError> {
        let mut signal = clip.floats();
        high_pass(&mut signal);
        if !normalise_gain(&mut signal) {
            return Ok(Err(Unusable::NoSpeech));
        }
        let speaking = speaking(&self.speech.probabilities(&signal)?);
        let speech = duration_of(signal.len().min(CHUNK * speaking.iter().filter(|&&speaking| speaking).count()));
        if speech < LEAST_SPEECH {
            return Ok(Err(if speech.is_zero() { Unusable::NoSpeech } else { Unusable::TooShort(speech) }));
        }
        let mut signal = select(&signal, &speaking);
        normalise_gain(&mut signal);
        let embedding = self.embed(&signal)?;
        Ok(embedding.map(|embedding| Sample { embedding, speech, clip }).ok_or(Unusable::NoSpeech))
    }

    pub fn embed(&self, signal: &[f32]) -> Result<Option<Embedding>, TchError> {
        let features = self.filter_bank.features(&Resampler::new(RATE, fbank::RATE).convert(signal));
        Ok(Embedding::new(&self.speaker.embed(&features)?))
    }
}

/// Fourth-order Butterworth.
fn high_pass(signal: &mut [f32]) {
    let k = (std::f32::consts::PI * LOWEST_HZ / RATE as f32).tan();
    for q in [0.541_196_1, 1.306_563] {
        let gain = 1.0 / (1.0 + k / q + k * k);
        let (a1, a2) = (2.0 * (k * k - 1.0) * gain, (1.0 - k / q + k * k) * gain);
        let (mut s1, mut s2) = (0.0, 0.0);
        for sample in signal.iter_mut() {
            // The offset is far below hearing, and keeps silence from decaying into slow subnormal numbers.
            let input = gain * *sample + 1e-18;
            *sample = input + s1;
            (s1, s2) = (s2 - 2.0 * input - a1 * *sample, input - a2 * *sample);
        }
    }
}

/// Returns false for silence, which has no gain.
fn normalise_gain(signal: &mut [f32]) -> bool {
    let rms = (signal.iter().map(|sample| sample * sample).sum::<f32>() / signal.len() as f32).sqrt();
    let audible = rms > 1e-5;
    if audible {
        signal.iter_mut().for_each(|sample| *sample *= SPEECH_RMS / rms);
    }
    audible
}

/// The thresholds, with their hysteresis, are those that Silero's authors recommend.
fn speaking(probabilities: &[f32]) -> Vec<bool> {
    let mut speaking = false;
    let next = |&probability: &f32| {
        speaking = probability >= if speaking { 0.35 } else { 0.5 };
        speaking
    };
    probabilities.iter().map(next).collect()
}

/// Speech with a margin around it, less the silence that fills gaps in the stream.
fn select(signal: &[f32], speaking: &[bool]) -> Vec<f32> {
    let near_speech = |chunk: usize| {
        speaking[chunk.saturating_sub(CHUNKS_AFTER)..speaking.len().min(chunk + CHUNKS_BEFORE + 1)].contains(&true)
    };
    let kept = signal.chunks(CHUNK).enumerate().filter(|(chunk, _)| near_speech(*chunk));
    let pieces = kept.flat_map(|(_, samples)| samples.chunks(CHUNK / 4));
    pieces.filter(|piece| piece.iter().any(|sample| sample.abs() > DIGITAL_SILENCE)).flatten().copied().collect()
}
