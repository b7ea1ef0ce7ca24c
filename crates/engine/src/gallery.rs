//! Many profiles, packed to be searched: a search is bound by the speed of memory, so each value takes one octet.

use crate::backend::{Profile, Weights};
use crate::embedding::Embedding;

/// The voice's values reach this, so that a sum over 1,024 dimensions fits 32 bits.
const VOICE_PEAK: f32 = 8191.0;
const ROW_PEAK: f32 = 127.0;

/// Whole numbers, and what one of them is worth.
fn quantise(direction: &[f32], peak: f32) -> (impl Iterator<Item = f32>, f32) {
    let step = direction.iter().fold(f32::MIN_POSITIVE, |most, value| most.max(value.abs())) / peak;
    (direction.iter().map(move |value| (value / step).round()), step)
}

struct Voice {
    values: Vec<i16>,
    step: f32,
}

impl Voice {
    fn new(direction: &[f32]) -> Self {
        let (values, step) = quantise(direction, VOICE_PEAK);
        Self { values: values.map(|value| value as i16).collect(), step }
    }
}

#[derive(Default)]
struct Rows {
    values: Vec<i8>,
    steps: Vec<f32>,
}

impl Rows {
    fn push(&mut self, direction: &[f32]) {
        let (values, step) = quantise(direction, ROW_PEAK);
        self.values.extend(values.map(|value| value as i8));
        self.steps.push(step);
    }

    fn swap_remove(&mut self, place: usize) {
        let dimension = self.values.len() / self.steps.len();
        let last = self.values.len() - dimension;
        self.values.copy_within(last.., place * dimension);
        self.values.truncate(last);
        self.steps.swap_remove(place);
    }

    #[inline(always)]
    fn cosine(&self, place: usize, voice: &Voice) -> f32 {
        let row = &self.values[place * voice.values.len()..][..voice.values.len()];
        let products = row.iter().zip(&voice.values).map(|(&a, &b)| i32::from(a).wrapping_mul(b.into()));
        products.fold(0, i32::wrapping_add) as f32 * self.steps[place] * voice.step
    }
}

/// Profiles packed for searching. `push` each, and ask for the `nearest`. Its similarities are within about 0.002 of
/// the profiles' own.
#[derive(Default)]
pub struct Gallery {
    directions: Rows,
    plain: Rows,
    handicaps: Vec<f32>,
    lengths: Vec<f32>,
}

impl Gallery {
    pub fn push(&mut self, profile: &Profile, weights: Weights) {
        self.directions.push(&profile.direction);
        self.plain.push(&profile.plain);
        self.handicaps.push(profile.handicap(weights));
        self.lengths.push(profile.log_length.exp());
    }

    /// The last takes its place.
    pub fn swap_remove(&mut self, place: usize) {
        self.directions.swap_remove(place);
        self.plain.swap_remove(place);
        self.handicaps.swap_remove(place);
        self.lengths.swap_remove(place);
    }

    /// What the profile was made of, but for rounding.
    pub fn embedding(&self, place: usize) -> Option<Embedding> {
        let dimension = self.plain.values.len() / self.lengths.len();
        let worth = self.plain.steps[place] * self.lengths[place];
        let row = &self.plain.values[place * dimension..][..dimension];
        Embedding::new(&row.iter().map(|&value| f32::from(value) * worth).collect::<Vec<_>>())
    }

    /// Places and similarities, best first. `count` is at least one.
    pub fn nearest(&self, voice: &Profile, weights: Weights, count: usize) -> Vec<(usize, f32)> {
        nearest(self, voice, weights, count)
    }
}

#[multiversion::multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+fma", "x86_64+avx2+fma"))]
fn nearest(gallery: &Gallery, voice: &Profile, weights: Weights, count: usize) -> Vec<(usize, f32)> {
    let direction = Voice::new(&voice.direction);
    let plain = Voice::new(&voice.plain);
    let own_handicap = voice.handicap(weights);
    let mut best = Vec::<(usize, f32)>::with_capacity(count + 1);
    let mut least = f32::MIN;
    for (place, handicap) in gallery.handicaps.iter().enumerate() {
        let normalised = gallery.directions.cosine(place, &direction) - handicap - own_handicap;
        // The ceiling can only lower it, so most plain directions are never read.
        if normalised > least {
            let similarity = normalised.min(gallery.plain.cosine(place, &plain) - weights.ceiling);
            best.insert(best.partition_point(|(_, other)| *other >= similarity), (place, similarity));
            best.truncate(count);
            least = best.get(count - 1).map_or(f32::MIN, |(_, last)| *last);
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::{Calibration, Embedding};

    #[test]
    fn a_search_finds_what_comparing_with_each_profile_finds_and_follows_removals() {
        let calibration = Calibration::built_in();
        let mut random = StdRng::seed_from_u64(7);
        let mut profile = || {
            let values: Vec<f32> = (0..192).map(|_| random.random_range(-1.0..1.0)).collect();
            calibration.profile(&Embedding::new(&values).unwrap())
        };
        let mut profiles = (0..600).map(|_| profile()).collect::<Vec<_>>();
        let mut gallery = Gallery::default();
        let weights = calibration.weights();
        profiles.iter().for_each(|it| gallery.push(it, weights));
        for place in [599, 0, 300] {
            profiles.swap_remove(place);
            gallery.swap_remove(place);
        }
        for voice in [profiles[0].clone(), profiles[300].clone(), profile(), profile()] {
            let mut exact: Vec<f32> = profiles.iter().map(|it| it.similarity(&voice, weights)).collect();
            let found = gallery.nearest(&voice, weights, 10);
            assert!(found.iter().all(|&(place, similarity)| (similarity - exact[place]).abs() < 0.002), "{found:?}");
            let (best, similarity) = found[0];
            let unpacked = calibration.profile(&gallery.embedding(best).unwrap());
            assert!((unpacked.similarity(&voice, weights) - similarity).abs() < 0.004);
            exact.sort_by(|a, b| b.total_cmp(a));
            assert!(found.len() == 10 && found.iter().zip(exact).all(|((_, ours), best)| (ours - best).abs() < 0.002));
        }
    }
}
