//! The 3 by 3 convolutions of the network's front, and the maps that they take and give.

use tch::{TchError, Tensor};

use super::ranges::{Ranges, Scale};
use crate::linear::{Aligned, Linear, Number, Winograd, Workspace, floats, relu};
use crate::weights::Weights;

pub(super) const CHANNELS: usize = 32;
pub(super) const MARGIN: usize = 2;
/// The inputs of a 3 by 3 convolution.
const PATCH: usize = 9 * CHANNELS;

/// `[band, frame, channel]`, with a border of zeros: one band, and `MARGIN` frames at least.
pub(super) struct Maps<N> {
    bands: usize,
    pub frames: usize,
    /// Of a line with its border.
    length: usize,
    values: Aligned<N>,
}

impl<N: Number> Maps<N> {
    pub fn new(bands: usize, frames: usize) -> Self {
        let length = frames.next_multiple_of(Winograd::<N, CHANNELS>::GROUP) + 2 * MARGIN;
        Self { bands, frames, length, values: Aligned::zeros((bands + 2) * length * CHANNELS) }
    }

    /// With its border. Number 0 is the border below the first band.
    pub fn line(&self, number: usize) -> &[[N; CHANNELS]] {
        &self.values.as_chunks().0[number * self.length..][..self.length]
    }

    pub fn band_mut(&mut self, band: usize) -> &mut [[N; CHANNELS]] {
        &mut self.values.as_chunks_mut().0[(band + 1) * self.length + MARGIN..]
    }
}

/// How a residual block's input rejoins it.
#[derive(Clone, Copy)]
pub(super) enum Shortcut<T> {
    None,
    Added(T),
    /// Every second band, through weights that follow the convolution's own.
    Projected(T),
}

impl<T> Shortcut<T> {
    pub fn at_stride(stride: usize, input: T) -> Self {
        if stride > 1 { Self::Projected(input) } else { Self::Added(input) }
    }
}

enum Product<N: Number> {
    ByPatches(Linear<N>),
    ByPoints(Box<Winograd<N, CHANNELS>>),
}

/// 3 by 3, followed by a ReLU. It strides over bands only.
pub(super) struct Convolution<N: Number> {
    product: Product<N>,
    pub stride: usize,
    /// From the scale of maps that are added, to that of the outputs.
    carry: [f32; CHANNELS],
}

/// From `[output, input, band, frame]` to the order of a patch.
pub(super) fn by_patch(weight: &Tensor) -> Result<Tensor, TchError> {
    weight.f_permute([0, 2, 3, 1])?.f_flatten(1, -1)
}

impl<N: Number> Convolution<N> {
    /// With the scale of its outputs. `name` and `number` say which convolution and batch normalisation it is.
    pub fn new(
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
        let is_by_points = size_of::<N>() == size_of::<f32>();
        match shortcut {
            Shortcut::None => {}
            Shortcut::Added(scale) => carry = std::array::from_fn(|n| scale.steps[n] / outputs.steps[n]),
            Shortcut::Projected(scale) => {
                let (more, shift) = weights.folded(&format!("{name}.shortcut.0"), &format!("{name}.shortcut.1"))?;
                let shares: &[f32] = match N::TOP {
                    // It is one more line, with only its middle tap.
                    _ if is_by_points => &[0.0, 1.0, 0.0],
                    // These weights are the largest, and would set the step of all. So each of two copies takes half.
                    Some(_) => &[0.5, 0.5],
                    None => &[1.0],
                };
                weight = Tensor::f_cat(&[weight, Tensor::from_slice(shares).f_kron(&by_patch(&more)?)?], 1)?;
                bias = bias.f_add(&shift)?;
                patch.extend(shares.iter().map(|_| scale));
            }
        }
        let product = if is_by_points {
            let misfit = |_| TchError::FileFormat(format!("{name} has the wrong number of outputs"));
            Product::ByPoints(Winograd::new(&floats(&weight)?, floats(&bias)?.try_into().map_err(misfit)?).into())
        } else {
            Product::ByPatches(Scale::joined(patch).linear(&weight, Some(&bias), Some(&outputs))?)
        };
        Ok((Self { product, stride, carry }, outputs))
    }

    pub fn apply(&self, space: &mut Workspace<N>, input: &Maps<N>, shortcut: Shortcut<&Maps<N>>) -> Maps<N> {
        let mut output = Maps::new(input.bands / self.stride, input.frames);
        for band in 0..output.bands {
            // Each begins one frame early.
            let lines = [0, 1, 2].map(|offset| &input.line(band * self.stride + offset)[MARGIN - 1..]);
            let (added, projected) = match shortcut {
                Shortcut::None => (None, None),
                Shortcut::Added(maps) => (Some(&maps.line(band + 1)[MARGIN..]), None),
                Shortcut::Projected(maps) => (None, Some(&maps.line(2 * band + 1)[MARGIN - 1..])),
            };
            let cells = output.band_mut(band);
            match &self.product {
                Product::ByPatches(linear) => linear.apply_narrow(
                    space,
                    input.frames,
                    #[inline(always)]
                    |frame, patch| {
                        let (rows, rest) = patch.split_at_mut(PATCH);
                        for (row, line) in rows.as_chunks_mut::<{ 3 * CHANNELS }>().0.iter_mut().zip(lines) {
                            row.copy_from_slice(line[frame..][..3].as_flattened());
                        }
                        if let Some(line) = projected {
                            rest.as_chunks_mut().0.fill(line[frame + 1]);
                        }
                    },
                    #[inline(always)]
                    |frame, sums| cells[frame] = self.finished(sums, added.map(|line| &line[frame])),
                ),
                Product::ByPoints(winograd) => winograd.apply(
                    space,
                    &lines.into_iter().chain(projected).collect::<Vec<_>>(),
                    input.frames,
                    #[inline(always)]
                    |frame, sums| cells[frame] = self.finished(sums, added.map(|line| &line[frame])),
                ),
            }
        }
        output
    }

    #[inline(always)]
    fn finished(&self, mut sums: [f32; CHANNELS], added: Option<&[N; CHANNELS]>) -> [N; CHANNELS] {
        if let Some(cell) = added {
            sums.iter_mut().zip(cell).zip(&self.carry).for_each(|((sum, value), carry)| *sum += value.widen() * carry);
        }
        activated(sums)
    }
}

#[inline(always)]
pub(super) fn activated<N: Number>(sums: [f32; CHANNELS]) -> [N; CHANNELS] {
    let mut cell = [N::default(); CHANNELS];
    cell.iter_mut().zip(&sums).for_each(|(value, &sum)| *value = N::narrow(relu(sum)));
    cell
}
