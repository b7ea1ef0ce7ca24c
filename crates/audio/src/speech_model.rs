//! Asks a network whether live sound is a voice. Loudness alone cannot tell one from a cough, a knock or music.

use std::fmt;
use std::sync::Arc;

use crate::clip::to_float;
use crate::endpointer::{FRAME, Frame};

/// Follows one stream of sound.
pub trait SpeechTracker: Send + Sync {
    /// Takes the next samples, and gives the probability that the latest are speech.
    fn hear(&mut self, samples: &[f32]) -> f32;

    /// Forgets what it has heard.
    fn restart(&mut self);
}

/// Makes a tracker for each stream. The engine has one; the default has none, and takes any sound for a voice.
#[derive(Clone, Default)]
pub struct SpeechModel(Option<Arc<dyn Fn() -> Box<dyn SpeechTracker> + Send + Sync>>);

impl SpeechModel {
    pub fn new(track: impl Fn() -> Box<dyn SpeechTracker> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(track)))
    }

    pub fn track(&self) -> Option<Box<dyn SpeechTracker>> {
        self.0.as_ref().map(|track| track())
    }
}

impl fmt::Debug for SpeechModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SpeechModel")
    }
}

/// Runs the model on a stream's audible parts, so that a quiet line costs nothing.
pub(crate) struct VoiceGate {
    tracker: Option<Box<dyn SpeechTracker>>,
    /// Frames since the last audible one.
    quiet: usize,
    /// The loudest recent frame.
    peak_db: f32,
    previous: [i16; FRAME],
    is_voice: bool,
}

impl VoiceGate {
    /// 300 ms of quiet, after which the network rests.
    const SETTLING: usize = 15;
    /// After speech the network takes any sound for more of it. So one that follows 80 ms of quiet is judged afresh.
    const BREAK: usize = 4;
    /// The network misses faint speech, so peaks are raised to this level.
    const PEAK_DB: f32 = -20.0;
    const MOST_GAIN_DB: f32 = 36.0;
    /// 10 dB a second.
    const PEAK_DECAY_DB: f32 = 0.2;
    /// The probabilities at which a voice begins and ends, as Silero's authors set them.
    const ONSET: f32 = 0.5;
    const OFFSET: f32 = 0.35;

    pub fn new(model: &SpeechModel) -> Self {
        Self { tracker: model.track(), quiet: Self::SETTLING, peak_db: f32::MIN, previous: [0; FRAME], is_voice: false }
    }

    pub fn hears_voice(&mut self, frame: &Frame, is_audible: bool) -> bool {
        let Some(tracker) = &mut self.tracker else { return true };
        let is_new_sound = is_audible && self.quiet >= Self::BREAK;
        self.quiet = if is_audible { 0 } else { self.quiet + 1 };
        let previous = std::mem::replace(&mut self.previous, frame.samples);
        if self.quiet >= Self::SETTLING {
            self.peak_db = f32::MIN;
            self.is_voice = false;
            return false;
        }
        self.peak_db = frame.level_db.max(self.peak_db - Self::PEAK_DECAY_DB);
        let gain = 10_f32.powf((Self::PEAK_DB - self.peak_db).min(Self::MOST_GAIN_DB) / 20.0);
        let raised = |samples: [i16; FRAME]| samples.map(|sample| gain * to_float(sample));
        if is_new_sound {
            tracker.restart();
            tracker.hear(&raised(previous));
        }
        self.is_voice = tracker.hear(&raised(frame.samples)) >= if self.is_voice { Self::OFFSET } else { Self::ONSET };
        self.is_voice
    }
}
