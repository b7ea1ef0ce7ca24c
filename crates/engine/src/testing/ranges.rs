//! Measures the ranges that the 8-bit network is scaled by.

use std::path::Path;

use sha2::{Digest, Sha256};
use tch::Tensor;
use voxverify_audio::resample::Resampler;
use voxverify_audio::{Clip, RATE, SimulatedChannel, SpeechModel};

use super::reference::CamPlusPlus;
use crate::analyser::conditioned;
use crate::campplus::ranges::encoded;
use crate::fbank::{self, BINS, FilterBank};
use crate::linear::floats;
use crate::weights::Weights;

/// Clips take these in turn, so that the ranges hold on poor lines too.
const LINES: [Option<SimulatedChannel>; 4] = [
    None,
    Some(SimulatedChannel { snr: None, loss: 0.0 }),
    Some(SimulatedChannel { snr: Some(25.0), loss: 0.03 }),
    Some(SimulatedChannel { snr: Some(12.0), loss: 0.0 }),
];
/// Of its activation's median peak. A channel that was idle on these clips may not be on others.
const LEAST_PEAK: f64 = 0.1;

/// The content of models/ranges.bin. It is `None` if no clip has speech.
pub fn measure_ranges(checkpoint: &Path, clips: impl Iterator<Item = Clip>) -> Option<Vec<u8>> {
    let _no_gradients = tch::no_grad_guard();
    let network = CamPlusPlus::new(&Weights::new(Tensor::loadz_multi(checkpoint).unwrap())).unwrap();
    let signals = clips.zip(LINES.iter().cycle()).filter_map(|(clip, line)| {
        conditioned(&line.map_or(Some(clip.clone()), |line| line.carry(SpeechModel::default(), &clip))?)
    });
    // For each activation, its channels' peaks and the sums of their means.
    let mut totals: Vec<(Tensor, Tensor)> = Vec::new();
    let mut count = 0.0;
    for signal in signals {
        let features = FilterBank::new().features(&Resampler::new(RATE, fbank::RATE).convert(&signal));
        let mut earlier = std::mem::take(&mut totals).into_iter();
        let _ =
            network.observe(&Tensor::from_slice(features.as_flattened()).view([-1, BINS as i64]), &mut |activation| {
                let channels = activation.transpose(0, 1).flatten(1, -1);
                let (peak, mean) = (channels.amax([1], false), channels.mean_dim(1, false, None));
                totals.push(match earlier.next() {
                    Some((peaks, means)) => (peaks.maximum(&peak), means + mean),
                    None => (peak, mean),
                });
                activation
            });
        count += 1.0;
    }
    let mut content = Sha256::digest(std::fs::read(checkpoint).unwrap()).to_vec();
    for (peaks, means) in &totals {
        let peaks = floats(&peaks.maximum(&(peaks.median() * LEAST_PEAK))).unwrap();
        let pairs = peaks.into_iter().zip(floats(&(means / count)).unwrap());
        content.extend(pairs.flat_map(|(peak, mean)| [peak, mean].map(encoded)));
    }
    (!totals.is_empty()).then_some(content)
}
