//! Functions of one value that call nothing, so that a loop over them is done in vectors.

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
    let twos = larger(value, -60.0) * std::f32::consts::LOG2_E;
    let x = (twos - rounded(twos)) * std::f32::consts::LN_2;
    let series = 1.0 + x * (1.0 + x * (0.5 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x * (1.0 / 120.0)))));
    f32::from_bits(series.to_bits().wrapping_add((twos + ROUNDER).to_bits() << 23))
}

#[inline(always)]
pub(crate) fn sigmoid(value: f32) -> f32 {
    1.0 / (1.0 + exp(-larger(value, -60.0)))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_sigmoid_is_the_librarys_at_any_size() {
        for value in (-900..900).map(|tenths| tenths as f32 / 10.0).chain([f32::MIN, f32::MAX]) {
            assert!((super::sigmoid(value) - 1.0 / (1.0 + (-value).exp())).abs() < 2e-6, "{value}");
        }
    }
}
