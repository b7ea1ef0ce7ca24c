//! Rate conversion. The filters are long: a short one leaves images above 4 kHz that double the error rate.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Fft, FixedSync, Resampler as _, WindowFunction};

use super::clip::{RATE, to_float, to_integer};

/// In samples at the lower rate.
const FILTER_LENGTH: usize = 256;
const VALID: &str = "the rates are positive and the buffers have the sizes that the resampler asked for";

/// Converts whole signals between two rates.
pub struct Resampler(Fft<f32>);

impl Resampler {
    pub fn new(from: usize, to: usize) -> Self {
        // A block that gives an odd number of samples would shift the signal by half of one.
        let whole = (1..=from).find(|count| (count * to).is_multiple_of(from)).unwrap_or(from);
        let block = (FILTER_LENGTH * from / from.min(to)).next_multiple_of(2 * whole);
        Self(Fft::new_custom(from, to, block, 1, 1, WindowFunction::BlackmanHarris2, FixedSync::Input).expect(VALID))
    }

    pub fn convert(&mut self, signal: &[f32]) -> Vec<f32> {
        let input = InterleavedSlice::new(signal, 1, signal.len()).expect(VALID);
        self.0.process_all(&input, signal.len(), None).expect(VALID).take_data()
    }
}

/// Takes a live 16 kHz stream down to 8 kHz, 20 ms at a time.
pub(super) struct Halver {
    resampler: Fft<f32>,
    waiting: Vec<f32>,
}

impl Halver {
    const OUTPUT: usize = RATE / 50;
    const INPUT: usize = 2 * Self::OUTPUT;

    pub fn new() -> Self {
        let resampler = Fft::new(2 * RATE, RATE, Self::INPUT, 1, FixedSync::Both).expect(VALID);
        Self { resampler, waiting: Vec::new() }
    }

    pub fn convert(&mut self, wideband: &[i16]) -> Vec<i16> {
        self.waiting.extend(wideband.iter().map(|&sample| to_float(sample)));
        let mut narrowband = Vec::new();
        let mut block = [0.0; Self::OUTPUT];
        for chunk in self.waiting.chunks_exact(Self::INPUT) {
            let input = InterleavedSlice::new(chunk, 1, Self::INPUT).expect(VALID);
            let mut output = InterleavedSlice::new_mut(&mut block, 1, Self::OUTPUT).expect(VALID);
            self.resampler.process_into_buffer(&input, &mut output, None).expect(VALID);
            narrowband.extend(block.map(to_integer));
        }
        self.waiting.drain(..2 * narrowband.len());
        narrowband
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{amplitude_at, sine};

    #[test]
    fn upsampling_keeps_a_tone_and_leaves_no_image() {
        let wide = Resampler::new(8000, 16000).convert(&sine(3400.0, 8000, 8000));
        assert_eq!(wide.len(), 16000);
        assert!((amplitude_at(&wide[4000..12000], 3400.0, 16000) - 0.5).abs() < 0.01);
        assert!(amplitude_at(&wide[4000..12000], 4600.0, 16000) < 1e-5);
    }

    #[test]
    fn halving_keeps_the_telephone_band_and_folds_nothing_into_it() {
        for (played, heard, amplitude) in [(3400.0, 3400.0, 0.5), (4600.0, 3400.0, 0.0)] {
            let wide: Vec<i16> = sine(played, 16000, 16000).into_iter().map(to_integer).collect();
            let mut halver = Halver::new();
            let narrow: Vec<f32> = wide.chunks(500).flat_map(|chunk| halver.convert(chunk)).map(to_float).collect();
            assert_eq!(narrow.len(), 8000);
            assert!((amplitude_at(&narrow[2000..6000], heard, 8000) - amplitude).abs() < 0.002);
        }
    }
}
