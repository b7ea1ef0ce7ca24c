//! Lets the tests of state machines hand a session its scores.

use voxverify_audio::Clip;
use voxverify_engine::{Embedding, Sample, Score};

use super::report::{Decision, Finding};
use super::session::VerificationSession;

impl VerificationSession {
    /// Accepts the clips as further phrases.
    pub fn accepting(mut self, clips: Vec<Clip>) -> Self {
        let clips: Vec<_> =
            clips.into_iter().filter(|clip| self.samples.iter().all(|it| it.clip.id() != clip.id())).collect();
        let embedding = Embedding::new(&[1.0]).unwrap();
        self.samples.extend(clips.into_iter().map(|clip| Sample {
            embedding: embedding.clone(),
            speaking: [].into(),
            trace: Default::default(),
            speech: clip.duration(),
            clip,
        }));
        let length = self.samples.iter().map(|sample| sample.speech).sum();
        self.last_report.matches[0].cumulative =
            Finding { decision: Decision::Accepted, score: Score::new(0.9), length };
        self
    }
}
