//! The network's dense blocks, in which each layer adds channels to all that came before it.

use tch::TchError;

use crate::linear::{Aligned, Linear, Number, Workspace, floats, relu, sigmoid};
use crate::weights::{Affine, Weights};

/// Channels that each layer adds, and that it works with inside.
const GROWTH: usize = 32;
const BOTTLENECK: usize = 128;
/// Frames over which the context-aware mask pools.
const SEGMENT: usize = 100;

/// `[frame, channel]`, with room in each row for a block's layers, so that nothing is concatenated.
pub(super) struct Frames {
    pub count: usize,
    /// The channels that are filled.
    pub width: usize,
    stride: usize,
    values: Aligned<f32>,
}

impl Frames {
    pub fn new(count: usize, width: usize, room: usize) -> Self {
        // Rows that are a power of two apart would all want the same place in the cache.
        let stride = width + room + 16;
        Self { count, width, stride, values: Aligned::zeros(count * stride) }
    }

    #[inline(always)]
    pub fn row(&self, frame: usize) -> &[f32] {
        &self.values[frame * self.stride..][..self.width]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, frame: usize) -> &mut [f32] {
        &mut self.values[frame * self.stride..][..self.width]
    }
}

/// A batch normalisation followed by a ReLU.
pub(super) struct Norm {
    scale: Vec<f32>,
    shift: Vec<f32>,
}

impl Norm {
    pub fn new(weights: &Weights, name: &str) -> Result<Self, TchError> {
        let Affine { scale, shift } = weights.batch_norm(name)?;
        Ok(Self { scale: floats(&scale)?, shift: floats(&shift)? })
    }

    #[inline(always)]
    pub fn activate<N: Number>(&self, input: &[f32], output: &mut [N]) {
        for (((output, value), scale), shift) in output.iter_mut().zip(input).zip(&self.scale).zip(&self.shift) {
            *output = N::narrow(relu(value * scale + shift));
        }
    }
}

struct DenseLayer<N> {
    norm: Norm,
    bottleneck: Linear<N>,
    /// Over three frames.
    local: Linear<N>,
    mask: [Linear<N>; 2],
}

impl<N: Number> DenseLayer<N> {
    fn new(weights: &Weights, name: &str) -> Result<Self, TchError> {
        let get = |part: &str| weights.get(&format!("{name}.cam_layer.{part}"));
        let mask = |part| Linear::new(&get(&format!("{part}.weight"))?, Some(&get(&format!("{part}.bias"))?));
        let (weight, bias) = weights.folded(&format!("{name}.linear1"), &format!("{name}.nonlinear2.batchnorm"))?;
        Ok(Self {
            norm: Norm::new(weights, &format!("{name}.nonlinear1.batchnorm"))?,
            bottleneck: Linear::new(&weight, Some(&bias))?,
            local: Linear::new(&get("linear_local.weight")?.f_transpose(1, 2)?, None)?,
            mask: [mask("linear1")?, mask("linear2")?],
        })
    }

    /// `hidden` has `dilation` rows of zeros at each end.
    fn apply(&self, space: &mut Workspace<N>, frames: &mut Frames, hidden: &mut [[N; BOTTLENECK]], dilation: usize) {
        let mut segments = vec![[0.0; BOTTLENECK]; frames.count.div_ceil(SEGMENT)];
        self.bottleneck.apply(
            space,
            frames.count,
            #[inline(always)]
            |frame, inputs| self.norm.activate(frames.row(frame), inputs),
            #[inline(always)]
            |frame, sums| {
                let places = hidden[frame + dilation].iter_mut().zip(&mut segments[frame / SEGMENT]);
                for ((value, total), &sum) in places.zip(sums) {
                    (*value, *total) = (N::narrow(relu(sum)), *total + relu(sum));
                }
            },
        );
        let masks = self.masks(space, &segments, frames.count);
        let filled = frames.width;
        frames.width += GROWTH;
        self.local.apply(
            space,
            frames.count,
            #[inline(always)]
            |frame, inputs| {
                for (tap, row) in inputs.as_chunks_mut().0.iter_mut().enumerate() {
                    *row = hidden[frame + tap * dilation];
                }
            },
            #[inline(always)]
            |frame, sums| {
                let mut masked = masks[frame / SEGMENT];
                masked.iter_mut().zip(&sums[..GROWTH]).for_each(|(value, sum)| *value *= sum);
                frames.row_mut(frame)[filled..][..GROWTH].copy_from_slice(&masked);
            },
        );
    }

    /// One for each segment, from the mean of the segment plus the mean of the utterance.
    fn masks(&self, space: &mut Workspace<N>, sums: &[[f32; BOTTLENECK]], frames: usize) -> Vec<[f32; GROWTH]> {
        let mean: [f32; BOTTLENECK] = std::array::from_fn(|n| sums.iter().map(|it| it[n]).sum::<f32>() / frames as f32);
        let mut inner = Vec::new();
        let mut masks = Vec::with_capacity(sums.len());
        self.mask[0].apply(
            space,
            sums.len(),
            |segment, context| {
                let length = SEGMENT.min(frames - segment * SEGMENT) as f32;
                for ((value, sum), mean) in context.iter_mut().zip(&sums[segment]).zip(&mean) {
                    *value = N::narrow(sum / length + mean);
                }
            },
            |_, sums| inner.extend(sums.iter().map(|&sum| N::narrow(relu(sum)))),
        );
        self.mask[1].apply(
            space,
            sums.len(),
            |segment, inputs| inputs.copy_from_slice(&inner[segment * inputs.len()..][..inputs.len()]),
            |_, sums| masks.push(std::array::from_fn(|n| sigmoid(sums[n]))),
        );
        masks
    }
}

pub(super) struct DenseBlock<N> {
    layers: Vec<DenseLayer<N>>,
    dilation: usize,
    transit_norm: Norm,
    transit: Linear<N>,
}

impl<N: Number> DenseBlock<N> {
    pub fn new(weights: &Weights, number: usize, layers: usize, dilation: usize) -> Result<Self, TchError> {
        let layer = |layer| DenseLayer::new(weights, &format!("xvector.block{number}.tdnnd{layer}"));
        Ok(Self {
            layers: (1..=layers).map(layer).collect::<Result<_, _>>()?,
            dilation,
            transit_norm: Norm::new(weights, &format!("xvector.transit{number}.nonlinear.batchnorm"))?,
            transit: Linear::new(&weights.get(&format!("xvector.transit{number}.linear.weight"))?, None)?,
        })
    }

    /// The channels that its layers add.
    pub fn growth(&self) -> usize {
        GROWTH * self.layers.len()
    }

    /// `room` is how many channels the next block will add.
    pub fn apply(&self, space: &mut Workspace<N>, mut frames: Frames, room: usize) -> Frames {
        let mut hidden = Aligned::zeros((frames.count + 2 * self.dilation) * BOTTLENECK);
        for layer in &self.layers {
            layer.apply(space, &mut frames, hidden.as_chunks_mut().0, self.dilation);
        }
        let mut next = Frames::new(frames.count, self.transit.outputs(), room);
        self.transit.apply(
            space,
            frames.count,
            #[inline(always)]
            |frame, inputs| self.transit_norm.activate(frames.row(frame), inputs),
            |frame, sums| next.row_mut(frame).copy_from_slice(sums),
        );
        next
    }
}
