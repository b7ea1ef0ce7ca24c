//! The log mel spectrogram that Whisper was trained on.

use std::sync::Arc;

use realfft::{RealFftPlanner, RealToComplex};

use super::{FRAME, RATE};

use crate::fbank::hann;

pub(super) const BANDS: usize = 80;
const WINDOW: usize = 400;
const HOP: usize = FRAME / 2;
const LEAST_POWER: f32 = 1e-10;
/// In powers of ten, below the loudest band of all.
const RANGE: f32 = 8.0;

pub(super) struct Spectrogram {
    fft: Arc<dyn RealToComplex<f32>>,
    window: Vec<f32>,
    /// Each band's first FFT bin and its weights from there.
    triangles: Vec<(usize, Vec<f32>)>,
}

impl Spectrogram {
    pub fn new() -> Self {
        // Slaney's scale is linear up to 1 kHz, which is 15 mel, and logarithmic above.
        let growth = 6.4_f64.ln() / 27.0;
        let hertz = |mel: f64| if mel < 15.0 { mel * 200.0 / 3.0 } else { 1000.0 * (growth * (mel - 15.0)).exp() };
        let highest = 15.0 + (RATE as f64 / 2000.0).ln() / growth;
        let triangle = |band: usize| {
            let [low, centre, high] = [0, 1, 2].map(|edge| hertz(highest * (band + edge) as f64 / (BANDS + 1) as f64));
            let weight = |bin: usize| {
                let at = (bin * RATE) as f64 / WINDOW as f64;
                (((at - low) / (centre - low)).min((high - at) / (high - centre)) * 2.0 / (high - low)) as f32
            };
            let first = (0..=WINDOW / 2).find(|&bin| weight(bin) > 0.0).unwrap_or(0);
            (first, (first..=WINDOW / 2).map(weight).take_while(|&weight| weight > 0.0).collect())
        };
        Self {
            fft: RealFftPlanner::new().plan_fft_forward(WINDOW),
            window: (0..WINDOW).map(|n| hann(n, WINDOW)).collect(),
            triangles: (0..BANDS).map(triangle).collect(),
        }
    }

    /// One row for every 10 ms. The signal is mirrored at its start, and followed by silence.
    pub fn of(&self, signal: &[f32], count: usize) -> Vec<[f32; BANDS]> {
        let mut frame = self.fft.make_input_vec();
        let mut spectrum = self.fft.make_output_vec();
        let mut rows = vec![[LEAST_POWER.log10(); BANDS]; count];
        for (centre, row) in (0..signal.len() + WINDOW / 2).step_by(HOP).zip(&mut rows) {
            for (n, (sample, weight)) in frame.iter_mut().zip(&self.window).enumerate() {
                *sample = weight * signal.get((centre + n).abs_diff(WINDOW / 2)).unwrap_or(&0.0);
            }
            self.fft.process(&mut frame, &mut spectrum).expect("the FFT made these buffers");
            for (level, (first, weights)) in row.iter_mut().zip(&self.triangles) {
                let power: f32 = weights.iter().zip(&spectrum[*first..]).map(|(w, x)| w * x.norm_sqr()).sum();
                *level = power.max(LEAST_POWER).log10();
            }
        }
        let floor = rows.as_flattened().iter().copied().fold(f32::MIN, f32::max) - RANGE;
        rows.as_flattened_mut().iter_mut().for_each(|level| *level = (level.max(floor) + 4.0) / 4.0);
        rows
    }
}
