//! How large each channel of each activation grows on speech, and the scaling that fits it into 8 bits.
//!
//! A ReLU commutes with a positive scale. So the layer before an activation divides by each channel's step, the layer
//! after it multiplies, and no scaling is left to do in a call.

use std::marker::PhantomData;

use tch::{TchError, Tensor};

use crate::linear::{Linear, Number, floats, rounded};

/// The checkpoint's SHA-256, and then two bytes for each channel of each activation, in the network's order: the
/// top of its range, and its mean.
const MEASURED: &[u8] = include_bytes!("../../../../models/ranges.bin");
const DIGEST: usize = 32;
/// A byte is a logarithm, with this many codes to each doubling.
const CODES_PER_OCTAVE: f32 = 8.0;
const CODE_OF_ONE: f32 = 176.0;

fn decoded(code: u8) -> f32 {
    ((f32::from(code) - CODE_OF_ONE) / CODES_PER_OCTAVE).exp2()
}

#[cfg(any(test, feature = "testing"))]
pub(crate) fn encoded(value: f32) -> u8 {
    (value.log2() * CODES_PER_OCTAVE + CODE_OF_ONE).round() as u8
}

/// Whether the ranges were measured on the checkpoint that has this digest.
pub(crate) fn are_measured_on(digest: &[u8]) -> bool {
    MEASURED[..DIGEST] == *digest
}

/// The ranges that a network under construction has yet to take.
pub(super) struct Ranges<N>(&'static [[u8; 2]], PhantomData<N>);

impl<N: Number> Ranges<N> {
    pub fn new() -> Self {
        Self(MEASURED[DIGEST..].as_chunks().0, PhantomData)
    }

    /// Of the next activation.
    pub fn next(&mut self, channels: usize) -> Scale {
        let Some(top) = N::TOP else { return Scale::none(channels) };
        let own = self.0.split_off(..channels).expect("the ranges were measured on this network");
        let steps: Vec<f32> = own.iter().map(|&[range, _]| decoded(range) / top).collect();
        Scale {
            means: own.iter().zip(&steps).map(|(&[_, mean], step)| decoded(mean) / step).collect(),
            steps,
            channels,
        }
    }
}

/// How one activation is held.
pub(super) struct Scale {
    /// For each channel, what a value of 1 stands for.
    pub steps: Vec<f32>,
    /// In steps.
    means: Vec<f32>,
    /// In a row of several frames or bands, how far apart one channel's values are.
    channels: usize,
}

impl Scale {
    fn none(channels: usize) -> Self {
        Self { steps: vec![1.0; channels], means: vec![0.0; channels], channels }
    }

    /// Of a row that is made of these, one after another.
    pub fn joined<'a>(parts: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut whole = Self::none(0);
        for part in parts {
            whole.steps.extend(&part.steps);
            whole.means.extend(&part.means);
            whole.channels = part.channels;
        }
        whole
    }

    /// The layer that takes inputs of this scale, and gives outputs of that one. `weight` is `[output, input...]`.
    pub fn linear<N: Number>(
        &self,
        weight: &Tensor,
        bias: Option<&Tensor>,
        outputs: Option<&Self>,
    ) -> Result<Linear<N>, TchError> {
        let mut weight = self.folded_into(weight)?;
        let mut bias = bias.map_or_else(|| weight.f_select(1, 0)?.f_zeros_like(), |bias| Ok(bias.shallow_clone()))?;
        if let Some(steps) = outputs.map(|it| Tensor::from_slice(&it.steps)) {
            (weight, bias) = (weight.f_div(&steps.f_unsqueeze(1)?)?, bias.f_div(&steps)?);
        }
        if N::TOP.is_some() {
            let losses;
            (weight, losses) = self.rounded::<N>(&weight)?;
            bias = bias.f_add(&losses)?;
        }
        Linear::new(&weight, Some(&bias))
    }

    /// One with no bias, whose weights need more than 8 bits. It has a second term for what the first one's rounding
    /// leaves out.
    pub fn fine_linear<N: Number>(&self, weight: &Tensor) -> Result<Linear<N>, TchError> {
        let weight = self.folded_into(weight)?;
        if N::TOP.is_none() {
            return Linear::new(&weight, None);
        }
        let (coarse, _) = self.rounded::<N>(&weight)?;
        let finer = weight.f_sub(&coarse)?;
        Ok(Linear::new(&Tensor::f_cat(&[coarse, finer], 0)?, None)?.in_two_terms())
    }

    fn folded_into(&self, weight: &Tensor) -> Result<Tensor, TchError> {
        weight.f_flatten(1, -1)?.f_mul(&Tensor::from_slice(&self.steps))
    }

    /// With each output's loss, as `round` gives it.
    fn rounded<N: Number>(&self, weight: &Tensor) -> Result<(Tensor, Tensor), TchError> {
        let mut values = floats(weight)?;
        let losses: Vec<f32> = values.chunks_exact_mut(self.steps.len()).map(|it| self.round::<N>(it)).collect();
        Ok((Tensor::from_slice(&values).f_view_as(weight)?, Tensor::from_slice(&losses)))
    }

    /// Rounds one output's weights to whole steps, and returns what that takes from the output on average. Unlike the
    /// rounding of inputs, it does not cancel over an utterance, so the bias must give it back.
    fn round<N: Number>(&self, weights: &mut [f32]) -> f32 {
        let step = N::step(weights.iter().copied());
        let mut whole: Vec<f32> = weights.iter().map(|weight| rounded(weight / step)).collect();
        let mut errors: Vec<f32> = weights.iter().zip(&whole).map(|(weight, whole)| weight / step - whole).collect();
        // A channel is much the same in neighbouring frames and bands, so its errors there are made to cancel.
        for first in 0..self.channels {
            let places = (first..errors.len()).step_by(self.channels);
            let total = rounded(places.clone().map(|place| errors[place]).sum());
            let sign = total.signum();
            for _ in 0..total.abs() as usize {
                let nearest =
                    places.clone().max_by(|&a, &b| (sign * errors[a]).total_cmp(&(sign * errors[b]))).unwrap_or(first);
                (whole[nearest], errors[nearest]) = (whole[nearest] + sign, errors[nearest] - sign);
            }
        }
        weights.iter_mut().zip(&whole).for_each(|(weight, whole)| *weight = whole * step);
        step * errors.iter().zip(&self.means).map(|(error, mean)| error * mean).sum::<f32>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linear::Workspace;

    #[test]
    fn a_second_term_keeps_small_weights_that_stand_beside_a_large_one() {
        let weight = Tensor::from_slice(&[127.0_f32, 0.3, -0.2, 1.4]).view([1, 4]);
        let sum = |linear: Result<Linear<u8>, TchError>| {
            let mut found = Vec::new();
            let gather = |_, inputs: &mut [u8]| inputs.copy_from_slice(&[1, 100, 50, 10]);
            linear.unwrap().apply(&mut Workspace::new(), 1, gather, |_, sums| found.extend(sums));
            <[f32; 1]>::try_from(found).unwrap()[0]
        };
        assert_eq!(sum(Scale::none(4).linear(&weight, None, None)), 137.0);
        assert!((sum(Scale::none(4).fine_linear(&weight)) - 161.0).abs() < 0.3);
    }
}
