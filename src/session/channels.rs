//! The protocol core of one call: its channels, and the order of their requests. It has no socket and no clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use voxverify_access::Client;
use voxverify_audio::{Frame, SpeechModel, StreamId, Urgency};
use voxverify_mrcp::{ChannelId, Request, RequestId, Resource, Status};

use super::buffer::Buffer;
use super::job::{JobId, JobResult};
use super::recorder::Recorder;
use super::services::SessionLimits;
use super::shared::{Effect, Shared};
use super::verifier::Verifier;

/// Real clients send one request at a time. Beyond this many, the connection waits.
const MOST_WAITING: usize = 8;

/// The verifier and recorder of one call, as a state machine.
///
/// Call any `handle_*`, with `handle_timeout` at `poll_timeout`; after each, `poll_effect` until it gives nothing. A
/// channel answers its requests in order: one that waits for a job holds back the next.
pub(super) struct Channels {
    verifier: Option<Box<Verifier>>,
    recorder: Option<Box<Recorder>>,
    shared: Shared,
    last_request: Option<RequestId>,
    waiting: VecDeque<(Resource, Request)>,
}

impl Channels {
    pub fn new(limits: SessionLimits, client: Arc<Client>, speech_model: SpeechModel) -> Self {
        Self {
            verifier: None,
            recorder: None,
            shared: Shared::new(limits, client, speech_model),
            last_request: None,
            waiting: VecDeque::new(),
        }
    }

    /// Allocates and releases channels until just these exist. The end of the call is an empty list.
    pub fn handle_allocation(&mut self, now: Instant, resources: &[Resource]) {
        if resources.contains(&Resource::Recorder) {
            self.recorder.get_or_insert_with(|| Box::new(Recorder::new()));
        } else if let Some(recorder) = self.recorder.take() {
            recorder.release(now, &mut self.shared);
        }
        if resources.contains(&Resource::Verifier) {
            self.verifier.get_or_insert_with(|| Box::new(Verifier::new()));
            self.shared.buffer.get_or_insert_with(|| Buffer::new(self.shared.limits.buffer));
        } else if let Some(verifier) = self.verifier.take() {
            verifier.release(&mut self.shared);
            self.shared.buffer = None;
        }
        self.advance(now);
    }

    pub fn handle_request(&mut self, now: Instant, channel: ChannelId, request: Request, speech_under_way: bool) {
        let id = request.responder.id();
        if id.0 > u32::MAX.into() || self.last_request.is_some_and(|last| id <= last) {
            return request.responder.respond(Status::OutOfOrder.because("request-ids must rise, and fit 32 bits"));
        }
        self.last_request = Some(id);
        self.shared.speech_under_way = speech_under_way;
        self.waiting.push_back((channel.resource, request));
        self.advance(now);
    }

    pub fn handle_frame(&mut self, now: Instant, resource: Resource, stream: StreamId, frame: &Frame) {
        match (resource, &mut self.verifier, &mut self.recorder) {
            (Resource::Verifier, Some(verifier), _) => verifier.handle_frame(now, stream, frame),
            (Resource::Recorder, _, Some(recorder)) => recorder.handle_frame(now, stream, frame),
            _ => {}
        }
    }

    pub fn handle_job_result(&mut self, now: Instant, job: JobId, outcome: JobResult) {
        match (&outcome, &mut self.verifier, &mut self.recorder) {
            (JobResult::Writable(_) | JobResult::Stored(..), _, Some(recorder)) => {
                recorder.handle_job_result(now, job, outcome, &mut self.shared)
            }
            (_, Some(verifier), _) => verifier.handle_job_result(now, job, outcome, &mut self.shared),
            _ => {}
        }
        self.advance(now);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if let Some(recorder) = &mut self.recorder {
            recorder.handle_timeout(now, &mut self.shared);
        }
        if let Some(verifier) = &mut self.verifier {
            verifier.handle_timeout(now, &mut self.shared);
        }
        self.advance(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let verifier = self.verifier.as_ref().and_then(|it| it.poll_timeout());
        verifier.into_iter().chain(self.recorder.as_ref().and_then(|it| it.poll_timeout())).min()
    }

    pub fn urgency(&self) -> Urgency {
        let awaits_speech = self.verifier.as_ref().is_some_and(|it| it.awaits_speech())
            || self.recorder.as_ref().is_some_and(|it| it.awaits_speech());
        if awaits_speech { Urgency::Prompt } else { Urgency::Relaxed }
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.shared.effects.pop_front()
    }

    pub fn logging_tag(&self) -> Option<&str> {
        self.verifier.as_ref()?.parameters.logging_tag()
    }

    pub fn has_room(&self) -> bool {
        self.waiting.len() < MOST_WAITING
    }

    pub fn owes_response(&self) -> bool {
        Resource::ALL.iter().any(|&resource| self.is_busy(resource))
    }

    fn is_busy(&self, resource: Resource) -> bool {
        match resource {
            Resource::Verifier => self.verifier.as_ref().is_some_and(|it| it.is_busy()),
            Resource::Recorder => self.recorder.as_ref().is_some_and(|it| it.is_busy()),
        }
    }

    fn advance(&mut self, now: Instant) {
        loop {
            if let Some(verifier) = &mut self.verifier {
                verifier.handle_buffer_change(&mut self.shared);
            }
            let ready = self.waiting.iter().position(|(resource, _)| !self.is_busy(*resource));
            let Some((resource, request)) = ready.and_then(|index| self.waiting.remove(index)) else { return };
            match (resource, &mut self.verifier, &mut self.recorder) {
                (Resource::Verifier, Some(verifier), _) => verifier.handle_request(now, request, &mut self.shared),
                (Resource::Recorder, _, Some(recorder)) => recorder.handle_request(now, request, &mut self.shared),
                // Dropping it answers 405.
                _ => drop(request),
            }
        }
    }
}
