//! Finds the one channel of a recording that holds its speech, or that there is no such channel.

use super::error::AudioFileError;
use super::sieve::Sieve;
use crate::endpointer::FRAME;

/// Frames of voice that make a channel one with speech, however faint it is: half a second.
const LEAST_VOICE: usize = 25;
/// Channels that are correlated this well hold the same sound, but for what one of them may add.
const SAME_SOUND: f64 = 0.7;
/// What it adds is a voice that stands this far above the channel's usual share, for this many frames.
const ADDED_DB: f32 = 15.0;
const LEAST_ADDED: usize = 50;

/// The sums of products of each two channels.
pub(super) struct Correlations(Vec<Vec<f64>>);

impl Correlations {
    pub fn new(channels: usize) -> Self {
        Self(vec![vec![0.0; channels]; channels])
    }

    /// One frame of each channel.
    pub fn note(&mut self, frames: &[&[i16; FRAME]]) {
        for (sums, one) in self.0.iter_mut().zip(frames) {
            for (sum, other) in sums.iter_mut().zip(frames) {
                *sum += one.iter().zip(*other).map(|(&a, &b)| i64::from(a) * i64::from(b)).sum::<i64>() as f64;
            }
        }
    }

    /// The loudest channel with speech, counted from 0, provided that no other has speech of its own.
    pub fn choose(&self, sieves: &[Sieve]) -> Result<usize, AudioFileError> {
        let energy = |channel: usize| self.0[channel][channel];
        let has_speech = |channel: usize| sieves[channel].frames.iter().filter(|it| it.is_voice).count() >= LEAST_VOICE;
        let rank = |&channel: &usize| (has_speech(channel), energy(channel) as u64, std::cmp::Reverse(channel));
        let main = (0..sieves.len()).max_by_key(rank).unwrap_or(0);
        let differs = |other: usize| {
            let usual_db = 10.0 * (energy(other) / energy(main)).log10() as f32;
            let both = sieves[other].frames.iter().zip(&sieves[main].frames);
            let added = both.filter(|(own, main)| own.is_voice && own.level_db - main.level_db >= usual_db + ADDED_DB);
            self.0[main][other].abs() < SAME_SOUND * (energy(main) * energy(other)).sqrt()
                || added.count() >= LEAST_ADDED
        };
        if (0..sieves.len()).any(|other| other != main && has_speech(other) && differs(other)) {
            return Err(AudioFileError::ChannelsDiffer);
        }
        Ok(main)
    }
}
