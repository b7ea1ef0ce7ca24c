//! A product with a single row, which is too little work to pay for a call into libtorch.

use tch::{TchError, Tensor};

use super::{Aligned, floats};

pub(crate) struct SmallLayer<const OUTPUTS: usize> {
    /// `[input, output]`
    weight: Aligned<f32>,
    bias: [f32; OUTPUTS],
}

impl<const OUTPUTS: usize> SmallLayer<OUTPUTS> {
    /// `weight` is `[output, input...]`.
    pub fn new(weight: &Tensor, bias: &Tensor) -> Result<Self, TchError> {
        let weight = Aligned::copy_of(&floats(&weight.f_flatten(1, -1)?.f_transpose(0, 1)?)?);
        let misfit = |_| TchError::FileFormat("a layer has the wrong number of outputs".into());
        Ok(Self { weight, bias: floats(bias)?.try_into().map_err(misfit)? })
    }

    pub fn apply(&self, inputs: &[f32]) -> [f32; OUTPUTS] {
        apply(self, inputs)
    }

    /// For a caller that is compiled for the processor's vectors itself.
    #[inline(always)]
    pub fn apply_inline(&self, inputs: &[f32]) -> [f32; OUTPUTS] {
        let mut sums = self.bias;
        for (input, row) in inputs.iter().zip(&self.weight.as_chunks::<OUTPUTS>().0[..inputs.len()]) {
            sums.iter_mut().zip(row).for_each(|(sum, weight)| *sum += input * weight);
        }
        sums
    }
}

#[multiversion::multiversion(targets("x86_64+avx512f+fma", "x86_64+avx2+fma"))]
fn apply<const OUTPUTS: usize>(layer: &SmallLayer<OUTPUTS>, inputs: &[f32]) -> [f32; OUTPUTS] {
    layer.apply_inline(inputs)
}
