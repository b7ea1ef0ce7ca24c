//! The CAM++ speaker network (Wang et al., 2023), for inference. Every convolution is a matrix product over frames.

mod convolution;
mod dense;
mod front;
mod mask;
pub(crate) mod ranges;

use tch::TchError;

use self::dense::{DenseBlock, Frames, Norm};
use self::front::Front;
use self::ranges::Ranges;
use crate::fbank::BINS;
use crate::linear::{Linear, Number, Workspace};
use crate::weights::Weights;

/// Layers and dilation of each dense block.
const BLOCKS: [(usize, usize); 3] = [(12, 1), (24, 2), (16, 2)];

pub(crate) struct CamPlusPlus<N: Number> {
    front: Front<N>,
    blocks: Vec<DenseBlock<N>>,
    closing: Norm,
    projection: Linear<f32>,
}

impl<N: Number> CamPlusPlus<N> {
    pub fn new(weights: &Weights) -> Result<Self, TchError> {
        let ranges = &mut Ranges::new();
        let front = Front::new(weights, ranges)?;
        let block = |(index, &(layers, dilation))| DenseBlock::new(weights, ranges, index + 1, layers, dilation);
        let (weight, bias) = weights.folded("xvector.dense.linear", "xvector.dense.nonlinear.batchnorm")?;
        Ok(Self {
            front,
            blocks: BLOCKS.iter().enumerate().map(block).collect::<Result<_, _>>()?,
            closing: Norm::new(weights, "xvector.out_nonlinear.batchnorm")?,
            projection: Linear::new(&weight, Some(&bias))?,
        })
    }

    pub fn embed(&self, features: &[[f32; BINS]]) -> Vec<f32> {
        let space = &mut Workspace::new();
        let room_for = |block: usize| self.blocks.get(block).map_or(0, DenseBlock::growth);
        let mut frames = self.front.apply(space, features, room_for(0));
        for (index, block) in self.blocks.iter().enumerate() {
            frames = block.apply(space, frames, room_for(index + 1));
        }
        let statistics = self.statistics(&frames);
        let mut embedding = Vec::new();
        let gather = |_, inputs: &mut [f32]| inputs.copy_from_slice(&statistics);
        self.projection.apply(&mut Workspace::new(), 1, gather, |_, outputs| embedding.extend(outputs));
        embedding
    }

    /// Each channel's mean over time, and then each one's standard deviation.
    fn statistics(&self, frames: &Frames) -> Vec<f32> {
        let mut sums = vec![(0.0, 0.0); frames.width];
        let mut row = vec![0.0_f32; frames.width];
        for frame in 0..frames.count {
            self.closing.activate(frames.row(frame), &mut row);
            for ((sum, squares), &value) in sums.iter_mut().zip(&row) {
                (*sum, *squares) = (*sum + f64::from(value), *squares + f64::from(value).powi(2));
            }
        }
        let count = frames.count as f64;
        let deviation = |(sum, squares): &(f64, f64)| ((squares - sum * sum / count).max(0.0) / (count - 1.0)).sqrt();
        sums.iter().map(|(sum, _)| sum / count).chain(sums.iter().map(deviation)).map(|it| it as f32).collect()
    }
}
