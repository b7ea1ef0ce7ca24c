//! The same network on live audio, one chunk at a time.
//!
//! It runs on the calls' own threads. One chunk is too little work for libtorch's kernels, which each thread would
//! also have to compile.

use std::f32::consts::TAU;
use std::sync::Arc;

use realfft::num_complex::Complex32;
use realfft::{RealFftPlanner, RealToComplex};
use tch::TchError;
use voxverify_audio::{SpeechModel, SpeechTracker};

use super::{BINS, CHUNK, CONTEXT, HIDDEN, STEPS, STRIDES, WINDOW, step_lstm};
use crate::linear::{floats, relu, sigmoid};
use crate::weights::Weights;

/// The most values that pass between two layers: the first one's outputs, and the LSTM's gates.
const WIDEST: usize = 4 * HIDDEN;

struct Layer {
    /// `[input, output]`, and for a convolution that for each of its three taps.
    weight: Vec<f32>,
    bias: Vec<f32>,
}

struct Network {
    fft: Arc<dyn RealToComplex<f32>>,
    hann: [f32; WINDOW],
    encoder: Vec<Layer>,
    gates: Layer,
    recurrent: Vec<f32>,
    output: Layer,
}

pub(crate) fn speech_model(weights: &Weights) -> Result<SpeechModel, TchError> {
    let get = |name: &str| weights.get(&format!("_model_8k.{name}"));
    let convolution = |name: &str| {
        let weight = floats(&get(&format!("{name}.weight"))?.f_transpose(0, 2)?)?;
        Ok::<_, TchError>(Layer { weight, bias: floats(&get(&format!("{name}.bias"))?)? })
    };
    let lstm = |name: &str| get(&format!("decoder.rnn.{name}"));
    let network = Arc::new(Network {
        fft: RealFftPlanner::new().plan_fft_forward(WINDOW),
        hann: std::array::from_fn(|n| 0.5 - 0.5 * (TAU * n as f32 / WINDOW as f32).cos()),
        encoder: (0..STRIDES.len())
            .map(|n| convolution(&format!("encoder.{n}.reparam_conv")))
            .collect::<Result<_, _>>()?,
        gates: Layer {
            weight: floats(&lstm("weight_ih")?.f_transpose(0, 1)?)?,
            bias: floats(&lstm("bias_ih")?.f_add(&lstm("bias_hh")?)?)?,
        },
        recurrent: floats(&lstm("weight_hh")?.f_transpose(0, 1)?)?,
        output: convolution("decoder.decoder.2")?,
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
            self.probability = self.advance(spectra);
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
            let rest = &self.unheard[step * WINDOW / 2..CONTEXT + CHUNK];
            let mirrored = rest.iter().chain(rest.iter().rev().skip(1));
            window.iter_mut().zip(mirrored).zip(hann).for_each(|((value, sample), weight)| *value = sample * weight);
            fft.process_with_scratch(&mut window, &mut spectrum, &mut self.scratch).expect("the sizes are the FFT's");
            row.iter_mut().zip(spectrum).for_each(|(value, bin)| *value = bin.norm_sqr().sqrt());
        }
        magnitudes
    }

    fn advance(&mut self, mut hidden: [f32; WIDEST]) -> f32 {
        let Network { encoder, gates, recurrent, output, .. } = &*self.network;
        let mut steps = STEPS;
        let mut width = BINS;
        for (layer, stride) in encoder.iter().zip(STRIDES) {
            let outputs = layer.bias.len();
            let mut next = [0.0; WIDEST];
            for (row, sums) in next.chunks_exact_mut(outputs).take(steps.div_ceil(stride)).enumerate() {
                sums.copy_from_slice(&layer.bias);
                for (tap, weight) in layer.weight.chunks_exact(width * outputs).enumerate() {
                    if let Some(step) = (row * stride + tap).checked_sub(1).filter(|&step| step < steps) {
                        accumulate(sums, &hidden[step * width..][..width], weight);
                    }
                }
            }
            hidden = next.map(relu);
            steps = steps.div_ceil(stride);
            width = outputs;
        }
        let mut sums = [0.0; WIDEST];
        sums.copy_from_slice(&gates.bias);
        accumulate(&mut sums, &hidden[..width], &gates.weight);
        accumulate(&mut sums, &self.state, recurrent);
        step_lstm(&sums, &mut self.state, &mut self.cell);
        sigmoid(output.bias[0] + crate::dot(&self.state.map(relu), &output.weight))
    }
}

/// Adds the inputs times `[input, output]` weights. Most inputs that have passed a ReLU are zero, and are left out.
#[multiversion::multiversion(targets("x86_64+avx512f+fma", "x86_64+avx2+fma"))]
fn accumulate(sums: &mut [f32], inputs: &[f32], weight: &[f32]) {
    /// Sums that stay in registers. Every layer's outputs are a multiple of it.
    const BLOCK: usize = 64;
    let outputs = sums.len();
    let mut active = [0_u8; HIDDEN];
    let mut count = 0;
    for (place, &input) in inputs.iter().enumerate() {
        active[count] = place as u8;
        count += usize::from(input != 0.0);
    }
    for (block, sums) in sums.as_chunks_mut::<BLOCK>().0.iter_mut().enumerate() {
        let mut totals = *sums;
        for place in active[..count].iter().map(|&place| usize::from(place)) {
            let row = &weight[place * outputs + block * BLOCK..][..BLOCK];
            totals.iter_mut().zip(row).for_each(|(total, weight)| *total += inputs[place] * weight);
        }
        *sums = totals;
    }
}
