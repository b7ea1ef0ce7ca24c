//! The one path from a clip to an embedding: telephone band, gain, speech selection, features, network.

use std::sync::Arc;
use std::time::Duration;

use tch::{CModule, TchError};
use voxverify_audio::{Clip, RATE, SpeechModel};

use crate::embedding::{Embedding, dot};
use crate::linear::warming_every_shape;
use crate::model::{Model, ModelChoice, ModelError, load};
use crate::pool::EngineError;
use crate::replay::Trace;
use crate::screening::{Unusable, screen, speaking, without_faint_talk};
use crate::silero::{CHUNK, Silero, speech_model};
use crate::weights::Weights;

/// -26 dBFS. The filter bank has a floor, so quieter speech loses detail.
const SPEECH_RMS: f32 = 0.05;
/// Telephone networks cut what is below this and softphones do not, and it must not matter which a caller uses.
const LOWEST_HZ: f32 = 200.0;
/// Kept around speech. There is more before it, because the detector is late at onsets.
const CHUNKS_BEFORE: usize = 6;
const CHUNKS_AFTER: usize = 3;
/// 54 dB below speech. Such frames would sit on the filter bank's floor and skew its means.
const DIGITAL_SILENCE: f32 = 1e-4;

/// One utterance as the engine heard it.
#[derive(Clone, Debug)]
pub struct Sample {
    pub embedding: Embedding,
    /// Net of pauses.
    pub speech: Duration,
    /// For each 32 ms of the clip, whether it was taken for speech.
    pub speaking: Arc<[bool]>,
    pub trace: Trace,
    pub clip: Clip,
}

pub(crate) struct Analyser {
    pub model: Model,
    pub speech_model: SpeechModel,
    detector: Silero,
}

impl Analyser {
    pub fn load(choice: &ModelChoice) -> Result<Self, ModelError> {
        let model = Model::load(choice)?;
        load(&choice.folder.join("silero_vad.jit"), |path| {
            let weights = Weights::new(CModule::load(path)?.named_parameters()?);
            Ok(Self { model, speech_model: speech_model(&weights)?, detector: Silero::new(&weights)? })
        })
    }

    /// Each thread compiles its own kernels.
    pub fn warm_up(&self) -> Result<(), TchError> {
        warming_every_shape(|| {
            self.detector.probabilities(&[0.01; 2 * CHUNK]);
            self.model.warm_up()
        })
    }

    pub fn analyse(&self, clip: Clip) -> Result<Sample, EngineError> {
        let signal = conditioned(&clip).ok_or(Unusable::Silent)?;
        let speaking = without_faint_talk(&signal, speaking(&self.detector.probabilities(&signal)));
        let speech = screen(clip.samples(), &speaking)?;
        let trace = Trace::new(&signal, &speaking);
        let mut selected = select(&signal, &speaking);
        if selected.len() < RATE / 4 || !normalise_gain(&mut selected) {
            return Err(Unusable::Silent.into());
        }
        let embedding = self.model.embed(&selected)?.ok_or(Unusable::NoSpeech)?;
        Ok(Sample { embedding, speech, speaking: speaking.into(), trace, clip })
    }

    /// For each chunk, whether anyone speaks, however faintly.
    pub fn find_speech(&self, clip: &Clip) -> Vec<bool> {
        match conditioned(clip) {
            Some(signal) => speaking(&self.detector.probabilities(&signal)),
            None => vec![false; clip.samples().len().div_ceil(CHUNK)],
        }
    }

    /// For a clip that is known to be all speech.
    pub fn embed(&self, speech: &Clip) -> Result<Option<Embedding>, TchError> {
        conditioned(speech).map_or(Ok(None), |signal| self.model.embed(&signal))
    }
}

/// In the telephone's band, and at the usual level. `None` for silence.
pub(crate) fn conditioned(clip: &Clip) -> Option<Vec<f32>> {
    let mut signal = clip.floats();
    high_pass(&mut signal);
    normalise_gain(&mut signal).then_some(signal)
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
    let rms = (dot(signal, signal) / signal.len() as f32).sqrt();
    let audible = rms > 1e-5;
    if audible {
        signal.iter_mut().for_each(|sample| *sample *= SPEECH_RMS / rms);
    }
    audible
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
