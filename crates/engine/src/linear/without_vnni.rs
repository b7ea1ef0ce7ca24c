//! Lets the tests run 8-bit products on any processor. The sums are whole numbers, so they are those that VNNI gives.

use std::slice;

use super::number::{Number, multiply_u8};
use crate::Precision;

/// A `Kernel`, which is libtorch's own where that can run.
pub(super) unsafe extern "C-unwind" fn multiply(
    rows: i64,
    columns: i64,
    depth: i64,
    left_stride: i64,
    right_stride: i64,
    stride: i64,
    accumulate: bool,
    left: *const u8,
    right: *const i8,
    product: *mut f32,
    interleaved: bool,
) {
    if Precision::available().any(|it| it == Precision::Int8) {
        // SAFETY: the caller has promised what this kernel needs.
        return unsafe {
            multiply_u8(
                rows,
                columns,
                depth,
                left_stride,
                right_stride,
                stride,
                accumulate,
                left,
                right,
                product,
                interleaved,
            )
        };
    }
    assert!(interleaved && !accumulate && left_stride == depth && right_stride == columns);
    let [rows, columns, depth, stride] = [rows, columns, depth, stride].map(|size| size as usize);
    // SAFETY: these are the sizes that the arguments promise, and the kernel writes integers over the floats.
    let (inputs, weights, sums) = unsafe {
        (
            slice::from_raw_parts(left, rows * depth),
            slice::from_raw_parts(right, depth * columns),
            slice::from_raw_parts_mut(product.cast::<i32>(), (rows - 1) * stride + columns),
        )
    };
    for (inputs, sums) in inputs.chunks(depth).zip(sums.chunks_mut(stride)) {
        multiply_row(inputs, weights, &mut sums[..columns]);
    }
}

#[multiversion::multiversion(targets("x86_64+avx2"))]
fn multiply_row(inputs: &[u8], weights: &[i8], sums: &mut [i32]) {
    const GROUP: usize = u8::INTERLEAVE;
    sums.fill(0);
    for (inputs, weights) in inputs.as_chunks::<GROUP>().0.iter().zip(weights.chunks(GROUP * sums.len())) {
        for (sum, weights) in sums.iter_mut().zip(weights.as_chunks::<GROUP>().0) {
            let products = inputs.iter().zip(weights).map(|(&input, &weight)| i32::from(input) * i32::from(weight));
            *sum = products.fold(*sum, i32::wrapping_add);
        }
    }
}
