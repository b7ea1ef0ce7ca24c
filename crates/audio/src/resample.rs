//! Rate conversion. The filters are long: a short one leaves images above 4 kHz that double the error rate.

use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Fft, FixedSync, Resampler as _, WindowFunction};

use crate::clip::{RATE, to_integer};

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

/// Takes a signal to 8 kHz as it comes.
pub(crate) struct Narrower {
    /// `None` if the signal is at that rate already.
    resampler: Option<Fft<f32>>,
    waiting: Vec<f32>,
    /// Samples of the filter's delay that are still to be dropped.
    to_drop: usize,
    rate: usize,
    taken: usize,
    given: usize,
}

impl Narrower {
    /// For a file. Once it has been finished, it has given what `Resampler` would.
    pub fn new(rate: usize) -> Self {
        let resampler = (rate != RATE).then(|| Resampler::new(rate, RATE).0);
        let to_drop = resampler.as_ref().map_or(0, |it| it.output_delay());
        Self { resampler, waiting: Vec::new(), to_drop, rate, taken: 0, given: 0 }
    }

    /// For a call. It gives 20 ms for each 20 ms, and leaves the filter's delay in.
    pub fn live(rate: usize) -> Self {
        let resampler = Fft::new(rate, RATE, rate / 50, 1, FixedSync::Both).expect(VALID);
        Self { resampler: Some(resampler), rate, ..Self::new(RATE) }
    }

    pub fn rate(&self) -> usize {
        self.rate
    }

    pub fn convert(&mut self, signal: &[f32]) -> Vec<i16> {
        let Some(resampler) = &mut self.resampler else { return signal.iter().copied().map(to_integer).collect() };
        self.taken += signal.len();
        self.waiting.extend(signal);
        let mut converted = Vec::new();
        let mut block = vec![0.0; resampler.output_frames_max()];
        let size = resampler.input_frames_next();
        for chunk in self.waiting.chunks_exact(size) {
            let input = InterleavedSlice::new(chunk, 1, size).expect(VALID);
            let mut output = InterleavedSlice::new_mut(&mut block, 1, resampler.output_frames_max()).expect(VALID);
            let (_, count) = resampler.process_into_buffer(&input, &mut output, None).expect(VALID);
            let dropped = self.to_drop.min(count);
            self.to_drop -= dropped;
            converted.extend(block[dropped..count].iter().copied().map(to_integer));
        }
        self.waiting.drain(..self.waiting.len() / size * size);
        self.given += converted.len();
        converted
    }

    /// What the filter still holds.
    pub fn finish(mut self) -> Vec<i16> {
        let owed = (self.taken * RATE).div_ceil(self.rate).saturating_sub(self.given);
        let mut rest = Vec::new();
        while rest.len() < owed {
            rest.extend(self.convert(&[0.0; 4096]));
        }
        rest.truncate(owed);
        rest
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::{amplitude_at, sine};

    use super::*;
    use crate::clip::to_float;

    #[test]
    fn upsampling_keeps_a_tone_and_leaves_no_image() {
        let wide = Resampler::new(8000, 16000).convert(&sine(3400.0, 8000, 8000));
        assert_eq!(wide.len(), 16000);
        assert!((amplitude_at(&wide[4000..12000], 3400.0, 16000) - 0.5).abs() < 0.01);
        assert!(amplitude_at(&wide[4000..12000], 4600.0, 16000) < 1e-5);
    }

    #[test]
    fn a_signal_in_pieces_is_converted_as_the_whole_is() {
        for rate in [4000, 11025, 44100, 48000] {
            let tone = sine(1000.0, rate, rate + 77);
            let mut narrower = Narrower::new(rate);
            let mut pieces: Vec<i16> = tone.chunks(701).flat_map(|piece| narrower.convert(piece)).collect();
            pieces.extend(narrower.finish());
            assert!(
                pieces.into_iter().eq(Resampler::new(rate, RATE).convert(&tone).into_iter().map(to_integer)),
                "{rate}"
            );
        }
    }

    #[test]
    fn halving_keeps_the_telephone_band_and_folds_nothing_into_it() {
        for (played, heard, amplitude) in [(3400.0, 3400.0, 0.5), (4600.0, 3400.0, 0.0)] {
            let wide = sine(played, 16000, 16000);
            let mut halver = Narrower::live(16000);
            let narrow: Vec<f32> = wide.chunks(500).flat_map(|chunk| halver.convert(chunk)).map(to_float).collect();
            assert_eq!(narrow.len(), 8000);
            assert!((amplitude_at(&narrow[2000..6000], heard, 8000) - amplitude).abs() < 0.002);
        }
    }
}
