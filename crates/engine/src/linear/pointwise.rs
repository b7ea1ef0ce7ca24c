//! Functions of one value that call nothing, so that a loop over them is done in vectors.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

/// Adding this leaves the nearest whole number in the lowest bits.
const ROUNDER: f32 = 12_582_912.0;

/// Unlike `f32::max`, it is one instruction.
#[inline(always)]
pub(crate) fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

#[inline(always)]
pub(crate) fn relu(value: f32) -> f32 {
    larger(value, 0.0)
}

/// For values within four million of zero.
#[inline(always)]
pub(crate) fn rounded(value: f32) -> f32 {
    value + ROUNDER - ROUNDER
}

/// For values up to 80, within four parts in a million.
#[inline(always)]
pub(crate) fn exp(value: f32) -> f32 {
    let twos = larger(value, -60.0) * LOG2_E;
    let x = (twos - rounded(twos)) * LN_2;
    let series = 1.0 + x * (1.0 + x * (0.5 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x * (1.0 / 120.0)))));
    f32::from_bits(series.to_bits().wrapping_add((twos + ROUNDER).to_bits() << 23))
}

/// For positive values of the usual form, within a few of the last bits.
#[inline(always)]
pub(crate) fn ln(value: f32) -> f32 {
    let twos = value.to_bits().wrapping_sub(FRAC_1_SQRT_2.to_bits()).cast_signed() >> 23;
    let near_one = f32::from_bits(value.to_bits().wrapping_sub((twos << 23).cast_unsigned()));
    let x = (near_one - 1.0) / (near_one + 1.0);
    let square = x * x;
    twos as f32 * LN_2 + x * (2.0 + square * (2.0 / 3.0 + square * (2.0 / 5.0 + square * (2.0 / 7.0))))
}

#[inline(always)]
pub(crate) fn sigmoid(value: f32) -> f32 {
    1.0 / (1.0 + exp(-larger(value, -60.0)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_logarithm_is_the_librarys_at_any_size() {
        for value in (-900..900).map(|step| 1.037_f32.powi(step)) {
            assert!((super::ln(value) - value.ln()).abs() < 5e-6, "{value}");
        }
    }

    #[test]
    fn the_sigmoid_is_the_librarys_at_any_size() {
        for value in (-900..900).map(|tenths| tenths as f32 / 10.0).chain([f32::MIN, f32::MAX]) {
            assert!((super::sigmoid(value) - 1.0 / (1.0 + (-value).exp())).abs() < 2e-6, "{value}");
        }
    }
}
