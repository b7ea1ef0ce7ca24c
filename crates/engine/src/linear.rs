//! Matrix products on libtorch's micro-kernels, with the weights laid out for them once.
//!
//! Through tensors, each new length of utterance has libtorch plan kernels and repack weights again, and each step
//! between two products is a pass over memory. Here the kernels have fixed shapes, and those steps run on rows that
//! are still in the cache.

mod number;
mod pointwise;
mod small;
mod winograd;
#[cfg(test)]
mod without_vnni;

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use tch::{TchError, Tensor};

pub(crate) use self::number::{Bf16, Number};
pub(crate) use self::pointwise::{exp, larger, ln, relu, rounded, sigmoid};
pub(crate) use self::small::SmallLayer;
pub(crate) use self::winograd::Winograd;

/// The rows that one call may take. Six fill the vector registers, and few sizes keep the compiled kernels few.
const TILES: [usize; 4] = [144, 48, 12, 6];
const SMALLEST_TILE: usize = TILES[TILES.len() - 1];
/// Outputs for each call: four vector registers.
const PANEL: usize = 64;
const CACHE_LINE: usize = 64;
/// Rows that are gathered before they are multiplied. Three seconds of speech are 150 in the dense blocks.
const ROWS_AT_ONCE: usize = 192;

thread_local! {
    static IS_WARMING: Cell<bool> = const { Cell::new(false) };
}

/// Each product within `run` also compiles this thread's kernel for every tile, so that none is compiled in a call.
pub(crate) fn warming_every_shape<T>(run: impl FnOnce() -> T) -> T {
    IS_WARMING.set(true);
    let outcome = run();
    IS_WARMING.set(false);
    outcome
}

/// Zeros that begin on a cache line, since a vector that straddles two takes twice as long to load.
pub(super) struct Aligned<N> {
    values: Vec<N>,
    start: usize,
}

impl<N: Copy + Default> Aligned<N> {
    pub fn zeros(length: usize) -> Self {
        let mut values = vec![N::default(); length + CACHE_LINE];
        let start = values.as_ptr().align_offset(CACHE_LINE).min(CACHE_LINE);
        values.truncate(start + length);
        Self { values, start }
    }

    pub fn copy_of(values: &[N]) -> Self {
        let mut copy = Self::zeros(values.len());
        copy.copy_from_slice(values);
        copy
    }
}

impl<N> Deref for Aligned<N> {
    type Target = [N];

    fn deref(&self) -> &[N] {
        &self.values[self.start..]
    }
}

impl<N> DerefMut for Aligned<N> {
    fn deref_mut(&mut self) -> &mut [N] {
        &mut self.values[self.start..]
    }
}

/// Room for the rows of one product after another.
pub(super) struct Workspace<N> {
    inputs: Aligned<N>,
    outputs: Aligned<f32>,
}

impl<N: Number> Workspace<N> {
    pub fn new() -> Self {
        Self { inputs: Aligned::zeros(0), outputs: Aligned::zeros(0) }
    }
}

fn at_least<N: Copy + Default>(space: &mut Aligned<N>, length: usize) -> &mut [N] {
    if space.len() < length {
        *space = Aligned::zeros(length.next_power_of_two());
    }
    &mut space[..length]
}

pub(super) struct Linear<N: Number> {
    inputs: usize,
    /// The inputs, and zeros up to a whole number of interleaved groups.
    depth: usize,
    /// `[panel, input / INTERLEAVE, output in the panel, input % INTERLEAVE]`
    panels: Aligned<N::Weight>,
    /// For each column of the panels, what a weight of 1 stands for. Each term has a column for each output.
    steps: Vec<f32>,
    bias: Vec<f32>,
}

impl<N: Number> Linear<N> {
    /// `weight` is `[output, input...]`.
    pub fn new(weight: &Tensor, bias: Option<&Tensor>) -> Result<Self, TchError> {
        let weight = weight.f_flatten(1, -1)?;
        let (outputs, inputs) = weight.size2().map(|(outputs, inputs)| (outputs as usize, inputs as usize))?;
        let bias = bias.map_or(Ok(vec![0.0; outputs]), floats)?;
        if bias.len() != outputs {
            return Err(TchError::FileFormat("a bias does not fit its weights".into()));
        }
        let values = floats(&weight)?;
        Ok(Self { bias, ..Self::from_fn(outputs, inputs, |output, input| values[output * inputs + input]) })
    }

    /// With no bias. `weight` takes an output and an input.
    pub fn from_fn(outputs: usize, inputs: usize, weight: impl Fn(usize, usize) -> f32) -> Self {
        let depth = inputs.next_multiple_of(N::INTERLEAVE);
        let steps: Vec<f32> = (0..outputs).map(|output| N::step((0..inputs).map(|it| weight(output, it)))).collect();
        let mut panels = Aligned::zeros(outputs * depth);
        for (first, panel) in (0..).step_by(PANEL).zip(panels.chunks_mut(PANEL * depth)) {
            let width = panel.len() / depth;
            for input in 0..inputs {
                let group = &mut panel[input / N::INTERLEAVE * N::INTERLEAVE * width..][..N::INTERLEAVE * width];
                for (output, places) in (first..).zip(group.chunks_exact_mut(N::INTERLEAVE)) {
                    places[input % N::INTERLEAVE] = N::weight(weight(output, input), steps[output]);
                }
            }
        }
        Self { inputs, depth, panels, steps, bias: vec![0.0; outputs] }
    }

    /// Takes the second half of the outputs for a finer term of the first half, and adds the two. So a weight can have
    /// more bits than the kernel's numbers, for twice the work.
    pub fn in_two_terms(mut self) -> Self {
        self.bias.truncate(self.bias.len() / 2);
        self
    }

    pub fn outputs(&self) -> usize {
        self.bias.len()
    }

    /// `gather` fills in each row's inputs, and `scatter` is then given its outputs.
    pub fn apply(
        &self,
        space: &mut Workspace<N>,
        rows: usize,
        gather: impl FnMut(usize, &mut [N]),
        mut scatter: impl FnMut(usize, &[f32]),
    ) {
        let (steps, finer_steps) = self.steps.split_at(self.outputs());
        apply(
            self,
            space,
            rows,
            gather,
            #[inline(always)]
            |row, columns| {
                let (values, finer) = columns.split_at_mut(steps.len());
                for ((value, step), bias) in values.iter_mut().zip(steps).zip(&self.bias) {
                    *value = N::sum(*value, *step) + bias;
                }
                for ((value, written), step) in values.iter_mut().zip(finer).zip(finer_steps) {
                    *value += N::sum(*written, *step);
                }
                scatter(row, values);
            },
        );
    }

    /// The same, for one term and so few outputs that they stay in registers.
    pub fn apply_narrow<const OUTPUTS: usize>(
        &self,
        space: &mut Workspace<N>,
        rows: usize,
        gather: impl FnMut(usize, &mut [N]),
        mut scatter: impl FnMut(usize, [f32; OUTPUTS]),
    ) {
        let fixed = |values: &[f32]| *values.as_array::<OUTPUTS>().expect("the layer has that many outputs");
        let (steps, bias) = (fixed(&self.steps), fixed(&self.bias));
        apply(
            self,
            space,
            rows,
            gather,
            #[inline(always)]
            move |row, columns| {
                let mut values = fixed(columns);
                for n in 0..OUTPUTS {
                    values[n] = N::sum(values[n], steps[n]) + bias[n];
                }
                scatter(row, values);
            },
        );
    }

    /// Both hold the same whole number of smallest tiles.
    fn multiply(&self, inputs: &[N], outputs: &mut [f32]) {
        if IS_WARMING.get() {
            let rows: usize = TILES.iter().sum();
            self.multiply_tiles(&Aligned::zeros(rows * self.depth), &mut vec![0.0; rows * self.steps.len()]);
        }
        self.multiply_tiles(inputs, outputs);
    }

    fn multiply_tiles(&self, inputs: &[N], outputs: &mut [f32]) {
        let depth = self.depth;
        let stride = self.steps.len();
        for (index, panel) in self.panels.chunks(PANEL * depth).enumerate() {
            let width = panel.len() / depth;
            let rows = inputs.len() / depth;
            let mut row = 0;
            while let Some(&tile) = TILES.iter().find(|&&tile| row + tile <= rows) {
                let left = inputs[row * depth..][..tile * depth].as_ptr();
                let product = outputs[row * stride + index * PANEL..][..(tile - 1) * stride + width].as_mut_ptr();
                let [m, n, k, stride] = [tile, width, depth, stride].map(|size| size as i64);
                // SAFETY: the three slices have just been cut to the sizes that these arguments give them.
                unsafe { N::KERNEL(m, n, k, k, n, stride, false, left, panel.as_ptr(), product, N::INTERLEAVE > 1) };
                row += tile;
            }
        }
    }
}

/// `scatter` is given what the kernel wrote. The closures become part of each version, and so use its vector instructions.
#[multiversion::multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+fma", "x86_64+avx2+fma"))]
fn apply<N: Number, Gather: FnMut(usize, &mut [N]), Scatter: FnMut(usize, &mut [f32])>(
    linear: &Linear<N>,
    space: &mut Workspace<N>,
    rows: usize,
    mut gather: Gather,
    mut scatter: Scatter,
) {
    for first in (0..rows).step_by(ROWS_AT_ONCE) {
        let count = ROWS_AT_ONCE.min(rows - first);
        // Rows beyond the count hold what was there before, and their products are ignored.
        let padded = count.next_multiple_of(SMALLEST_TILE);
        let inputs = at_least(&mut space.inputs, padded * linear.depth);
        let outputs = at_least(&mut space.outputs, padded * linear.steps.len());
        for (row, values) in (first..first + count).zip(inputs.chunks_exact_mut(linear.depth)) {
            let (values, padding) = values.split_at_mut(linear.inputs);
            padding.iter_mut().for_each(|value| *value = N::default());
            gather(row, values);
        }
        linear.multiply(inputs, outputs);
        for (row, columns) in (first..first + count).zip(outputs.chunks_exact_mut(linear.steps.len())) {
            scatter(row, columns);
        }
    }
}

pub(super) fn floats(tensor: &Tensor) -> Result<Vec<f32>, TchError> {
    Vec::try_from(tensor.f_reshape([-1])?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Precision;

    /// Small whole numbers are exact in every precision. Each output's first weight makes its step 1.
    fn check<N: Number>(rows: usize, inputs: usize, outputs: usize) {
        let weight =
            |output: usize, input: usize| if input == 0 { 127.0 } else { ((output * 7 + input * 3) % 11) as f32 - 5.0 };
        let value = |row: usize, input: usize| ((row * 5 + input) % 13) as f32 - N::TOP.map_or(6.0, |_| 0.0);
        let weights: Vec<f32> = (0..outputs * inputs).map(|n| weight(n / inputs, n % inputs)).collect();
        let bias = Tensor::arange(outputs as i64, tch::kind::FLOAT_CPU);
        let linear = Linear::<N>::new(&Tensor::from_slice(&weights).view([outputs as i64, -1]), Some(&bias)).unwrap();
        let mut found = Vec::new();
        linear.apply(
            &mut Workspace::new(),
            rows,
            |row, values| values.iter_mut().enumerate().for_each(|(input, it)| *it = N::narrow(value(row, input))),
            |_, values| found.extend_from_slice(values),
        );
        let sum = |row, output| (0..inputs).map(|input| weight(output, input) * value(row, input)).sum::<f32>();
        let expected = (0..rows * outputs).map(|n| sum(n / outputs, n % outputs) + (n % outputs) as f32);
        assert_eq!(found, expected.collect::<Vec<_>>());
    }

    proptest! {
        #![proptest_config(voxverify_testing::seeded(24))]
        #[test]
        fn products_of_any_shape_are_exact(rows in 0..420_usize, inputs in 1..260_usize, outputs in 1..150_usize) {
            for precision in Precision::testable() {
                match precision {
                    Precision::Fp32 => check::<f32>(rows, inputs, outputs),
                    Precision::Bf16 => check::<Bf16>(rows, inputs, outputs),
                    Precision::Int8 => check::<u8>(rows, inputs, outputs),
                }
            }
        }
    }
}
