//! The verification buffer, which the verifier owns and the other resources may write to (RFC 6787 section 11).

use std::collections::VecDeque;
use std::time::Duration;

use voxverify_audio::Clip;
use voxverify_mrcp::{Reply, Resource, Status};

/// Half of what one verification session takes, so that a full buffer leaves room for live phrases.
const MOST_CLIPS: usize = 16;

/// A call's verification buffer: utterances that any resource has kept for VERIFY-FROM-BUFFER.
pub(super) struct Buffer {
    clips: VecDeque<Clip>,
    capacity: Duration,
    /// Whether the last utterance of the call is the last clip, and has not been rolled back.
    undoable: bool,
    pub verifier_uses_it: bool,
    pub filling: Filling,
}

/// The use of the buffer by a resource other than the verifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Filling {
    None,
    Running(Resource),
    /// The verifier has yet to hear of it.
    Ended {
        stored: bool,
    },
}

impl Buffer {
    pub fn new(capacity: Duration) -> Self {
        Self { clips: VecDeque::new(), capacity, undoable: false, verifier_uses_it: false, filling: Filling::None }
    }

    pub fn check_free(&self) -> Result<(), Reply> {
        if self.verifier_uses_it || self.is_filling() {
            return Err(Status::NotValidInThisState.because("the verification buffer is in use"));
        }
        Ok(())
    }

    pub fn is_filling(&self) -> bool {
        matches!(self.filling, Filling::Running(_))
    }

    /// The oldest utterances make room.
    pub fn push(&mut self, clip: &Clip) {
        self.clips.push_back(clip.first(self.capacity));
        while self.clips.len() > MOST_CLIPS || self.clips.iter().map(Clip::duration).sum::<Duration>() > self.capacity {
            self.clips.pop_front();
        }
        self.undoable = true;
    }

    pub fn clips(&self) -> Vec<Clip> {
        self.clips.iter().cloned().collect()
    }

    /// A later utterance has begun, so the last clip is no longer the one that a rollback means.
    pub fn seal(&mut self) {
        self.undoable = false;
    }

    pub fn roll_back(&mut self) {
        if std::mem::take(&mut self.undoable) {
            self.clips.pop_back();
        }
    }

    pub fn clear(&mut self) {
        self.clips.clear();
    }
}
