//! The protocol core of one call: its channels, and the order of their requests. It has no socket and no clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use voxverify_access::Client;
use voxverify_audio::{Frame, SpeechModel, StreamId, Urgency};
use voxverify_mrcp::{ChannelId, Request, RequestId, Resource, Status};

use super::channel::Channel;
use super::job::{JobId, JobResult};
use super::recognizer::Recognizer;
use super::recorder::Recorder;
use super::services::SessionLimits;
use super::shared::{Effect, Shared};
use super::verifier::Verifier;

/// Real clients send one request at a time. Beyond this many, the connection waits.
const MOST_WAITING: usize = 8;

/// The channels of one call, as a state machine.
///
/// Call any `handle_*`, with `handle_timeout` at `poll_timeout`; after each, `poll_effect` until it gives nothing. A
/// channel answers its requests in order: one that waits for a job holds back the next.
pub(super) struct Channels {
    /// A place for each resource.
    channels: [Option<Box<dyn Channel>>; Resource::ALL.len()],
    shared: Shared,
    last_request: Option<RequestId>,
    waiting: VecDeque<(Resource, Request)>,
}

impl Channels {
    pub fn new(limits: SessionLimits, client: Arc<Client>, speech_model: SpeechModel) -> Self {
        Self {
            channels: Default::default(),
            shared: Shared::new(limits, client, speech_model),
            last_request: None,
            waiting: VecDeque::new(),
        }
    }

    /// Allocates and releases channels until just these exist. The end of the call is an empty list.
    pub fn handle_allocation(&mut self, now: Instant, resources: &[Resource]) {
        // The verifier goes last, since the others may be writing to its buffer.
        for &resource in Resource::ALL.iter().rev() {
            let place = &mut self.channels[resource as usize];
            if resources.contains(&resource) {
                place.get_or_insert_with(|| open(resource, &mut self.shared));
            } else if let Some(channel) = place.take() {
                channel.release(now, &mut self.shared);
            }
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
        if let Some(channel) = &mut self.channels[resource as usize] {
            channel.handle_frame(now, stream, frame);
        }
    }

    pub fn handle_key(&mut self, now: Instant, resource: Resource, key: char) {
        if let Some(channel) = &mut self.channels[resource as usize] {
            channel.handle_key(now, key);
        }
        self.advance(now);
    }

    pub fn handle_job_result(&mut self, now: Instant, job: JobId, outcome: JobResult) {
        if let Some(channel) = &mut self.channels[job.owner as usize] {
            channel.handle_job_result(now, job, outcome, &mut self.shared);
        }
        self.advance(now);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.channels.iter_mut().flatten().for_each(|channel| channel.handle_timeout(now, &mut self.shared));
        self.advance(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.all().filter_map(Channel::poll_timeout).min()
    }

    pub fn urgency(&self) -> Urgency {
        if self.all().any(Channel::awaits_input) { Urgency::Prompt } else { Urgency::Relaxed }
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.shared.effects.pop_front()
    }

    pub fn logging_tag(&self, resource: Resource) -> Option<&str> {
        self.channels[resource as usize].as_ref()?.parameters().logging_tag()
    }

    pub fn has_room(&self) -> bool {
        self.waiting.len() < MOST_WAITING
    }

    pub fn owes_response(&self) -> bool {
        self.all().any(Channel::is_busy)
    }

    fn all(&self) -> impl Iterator<Item = &(dyn Channel + 'static)> {
        self.channels.iter().flatten().map(Box::as_ref)
    }

    fn advance(&mut self, now: Instant) {
        loop {
            // A recognition that begins in the first round may end at once, and the verifier must hear of that.
            for _ in 0..2 {
                self.channels.iter_mut().flatten().for_each(|channel| channel.catch_up(now, &mut self.shared));
            }
            let is_busy = |resource: Resource| self.channels[resource as usize].as_ref().is_some_and(|it| it.is_busy());
            let ready = self.waiting.iter().position(|(resource, _)| !is_busy(*resource));
            let Some((resource, request)) = ready.and_then(|index| self.waiting.remove(index)) else { return };
            // With no channel the request is dropped, which answers 405.
            if let Some(channel) = &mut self.channels[resource as usize] {
                channel.handle_request(now, request, &mut self.shared);
            }
        }
    }
}

fn open(resource: Resource, shared: &mut Shared) -> Box<dyn Channel> {
    match resource {
        Resource::Verifier => Box::new(Verifier::new(shared)),
        Resource::Recorder => Box::new(Recorder::new()),
        Resource::Recognizer => Box::new(Recognizer::new()),
    }
}
