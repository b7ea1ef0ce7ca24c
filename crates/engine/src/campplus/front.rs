//! The network's front: 2-D convolutions that narrow the spectrum, and one over time that halves the frames.

use tch::{TchError, Tensor};

use super::dense::Frames;
use crate::fbank::BINS;
use crate::linear::{Aligned, Linear, Number, Workspace, relu};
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
enum Shortcut<'a, N> {
    None,
    Added(&'a Maps<N>),
    /// Every second band, through weights that follow the convolution's own.
    Projected(&'a Maps<N>),
}

/// 3 by 3, followed by a ReLU. It strides over bands only.
struct Convolution<N> {
    linear: Linear<N>,
    stride: usize,
}

/// From `[output, input, band, frame]` to the order of a patch.
fn by_patch(weight: &Tensor) -> Result<Tensor, TchError> {
    weight.f_permute([0, 2, 3, 1])?.f_flatten(1, -1)
}

impl<N: Number> Convolution<N> {
    /// `parts` are convolutions, each with its batch normalisation, whose outputs add up.
    fn new(weights: &Weights, name: &str, parts: &[(&str, &str)], stride: usize) -> Result<Self, TchError> {
        let mut all = Vec::new();
        let mut bias = Tensor::from(0.0_f32);
        for (convolution, batch_norm) in parts {
            let (weight, shift) = weights.folded(&format!("{name}.{convolution}"), &format!("{name}.{batch_norm}"))?;
            all.push(by_patch(&weight)?);
            bias = bias.f_add(&shift)?;
        }
        Ok(Self { linear: Linear::new(&Tensor::f_cat(&all, 1)?, Some(&bias))?, stride })
    }

    fn apply(&self, space: &mut Workspace<N>, input: &Maps<N>, shortcut: Shortcut<'_, N>) -> Maps<N> {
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
                |frame, sums| cells[frame] = activated(sums, added.map_or([N::default(); CHANNELS], |it| it[frame])),
            );
        }
        output
    }
}

#[inline(always)]
fn activated<N: Number>(sums: &[f32], mut cell: [N; CHANNELS]) -> [N; CHANNELS] {
    for (value, sum) in cell.iter_mut().zip(&sums[..CHANNELS]) {
        *value = N::narrow(relu(sum + value.widen()));
    }
    cell
}

pub(super) struct Front<N> {
    stem: Convolution<N>,
    residuals: Vec<[Convolution<N>; 2]>,
    reduce: Convolution<N>,
    over_time: Linear<N>,
}

impl<N: Number> Front<N> {
    pub fn new(weights: &Weights) -> Result<Self, TchError> {
        let residual = |(name, stride): (&str, usize)| {
            let name = format!("head.{name}");
            let second = [("conv2", "bn2"), ("shortcut.0", "shortcut.1")];
            Ok([
                Convolution::new(weights, &name, &[("conv1", "bn1")], stride)?,
                Convolution::new(weights, &name, &second[..if stride > 1 { 2 } else { 1 }], 1)?,
            ])
        };
        let residuals = [("layer1.0", 2), ("layer1.1", 1), ("layer2.0", 2), ("layer2.1", 1)];
        let (weight, bias) = weights.folded("xvector.tdnn.linear", "xvector.tdnn.nonlinear.batchnorm")?;
        Ok(Self {
            stem: Convolution::new(weights, "head", &[("conv1", "bn1")], 1)?,
            residuals: residuals.into_iter().map(residual).collect::<Result<_, TchError>>()?,
            reduce: Convolution::new(weights, "head", &[("conv2", "bn2")], 2)?,
            over_time: Linear::new(&by_patch(&weight.f_unflatten(1, [CHANNELS as i64, -1])?)?, Some(&bias))?,
        })
    }

    /// `room` is how many channels the next block will add.
    pub fn apply(&self, space: &mut Workspace<N>, features: &[[f32; BINS]], room: usize) -> Frames {
        let mut maps = self.stem(space, features);
        for [first, second] in &self.residuals {
            let inner = first.apply(space, &maps, Shortcut::None);
            let shortcut = if first.stride > 1 { Shortcut::Projected(&maps) } else { Shortcut::Added(&maps) };
            maps = second.apply(space, &inner, shortcut);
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

    /// Its input has one channel.
    fn stem(&self, space: &mut Workspace<N>, features: &[[f32; BINS]]) -> Maps<N> {
        let frames = features.len();
        let mut output = Maps::new(BINS, features.len());
        let mut image = vec![vec![N::default(); frames + 2]; BINS + 2];
        for (frame, bins) in features.iter().enumerate() {
            image[1..].iter_mut().zip(bins).for_each(|(line, &value)| line[frame + 1] = N::narrow(value));
        }
        for (band, lines) in image.windows(3).enumerate() {
            let cells = output.band_mut(band);
            self.stem.linear.apply(
                space,
                frames,
                #[inline(always)]
                |frame, patch| {
                    for (row, line) in patch.as_chunks_mut::<3>().0.iter_mut().zip(lines) {
                        row.copy_from_slice(&line[frame..][..3]);
                    }
                },
                #[inline(always)]
                |frame, sums| cells[frame] = activated(sums, [N::default(); CHANNELS]),
            );
        }
        output
    }
}
