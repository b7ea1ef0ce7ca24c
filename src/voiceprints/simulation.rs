//! Lets the tests of state machines hand an attempt its scores.

use super::attempt::Attempt;
use super::decision::{Decision, Finding};
use crate::engine::{Embedding, Sample, Score};
use crate::media::Clip;

impl Attempt {
    /// Accepts the clips as further phrases.
    pub fn accepting(mut self, clips: Vec<Clip>) -> Self {
        let clips: Vec<_> =
            clips.into_iter().filter(|clip| self.samples.iter().all(|it| it.clip.id() != clip.id())).collect();
        let embedding = Embedding::new(&[1.0]).unwrap();
        self.samples.extend(clips.into_iter().map(|clip| Sample {
            embedding: embedding.clone(),
            trace: Default::default(),
            speech: clip.duration(),
            clip,
        }));
        let length = self.samples.iter().map(|sample| sample.speech).sum();
        self.report.matches[0].cumulative = Finding { decision: Decision::Accepted, score: Score::new(0.9), length };
        self
    }
}
