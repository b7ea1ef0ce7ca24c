//! The recorder resource (RFC 6787 section 10).

use std::time::{Duration, Instant};

use voxverify_access::Right;
use voxverify_audio::{Capture, CaptureSettings, Clip, Ending, Format, Frame, Purpose, StreamId, Timers};
use voxverify_mrcp::{
    Event, Headers, Method, RecorderCause as Cause, Reply, Request, Resource, Responder, Status, Target,
};

use super::channel::Channel;
use super::job::{Destination, Job, JobId, JobResult};
use super::parameters::Parameters;
use super::refusals::with_failed_uri;
use super::reporter::Reporter;
use super::shared::{Effect, Shared};
use crate::content::ContentError;
use crate::session::fields::*;

const SETTABLE: &[&dyn Parameter] =
    &[&SENSITIVITY_LEVEL, &NO_INPUT_TIMEOUT, &MAX_TIME, &FINAL_SILENCE, &CAPTURE_ON_SPEECH, &MEDIA_TYPE, &ACCEPT_AUDIO];

/// A recorder channel.
pub(super) struct Recorder {
    parameters: Parameters,
    state: State,
}

enum State {
    Idle,
    /// RECORD is not answered until its URI is known to be usable.
    Checking {
        job: JobId,
        responder: Responder,
        plan: Plan,
    },
    Recording {
        reporter: Reporter,
        capture: Box<Capture>,
        plan: Plan,
    },
    Storing {
        job: JobId,
        reporter: Reporter,
        cause: Option<Cause>,
        format: Format,
        named_uri: Option<String>,
        buffered: Option<Clip>,
    },
}

/// What one RECORD asked for.
struct Plan {
    capture: CaptureSettings,
    timers: Timers,
    format: Format,
    destination: Destination,
    buffers: bool,
}

impl Plan {
    fn named_uri(&self) -> Option<String> {
        if let Destination::Uri(url, _) = &self.destination { Some(url.to_string()) } else { None }
    }

    fn record(self, now: Instant, responder: Responder) -> State {
        let capture = Capture::new(now, self.capture.clone(), self.timers).into();
        State::Recording { reporter: Reporter::Event(responder.in_progress()), capture, plan: self }
    }
}

impl Channel for Recorder {
    fn is_busy(&self) -> bool {
        match &self.state {
            State::Checking { .. } => true,
            State::Storing { reporter, .. } => reporter.is_stopping(),
            State::Idle | State::Recording { .. } => false,
        }
    }

    fn handle_request(&mut self, now: Instant, request: Request, shared: &mut Shared) {
        let Request { method, headers, responder, .. } = request;
        let reply = match (method, &mut self.state) {
            (Some(Method::SetParams), _) => self.parameters.set(now, &headers, &mut shared.cookies),
            (Some(Method::GetParams), _) => self.parameters.get(now, &headers, &shared.cookies),
            (Some(Method::Record), State::Idle) => match self.plan(now, &headers, shared) {
                Ok(plan) => return self.begin(now, plan, responder, shared),
                Err(refusal) => refusal,
            },
            (Some(Method::Record), _) => Status::NotValidInThisState.because("a recording is in progress"),
            (Some(Method::StartInputTimers), State::Recording { capture, .. }) => {
                capture.start_timers(now);
                Reply::success()
            }
            (Some(Method::StartInputTimers), State::Storing { .. }) => Reply::success(),
            (Some(Method::StartInputTimers), _) => Status::NotValidInThisState.because("no recording is in progress"),
            (Some(Method::Stop), State::Recording { reporter, capture, .. }) if reporter.is_meant_by(&headers) => {
                // STOP always succeeds, so a Trim-Length that cannot be read trims nothing.
                let trim = TRIM_LENGTH.get(&[&headers]).unwrap_or(Duration::ZERO);
                let clip = capture.recording(now).map(|clip| clip.first(clip.duration().saturating_sub(trim)));
                reporter.stop_with(responder);
                return self.end(clip, None, shared);
            }
            (Some(Method::Stop), State::Storing { reporter, .. }) if reporter.is_meant_by(&headers) => {
                return reporter.stop_with(responder);
            }
            (Some(Method::Stop), _) => Reply::success(),
            _ => Status::MethodNotAllowed.because("a recorder has no such method"),
        };
        responder.respond(reply);
    }

    fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame) {
        if let State::Recording { reporter, capture, .. } = &mut self.state
            && capture.handle_frame(now, stream, frame)
        {
            reporter.start_of_input();
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        if let State::Recording { capture, .. } = &self.state { capture.poll_timeout() } else { None }
    }

    fn awaits_input(&self) -> bool {
        matches!(&self.state, State::Recording { capture, .. } if capture.awaits_speech())
    }

    fn handle_timeout(&mut self, now: Instant, shared: &mut Shared) {
        let State::Recording { capture, .. } = &self.state else { return };
        let (clip, cause) = match capture.ending(now) {
            Some(Ending::Silence) => (capture.utterance(), Cause::Silence),
            Some(Ending::MaxTime) => (capture.recording(now), Cause::MaxTime),
            Some(Ending::NoInput) => (None, Cause::NoInputTimeout),
            None => return,
        };
        self.end(clip, Some(cause), shared);
    }

    fn handle_job_result(&mut self, now: Instant, finished: JobId, outcome: JobResult, shared: &mut Shared) {
        match (std::mem::replace(&mut self.state, State::Idle), outcome) {
            (State::Checking { job, responder, plan }, JobResult::Writable(checked)) if job == finished => {
                match checked {
                    Ok(()) => self.state = plan.record(now, responder),
                    Err(error) => {
                        responder.respond(failure(&error, plan.named_uri()));
                        shared.leave_buffer(Resource::Recorder, None);
                    }
                }
            }
            (
                State::Storing { job, reporter, cause, format, named_uri, buffered },
                JobResult::Stored(stored, cookies),
            ) if job == finished => {
                shared.leave_buffer(Resource::Recorder, buffered.filter(|_| stored.is_ok()));
                let reply = match stored {
                    Ok(stored) => {
                        let reply =
                            cause.into_iter().fold(Reply::success(), Reply::cause).header(RECORD_URI.name, &stored);
                        match stored.uri.strip_prefix("cid:") {
                            Some(id) => {
                                reply.header(CONTENT_ID, format!("<{id}>")).body(format.media_type(), stored.body)
                            }
                            None => reply,
                        }
                    }
                    Err(error) => failure(&error, named_uri),
                };
                self.finish(reporter, reply.headers(shared.keep_cookies(now, cookies).iter()));
            }
            (unrelated, _) => self.state = unrelated,
        }
    }

    /// A caller who hangs up has finished their message, so a recording that has somewhere to go is stored.
    fn release(self: Box<Self>, now: Instant, shared: &mut Shared) {
        shared.leave_buffer(Resource::Recorder, None);
        if let State::Recording { capture, plan: Plan { format, destination: to @ Destination::Uri(..), .. }, .. } =
            self.state
            && let Some(clip) = capture.recording(now)
        {
            shared.start(Resource::Recorder, Job::Store(clip, format, to));
        }
    }

    fn parameters(&self) -> &Parameters {
        &self.parameters
    }
}

impl Recorder {
    pub fn new() -> Self {
        Self { parameters: Parameters::new(SETTABLE, &[]), state: State::Idle }
    }

    fn plan(&self, now: Instant, request: &Headers, shared: &mut Shared) -> Result<Plan, Reply> {
        if !shared.client.may_somewhere(Right::Record) {
            return Err(Status::MethodNotAllowed.because("this client lacks the record right"));
        }
        let layers = [request, &self.parameters.values];
        let capture = CaptureSettings {
            model: shared.speech_model.clone(),
            sensitivity: SENSITIVITY_LEVEL.get(&layers)?,
            purpose: if CAPTURE_ON_SPEECH.get(&layers)? { Purpose::RecordingOfSpeech } else { Purpose::Recording },
            no_input: NO_INPUT_TIMEOUT.get(&layers)?,
            final_silence: FINAL_SILENCE.get(&layers)?,
            max_time: MAX_TIME.get(&layers)?.unwrap_or(Duration::MAX).min(shared.limits.recording),
        };
        let stated = layers.iter().any(|headers| headers.first(MEDIA_TYPE.name).is_some());
        let format = if stated { MEDIA_TYPE.get(&layers)? } else { ACCEPT_AUDIO.get(&layers)? };
        let timers = Timers::starting(START_INPUT_TIMERS.get(&layers)?);
        let buffers = VER_BUFFER_UTTERANCE.get(&layers)?;
        let new_channel = NEW_AUDIO_CHANNEL.get(&layers)?;
        let destination = match RECORD_URI.find(request)? {
            None => Destination::Body(format!("{:032x}@voxverify.invalid", rand::random::<u128>())),
            Some(Target::Body(id)) => Destination::Body(id),
            Some(Target::OurChoice) => Destination::Issued,
            Some(Target::Uri(url)) => Destination::Uri(url, shared.access(now, request, &self.parameters.values)?),
        };
        if buffers {
            shared.check_for_buffer(request).and_then(|()| shared.claim_buffer(Resource::Recorder))?;
        }
        shared.effects.extend(new_channel.then_some(Effect::NewAudioChannel(Resource::Recorder)));
        Ok(Plan { capture, timers, format, destination, buffers })
    }

    fn begin(&mut self, now: Instant, plan: Plan, responder: Responder, shared: &mut Shared) {
        self.state = match &plan.destination {
            Destination::Uri(url, _) => State::Checking {
                job: shared.start(Resource::Recorder, Job::CheckWritable(url.clone())),
                responder,
                plan,
            },
            Destination::Body(_) | Destination::Issued => plan.record(now, responder),
        };
    }

    /// `cause` is absent when STOP ends the recording.
    fn end(&mut self, clip: Option<Clip>, cause: Option<Cause>, shared: &mut Shared) {
        let State::Recording { reporter, plan, .. } = std::mem::replace(&mut self.state, State::Idle) else { return };
        let Some(clip) = clip else {
            shared.leave_buffer(Resource::Recorder, None);
            return self.finish(reporter, cause.into_iter().fold(Reply::success(), Reply::cause));
        };
        let format = plan.format;
        let named_uri = plan.named_uri();
        let buffered = plan.buffers.then(|| clip.first(shared.limits.utterance));
        let job = shared.start(Resource::Recorder, Job::Store(clip, format, plan.destination));
        self.state = State::Storing { job, reporter, cause, format, named_uri, buffered };
    }

    fn finish(&self, reporter: Reporter, reply: Reply) {
        let (cause, reason) = reply.cause_and_reason();
        tracing::info!(tag = self.parameters.logging_tag(), cause, reason, "recording ended");
        reporter.finish(Event::RecordComplete, reply);
    }
}

fn failure(error: &ContentError, named_uri: Option<String>) -> Reply {
    let reply = Status::Failed.because(error);
    match named_uri {
        Some(uri) => with_failed_uri(reply.cause(Cause::UriFailure), uri, error),
        None => reply.cause(Cause::Error),
    }
}
