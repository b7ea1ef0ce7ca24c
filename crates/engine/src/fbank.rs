//! The Kaldi log mel filter bank that CAM++ was trained on.

use std::f32::consts::TAU;
use std::sync::Arc;

use realfft::{RealFftPlanner, RealToComplex};
use voxverify_audio::resample::Resampler;

use crate::embedding::dot;
use crate::linear::{larger, ln};

pub(crate) const RATE: usize = 16000;
pub(crate) const BINS: usize = 80;
const WINDOW: usize = 400;
const HOP: usize = 160;
const FFT: usize = 512;
const PRE_EMPHASIS: f32 = 0.97;
const LOWEST_HZ: f32 = 20.0;

/// The Hann window at the sample `n`.
pub(crate) fn hann(n: usize, period: usize) -> f32 {
    0.5 - 0.5 * (TAU * n as f32 / period as f32).cos()
}

pub(crate) struct FilterBank {
    fft: Arc<dyn RealToComplex<f32>>,
    window: Vec<f32>,
    /// Each triangle's first FFT bin and its weights from there.
    triangles: Vec<(usize, Vec<f32>)>,
}

impl FilterBank {
    pub fn new() -> Self {
        let mel = |hertz: f32| 1127.0 * (hertz / 700.0).ln_1p();
        let step = (mel(RATE as f32 / 2.0) - mel(LOWEST_HZ)) / (BINS + 1) as f32;
        let triangle = |bin: usize| {
            let centre = mel(LOWEST_HZ) + (bin + 1) as f32 * step;
            let weight = |k: usize| 1.0 - (mel((k * RATE) as f32 / FFT as f32) - centre).abs() / step;
            let first = (0..FFT / 2).find(|&k| weight(k) > 0.0).unwrap_or(0);
            (first, (first..FFT / 2).map(weight).take_while(|&weight| weight > 0.0).collect())
        };
        let povey = |n: usize| hann(n, WINDOW - 1).powf(0.85);
        Self {
            fft: RealFftPlanner::new().plan_fft_forward(FFT),
            window: (0..WINDOW).map(povey).collect(),
            triangles: (0..BINS).map(triangle).collect(),
        }
    }

    /// The features of a signal at the telephone's rate.
    pub fn of_telephone(&self, signal: &[f32]) -> Vec<[f32; BINS]> {
        self.features(&Resampler::new(voxverify_audio::RATE, RATE).convert(signal))
    }

    /// One row of `BINS` values for every 10 ms, each bin less its mean over the signal.
    pub fn features(&self, signal: &[f32]) -> Vec<[f32; BINS]> {
        let mut frame = self.fft.make_input_vec();
        let mut spectrum = self.fft.make_output_vec();
        let mut scratch = self.fft.make_scratch_vec();
        let mut powers = [0.0; FFT / 2];
        let mut means = [0.0; BINS];
        let mut rows = Vec::with_capacity(signal.len() / HOP);
        for samples in signal.windows(WINDOW).step_by(HOP) {
            let offset = (1.0 - PRE_EMPHASIS) * dot(samples, &[1.0; WINDOW]) / WINDOW as f32;
            frame[0] = 0.0;
            frame[WINDOW..].fill(0.0);
            // The window is zero at the first sample, so that one needs no predecessor.
            for ((out, pair), weight) in frame[1..].iter_mut().zip(samples.windows(2)).zip(&self.window[1..]) {
                *out = (pair[1] - PRE_EMPHASIS * pair[0] - offset) * weight;
            }
            self.fft.process_with_scratch(&mut frame, &mut spectrum, &mut scratch).expect("the FFT made these buffers");
            powers.iter_mut().zip(&spectrum).for_each(|(power, bin)| *power = bin.norm_sqr());
            let mut row: [f32; BINS] = std::array::from_fn(|bin| {
                let (first, weights) = &self.triangles[bin];
                weights.iter().zip(&powers[*first..]).map(|(weight, power)| weight * power).sum()
            });
            for (value, mean) in row.iter_mut().zip(&mut means) {
                *value = ln(larger(*value, f32::EPSILON));
                *mean += *value;
            }
            rows.push(row);
        }
        means.iter_mut().for_each(|mean| *mean /= rows.len() as f32);
        rows.iter_mut().for_each(|row| row.iter_mut().zip(means).for_each(|(value, mean)| *value -= mean));
        rows
    }
}
