//! Collects one utterance or recording. Its timers run on the clock, since senders stop in mid-air.

use std::time::{Duration, Instant};

use crate::clip::{Clip, RATE, duration_of, samples_in};
use crate::endpointer::{Frame, USUAL_SENSITIVITY};
use crate::speech_model::SpeechModel;
use crate::stream::StreamId;
use crate::turn::{Activity, LONGEST_DELAY, Turn};

/// Kept before and after detected speech, for the soft sounds at the edges of words.
const LEAD_IN: usize = RATE * 3 / 10;
const LEAD_OUT: usize = RATE / 5;
/// All that can turn out to belong to speech that has not been detected yet.
const HISTORY: usize = LEAD_IN + LONGEST_DELAY;
/// How long before the end of the closing silence its utterance is given out. Earlier, more pauses would be mistaken.
const HEAD_START: Duration = Duration::from_millis(400);
/// A prompt's echo comes back for this long after the prompt has ended.
const ECHO_TAIL: Duration = Duration::from_millis(400);
/// With less speech than this, a sound is a cough or a hesitation, so an utterance waits for more.
const BRIEFEST_UTTERANCE: usize = RATE * 2 / 5;
/// It waits at most this long, and no longer than for any input.
const WAIT_FOR_MORE: Duration = Duration::from_secs(5);
/// After so many sounds that were taken for speech and were none, the last one is the utterance.
const MOST_DISMISSED: usize = 3;

/// What a capture is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A sample of the caller's voice. What turns out to have been a cough, or talk in the background, is dropped.
    Utterance,
    /// All from the first speech on is kept.
    RecordingOfSpeech,
    /// All is kept.
    Recording,
}

#[derive(Clone, Debug)]
pub struct CaptureSettings {
    pub model: SpeechModel,
    pub purpose: Purpose,
    pub sensitivity: f32,
    pub no_input: Duration,
    pub final_silence: Option<Duration>,
    pub max_time: Duration,
}

impl CaptureSettings {
    pub fn utterance(model: SpeechModel, no_input: Duration, final_silence: Duration, max_time: Duration) -> Self {
        Self {
            model,
            purpose: Purpose::Utterance,
            sensitivity: USUAL_SENSITIVITY,
            no_input,
            final_silence: Some(final_silence),
            max_time,
        }
    }
}

/// When the wait for input begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timers {
    AtOnce,
    /// At `start_timers`. Until then a prompt may be playing, so faint speech is taken for its echo.
    AfterPrompt,
    Never,
}

impl Timers {
    /// From the Start-Input-Timers header.
    pub fn starting(at_once: bool) -> Self {
        if at_once { Self::AtOnce } else { Self::AfterPrompt }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    NoInput,
    Silence,
    MaxTime,
}

/// One utterance or recording, from waiting for speech to its end.
///
/// Call `handle_frame` for each frame, and `ending` at `poll_timeout`.
pub struct Capture {
    settings: CaptureSettings,
    started: Instant,
    timers: Timers,
    timers_started: Option<Instant>,
    /// How loudly the caller spoke in the capture that this one follows.
    caller_db: Option<f32>,
    /// One for each stream heard, until one of them brings speech; then that one alone.
    tracks: Vec<Track>,
    speech: Option<Speech>,
    /// The end of speech at the last pause that was acted on, and the utterance as it stood then.
    anticipated: Option<(usize, Clip)>,
    /// The samples of all that were.
    spent: usize,
    /// When it had all the audio that it may hold, and more came. A fast sender brings that about before the clock does.
    overflowed: Option<Instant>,
    dismissed: usize,
}

struct Track {
    stream: StreamId,
    turn: Turn,
    samples: Vec<i16>,
}

struct Speech {
    /// When the first kept sample was spoken.
    audio_began: Instant,
    last_heard: Instant,
    /// The number of samples up to the last loud one.
    end: usize,
    /// Without the pauses.
    loud_samples: usize,
    /// Whether the line has since been silent for long enough to end it.
    has_paused: bool,
    packet: Duration,
}

impl Capture {
    pub fn new(now: Instant, settings: CaptureSettings, timers: Timers) -> Self {
        Self {
            settings,
            started: now,
            timers,
            timers_started: (timers == Timers::AtOnce).then_some(now),
            caller_db: None,
            tracks: Vec::new(),
            speech: None,
            anticipated: None,
            spent: 0,
            overflowed: None,
            dismissed: 0,
        }
    }

    /// For the same caller's next phrase: talk that is much fainter than they were does not begin it.
    pub fn following(self, earlier: &Self) -> Self {
        Self { caller_db: earlier.tracks.first().and_then(|track| track.turn.caller_db()), ..self }
    }

    pub fn start_timers(&mut self, now: Instant) {
        self.timers_started.get_or_insert(now);
    }

    /// For speech that turns out to be unfinished.
    pub fn set_final_silence(&mut self, silence: Duration) {
        self.settings.final_silence = Some(silence);
    }

    /// Returns true for the one frame with which speech is first detected.
    pub fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame) -> bool {
        let (index, gap) = match self.tracks.iter().position(|track| track.stream == stream) {
            Some(index) => (index, frame.gap),
            None if self.speech.is_some() => return false,
            None => {
                let turn = Turn::new(&self.settings.model, self.settings.sensitivity, self.caller_db);
                self.tracks.push(Track { stream, turn, samples: Vec::new() });
                (self.tracks.len() - 1, samples_in((now - self.started).saturating_sub(frame.packet)))
            }
        };
        self.notice_brief_sound(now);
        let prompt_may_play =
            self.timers == Timers::AfterPrompt && self.timers_started.is_none_or(|at| now < at + ECHO_TAIL);
        let waiting = self.settings.purpose != Purpose::Recording && self.speech.is_none();
        let limit = if waiting { 3 * HISTORY } else { samples_in(self.settings.max_time) };
        // The gap may have begun before the capture did.
        let elapsed = self.audio_began().map(|at| samples_in(now.saturating_duration_since(at)));
        let track = &mut self.tracks[index];
        if waiting {
            track.keep_last(HISTORY);
        }
        let gap = gap.min(elapsed.map_or(HISTORY, |elapsed| elapsed.min(limit).saturating_sub(track.samples.len())));
        track.samples.resize(track.samples.len() + gap, 0);
        track.samples.extend(frame.samples);
        let activity = track.turn.classify(frame, prompt_may_play);
        let matters = activity != Activity::None || self.settings.final_silence.is_none();
        if !waiting && track.samples.len() > limit && matters {
            self.overflowed.get_or_insert(now);
        }
        track.samples.truncate(limit);

        let is_first = self.speech.is_none();
        match (activity, &mut self.speech) {
            (Activity::Begins(delay), _) if is_first || self.settings.purpose == Purpose::Utterance => {
                self.begin(now, index, delay, frame.packet);
                return is_first;
            }
            (Activity::Begins(_) | Activity::Continues, Some(speech)) => {
                speech.last_heard = now;
                speech.end = track.samples.len();
                speech.packet = frame.packet;
                speech.loud_samples += frame.samples.len();
            }
            _ => {}
        }
        false
    }

    /// The caller began `delay` samples ago, on that track.
    fn begin(&mut self, now: Instant, track: usize, delay: usize, packet: Duration) {
        let mut track = self.tracks.swap_remove(track);
        let mut audio_began = self.started;
        if self.settings.purpose != Purpose::Recording {
            track.keep_last(delay + LEAD_IN);
            audio_began = now.checked_sub(duration_of(track.samples.len())).unwrap_or(now);
        }
        let end = track.samples.len();
        self.speech =
            Some(Speech { audio_began, last_heard: now, end, loud_samples: delay, has_paused: false, packet });
        self.tracks = vec![track];
        self.anticipated = None;
    }

    /// For an utterance in which the engine found no speech: it then counts as a brief sound. Returns false if there is
    /// no time left to wait for the caller.
    pub fn dismiss(&mut self, now: Instant) -> bool {
        if self.speech.is_none() || self.dismissed == MOST_DISMISSED {
            return false;
        }
        self.dismissed += 1;
        self.tracks[0].turn.forget_speech();
        self.notice_brief_sound(now);
        self.ending(now).is_none()
    }

    /// Once silence has followed a brief sound, the next speech begins the utterance anew.
    fn notice_brief_sound(&mut self, now: Instant) {
        if self.is_brief()
            && self.silence_ends().is_some_and(|at| at <= now)
            && self.speech.as_mut().is_some_and(|speech| !std::mem::replace(&mut speech.has_paused, true))
        {
            self.tracks[0].turn.wait_again();
        }
    }

    fn is_brief(&self) -> bool {
        self.settings.purpose == Purpose::Utterance
            && self.speech.is_some()
            && self.tracks[0].turn.speech() < BRIEFEST_UTTERANCE
    }

    fn silence_ends(&self) -> Option<Instant> {
        let speech = self.speech.as_ref()?;
        // The wait between two packets is not silence, however short the client's timeout.
        Some(speech.last_heard + self.settings.final_silence?.max(2 * speech.packet))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_deadline().map(|(at, _)| at)
    }

    pub fn ending(&self, now: Instant) -> Option<Ending> {
        self.next_deadline().filter(|(at, _)| *at <= now).map(|(_, ending)| ending)
    }

    pub fn awaits_speech(&self) -> bool {
        self.speech.is_none()
    }

    pub fn speech_heard(&self) -> Duration {
        duration_of(self.speech.as_ref().map_or(0, |speech| speech.loud_samples))
    }

    /// When the utterance as it stands becomes likely to be the whole. Each wrong guess costs an analysis, so a caller
    /// who keeps pausing is guessed at only while the guesses together are no longer than the utterance.
    pub fn poll_anticipation(&self) -> Option<Instant> {
        let speech = self.speech.as_ref().filter(|_| !self.is_brief())?;
        let silence = self.settings.final_silence?;
        let pause = silence.saturating_sub(HEAD_START).max(duration_of(LEAD_OUT) + 2 * speech.packet);
        let is_new = self.anticipated.as_ref().is_none_or(|(end, _)| *end != speech.end);
        (pause < silence && is_new && self.spent <= speech.end).then(|| speech.last_heard + pause)
    }

    /// At `poll_anticipation`. If no more speech comes, `utterance` gives this same clip.
    pub fn anticipate(&mut self, now: Instant) -> Option<Clip> {
        self.poll_anticipation().filter(|&at| at <= now)?;
        let clip = self.utterance()?;
        self.spent += clip.samples().len();
        self.anticipated = Some((self.speech.as_ref()?.end, clip.clone()));
        Some(clip)
    }

    /// All that was captured until `now`, with silence for what was not sent. `None` if capture has not begun.
    pub fn recording(&self, now: Instant) -> Option<Clip> {
        let elapsed = (now - self.audio_began()?).min(self.settings.max_time);
        let mut samples = self.samples().to_vec();
        samples.resize(samples.len().max(samples_in(elapsed)), 0);
        samples.truncate(samples_in(self.settings.max_time));
        Some(Clip::new(samples))
    }

    /// What was captured, without the closing silence. `None` if there has been no speech.
    pub fn utterance(&self) -> Option<Clip> {
        let length = self.samples().len().min(self.speech.as_ref()?.end + LEAD_OUT);
        let anticipated = self.anticipated.clone().map(|(_, clip)| clip).filter(|clip| clip.samples().len() == length);
        Some(anticipated.unwrap_or_else(|| Clip::new(&self.samples()[..length])))
    }

    fn samples(&self) -> &[i16] {
        self.tracks.first().map_or(&[], |track| &track.samples)
    }

    fn audio_began(&self) -> Option<Instant> {
        let from_the_start = (self.settings.purpose == Purpose::Recording).then_some(self.started);
        self.speech.as_ref().map(|speech| speech.audio_began).or(from_the_start)
    }

    fn next_deadline(&self) -> Option<(Instant, Ending)> {
        let no_input = self.timers_started.map(|at| at + self.settings.no_input);
        let quiet = match &self.speech {
            None => no_input.map(|at| (at, Ending::NoInput)),
            Some(speech) if self.is_brief() => {
                let patience = no_input.into_iter().fold(speech.last_heard + WAIT_FOR_MORE, Instant::min);
                self.silence_ends().map(|at| (at.max(patience), Ending::Silence))
            }
            Some(_) => self.silence_ends().map(|at| (at, Ending::Silence)),
        };
        let by_clock = self.audio_began().map(|at| at + self.settings.max_time);
        let full = by_clock.into_iter().chain(self.overflowed).map(|at| (at, Ending::MaxTime));
        quiet.into_iter().chain(full).min_by_key(|(at, _)| *at)
    }
}

impl Track {
    fn keep_last(&mut self, count: usize) {
        self.samples.drain(..self.samples.len().saturating_sub(count));
    }
}
