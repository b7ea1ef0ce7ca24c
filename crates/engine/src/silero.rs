//! Silero VAD's 8 kHz network, run over a whole clip at once.
//!
//! Its TorchScript takes one chunk per call, which costs as much as the speaker network. Only the LSTM
//! depends on earlier chunks, so here everything else is one batch.

mod live;
mod sparse;

use std::f32::consts::TAU;

use tch::{TchError, Tensor};

pub(crate) use self::live::speech_model;
use self::sparse::Sparse;
use crate::fbank::hann;
use crate::linear::{Linear, Workspace, relu, sigmoid};
use crate::weights::Weights;

/// Samples for each probability: 32 ms.
pub(crate) const CHUNK: usize = 256;
/// Samples borrowed from the chunk before, and mirrored after the end.
const CONTEXT: usize = 32;
const WINDOW: usize = 128;
const BINS: usize = WINDOW / 2 + 1;
/// Windows in a chunk. They overlap by half.
const STEPS: usize = 4;
const STRIDES: [usize; 4] = [1, 2, 2, 1];

pub(crate) struct Silero {
    /// The Hann-windowed cosines, and then the sines.
    fourier: Linear<f32>,
    /// Each spans three steps.
    encoder: Vec<Linear<f32>>,
    gates: Linear<f32>,
    recurrent: Sparse,
    output: Linear<f32>,
}

impl Silero {
    pub fn new(weights: &Weights) -> Result<Self, TchError> {
        let get = |name: &str| weights.get(&format!("_model_8k.{name}"));
        let layer = |name: &str| {
            Linear::new(&get(&format!("{name}.weight"))?.f_transpose(1, 2)?, Some(&get(&format!("{name}.bias"))?))
        };
        let lstm = |name: &str| get(&format!("decoder.rnn.{name}"));
        let basis = |row: usize, n: usize| {
            let (sine, cosine) = (TAU * (n * (row % BINS) % WINDOW) as f32 / WINDOW as f32).sin_cos();
            hann(n, WINDOW) * if row < BINS { cosine } else { sine }
        };
        let basis: Vec<f32> = (0..2 * BINS * WINDOW).map(|n| basis(n / WINDOW, n % WINDOW)).collect();
        Ok(Self {
            fourier: Linear::new(&Tensor::from_slice(&basis).view([-1, WINDOW as i64]), None)?,
            encoder: (0..STRIDES.len())
                .map(|n| layer(&format!("encoder.{n}.reparam_conv")))
                .collect::<Result<_, _>>()?,
            gates: Linear::new(&lstm("weight_ih")?, Some(&lstm("bias_ih")?.f_add(&lstm("bias_hh")?)?))?,
            recurrent: Sparse::new(&lstm("weight_hh")?)?,
            output: layer("decoder.decoder.2")?,
        })
    }

    /// The probability of speech in each chunk.
    pub fn probabilities(&self, signal: &[f32]) -> Vec<f32> {
        let space = &mut Workspace::new();
        let chunks = signal.len().div_ceil(CHUNK);
        // [chunk, step, channel]
        let mut hidden = self.spectra(space, signal);
        let mut steps = STEPS;
        let mut width = BINS;
        for (layer, stride) in self.encoder.iter().zip(STRIDES) {
            let fewer = steps.div_ceil(stride);
            let mut next = Vec::new();
            let gather = |row: usize, inputs: &mut [f32]| {
                for (tap, values) in inputs.chunks_exact_mut(width).enumerate() {
                    match (row % fewer * stride + tap).checked_sub(1).filter(|&step| step < steps) {
                        Some(step) => values.copy_from_slice(&hidden[(row / fewer * steps + step) * width..][..width]),
                        None => values.fill(0.0),
                    }
                }
            };
            layer.apply(space, chunks * fewer, gather, |_, sums| next.extend(sums.iter().copied().map(relu)));
            (hidden, steps, width) = (next, fewer, layer.outputs());
        }
        let mut gates = Vec::new();
        let mut probabilities = Vec::new();
        self.gates.apply(space, chunks, rows_of(&hidden), |_, sums| gates.extend_from_slice(sums));
        let states = recur(&gates, &self.recurrent);
        self.output.apply(space, chunks, rows_of(&states), |_, sums| probabilities.push(sigmoid(sums[0])));
        probabilities
    }

    fn spectra(&self, space: &mut Workspace<f32>, signal: &[f32]) -> Vec<f32> {
        let mut padded = [&[0.0; CONTEXT], signal].concat();
        let mut magnitudes = Vec::new();
        padded.resize(CONTEXT + signal.len().next_multiple_of(CHUNK), 0.0);
        let gather = |row: usize, window: &mut [f32]| cut_window(&padded[row / STEPS * CHUNK..], row % STEPS, window);
        self.fourier.apply(space, signal.len().div_ceil(CHUNK) * STEPS, gather, |_, sums| {
            magnitudes.extend(sums.iter().zip(&sums[BINS..]).map(|(a, b)| (a * a + b * b).sqrt()));
        });
        magnitudes
    }
}

/// `chunk` begins with its context. The last step reaches beyond it, and there it is mirrored.
#[inline(always)]
fn cut_window(chunk: &[f32], step: usize, window: &mut [f32]) {
    let rest = &chunk[step * WINDOW / 2..CONTEXT + CHUNK];
    let (own, mirrored) = window.split_at_mut(rest.len().min(WINDOW));
    own.copy_from_slice(&rest[..own.len()]);
    mirrored.iter_mut().zip(rest.iter().rev().skip(1)).for_each(|(value, sample)| *value = *sample);
}

fn rows_of(values: &[f32]) -> impl FnMut(usize, &mut [f32]) {
    |row, inputs| inputs.copy_from_slice(&values[row * inputs.len()..][..inputs.len()])
}

const HIDDEN: usize = 128;

/// The LSTM's states, after a ReLU. Each step is too small to pay for a call into libtorch.
#[multiversion::multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn recur(inputs: &[f32], recurrent: &Sparse) -> Vec<f32> {
    let mut state = [0.0_f32; HIDDEN];
    let mut cell = [0.0_f32; HIDDEN];
    let mut states = Vec::with_capacity(inputs.len() / 4);
    for input in inputs.as_chunks::<{ 4 * HIDDEN }>().0 {
        let mut gates = *input;
        recurrent.add_to(&mut gates, &state);
        step_lstm(&gates, &mut state, &mut cell);
        states.extend(state.map(relu));
    }
    states
}

#[inline(always)]
fn step_lstm(gates: &[f32; 4 * HIDDEN], state: &mut [f32; HIDDEN], cell: &mut [f32; HIDDEN]) {
    let [input, forget, candidate, output] = gates.as_chunks::<HIDDEN>().0 else { unreachable!("there are four") };
    for n in 0..HIDDEN {
        cell[n] = sigmoid(forget[n]) * cell[n] + sigmoid(input[n]) * tanh(candidate[n]);
        state[n] = sigmoid(output[n]) * tanh(cell[n]);
    }
}

#[inline(always)]
fn tanh(value: f32) -> f32 {
    2.0 * sigmoid(2.0 * value) - 1.0
}

#[cfg(test)]
mod tests {
    use tch::{CModule, IValue};
    use voxverify_audio::testing::voice;
    use voxverify_testing::models;

    use super::*;

    #[test]
    fn the_batched_and_the_live_network_agree_with_the_published_torchscript() {
        let module = CModule::load(models().join("silero_vad.jit")).unwrap();
        let signal = voice("en", 0).floats();
        let weights = Weights::new(module.named_parameters().unwrap());
        let ours = Silero::new(&weights).unwrap().probabilities(&signal);
        let arguments = [IValue::Tensor(Tensor::from_slice(&signal)), IValue::Int(8000)];
        let IValue::Tensor(theirs) = module.method_is("audio_forward", &arguments).unwrap() else { panic!() };
        let theirs = Vec::<f32>::try_from(theirs.view([-1])).unwrap();
        assert_eq!(ours.len(), theirs.len());
        assert!(theirs.iter().any(|&p| p > 0.9) && theirs.iter().any(|&p| p < 0.5));
        assert!(ours.iter().zip(&theirs).all(|(a, b)| (a - b).abs() < 1e-3), "{ours:?}\n{theirs:?}");
        let mut tracker = speech_model(&weights).unwrap().track().unwrap();
        let live: Vec<f32> = signal.chunks_exact(CHUNK).map(|chunk| tracker.hear(chunk)).collect();
        assert!(live.iter().zip(&theirs).all(|(a, b)| (a - b).abs() < 1e-3), "{live:?}\n{theirs:?}");
    }
}
