//! Measures the ranges that the 8-bit network is scaled by.

use std::path::Path;

use sha2::{Digest, Sha256};
use tch::Tensor;
use voxverify_audio::{Clip, SimulatedChannel, SpeechModel};

use super::reference::CamPlusPlus;
use crate::analyser::conditioned;
use crate::campplus::ranges::encoded;
use crate::fbank::{BINS, FilterBank};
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
/// That leaves a channel six bits at least.
const MOST_WIDENING: f64 = 4.0;
/// For an activation with one value to a frame. The clips show too few of those to have shown the largest.
const HEADROOM: f64 = std::f64::consts::SQRT_2;

/// The content of models/ranges.bin. It is `None` if no clip has speech.
pub fn measure_ranges(checkpoint: &Path, clips: impl Iterator<Item = Clip>) -> Option<Vec<u8>> {
    let _no_gradients = tch::no_grad_guard();
    let network = CamPlusPlus::new(&Weights::new(Tensor::loadz_multi(checkpoint).unwrap())).unwrap();
    let signals = clips.zip(LINES.iter().cycle()).filter_map(|(clip, line)| {
        conditioned(&line.map_or(Some(clip.clone()), |line| line.carry(SpeechModel::default(), &clip))?)
    });
    let mut activations: Vec<Activation> = Vec::new();
    for signal in signals {
        let features = FilterBank::new().of_telephone(&signal);
        let features = Tensor::from_slice(features.as_flattened()).view([-1, BINS as i64]);
        let mut place = 0;
        let _ = network.observe(&features, &mut |values, weight| {
            if place == activations.len() {
                activations.push(Activation::new(values, &weight));
            }
            activations[place].add(values);
            place += 1;
        });
    }
    let digest = Sha256::digest(std::fs::read(checkpoint).unwrap());
    (!activations.is_empty())
        .then(|| digest.into_iter().chain(activations.iter().flat_map(Activation::codes)).collect())
}

/// What the clips so far have shown of one activation's channels.
struct Activation {
    /// `[output, channel]`: the largest weight between the two, in the layer that takes it.
    weights: Tensor,
    peaks: Tensor,
    sum_of_means: Tensor,
    clips: f64,
    least_widening: f64,
}

impl Activation {
    fn new(values: &Tensor, taken_by: &Tensor) -> Self {
        let weights = taken_by.abs().unsqueeze(-1).flatten(2, -1).amax([2], false);
        Self {
            peaks: weights.get(0).zeros_like(),
            sum_of_means: weights.get(0).zeros_like(),
            weights,
            clips: 0.0,
            least_widening: if values.dim() == 2 { HEADROOM } else { 1.0 },
        }
    }

    fn add(&mut self, values: &Tensor) {
        let channels = values.transpose(0, 1).flatten(1, -1);
        self.peaks = self.peaks.maximum(&channels.amax([1], false));
        self.sum_of_means += channels.mean_dim(1, false, None);
        self.clips += 1.0;
    }

    /// Rounding the weights costs far more than rounding the inputs. So a channel whose weights would fill few of their
    /// steps gets a wider range than it needs, which makes them larger.
    fn ranges(&self) -> Tensor {
        let peaks = self.peaks.maximum(&(self.peaks.median() * LEAST_PEAK));
        let weights = &self.weights * &peaks;
        let filled = (&weights / (weights.amax([1], true) + 1e-30)).amax([0], false);
        peaks / filled.clamp(1.0 / MOST_WIDENING, 1.0 / self.least_widening)
    }

    fn codes(&self) -> Vec<u8> {
        let [ranges, means] = [self.ranges(), &self.sum_of_means / self.clips].map(|it| floats(&it).unwrap());
        ranges.into_iter().zip(means).flat_map(|(range, mean)| [range, mean].map(encoded)).collect()
    }
}
