//! Tells whether a voiceprint is of someone who has been met already.

use crate::backend::Profile;
use crate::embedding::{Embedding, dot};

/// The cosine that one person's voiceprints nearly always reach, and two people's hardly ever.
const ONE_VOICE: f32 = 0.55;
/// The model's own centre counts as this many people.
const PRIOR_PEOPLE: usize = 10;

/// The voiceprints of different people. `find` a voiceprint's person, and `push` it if there is none.
///
/// It compares them from their own centre, or else all callers on an unfamiliar line would seem to be one. It uses no
/// learned scale: each person counted twice would tighten that, and so be counted a third time.
#[derive(Clone, Default)]
pub(crate) struct Roll {
    directions: Vec<Vec<f32>>,
    centre: Vec<f32>,
    /// Of each direction from the centre.
    distances: Vec<f32>,
}

impl Roll {
    pub fn of<'a>(voiceprints: impl Iterator<Item = &'a Profile>) -> Self {
        let mut roll = Self { directions: voiceprints.map(|it| it.direction.clone()).collect(), ..Self::default() };
        roll.recentre();
        roll
    }

    /// Returns its place.
    pub fn push(&mut self, voiceprint: &Profile) -> usize {
        self.directions.push(voiceprint.direction.clone());
        self.recentre();
        self.directions.len() - 1
    }

    pub fn find(&self, voiceprint: &Profile) -> Option<usize> {
        self.nearest(voiceprint).filter(|(_, is_same)| *is_same).map(|(place, _)| place)
    }

    /// With whether that is the same person.
    pub fn nearest(&self, voiceprint: &Profile) -> Option<(usize, bool)> {
        let centred: Vec<f32> = voiceprint.direction.iter().zip(&self.centre).map(|(a, b)| a - b).collect();
        let centred = Embedding::new(&centred)?;
        let offset = dot(&self.centre, centred.direction());
        let cosine = |(known, distance): (&Vec<f32>, &f32)| (dot(known, centred.direction()) - offset) / distance;
        let cosines = self.directions.iter().zip(&self.distances).map(cosine).enumerate();
        cosines.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(place, cosine)| (place, cosine >= ONE_VOICE))
    }

    fn recentre(&mut self) {
        let weight = 1.0 / (self.directions.len() + PRIOR_PEOPLE) as f32;
        let mut centre = vec![0.0; self.directions.first().map_or(0, Vec::len)];
        for direction in &self.directions {
            centre.iter_mut().zip(direction).for_each(|(sum, value)| *sum += weight * value);
        }
        let square = dot(&centre, &centre);
        self.distances = self.directions.iter().map(|it| (1.0 - 2.0 * dot(it, &centre) + square).sqrt()).collect();
        self.centre = centre;
    }
}
