//! A product with one row, whose inputs have mostly passed a ReLU. Those that are zero are left out.

use tch::{TchError, Tensor};

use super::HIDDEN;
use crate::linear::{Aligned, floats};

/// Sums that stay in registers. Every layer's outputs are a multiple of it.
const BLOCK: usize = 64;

/// `[block of outputs, input, output in the block]`, so that it is read in order.
pub(super) struct Sparse(Aligned<f32>);

impl Sparse {
    /// `weight` is `[output, input]`, with at most `HIDDEN` inputs.
    pub fn new(weight: &Tensor) -> Result<Self, TchError> {
        let values = floats(&weight.f_unflatten(0, [-1, BLOCK as i64])?.f_transpose(1, 2)?)?;
        Ok(Self(Aligned::copy_of(&values)))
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
        let blocks = self.0.as_chunks::<BLOCK>().0.chunks_exact(inputs.len());
        for (sums, rows) in sums.as_chunks_mut::<BLOCK>().0.iter_mut().zip(blocks) {
            let mut totals = *sums;
            for place in active[..count].iter().map(|&place| usize::from(place)) {
                totals.iter_mut().zip(&rows[place]).for_each(|(total, weight)| *total += inputs[place] * weight);
            }
            *sums = totals;
        }
    }
}
