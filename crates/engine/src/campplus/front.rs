//! The network's front: 2-D convolutions that narrow the spectrum, and one over time that halves the frames.

use tch::{TchError, Tensor};

use super::dense::Frames;
use super::ranges::{Ranges, Scale};
use crate::fbank::BINS;
use crate::linear::{Aligned, Linear, Number, SmallLayer, Workspace, relu};
use crate::weights::Weights;

const CHANNELS: usize = 32;
/// Frames that the last convolution spans.
const SPAN: usize = 5;
const MARGIN: usize = SPAN / 2;
/// The inputs of a 3 by 3 convolution.
const PATCH: usize = 9 * CHANNELS;

/// `[band, frame, channel]`, with a border of zeros: one band and `MARGIN` frames.
struct Maps<N> {
    bands: usize,
    frames: usize,
    values: Aligned<N>,
}

impl<N: Number> Maps<N> {
    fn new(bands: usize, frames: usize) -> Self {
        Self { bands, frames, values: Aligned::zeros((bands + 2) * (frames + 2 * MARGIN) * CHANNELS) }
    }

    /// With its border. Number 0 is the border below the first band.
    fn line(&self, number: usize) -> &[[N; CHANNELS]] {
        let length = self.frames + 2 * MARGIN;
        &self.values.as_chunks().0[number * length..][..length]
    }

    fn band(&self, band: usize) -> &[[N; CHANNELS]] {
        &self.line(band + 1)[MARGIN..]
    }

    fn band_mut(&mut self, band: usize) -> &mut [[N; CHANNELS]] {
        &mut self.values.as_chunks_mut().0[(band + 1) * (self.frames + 2 * MARGIN) + MARGIN..]
    }
}

/// How a residual block's input rejoins it.
#[derive(Clone, Copy)]
enum Shortcut<T> {
    None,
    Added(T),
    /// Every second band, through weights that follow the convolution's own.
    Projected(T),
}

impl<T> Shortcut<T> {
    fn at_stride(stride: usize, input: T) -> Self {
        if stride > 1 { Self::Projected(input) } else { Self::Added(input) }
    }
}

/// 3 by 3, followed by a ReLU. It strides over bands only.
struct Convolution<N: Number> {
    linear: Linear<N>,
    stride: usize,
    /// From the scale of maps that are added, to that of the outputs.
    carry: [f32; CHANNELS],
}

/// From `[output, input, band, frame]` to the order of a patch.
fn by_patch(weight: &Tensor) -> Result<Tensor, TchError> {
    weight.f_permute([0, 2, 3, 1])?.f_flatten(1, -1)
}

impl<N: Number> Convolution<N> {
    /// With the scale of its outputs. `name` and `number` say which convolution and batch normalisation it is.
    fn new(
        weights: &Weights,
        ranges: &mut Ranges<N>,
        (name, number): (&str, usize),
        inputs: &Scale,
        shortcut: Shortcut<&Scale>,
        stride: usize,
    ) -> Result<(Self, Scale), TchError> {
        let outputs = ranges.next(CHANNELS);
        let (weight, mut bias) = weights.folded(&format!("{name}.conv{number}"), &format!("{name}.bn{number}"))?;
        let mut weight = by_patch(&weight)?;
        let mut patch = vec![inputs; PATCH / CHANNELS];
        let mut carry = [0.0; CHANNELS];
        match shortcut {
            Shortcut::None => {}
            Shortcut::Added(scale) => carry = std::array::from_fn(|n| scale.steps[n] / outputs.steps[n]),
            Shortcut::Projected(scale) => {
                let (more, shift) = weights.folded(&format!("{name}.shortcut.0"), &format!("{name}.shortcut.1"))?;
                (weight, bias) = (Tensor::f_cat(&[weight, by_patch(&more)?], 1)?, bias.f_add(&shift)?);
                patch.push(scale);
            }
        }
        let linear = Scale::joined(patch).linear(&weight, Some(&bias), Some(&outputs))?;
        Ok((Self { linear, stride, carry }, outputs))
    }

    fn apply(&self, space: &mut Workspace<N>, input: &Maps<N>, shortcut: Shortcut<&Maps<N>>) -> Maps<N> {
        let mut output = Maps::new(input.bands / self.stride, input.frames);
        for band in 0..output.bands {
            let lines = [0, 1, 2].map(|offset| &input.line(band * self.stride + offset)[MARGIN - 1..]);
            let (added, projected) = match shortcut {
                Shortcut::None => (None, None),
                Shortcut::Added(maps) => (Some(maps.band(band)), None),
                Shortcut::Projected(maps) => (None, Some(maps.band(2 * band))),
            };
            let cells = output.band_mut(band);
            self.linear.apply(
                space,
                input.frames,
                #[inline(always)]
                |frame, patch| {
                    let (rows, rest) = patch.split_at_mut(PATCH);
                    for (row, line) in rows.as_chunks_mut::<{ 3 * CHANNELS }>().0.iter_mut().zip(lines) {
                        row.copy_from_slice(line[frame..][..3].as_flattened());
                    }
                    if let Some(line) = projected {
                        rest[..CHANNELS].copy_from_slice(&line[frame]);
                    }
                },
                #[inline(always)]
                |frame, sums| {
                    let mut sums = *sums.first_chunk().expect("there is one for each channel");
                    if let Some(line) = added {
                        for ((sum, value), carry) in sums.iter_mut().zip(&line[frame]).zip(&self.carry) {
                            *sum += value.widen() * carry;
                        }
                    }
                    cells[frame] = activated(sums);
                },
            );
        }
        output
    }
}

#[inline(always)]
fn activated<N: Number>(sums: [f32; CHANNELS]) -> [N; CHANNELS] {
    let mut cell = [N::default(); CHANNELS];
    cell.iter_mut().zip(&sums).for_each(|(value, &sum)| *value = N::narrow(relu(sum)));
    cell
}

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
