//! A voice as a point on the unit sphere.

use std::fmt;
use std::sync::Arc;

/// Always of length one. Its `Debug` shows the dimension only, because it is biometric data.
#[derive(Clone, PartialEq)]
pub struct Embedding(Arc<[f32]>);

impl Embedding {
    /// `None` for a vector that has no direction or is not finite.
    pub fn new(vector: &[f32]) -> Option<Self> {
        let length = dot(vector, vector).sqrt();
        length.is_normal().then(|| Self(vector.iter().map(|value| value / length).collect()))
    }

    pub fn weighted_mean<'a>(parts: impl IntoIterator<Item = (&'a Self, f32)>) -> Option<Self> {
        let mut sum = Vec::new();
        for (embedding, weight) in parts {
            sum.resize(embedding.0.len(), 0.0);
            sum.iter_mut().zip(embedding.values()).for_each(|(total, value)| *total += weight * value);
        }
        Self::new(&sum)
    }

    pub fn values(&self) -> &[f32] {
        &self.0
    }

    pub fn cosine(&self, other: &Self) -> f32 {
        dot(&self.0, &other.0).clamp(-1.0, 1.0)
    }
}

impl fmt::Debug for Embedding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Embedding({})", self.0.len())
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(x, y)| x * y).sum()
}
