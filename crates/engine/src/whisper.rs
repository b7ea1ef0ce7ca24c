//! OpenAI's whisper-base (Radford et al., 2022), for inference.

mod decoder;
mod encoder;
mod layers;
mod spectrogram;
#[cfg(test)]
mod tests;

use std::path::Path;

use tch::{TchError, Tensor};

pub(crate) use self::decoder::{Context, Decoded, Decoder, Token};
use self::encoder::Encoder;
pub(crate) use self::layers::Vector;
use self::layers::{Memory, WIDTH};
use self::spectrogram::Spectrogram;
use crate::linear::{Number, Workspace};
use crate::weights::Weights;

/// As its publisher names it.
pub const WHISPER_FILE: &str = "model.safetensors";
pub(crate) const RATE: usize = 16_000;
/// The samples for each of the encoder's frames: 20 ms.
pub(crate) const FRAME: usize = 320;
/// The network was trained on the last of these. It takes fewer frames as well, at less cost; but with under ten
/// seconds, or with no silence after the speech, it repeats itself.
pub(crate) const WINDOWS: [usize; 3] = [512, 1024, 1500];
const SILENT_FRAMES: usize = 50;
const LAYERS: usize = 6;
const VOCABULARY: i64 = 51_865;

/// The network. `listen` encodes some audio, and `decoder` then continues texts about it.
pub(crate) struct Whisper<N: Number> {
    spectrogram: Spectrogram,
    encoder: Encoder<N>,
    pub decoder: Decoder<N>,
}

/// Encoded audio, as each layer of the decoder attends to it.
pub(crate) struct Audio<N: Number>(Vec<Memory<N>>);

pub(crate) fn read_weights(path: &Path) -> Result<Weights, TchError> {
    let unreadable = |_| TchError::FileFormat("it is not a whole safetensors file".into());
    std::fs::File::open(path)?;
    let tensors = Tensor::read_safetensors(path).map_err(unreadable)?;
    let weights = Weights::new(tensors.into_iter().map(|(name, it)| (name, it.to_kind(tch::Kind::Float))).collect());
    match weights.get(decoder::TOKENS).is_ok_and(|tokens| tokens.size() == [VOCABULARY, WIDTH as i64]) {
        true => Ok(weights),
        false => Err(TchError::FileFormat("it is not openai/whisper-base".into())),
    }
}

/// The fewest frames that will do for so many samples. `None` if they are over 30 s.
pub(crate) fn window_for(samples: usize) -> Option<usize> {
    let frames = samples.div_ceil(FRAME);
    let longest = WINDOWS[WINDOWS.len() - 1];
    WINDOWS.into_iter().find(|&window| frames + SILENT_FRAMES <= window).or((frames <= longest).then_some(longest))
}

impl<N: Number> Whisper<N> {
    /// `tokens` are those that the decoder will be given.
    pub fn new(weights: &Weights, tokens: &[Token]) -> Result<Self, TchError> {
        Ok(Self {
            spectrogram: Spectrogram::new(),
            encoder: Encoder::new(weights)?,
            decoder: Decoder::new(weights, tokens)?,
        })
    }

    /// Silence fills the rest of the window.
    pub fn listen(&self, space: &mut Workspace<N>, signal: &[f32], window: usize) -> Audio<N> {
        let encoded = self.encoder.encode(space, &self.spectrogram.of(signal, 2 * window));
        self.decoder.remember(space, &encoded)
    }
}
