//! A finished piece of audio.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::endpointer::{FRAME, level_db};

/// Samples per second. Enrolling at one rate and testing at another more than doubles the error rate.
pub const RATE: usize = 8000;

pub(crate) fn samples_in(duration: Duration) -> usize {
    (duration.as_micros() * RATE as u128 / 1_000_000) as usize
}

pub fn duration_of(samples: usize) -> Duration {
    Duration::from_micros(samples as u64 * 1_000_000 / RATE as u64)
}

/// Tells a clip that was presented twice from two clips.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClipId(u64);

/// Some audio, at 8 kHz in mono, cheap to clone. Its `Debug` shows the length only, because audio is personal data.
#[derive(Clone)]
pub struct Clip {
    id: ClipId,
    samples: Arc<[i16]>,
}

impl Clip {
    pub fn new(samples: impl Into<Arc<[i16]>>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self { id: ClipId(NEXT.fetch_add(1, Ordering::Relaxed)), samples: samples.into() }
    }

    pub fn from_floats(samples: &[f32]) -> Self {
        Self::new(samples.iter().map(|&sample| to_integer(sample)).collect::<Vec<_>>())
    }

    pub fn id(&self) -> ClipId {
        self.id
    }

    pub fn samples(&self) -> &[i16] {
        &self.samples
    }

    pub fn floats(&self) -> Vec<f32> {
        self.samples.iter().map(|&sample| to_float(sample)).collect()
    }

    pub fn duration(&self) -> Duration {
        duration_of(self.samples.len())
    }

    /// An estimate: how far its loud frames lie above its quiet ones.
    pub fn signal_to_noise_db(&self) -> f32 {
        let mut levels: Vec<f32> = self.samples.as_chunks().0.iter().map(level_db).collect();
        levels.sort_by(f32::total_cmp);
        levels.get(levels.len() * 9 / 10).map_or(0.0, |loud| loud - levels[levels.len() / 20])
    }

    /// Those at the top of G.711's range, or above it.
    pub fn clipped_samples(&self) -> usize {
        self.samples.iter().filter(|sample| sample.unsigned_abs() >= 32_000).count()
    }

    pub fn first(&self, length: Duration) -> Self {
        match self.samples.get(..samples_in(length)) {
            Some(start) => Self::new(start),
            None => self.clone(),
        }
    }

    pub fn after(&self, start: Duration) -> Self {
        Self::new(self.samples.get(samples_in(start)..).unwrap_or_default())
    }

    /// These samples, joined.
    pub fn parts(&self, parts: impl IntoIterator<Item = Range<usize>>) -> Self {
        Self::new(parts.into_iter().flat_map(|part| &self.samples[part]).copied().collect::<Vec<_>>())
    }

    /// As long as it was, with all but these samples silenced.
    pub fn silent_but_for(&self, parts: &[Range<usize>]) -> Self {
        let mut samples = vec![0; self.samples.len()];
        parts.iter().for_each(|part| samples[part.clone()].copy_from_slice(&self.samples[part.clone()]));
        Self::new(samples)
    }

    /// For a part of an utterance that takes the place of the whole, and is to be known as that.
    pub fn in_place_of(self, whole: &Self) -> Self {
        Self { id: whole.id, ..self }
    }

    /// In pieces of about equal length and at most `longest`. Each cut is at the quietest moment near it.
    pub fn pieces(&self, longest: Duration) -> Vec<Self> {
        let longest = samples_in(longest);
        let mut rest = &self.samples[..];
        let mut pieces = Vec::new();
        while rest.len() > longest {
            let even = rest.len().div_ceil(rest.len().div_ceil(longest));
            let earliest = even - even / 10;
            let levels = rest[earliest..longest.min(even + even / 10)].as_chunks().0.iter().map(level_db);
            let quietest = levels.enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
            let piece;
            (piece, rest) = rest.split_at(quietest.map_or(even, |(frame, _)| earliest + frame * FRAME + FRAME / 2));
            pieces.push(Self::new(piece));
        }
        pieces.extend((!rest.is_empty()).then(|| Self::new(rest)));
        pieces
    }
}

impl fmt::Debug for Clip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Clip({:?})", self.duration())
    }
}

pub(crate) fn to_float(sample: i16) -> f32 {
    f32::from(sample) / 32768.0
}

pub(crate) fn to_integer(sample: f32) -> i16 {
    (sample * 32768.0).round() as i16
}
