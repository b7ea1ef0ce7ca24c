//! The network's dense blocks, in which each layer adds channels to all that came before it.

use tch::TchError;

use super::mask::{Mask, SEGMENT};
use super::ranges::{Ranges, Scale};
use crate::linear::{Aligned, Linear, Number, Workspace, floats, relu};
use crate::weights::{Affine, Weights};

/// Channels that each layer adds, and that it works with inside.
pub(super) const GROWTH: usize = 32;
pub(super) const BOTTLENECK: usize = 128;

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
    scale: Aligned<f32>,
    shift: Aligned<f32>,
}

impl Norm {
    pub fn new(weights: &Weights, name: &str) -> Result<Self, TchError> {
        let Affine { scale, shift } = weights.batch_norm(name)?;
        Ok(Self { scale: Aligned::copy_of(&floats(&scale)?), shift: Aligned::copy_of(&floats(&shift)?) })
    }

    /// With the scale of its outputs.
    fn scaled<N: Number>(weights: &Weights, ranges: &mut Ranges<N>, name: &str) -> Result<(Self, Scale), TchError> {
        let mut norm = Self::new(weights, name)?;
        let outputs = ranges.next(norm.scale.len());
        for values in [&mut norm.scale, &mut norm.shift] {
            values.iter_mut().zip(&outputs.steps).for_each(|(value, step)| *value /= step);
        }
        Ok((norm, outputs))
    }

    /// Every width is a multiple of `GROWTH`.
    #[inline(always)]
    pub fn activate<N: Number>(&self, input: &[f32], output: &mut [N]) {
        let factors = self.scale.as_chunks::<GROWTH>().0.iter().zip(self.shift.as_chunks::<GROWTH>().0);
        let places = output.as_chunks_mut::<GROWTH>().0.iter_mut().zip(input.as_chunks::<GROWTH>().0);
        for ((outputs, values), (scales, shifts)) in places.zip(factors) {
            let mut activated = [N::default(); GROWTH];
            for n in 0..GROWTH {
                activated[n] = N::narrow(relu(values[n] * scales[n] + shifts[n]));
            }
            *outputs = activated;
        }
    }
}

struct DenseLayer<N: Number> {
    norm: Norm,
    bottleneck: Linear<N>,
    /// Over three frames.
    local: Linear<N>,
    mask: Mask,
}

impl<N: Number> DenseLayer<N> {
    fn new(weights: &Weights, ranges: &mut Ranges<N>, name: &str) -> Result<Self, TchError> {
        let (norm, inputs) = Norm::scaled(weights, ranges, &format!("{name}.nonlinear1.batchnorm"))?;
        let hidden = ranges.next(BOTTLENECK);
        let (weight, bias) = weights.folded(&format!("{name}.linear1"), &format!("{name}.nonlinear2.batchnorm"))?;
        let taps = weights.get(&format!("{name}.cam_layer.linear_local.weight"))?.f_transpose(1, 2)?;
        Ok(Self {
            norm,
            bottleneck: inputs.linear(&weight, Some(&bias), Some(&hidden))?,
            local: Scale::joined([&hidden; 3]).linear(&taps, None, None)?,
            mask: Mask::new(weights, &format!("{name}.cam_layer"), &hidden)?,
        })
    }

    /// `hidden` has `dilation` rows of zeros at each end.
    fn apply(&self, space: &mut Workspace<N>, frames: &mut Frames, hidden: &mut [[N; BOTTLENECK]], dilation: usize) {
        let mut segments = vec![[0.0; BOTTLENECK]; frames.count.div_ceil(SEGMENT)];
        self.bottleneck.apply_narrow::<BOTTLENECK>(
            space,
            frames.count,
            #[inline(always)]
            |frame, inputs| self.norm.activate(frames.row(frame), inputs),
            #[inline(always)]
            |frame, sums| {
                let totals = &mut segments[frame / SEGMENT];
                let mut cell = [N::default(); BOTTLENECK];
                for n in 0..BOTTLENECK {
                    cell[n] = N::narrow(relu(sums[n]));
                    totals[n] += relu(sums[n]);
                }
                hidden[frame + dilation] = cell;
            },
        );
        let masks = self.mask.by_segment(&segments, frames.count);
        let filled = frames.width;
        frames.width += GROWTH;
        self.local.apply_narrow::<GROWTH>(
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
                masked.iter_mut().zip(&sums).for_each(|(value, sum)| *value *= sum);
                frames.row_mut(frame)[filled..][..GROWTH].copy_from_slice(&masked);
            },
        );
    }
}

pub(super) struct DenseBlock<N: Number> {
    layers: Vec<DenseLayer<N>>,
    dilation: usize,
    transit_norm: Norm,
    transit: Linear<N>,
}

impl<N: Number> DenseBlock<N> {
    pub fn new(
        weights: &Weights,
        ranges: &mut Ranges<N>,
        number: usize,
        layers: usize,
        dilation: usize,
    ) -> Result<Self, TchError> {
        let layer = |layer| DenseLayer::new(weights, ranges, &format!("xvector.block{number}.tdnnd{layer}"));
        let layers = (1..=layers).map(layer).collect::<Result<_, _>>()?;
        let name = format!("xvector.transit{number}");
        let (transit_norm, inputs) = Norm::scaled(weights, ranges, &format!("{name}.nonlinear.batchnorm"))?;
        let transit = inputs.fine_linear(&weights.get(&format!("{name}.linear.weight"))?)?;
        Ok(Self { layers, dilation, transit_norm, transit })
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
