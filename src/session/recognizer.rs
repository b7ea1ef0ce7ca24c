//! The recognizer resource (RFC 6787 section 9): its states, and its queue of recognitions.

mod builtin;
mod grammars;
mod keys;
mod plan;
mod preparation;
mod recognition;
mod results;
mod voices;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use voxverify_audio::{Frame, StreamId};
use voxverify_mrcp::{Event, Headers, Method, RecognizerCause as Cause, Reply, Request, Resource, Status};

use self::grammars::{Definitions, failure};
use self::keys::TypeAhead;
use self::plan::{Plan, SETTABLE};
use self::preparation::{Awaited, Preparation};
use self::recognition::{Outcome, Recognition};
use self::results::{Found, Selection};
use self::voices::OpenSessions;
use super::buffer::Buffer;
use super::channel::Channel;
use super::fields::{ACTIVE_REQUEST_ID_LIST, DTMF_BUFFER_TIME, WAVEFORM_URI};
use super::job::{JobId, JobResult};
use super::parameters::Parameters;
use super::reporter::is_meant_by;
use super::shared::Shared;
use crate::metrics::METRICS;
use crate::voiceprints::VerificationSession;

const MOST_QUEUED: usize = 8;

/// A recognizer channel.
pub(super) struct Recognizer {
    parameters: Parameters,
    definitions: Definitions,
    open: OpenSessions,
    type_ahead: TypeAhead,
    /// The request whose response waits for a job.
    preparing: Option<(JobId, Awaited, Preparation)>,
    running: Option<Recognition>,
    queued: VecDeque<Recognition>,
    /// Present in the recognized state.
    last: Option<(Found, Selection)>,
}

impl Channel for Recognizer {
    fn handle_request(&mut self, now: Instant, request: Request, shared: &mut Shared) {
        // Even one that is refused must not leave an earlier acceptance to be fetched.
        self.last.take_if(|_| request.method == Some(Method::Recognize));
        let not_now = |why| Status::NotValidInThisState.because(why);
        let reply = match (request.method, &mut self.running, &self.last) {
            (Some(Method::SetParams), ..) => self.parameters.set(now, &request.headers, &mut shared.cookies),
            (Some(Method::GetParams), ..) => self.parameters.get(now, &request.headers, &shared.cookies),
            (Some(Method::DefineGrammar | Method::Interpret | Method::GetResult), Some(_), _) => {
                not_now("a recognition is in progress")
            }
            (Some(Method::DefineGrammar | Method::Interpret | Method::Recognize), ..) => {
                return self.prepare(now, request, shared);
            }
            (Some(Method::GetResult), _, Some((found, selection))) => selection
                .amended(&request.headers)
                .map_or_else(|refusal| refusal, |selection| found.add_to(Reply::success(), selection)),
            (Some(Method::GetResult), ..) => not_now("no recognition has completed"),
            (Some(Method::StartInputTimers), Some(recognition), _) => {
                recognition.start_timers(now);
                Reply::success()
            }
            (Some(Method::StartInputTimers), ..) => not_now("no recognition is in progress"),
            (Some(Method::Stop), ..) => self.stop(&request.headers, shared),
            _ => Status::MethodNotAllowed.because("a recognizer has no such method"),
        };
        request.responder.respond(reply);
    }

    fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame) {
        self.running.iter_mut().for_each(|recognition| recognition.handle_frame(now, stream, frame));
    }

    /// Every key passes through the type-ahead buffer, from which `catch_up` takes it.
    fn handle_key(&mut self, now: Instant, key: char) {
        self.type_ahead.push(now, key);
    }

    fn handle_job_result(&mut self, now: Instant, job: JobId, result: JobResult, shared: &mut Shared) {
        if self.preparing.as_ref().is_some_and(|(awaited, ..)| *awaited == job) {
            return self.continue_preparation(now, job, result, shared);
        }
        let outcome =
            self.running.as_mut().and_then(|it| it.handle_job_result(now, job, result, &mut self.open, shared));
        self.complete(outcome, shared);
    }

    fn handle_timeout(&mut self, now: Instant, shared: &mut Shared) {
        let outcome = self.running.as_mut().and_then(|it| it.handle_timeout(now, &self.open, shared));
        self.complete(outcome, shared);
    }

    fn catch_up(&mut self, now: Instant, shared: &mut Shared) {
        loop {
            let outcome = match &mut self.running {
                Some(running) if running.takes_keys() => {
                    let Some(key) = self.type_ahead.pop() else { return };
                    running.handle_key(now, key)
                }
                Some(_) => return,
                None => {
                    let Some(next) = self.queued.pop_front() else { return };
                    self.begin(now, next, shared)
                }
            };
            self.complete(outcome, shared);
        }
    }

    fn release(self: Box<Self>, _now: Instant, shared: &mut Shared) {
        self.running.iter().for_each(|recognition| recognition.cancel(shared));
        shared.leave_buffer(Resource::Recognizer, None);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.running.as_ref()?.poll_timeout()
    }

    fn awaits_input(&self) -> bool {
        self.running.as_ref().is_some_and(Recognition::awaits_input)
    }

    fn is_busy(&self) -> bool {
        self.preparing.is_some()
    }

    fn parameters(&self) -> &Parameters {
        &self.parameters
    }
}

impl Recognizer {
    pub fn new() -> Self {
        Self {
            parameters: Parameters::new(SETTABLE, &[]),
            definitions: Definitions::default(),
            open: OpenSessions::default(),
            type_ahead: TypeAhead::default(),
            preparing: None,
            running: None,
            queued: VecDeque::new(),
            last: None,
        }
    }

    /// Answers a RECOGNIZE that is ready. `catch_up` begins it when its turn has come.
    fn enqueue(&mut self, ready: Preparation, plan: Plan, session: Option<VerificationSession>, shared: &mut Shared) {
        let responder = ready.request.responder;
        if plan.writes_buffer
            && self.running.is_none()
            && let Some(Err(refusal)) = shared.buffer.as_ref().map(Buffer::check_free)
        {
            return responder.respond(refusal);
        } else if self.queued.len() == MOST_QUEUED {
            return responder.respond(failure(Cause::Error, format!("{MOST_QUEUED} recognitions are queued already")));
        }
        for cancelled in self.remove(|it| it.plan.is_cancelled_by_next, shared) {
            self.finish(cancelled, failure(Cause::Cancelled, "another RECOGNIZE came"));
        }
        let is_next = self.running.is_none() && self.queued.is_empty();
        let progress = if is_next { responder.in_progress() } else { responder.pending() };
        self.queued.push_back(Recognition::new(progress, plan, session, ready.cookies));
    }

    fn begin(&mut self, now: Instant, recognition: Recognition, shared: &mut Shared) -> Option<Outcome> {
        self.last = None;
        let recognition = self.running.insert(recognition);
        let kept = DTMF_BUFFER_TIME.get(&[&self.parameters.values]).unwrap_or_default();
        self.type_ahead.forget(now, if recognition.plan.clears_keys { Duration::ZERO } else { kept });
        if recognition.plan.writes_buffer
            && let Err(refusal) = shared.claim_buffer(Resource::Recognizer)
        {
            return Some(refusal.cause(Cause::Error).into());
        }
        recognition.begin(now, shared);
        None
    }

    fn stop(&mut self, request: &Headers, shared: &mut Shared) -> Reply {
        self.last = None;
        let stopped = self.remove(|it| is_meant_by(request, &it.progress), shared);
        let ids: Vec<String> = stopped.iter().map(|it| it.progress.id().to_string()).collect();
        Reply::success().headers((!ids.is_empty()).then_some((ACTIVE_REQUEST_ID_LIST.name, ids.join(",").as_str())))
    }

    /// Takes out the recognitions that pass the test, running or queued, and ends their work.
    fn remove(&mut self, test: impl Fn(&Recognition) -> bool, shared: &mut Shared) -> Vec<Recognition> {
        let running = self.running.take_if(|it| test(it));
        if let Some(running) = &running {
            running.cancel(shared);
            shared.leave_buffer(Resource::Recognizer, None);
        }
        let queued: VecDeque<_>;
        (queued, self.queued) = std::mem::take(&mut self.queued).into_iter().partition(test);
        running.into_iter().chain(queued).collect()
    }

    /// Ends the running recognition, if it has an outcome. A failure takes the queue with it (section 9.4.27).
    fn complete(&mut self, outcome: Option<Outcome>, shared: &mut Shared) {
        let Some(Outcome { reply, found }) = outcome else { return };
        let Some(mut recognition) = self.running.take() else { return };
        let selection = recognition.plan.selection;
        let is_match = found.as_ref().is_some_and(|it| it.is_match(selection));
        shared.leave_buffer(
            Resource::Recognizer,
            recognition.utterance.take().filter(|_| is_match).map(|(clip, _)| clip),
        );
        self.last = found.map(|found| (found, selection));
        self.finish(recognition, reply);
        if !is_match {
            for cancelled in std::mem::take(&mut self.queued) {
                self.finish(cancelled, failure(Cause::Cancelled, "the RECOGNIZE before it failed"));
            }
        }
    }

    fn finish(&self, Recognition { progress, plan, saved, cookies, .. }: Recognition, mut reply: Reply) {
        let (cause, reason) = reply.cause_and_reason();
        tracing::info!(tag = self.parameters.logging_tag(), cause, reason, "recognition ended");
        let name = cause.and_then(|it| it.split(' ').nth(1)).unwrap_or_default();
        METRICS.recognitions.get_or_create(&[("cause", name.into())]).inc();
        if plan.save.is_some() {
            reply = reply.header(WAVEFORM_URI, saved.map(|saved| saved.to_string()).unwrap_or_default());
        }
        progress.complete(Event::RecognitionComplete, reply.headers(cookies.iter()));
    }
}
