//! Finds the customer's speech in a copy of a live call, and cuts it into pieces for the engine.

mod cutter;
mod echo;

use std::time::Instant;

use self::cutter::{Cutter, Kind};
use self::echo::EchoFinder;
use crate::clip::{Clip, samples_in};
use crate::endpointer::{Endpointer, FRAME, Frame, USUAL_SENSITIVITY};
use crate::speech_model::{SpeechModel, VoiceGate};

/// Whose audio a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Customer,
    Agent,
}

/// About three seconds of speech from the customer's side, without its pauses.
#[derive(Clone, Debug)]
pub struct Piece {
    pub clip: Clip,
    /// Of its speech, in dBFS.
    pub level_db: f32,
    /// Whether the agent's side was there to find echo by. If not, faint speech may be the agent's.
    pub is_echo_checked: bool,
    /// Whether a long sound that is no speech came shortly before it.
    pub follows_music: bool,
}

/// Both sides of a call, or the customer's alone.
///
/// Call `handle_frame`, and `handle_lull` when audio stops; after each, `poll_piece` until it gives nothing. The agent's
/// audio is only measured, and never kept.
pub struct Conversation {
    echo: EchoFinder,
    endpointer: Endpointer,
    gate: VoiceGate,
    cutter: Cutter,
}

impl Conversation {
    pub fn new(model: &SpeechModel) -> Self {
        Self {
            echo: EchoFinder::new(),
            endpointer: Endpointer::new(USUAL_SENSITIVITY),
            gate: VoiceGate::new(model),
            cutter: Cutter::default(),
        }
    }

    /// `place` counts frames from the start of the call, and is about the same on both sides at the same moment.
    pub fn handle_frame(&mut self, side: Side, place: u64, frame: &Frame) {
        match side {
            Side::Agent => self.echo.handle_agent(place, frame.level_db),
            Side::Customer => self.echo.handle_customer(place, frame.clone()),
        }
        self.sort_frames();
    }

    /// For a hold, a sender that has fallen silent, and the end of the call.
    pub fn handle_lull(&mut self) {
        self.echo.release_all();
        self.sort_frames();
        self.cutter.handle_pause(self.echo.has_heard_agent());
    }

    pub fn poll_piece(&mut self) -> Option<Piece> {
        self.cutter.poll_piece()
    }

    fn sort_frames(&mut self) {
        while let Some((frame, is_echo)) = self.echo.poll_frame() {
            self.endpointer.classify(&frame);
            let is_audible = self.endpointer.is_audible() && !is_echo;
            let kind = match self.gate.hears_voice(&frame, is_audible) {
                true if is_audible => Kind::Voice,
                _ if is_audible => Kind::OtherSound,
                _ => Kind::Quiet,
            };
            self.cutter.handle_frame(&frame, kind, self.echo.has_heard_agent());
        }
    }
}

/// Gives the frames of one RTP stream their places in a call.
pub struct Timeline {
    call_began: Instant,
    next: Option<u64>,
}

impl Timeline {
    /// 200 ms. A stream that is further behind the clock has paused without saying so.
    const MOST_JITTER: u64 = 10;

    pub fn new(call_began: Instant) -> Self {
        Self { call_began, next: None }
    }

    /// `at` is when the frame came.
    pub fn place(&mut self, at: Instant, frame: &Frame) -> u64 {
        let by_clock = (samples_in(at.saturating_duration_since(self.call_began)) / FRAME) as u64;
        let by_count = self.next.map(|next| next + (frame.gap / FRAME) as u64);
        let place = by_count.filter(|place| place + Self::MOST_JITTER >= by_clock).unwrap_or(by_clock);
        self.next = Some(place + 1);
        place
    }
}

#[cfg(test)]
mod tests;
