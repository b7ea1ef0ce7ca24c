//! A voice as the network gives it.

use std::fmt;
use std::sync::Arc;

/// A voice as a vector: near directions are like voices. Its `Debug` shows the dimension only, because it is biometric
/// data.
#[derive(Clone, PartialEq)]
pub struct Embedding {
    direction: Arc<[f32]>,
    /// It says something about the quality of the speech, and nothing about the speaker.
    length: f32,
}

impl Embedding {
    /// `None` for a vector that has no direction or is not finite.
    pub fn new(vector: &[f32]) -> Option<Self> {
        let length = dot(vector, vector).sqrt();
        length.is_normal().then(|| Self { direction: vector.iter().map(|value| value / length).collect(), length })
    }

    /// Directions and lengths are averaged apart, so that disagreement does not pass for quality.
    pub fn weighted_mean<'a>(parts: impl IntoIterator<Item = (&'a Self, f32)>) -> Option<Self> {
        let mut sum = Vec::new();
        let mut length = 0.0;
        let mut weights = 0.0;
        for (embedding, weight) in parts {
            sum.resize(embedding.direction.len(), 0.0);
            sum.iter_mut().zip(embedding.direction()).for_each(|(total, value)| *total += weight * value);
            (length, weights) = (length + weight * embedding.length, weights + weight);
        }
        Some(Self { length: length / weights, ..Self::new(&sum)? })
    }

    /// Of length one.
    pub fn direction(&self) -> &[f32] {
        &self.direction
    }

    pub fn length(&self) -> f32 {
        self.length
    }
}

impl fmt::Debug for Embedding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Embedding({})", self.direction.len())
    }
}

/// Separate sums let the compiler use vector instructions.
#[multiversion::multiversion(targets("x86_64+avx2"))]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    let length = a.len().min(b.len());
    let (a, a_rest) = a[..length].as_chunks::<16>();
    let (b, b_rest) = b[..length].as_chunks::<16>();
    let mut sums = [0.0; 16];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    sums.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(x, y)| x * y).sum::<f32>()
}
