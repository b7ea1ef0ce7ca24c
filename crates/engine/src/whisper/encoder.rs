//! From a spectrogram to one vector for every 20 ms.

use tch::TchError;

use super::LAYERS;
use super::layers::{Attention, FeedForward, Memory, Norm, Vector, WIDTH, add, gelu, narrow, vectors};
use super::spectrogram::BANDS;
use crate::linear::{Linear, Number, Workspace};
use crate::weights::Weights;

pub(super) struct Encoder<N: Number> {
    /// Each spans three rows. The second takes every other one.
    convolutions: [Linear<N>; 2],
    positions: Vec<Vector>,
    layers: Vec<(Attention<N>, FeedForward<N>)>,
    closing: Norm,
}

impl<N: Number> Encoder<N> {
    pub fn new(weights: &Weights) -> Result<Self, TchError> {
        let convolution = |number: usize| {
            let part = |part| weights.get(&format!("model.encoder.conv{number}.{part}"));
            Linear::new(&part("weight")?.f_transpose(1, 2)?, Some(&part("bias")?))
        };
        let layer = |number| {
            let name = format!("model.encoder.layers.{number}");
            Ok((Attention::new(weights, &format!("{name}.self_attn"))?, FeedForward::new(weights, &name)?))
        };
        Ok(Self {
            convolutions: [convolution(1)?, convolution(2)?],
            positions: vectors(&weights.get("model.encoder.embed_positions.weight")?)?,
            layers: (0..LAYERS).map(layer).collect::<Result<_, TchError>>()?,
            closing: Norm::new(weights, "model.encoder.layer_norm")?,
        })
    }

    pub fn encode(&self, space: &mut Workspace<N>, spectrogram: &[[f32; BANDS]]) -> Vec<Vector> {
        let fine = convolve(&self.convolutions[0], space, spectrogram, 1);
        let mut frames = convolve(&self.convolutions[1], space, &fine, 2);
        frames.iter_mut().zip(&self.positions).for_each(|(frame, position)| add(position, frame));
        for (attention, feed_forward) in &self.layers {
            let normalised = attention.normalised(&frames);
            let queries = attention.queries(space, &normalised);
            let memory = Memory::new(attention.keys_and_values(space, &normalised));
            let attended = memory.attend(space, &queries, |_, _, _, _| {});
            attention.add_output(space, &attended, &mut frames);
            feed_forward.add_to(space, &mut frames);
        }
        self.closing.all(&frames)
    }
}

fn convolve<N: Number, const INPUTS: usize>(
    linear: &Linear<N>,
    space: &mut Workspace<N>,
    rows: &[[f32; INPUTS]],
    stride: usize,
) -> Vec<Vector> {
    let mut outputs = vec![[0.0; WIDTH]; rows.len() / stride];
    let gather = |row: usize, into: &mut [N]| {
        for (tap, into) in into.chunks_exact_mut(INPUTS).enumerate() {
            narrow(rows.get((row * stride + tap).wrapping_sub(1)).unwrap_or(&[0.0; INPUTS]), into);
        }
    };
    linear.apply(space, outputs.len(), gather, |row, values| {
        for (output, &value) in outputs[row].iter_mut().zip(values) {
            *output = gelu(value);
        }
    });
    outputs
}
