//! The same network on live audio, one chunk at a time.
//!
//! It runs on the calls' own threads. One chunk is too little work for libtorch's kernels, which each thread would
//! also have to compile.

use std::sync::Arc;

use realfft::num_complex::Complex32;
use realfft::{RealFftPlanner, RealToComplex};
use tch::TchError;
use voxverify_audio::{SpeechModel, SpeechTracker};

use super::sparse::Sparse;
use super::{BINS, CHUNK, CONTEXT, HIDDEN, STEPS, STRIDES, WINDOW, cut_window, step_lstm};
use crate::fbank::hann;
use crate::linear::{floats, relu, sigmoid};
use crate::weights::Weights;

/// The most values that pass between two layers: the first one's outputs, and the LSTM's gates.
const WIDEST: usize = 4 * HIDDEN;

struct Layer {
    /// A convolution has three.
    taps: Vec<Sparse>,
    bias: Vec<f32>,
}

struct Network {
    fft: Arc<dyn RealToComplex<f32>>,
    hann: [f32; WINDOW],
    encoder: Vec<Layer>,
    gates: Layer,
    recurrent: Sparse,
    output_weights: Vec<f32>,
    output_bias: f32,
}

pub(crate) fn speech_model(weights: &Weights) -> Result<SpeechModel, TchError> {
    let get = |name: &str| weights.get(&format!("_model_8k.{name}"));
    let convolution = |name: &str| {
        let taps = get(&format!("{name}.weight"))?.f_unbind(2)?.iter().map(Sparse::new).collect::<Result<_, _>>()?;
        Ok::<_, TchError>(Layer { taps, bias: floats(&get(&format!("{name}.bias"))?)? })
    };
    let lstm = |name: &str| get(&format!("decoder.rnn.{name}"));
    let network = Arc::new(Network {
        fft: RealFftPlanner::new().plan_fft_forward(WINDOW),
        hann: std::array::from_fn(|n| hann(n, WINDOW)),
        encoder: (0..STRIDES.len())
            .map(|n| convolution(&format!("encoder.{n}.reparam_conv")))
            .collect::<Result<_, _>>()?,
        gates: Layer {
            taps: vec![Sparse::new(&lstm("weight_ih")?)?],
            bias: floats(&lstm("bias_ih")?.f_add(&lstm("bias_hh")?)?)?,
        },
        recurrent: Sparse::new(&lstm("weight_hh")?)?,
        output_weights: floats(&get("decoder.decoder.2.weight")?)?,
        output_bias: get("decoder.decoder.2.bias")?.f_double_value(&[0])? as f32,
    });
    Ok(SpeechModel::new(move || {
        Box::new(Tracker {
            scratch: network.fft.make_scratch_vec(),
            network: network.clone(),
            unheard: vec![0.0; CONTEXT],
            state: [0.0; HIDDEN],
            cell: [0.0; HIDDEN],
            probability: 0.0,
        })
    }))
}

struct Tracker {
    network: Arc<Network>,
    scratch: Vec<Complex32>,
    /// The end of the last chunk, and what has come since.
    unheard: Vec<f32>,
    state: [f32; HIDDEN],
    cell: [f32; HIDDEN],
    probability: f32,
}

impl SpeechTracker for Tracker {
    fn hear(&mut self, samples: &[f32]) -> f32 {
        self.unheard.extend(samples);
        while self.unheard.len() >= CONTEXT + CHUNK {
            let spectra = self.spectra();
            self.probability = advance(self, spectra);
            self.unheard.drain(..CHUNK);
        }
        self.probability
    }

    fn restart(&mut self) {
        self.unheard = vec![0.0; CONTEXT];
        self.state.fill(0.0);
        self.cell.fill(0.0);
        self.probability = 0.0;
    }
}

impl Tracker {
    /// `[step, bin]`
    fn spectra(&mut self) -> [f32; WIDEST] {
        let Network { fft, hann, .. } = &*self.network;
        let mut magnitudes = [0.0; WIDEST];
        let mut window = [0.0; WINDOW];
        let mut spectrum = [Complex32::ZERO; BINS];
        for (step, row) in magnitudes.chunks_exact_mut(BINS).take(STEPS).enumerate() {
            cut_window(&self.unheard, step, &mut window);
            window.iter_mut().zip(hann).for_each(|(value, weight)| *value *= weight);
            fft.process_with_scratch(&mut window, &mut spectrum, &mut self.scratch).expect("the sizes are the FFT's");
            row.iter_mut().zip(spectrum).for_each(|(value, bin)| *value = bin.norm_sqr().sqrt());
        }
        magnitudes
    }
}

/// From a chunk's spectra to its probability.
#[multiversion::multiversion(targets("x86_64+avx512f+fma", "x86_64+avx2+fma"))]
fn advance(tracker: &mut Tracker, mut hidden: [f32; WIDEST]) -> f32 {
    let Network { encoder, gates, recurrent, output_weights, output_bias, .. } = &*tracker.network;
    let mut steps = STEPS;
    let mut width = BINS;
    for (layer, stride) in encoder.iter().zip(STRIDES) {
        let outputs = layer.bias.len();
        let mut next = [0.0; WIDEST];
        for (row, sums) in next.chunks_exact_mut(outputs).take(steps.div_ceil(stride)).enumerate() {
            sums.copy_from_slice(&layer.bias);
            for (tap, weights) in layer.taps.iter().enumerate() {
                if let Some(step) = (row * stride + tap).checked_sub(1).filter(|&step| step < steps) {
                    weights.add_to(sums, &hidden[step * width..][..width]);
                }
            }
        }
        hidden.iter_mut().zip(&next).for_each(|(value, &sum)| *value = relu(sum));
        steps = steps.div_ceil(stride);
        width = outputs;
    }
    let mut sums = [0.0; WIDEST];
    sums.copy_from_slice(&gates.bias);
    gates.taps[0].add_to(&mut sums, &hidden[..width]);
    recurrent.add_to(&mut sums, &tracker.state);
    step_lstm(&sums, &mut tracker.state, &mut tracker.cell);
    sigmoid(output_bias + crate::dot(&tracker.state.map(relu), output_weights))
}
