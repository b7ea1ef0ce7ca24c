//! The network's front: 2-D convolutions that narrow the spectrum, and one over time that halves the frames.

use tch::{TchError, Tensor};

use super::convolution::{CHANNELS, Convolution, MARGIN, Maps, Shortcut, activated, by_patch};
use super::dense::Frames;
use super::ranges::{Ranges, Scale};
use crate::fbank::BINS;
use crate::linear::{Linear, Number, SmallLayer, Workspace, relu};
use crate::weights::Weights;

/// Frames that the last convolution spans.
const SPAN: usize = 2 * MARGIN + 1;

pub(super) struct Front<N: Number> {
    stem: SmallLayer<CHANNELS>,
    residuals: Vec<[Convolution<N>; 2]>,
    reduce: Convolution<N>,
    over_time: Linear<N>,
}

impl<N: Number> Front<N> {
    pub fn new(weights: &Weights, ranges: &mut Ranges<N>) -> Result<Self, TchError> {
        let mut scale = ranges.next(CHANNELS);
        let (weight, bias) = weights.folded("head.conv1", "head.bn1")?;
        let steps = Tensor::from_slice(&scale.steps);
        let stem = SmallLayer::new(&by_patch(&weight)?.f_div(&steps.f_unsqueeze(1)?)?, &bias.f_div(&steps)?)?;
        let mut residuals = Vec::new();
        for (name, stride) in [("head.layer1.0", 2), ("head.layer1.1", 1), ("head.layer2.0", 2), ("head.layer2.1", 1)] {
            let (first, inner) = Convolution::new(weights, ranges, (name, 1), &scale, Shortcut::None, stride)?;
            let shortcut = Shortcut::at_stride(stride, &scale);
            let (second, outputs) = Convolution::new(weights, ranges, (name, 2), &inner, shortcut, 1)?;
            residuals.push([first, second]);
            scale = outputs;
        }
        let (reduce, scale) = Convolution::new(weights, ranges, ("head", 2), &scale, Shortcut::None, 2)?;
        let (weight, bias) = weights.folded("xvector.tdnn.linear", "xvector.tdnn.nonlinear.batchnorm")?;
        let weight = by_patch(&weight.f_unflatten(1, [CHANNELS as i64, -1])?)?;
        let over_time = Scale::joined([&scale; BINS / 8 * SPAN]).linear(&weight, Some(&bias), None)?;
        Ok(Self { stem, residuals, reduce, over_time })
    }

    /// `room` is how many channels the next block will add.
    pub fn apply(&self, space: &mut Workspace<N>, features: &[[f32; BINS]], room: usize) -> Frames {
        let mut maps = stem(&self.stem, features);
        for [first, second] in &self.residuals {
            let inner = first.apply(space, &maps, Shortcut::None);
            maps = second.apply(space, &inner, Shortcut::at_stride(first.stride, &maps));
        }
        let maps = self.reduce.apply(space, &maps, Shortcut::None);
        let mut frames = Frames::new(maps.frames.div_ceil(2), self.over_time.outputs(), room);
        self.over_time.apply(
            space,
            frames.count,
            #[inline(always)]
            |frame, inputs| {
                for (band, span) in inputs.as_chunks_mut::<{ SPAN * CHANNELS }>().0.iter_mut().enumerate() {
                    span.copy_from_slice(maps.line(band + 1)[2 * frame..][..SPAN].as_flattened());
                }
            },
            #[inline(always)]
            |frame, sums| frames.row_mut(frame).iter_mut().zip(sums).for_each(|(value, &sum)| *value = relu(sum)),
        );
        frames
    }
}

/// The first convolution. Its input has one channel, and is always in 32 bits.
#[multiversion::multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+fma", "x86_64+avx2+fma"))]
fn stem<N: Number>(layer: &SmallLayer<CHANNELS>, features: &[[f32; BINS]]) -> Maps<N> {
    let mut output = Maps::new(BINS, features.len());
    let mut image = vec![vec![0.0; features.len() + 2]; BINS + 2];
    for (frame, bins) in features.iter().enumerate() {
        image[1..].iter_mut().zip(bins).for_each(|(line, &value)| line[frame + 1] = value);
    }
    for (band, lines) in image.array_windows().enumerate() {
        let [below, level, above] = lines.each_ref().map(|line| line.array_windows::<3>());
        for (cell, ((below, level), above)) in output.band_mut(band).iter_mut().zip(below.zip(level).zip(above)) {
            *cell = activated(layer.apply_inline([*below, *level, *above].as_flattened()));
        }
    }
    output
}
