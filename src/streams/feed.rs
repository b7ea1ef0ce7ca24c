//! What a way in holds of its stream: it takes the audio, and passes on what the platform says.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use voxverify_audio::{Conversation, Frame, Side, SpeechModel};
use voxverify_common::text::LONGEST_VALUE;

use super::board::Entry;
use super::listener::Mail;
use super::status::{ClaimMode, NewClaim};
use super::{Streams, listener};
use crate::metrics::METRICS;
use crate::voiceprints::live::Reason;

/// A sender that is silent for this long has paused, and what it has sent is not kept waiting.
const LULL: Duration = Duration::from_secs(1);
/// If the call's other audio goes on for this long with none of the customer's, hers is not reaching us.
const MISSING: Duration = Duration::from_secs(15);
/// How often `handle_timeout` is to be called.
pub(super) const TICK: Duration = Duration::from_millis(500);
const MOST_CALL_IDS: usize = 8;

/// What the platform says of a call. Each replaces the last.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Particulars {
    /// The first is its `call_id`.
    pub call_ids: Vec<String>,
    pub caller: Option<String>,
    pub customer_rule: Option<&'static str>,
    /// It grows when another person becomes the customer.
    pub generation: u32,
    pub obstacle: Option<Reason>,
    pub is_held: bool,
    pub parameters: Parameters,
}

/// A claim among a stream's own parameters, as it was written.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Parameters {
    pub repository: Option<String>,
    pub voiceprint: Option<String>,
    pub mode: Option<String>,
}

impl Parameters {
    /// A platform fills a parameter that has no value with nothing.
    pub fn read(find: impl Fn(&str) -> Option<String>) -> Self {
        let [repository, voiceprint, mode] =
            ["repository", "voiceprint", "mode"].map(|name| find(name).filter(|it| !it.trim().is_empty()));
        Self { repository, voiceprint, mode }
    }

    pub fn claim(&self) -> Option<Result<NewClaim, String>> {
        let voiceprint = self.voiceprint.as_ref()?.trim().into();
        let mode = match self.mode.as_deref().map(str::to_ascii_lowercase).as_deref() {
            None | Some("verify") => Ok(ClaimMode::Verify),
            Some("enrol" | "enroll") => Ok(ClaimMode::Enrol),
            Some(_) => Err("the mode is neither verify nor enrol".into()),
        };
        Some(mode.map(|mode| NewClaim { repository: self.repository.clone(), voiceprint, mode }))
    }
}

/// The way in's end of a stream. Dropping it ends the stream.
///
/// Call `describe` when the platform says something new, `hear` for each frame, and `handle_timeout` at every `TICK`.
/// Hang up when it is `stopped`. No acceptance outlasts a feed that is dropped without `finish`, as the call may go on.
pub(super) struct Feed {
    entry: Arc<Entry>,
    mailbox: mpsc::Sender<Mail>,
    model: SpeechModel,
    conversation: Conversation,
    particulars: Particulars,
    /// Of any audio, or the end of a hold; and of the customer's, until a lull.
    last_heard: Instant,
    last_spoken: Option<Instant>,
    /// When the customer's audio is missing, unless more comes.
    missed_at: Option<Instant>,
    idle: Duration,
    ends_at: Instant,
    is_finished: bool,
}

impl Feed {
    pub fn open(streams: &Streams, admission: super::Admission, particulars: Particulars) -> Self {
        let now = Instant::now();
        let model = streams.voiceprints.engine.speech_model();
        let (entry, mailbox) = listener::spawn(streams, admission, tidied(particulars.clone()));
        Self {
            entry,
            mailbox,
            conversation: Conversation::new(&model),
            model,
            particulars,
            last_heard: now,
            last_spoken: None,
            missed_at: None,
            idle: streams.limits.idle,
            ends_at: now + streams.limits.call,
            is_finished: false,
        }
    }

    pub fn particulars(&self) -> &Particulars {
        &self.particulars
    }

    pub fn describe(&mut self, new: Particulars) {
        if new == self.particulars {
            return;
        }
        self.end_spurt();
        if (new.generation, new.obstacle) != (self.particulars.generation, self.particulars.obstacle) {
            self.conversation = Conversation::new(&self.model);
        }
        self.last_heard = Instant::now();
        self.missed_at = Some(self.last_heard + MISSING).filter(|_| !new.is_held);
        self.particulars = new.clone();
        if self.mailbox.try_send(Mail::Particulars(tidied(new).into())).is_err() {
            self.entry.abandon("the call changes faster than it can be followed");
        }
    }

    pub fn hear(&mut self, at: Instant, side: Side, place: u64, frame: &Frame) {
        self.note_audio(at);
        if !self.particulars.is_held {
            if side == Side::Customer {
                self.last_spoken = Some(at);
                self.missed_at = Some(at + MISSING);
            }
            self.conversation.handle_frame(side, place, frame);
            self.pass_on();
        }
    }

    /// For audio that is not listened to, but shows that the call goes on.
    pub fn note_audio(&mut self, at: Instant) {
        self.last_heard = self.last_heard.max(at);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.last_spoken.is_some_and(|at| now >= at + LULL) {
            self.end_spurt();
        }
        self.missed_at.take_if(|at| self.last_heard >= *at && self.mailbox.try_send(Mail::MissingAudio).is_ok());
        if now >= self.ends_at {
            self.entry.abandon("the call reached max_call_seconds");
        } else if now >= self.last_heard + self.idle && !self.particulars.is_held {
            self.entry.stop("no audio has come for idle_seconds");
        }
    }

    /// For a call that the platform has ended, or a stream that was `stopped`.
    pub fn finish(mut self) {
        self.is_finished = true;
    }

    /// Gives the reason.
    pub fn stopped(&self) -> impl Future<Output = &'static str> + Send + use<> {
        let mut stop = self.entry.stop.subscribe();
        async move { stop.wait_for(Option::is_some).await.ok().and_then(|why| *why).unwrap_or("the stream has ended") }
    }

    fn end_spurt(&mut self) {
        if self.last_spoken.take().is_some() {
            self.conversation.handle_lull();
            self.pass_on();
        }
    }

    /// Speech gets half of the mailbox, so that there is always room to say that the speaker has changed.
    fn pass_on(&mut self) {
        while let Some(piece) = self.conversation.poll_piece() {
            let has_room = 2 * self.mailbox.capacity() > self.mailbox.max_capacity();
            if !has_room || self.mailbox.try_send(Mail::Piece(piece)).is_err() {
                METRICS.stream_pieces_dropped.inc();
            }
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        if !self.is_finished {
            self.entry.abandon("the call can no longer be heard");
        }
        self.end_spurt();
    }
}

/// Within the limits on what is stored and shown.
fn tidied(mut particulars: Particulars) -> Particulars {
    let tidy = |text: &mut String| {
        text.retain(|it| !it.is_control());
        text.truncate(text.floor_char_boundary(LONGEST_VALUE));
    };
    particulars.call_ids.iter_mut().chain(&mut particulars.caller).for_each(tidy);
    let mut seen = std::collections::HashSet::new();
    particulars.call_ids.retain(|id| !id.is_empty() && seen.insert(id.clone()));
    // The first is the call's own, and the latest are of the call that is on the line now.
    if particulars.call_ids.len() > MOST_CALL_IDS {
        particulars.call_ids.drain(1..=particulars.call_ids.len() - MOST_CALL_IDS);
    }
    particulars.caller.take_if(|it| it.is_empty());
    particulars
}
