//! Compares embeddings in the light of a cohort of other speakers.

use serde::{Deserialize, Serialize};

use crate::embedding::{Embedding, dot};
use crate::neighbourhood::{Neighbour, Neighbourhood};

/// The covariance is blended with this many times its mean variance: a few hundred speakers do not pin it down.
const SHRINKAGE: f64 = 3.0;

/// What each side of a comparison pays for being an ordinary voice, and for the length of its embedding.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Weights {
    pub crowding: f32,
    pub length: f32,
    /// A similarity is at most the plain cosine less this. The cohort knows nothing of a voice from another language
    /// or line, and without the ceiling two such voices would seem alike just for being unlike the cohort.
    pub ceiling: f32,
}

/// An embedding made ready for comparison.
#[derive(Clone)]
pub struct Profile {
    /// Of length one.
    pub direction: Vec<f32>,
    /// The embedding's own direction.
    pub(crate) plain: Vec<f32>,
    /// In the model's cohort alone.
    pub(crate) crowding: f32,
    pub(crate) log_length: f32,
    pub(crate) neighbourhood: Neighbourhood,
    /// The place in a population of the person whose voice it is.
    pub(crate) member: Option<usize>,
    /// The run of the population's member who is most like it.
    pub(crate) run: usize,
}

impl Profile {
    pub fn similarity(&self, other: &Self, weights: Weights) -> f32 {
        self.normalised(other, weights).min(self.plain_cosine(other) - weights.ceiling)
    }

    pub(crate) fn normalised(&self, other: &Self, weights: Weights) -> f32 {
        dot(&self.direction, &other.direction) - self.handicap(weights) - other.handicap(weights)
    }

    pub(crate) fn handicap(&self, weights: Weights) -> f32 {
        weights.crowding * self.crowding + weights.length * self.log_length
    }

    pub(crate) fn plain_cosine(&self, other: &Self) -> f32 {
        dot(&self.plain, &other.plain)
    }
}

/// The centring, whitening and cohort that make an embedding a `Profile`. With no cohort, it leaves directions as they
/// are.
#[derive(Clone, Default)]
pub struct Backend {
    /// What all telephone speech shares.
    centre: Vec<f32>,
    /// The rows of the covariance's Cholesky factor. Dividing by it damps what varies most among people at large.
    factor: Vec<Vec<f32>>,
    cohort: Vec<Vec<f32>>,
}

impl Backend {
    /// `cohort` holds directions, all of one dimension.
    pub fn new(cohort: &[Vec<f32>]) -> Self {
        let count = cohort.len() as f32;
        let dimension = cohort.first().map_or(0, Vec::len);
        let centre: Vec<f32> =
            (0..dimension).map(|n| cohort.iter().map(|voice| voice[n]).sum::<f32>() / count).collect();
        let columns: Vec<Vec<f32>> =
            (0..dimension).map(|n| cohort.iter().map(|voice| voice[n] - centre[n]).collect()).collect();
        let variance =
            f64::from(columns.iter().map(|column| dot(column, column)).sum::<f32>() / dimension as f32).max(1e-12);
        let mut factor: Vec<Vec<f32>> = Vec::new();
        for (row, own) in columns.iter().enumerate() {
            let covariance = |other: &[f32]| (f64::from(dot(own, other)) / variance) as f32;
            let mut cells = Vec::with_capacity(row + 1);
            for (earlier, column) in factor.iter().zip(&columns) {
                cells.push((covariance(column) - dot(&cells, earlier)) / earlier[earlier.len() - 1]);
            }
            cells.push((covariance(own) + SHRINKAGE as f32 - dot(&cells, &cells)).sqrt());
            factor.push(cells);
        }
        let mut backend = Self { centre, factor, cohort: Vec::new() };
        backend.cohort = cohort.iter().map(|voice| backend.project(voice)).collect();
        backend
    }

    pub fn profile(&self, embedding: &Embedding) -> Profile {
        let direction = self.project(embedding.direction());
        let cohort = self.cohort.iter().map(|voice| Neighbour { nearness: dot(voice, &direction), member: None });
        let neighbourhood = Neighbourhood::default().with(cohort);
        Profile {
            direction,
            plain: embedding.direction().into(),
            crowding: neighbourhood.crowding(None),
            log_length: embedding.length().ln(),
            neighbourhood,
            member: None,
            run: 0,
        }
    }

    fn project(&self, direction: &[f32]) -> Vec<f32> {
        let mut whitened = Vec::with_capacity(direction.len());
        for ((value, mean), row) in direction.iter().zip(&self.centre).zip(&self.factor) {
            whitened.push((value - mean - dot(&whitened, row)) / row[row.len() - 1]);
        }
        Embedding::new(&whitened).map_or_else(|| direction.into(), |unit| unit.direction().into())
    }
}
