//! A convolution over three frames in half the multiplications: F(4, 3) of Lavin and Gray (2016).
//!
//! Six frames are turned into six points, each point is multiplied by weights of its own, and the products are turned
//! into four frames. That magnifies rounding errors, so it is only for numbers of 32 bits.

use super::{Linear, Number, SMALLEST_TILE, TILES, Workspace, at_least};

const POINTS: usize = 6;
/// The share of each tap's weight in each point's.
const TAPS_TO_POINTS: [[f32; 3]; POINTS] = [
    [1.0 / 4.0, 0.0, 0.0],
    [-1.0 / 6.0, -1.0 / 6.0, -1.0 / 6.0],
    [-1.0 / 6.0, 1.0 / 6.0, -1.0 / 6.0],
    [1.0 / 24.0, 1.0 / 12.0, 1.0 / 6.0],
    [1.0 / 24.0, -1.0 / 12.0, 1.0 / 6.0],
    [0.0, 0.0, 1.0],
];
const GROUPS_AT_ONCE: usize = TILES[1];

/// It takes several lines of frames, and gives one. All have `CHANNELS` values in a frame.
pub(crate) struct Winograd<N: Number, const CHANNELS: usize> {
    points: [Linear<N>; POINTS],
    bias: [f32; CHANNELS],
}

impl<N: Number, const CHANNELS: usize> Winograd<N, CHANNELS> {
    /// The frames that come of one set of points.
    pub const GROUP: usize = 4;

    /// `weights` is `[output, line, tap, channel]`.
    pub fn new(weights: &[f32], bias: [f32; CHANNELS]) -> Self {
        let inputs = weights.len() / CHANNELS / 3;
        let point = |shares: [f32; 3]| {
            Linear::from_fn(CHANNELS, inputs, |output, input| {
                let first = (output * inputs + input / CHANNELS * CHANNELS) * 3 + input % CHANNELS;
                shares.iter().enumerate().map(|(tap, share)| share * weights[first + tap * CHANNELS]).sum()
            })
        };
        Self { points: TAPS_TO_POINTS.map(point), bias }
    }

    /// Each line begins one frame early, and goes on for one frame after the last whole `GROUP`.
    pub fn apply(
        &self,
        space: &mut Workspace<N>,
        lines: &[&[[N; CHANNELS]]],
        frames: usize,
        scatter: impl FnMut(usize, [f32; CHANNELS]),
    ) {
        apply(self, space, lines, frames, scatter);
    }
}

#[multiversion::multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+fma", "x86_64+avx2+fma"))]
fn apply<N: Number, const CHANNELS: usize, Scatter: FnMut(usize, [f32; CHANNELS])>(
    layer: &Winograd<N, CHANNELS>,
    space: &mut Workspace<N>,
    lines: &[&[[N; CHANNELS]]],
    frames: usize,
    mut scatter: Scatter,
) {
    let size = Winograd::<N, CHANNELS>::GROUP;
    let groups = frames.div_ceil(size);
    for first in (0..groups).step_by(GROUPS_AT_ONCE) {
        let count = GROUPS_AT_ONCE.min(groups - first);
        let rows = count.next_multiple_of(SMALLEST_TILE);
        let cells = rows * lines.len();
        // [point, group, line] and [point, group]
        let inputs = at_least(&mut space.inputs, POINTS * cells * CHANNELS).as_chunks_mut::<CHANNELS>().0;
        let outputs = at_least(&mut space.outputs, POINTS * rows * CHANNELS).as_chunks_mut::<CHANNELS>().0;
        for group in 0..count {
            for (number, line) in lines.iter().enumerate() {
                let six = line[(first + group) * size..].first_chunk().expect("the line is long enough");
                for (point, values) in to_points(six).into_iter().enumerate() {
                    inputs[point * cells + group * lines.len() + number] = values;
                }
            }
        }
        for ((linear, inputs), outputs) in layer.points.iter().zip(inputs.chunks(cells)).zip(outputs.chunks_mut(rows)) {
            linear.multiply(inputs.as_flattened(), outputs.as_flattened_mut());
        }
        for group in 0..count {
            let products = std::array::from_fn(|point| &outputs[point * rows + group]);
            for (frame, values) in ((first + group) * size..frames).zip(to_frames(products, &layer.bias)) {
                scatter(frame, values);
            }
        }
    }
}

#[inline(always)]
fn to_points<N: Number, const CHANNELS: usize>(frames: &[[N; CHANNELS]; POINTS]) -> [[N; CHANNELS]; POINTS] {
    let mut points = [[N::default(); CHANNELS]; POINTS];
    for n in 0..CHANNELS {
        let at = |frame: usize| frames[frame][n].widen();
        let (even, odd) = (at(4) - 4.0 * at(2), at(3) - 4.0 * at(1));
        let (far_even, far_odd) = (at(4) - at(2), 2.0 * (at(3) - at(1)));
        points[0][n] = N::narrow(4.0 * (at(0) - at(2)) + far_even);
        points[1][n] = N::narrow(even + odd);
        points[2][n] = N::narrow(even - odd);
        points[3][n] = N::narrow(far_even + far_odd);
        points[4][n] = N::narrow(far_even - far_odd);
        points[5][n] = N::narrow(at(5) - at(3) - 2.0 * far_odd);
    }
    points
}

#[inline(always)]
fn to_frames<const CHANNELS: usize>(
    points: [&[f32; CHANNELS]; POINTS],
    bias: &[f32; CHANNELS],
) -> [[f32; CHANNELS]; 4] {
    let mut frames = [[0.0; CHANNELS]; 4];
    for n in 0..CHANNELS {
        let at = |point: usize| points[point][n];
        let (even, odd) = (at(1) + at(2) + bias[n], at(1) - at(2) + bias[n]);
        let (far_even, far_odd) = (at(3) + at(4), at(3) - at(4));
        frames[0][n] = at(0) + even + far_even;
        frames[1][n] = odd + 2.0 * far_odd;
        frames[2][n] = even + 4.0 * far_even;
        frames[3][n] = odd + 8.0 * far_odd + at(5);
    }
    frames
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(voxverify_testing::seeded(24))]
        #[test]
        fn it_is_the_plain_convolution(frames in 1..420_usize, count in 1..5_usize) {
            let weights: Vec<f32> = (0..2 * count * 3 * 2).map(|n| (n * 7 % 11) as f32 - 5.0).collect();
            let cell = |line: usize, frame: usize| [(frame * 5 + line) % 13, (frame + 3 * line) % 7].map(|it| it as f32);
            let line = |line| (0..frames.next_multiple_of(4) + 2).map(|frame| cell(line, frame)).collect();
            let lines: Vec<Vec<[f32; 2]>> = (0..count).map(line).collect();
            let lines: Vec<_> = lines.iter().map(Vec::as_slice).collect();
            let bias = [1.0, -2.0];
            let mut found = Vec::new();
            Winograd::new(&weights, bias).apply(&mut Workspace::new(), &lines, frames, |_, values| found.push(values));
            assert_eq!(found.len(), frames);
            for (frame, values) in found.iter().enumerate() {
                let patch: Vec<f32> = lines.iter().flat_map(|line| line[frame..][..3].concat()).collect();
                for ((value, row), bias) in values.iter().zip(weights.chunks(patch.len())).zip(bias) {
                    assert!((value - bias - crate::dot(row, &patch)).abs() < 1e-2, "{frame}");
                }
            }
        }
    }
}
