//! The kinds of number that are multiplied, each with its kernel in libtorch.

use super::{larger, rounded};

/// `at::native::cpublas::brgemm` of ATen/native/CPUBlas.h, which tch does not wrap. The names spell out the C++
/// types, so a libtorch with other signatures fails to link.
type Kernel<N, W> = unsafe extern "C-unwind" fn(i64, i64, i64, i64, i64, i64, bool, *const N, *const W, *mut f32, bool);

macro_rules! kernel {
    ($name:ident, $number:ty, $weight:ty, $symbol:literal) => {
        unsafe extern "C-unwind" {
            #[link_name = $symbol]
            pub(super) fn $name(
                rows: i64,
                columns: i64,
                depth: i64,
                left_stride: i64,
                right_stride: i64,
                product_stride: i64,
                accumulate: bool,
                left: *const $number,
                right: *const $weight,
                product: *mut f32,
                interleaved: bool,
            );
        }
    };
}
kernel!(multiply_f32, f32, f32, "_ZN2at6native7cpublas6brgemmEllllllbPKfS3_Pfb");
kernel!(multiply_bf16, Bf16, Bf16, "_ZN2at6native7cpublas6brgemmEllllllbPKN3c108BFloat16ES5_Pfb");
kernel!(multiply_u8, u8, i8, "_ZN2at6native7cpublas6brgemmEllllllbPKhPKaPib");

/// An input of a product. Sums are always 32 bits.
pub(crate) trait Number: Copy + Default + Send + Sync + 'static {
    type Weight: Copy + Default + Send + Sync;
    const KERNEL: Kernel<Self, Self::Weight>;
    /// How many neighbouring inputs' weights the kernel wants side by side.
    const INTERLEAVE: usize;
    /// The largest, if it is a whole number from 0. Inputs must then be scaled to fit.
    const TOP: Option<f32> = None;

    fn narrow(value: f32) -> Self;
    fn widen(self) -> f32;
    fn weight(value: f32, step: f32) -> Self::Weight;

    /// What a weight of 1 is to stand for among these, which are one output's.
    fn step(_weights: impl Iterator<Item = f32>) -> f32 {
        1.0
    }

    /// The value of 32 bits that the kernel wrote.
    fn sum(written: f32, _step: f32) -> f32 {
        written
    }
}

impl Number for f32 {
    type Weight = Self;
    const KERNEL: Kernel<Self, Self> = multiply_f32;
    const INTERLEAVE: usize = 1;

    fn narrow(value: f32) -> Self {
        value
    }

    fn widen(self) -> f32 {
        self
    }

    fn weight(value: f32, _step: f32) -> Self {
        value
    }
}

/// The upper half of an `f32`.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub(crate) struct Bf16(u16);

impl Number for Bf16 {
    type Weight = Self;
    const KERNEL: Kernel<Self, Self> = multiply_bf16;
    const INTERLEAVE: usize = 2;

    fn narrow(value: f32) -> Self {
        Self((value.to_bits().wrapping_add(0x8000) >> 16) as u16)
    }

    fn widen(self) -> f32 {
        f32::from_bits(u32::from(self.0) << 16)
    }

    fn weight(value: f32, _step: f32) -> Self {
        Self::narrow(value)
    }
}

/// For inputs that have passed a ReLU.
impl Number for u8 {
    type Weight = i8;
    #[cfg(not(test))]
    const KERNEL: Kernel<Self, i8> = multiply_u8;
    #[cfg(test)]
    const KERNEL: Kernel<Self, i8> = super::without_vnni::multiply;
    const INTERLEAVE: usize = 4;
    const TOP: Option<f32> = Some(255.0);

    fn narrow(value: f32) -> Self {
        // Adding 2^23 rounds a value into the lowest bits. Unlike a cast, that is done in vectors.
        (if value < 255.0 { value } else { 255.0 } + 8_388_608.0_f32).to_bits() as Self
    }

    fn widen(self) -> f32 {
        self.into()
    }

    fn weight(value: f32, step: f32) -> i8 {
        rounded(value / step) as i8
    }

    fn step(weights: impl Iterator<Item = f32>) -> f32 {
        (weights.map(f32::abs).fold(0.0, larger) / f32::from(i8::MAX)).max(1e-20)
    }

    fn sum(written: f32, step: f32) -> f32 {
        written.to_bits().cast_signed() as f32 * step
    }
}
