//! A product with one row, whose inputs have mostly passed a ReLU. Those that are zero are left out.

use tch::{TchError, Tensor};

use super::HIDDEN;
use crate::linear::{Aligned, floats};

/// Sums that stay in registers. Every layer's outputs are a multiple of it.
const BLOCK: usize = 64;

/// Reading the weights takes longer than multiplying by them, so they are whole numbers of 16 bits.
pub(super) struct Sparse {
    /// `[block of outputs, input, output in the block]`, so that it is read in order.
    weights: Aligned<i16>,
    /// For each output, what a weight of 1 stands for.
    steps: Vec<f32>,
}

impl Sparse {
    /// `weight` is `[output, input]`, with at most `HIDDEN` inputs.
    pub fn new(weight: &Tensor) -> Result<Self, TchError> {
        let steps = weight.f_abs()?.f_amax([1], true)?.f_div_scalar(f64::from(i16::MAX))?.f_clamp_min(1e-20)?;
        let whole = weight.f_div(&steps)?.f_round()?.f_unflatten(0, [-1, BLOCK as i64])?.f_transpose(1, 2)?;
        let weights: Vec<i16> = floats(&whole)?.into_iter().map(|it| it as i16).collect();
        Ok(Self { weights: Aligned::copy_of(&weights), steps: floats(&steps)? })
    }

    /// It is inlined, so that it uses its caller's vector instructions.
    #[inline(always)]
    pub fn add_to(&self, sums: &mut [f32], inputs: &[f32]) {
        let mut active = [0_u8; HIDDEN];
        let mut count = 0;
        for (place, &input) in inputs.iter().enumerate() {
            active[count] = place as u8;
            count += usize::from(input != 0.0);
        }
        let blocks =
            self.weights.as_chunks::<BLOCK>().0.chunks_exact(inputs.len()).zip(self.steps.as_chunks::<BLOCK>().0);
        for (sums, (rows, steps)) in sums.as_chunks_mut::<BLOCK>().0.iter_mut().zip(blocks) {
            let mut totals = [0.0; BLOCK];
            for place in active[..count].iter().map(|&place| usize::from(place)) {
                let input = inputs[place];
                totals.iter_mut().zip(&rows[place]).for_each(|(total, &weight)| *total += input * f32::from(weight));
            }
            totals.iter_mut().zip(steps).zip(&*sums).for_each(|((total, step), sum)| *total = *total * step + sum);
            *sums = totals;
        }
    }
}
