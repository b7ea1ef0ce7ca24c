//! The context-aware mask, which weighs a dense layer's outputs. It is little work, and is always in 32 bits.

use tch::{TchError, Tensor};

use super::dense::{BOTTLENECK, GROWTH};
use super::ranges::Scale;
use crate::linear::{SmallLayer, relu, sigmoid};
use crate::weights::Weights;

/// Frames over which it pools.
pub(super) const SEGMENT: usize = 100;

pub(super) struct Mask {
    inner: SmallLayer<{ BOTTLENECK / 2 }>,
    outer: SmallLayer<GROWTH>,
}

impl Mask {
    pub fn new(weights: &Weights, name: &str, context: &Scale) -> Result<Self, TchError> {
        let get = |part: &str| weights.get(&format!("{name}.{part}"));
        let inner = get("linear1.weight")?.f_mul(&Tensor::from_slice(&context.steps).f_unsqueeze(1)?)?;
        Ok(Self {
            inner: SmallLayer::new(&inner, &get("linear1.bias")?)?,
            outer: SmallLayer::new(&get("linear2.weight")?, &get("linear2.bias")?)?,
        })
    }

    /// One for each segment, from the mean of the segment plus the mean of the utterance.
    pub fn by_segment(&self, sums: &[[f32; BOTTLENECK]], frames: usize) -> Vec<[f32; GROWTH]> {
        let mean: [f32; BOTTLENECK] = std::array::from_fn(|n| sums.iter().map(|it| it[n]).sum::<f32>() / frames as f32);
        let of_segment = |(segment, sums): (usize, &[f32; BOTTLENECK])| {
            let length = SEGMENT.min(frames - segment * SEGMENT) as f32;
            let context: [f32; BOTTLENECK] = std::array::from_fn(|n| sums[n] / length + mean[n]);
            self.outer.apply(&self.inner.apply(&context).map(relu)).map(sigmoid)
        };
        sums.iter().enumerate().map(of_segment).collect()
    }
}
