//! A call's channels on simulated time, with jobs that end when and how the test says.

pub(super) mod offers;
mod script;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedReceiver;
use voxverify_access::Client;
use voxverify_audio::{Clip, Codec, Payloads, Receiver, SpeechModel, StreamId};
use voxverify_engine::{Digits, Transcript};
use voxverify_mrcp::{ChannelId, Link, Message, Request, RequestId, Resource, SessionId, StartLine};
use voxverify_testing::{big_endian, ms, rtp_packet, syllables};

pub use self::offers::negotiate;
pub use self::script::run_script;
use super::channels::Channels;
use super::job::{Destination, Job, JobId, JobResult, Stored};
use super::services::SessionLimits;
use super::shared::Effect;
use crate::content::ContentError;
use crate::voiceprints::{VerificationSession, VoiceprintError};

pub const LIMITS: SessionLimits = SessionLimits {
    identifiers: 1000,
    utterance: Duration::from_secs(60),
    recording: Duration::from_secs(600),
    buffer: Duration::from_secs(120),
    call: Duration::from_secs(14_400),
    connect: Duration::from_secs(30),
    idle: Duration::from_secs(300),
    spoken_digits: true,
};

pub struct Simulation {
    pub now: Instant,
    pub last_id: u64,
    pub(super) channels: Channels,
    /// Started, and neither finished nor cancelled.
    pub(super) jobs: VecDeque<(JobId, Job)>,
    pub audio_resets: usize,
    pub anticipated: Vec<Clip>,
    /// What any speech is heard as: digits, and their confidence.
    pub heard_as: Vec<(&'static str, f32)>,
    /// What any URI of a grammar leads to.
    pub served: &'static str,
    link: Link,
    inbox: UnboundedReceiver<Box<Message>>,
    receiver: Receiver,
    packets: u32,
}

impl Simulation {
    pub fn new(client: Client, resources: &[Resource]) -> Self {
        let now = Instant::now();
        let (link, inbox) = Link::new();
        let mut channels = Channels::new(LIMITS, Arc::new(client), SpeechModel::default());
        channels.handle_allocation(now, resources);
        let receiver = Receiver::new(Payloads(vec![(96, Codec::L16)]));
        Self {
            now,
            last_id: 0,
            channels,
            jobs: VecDeque::new(),
            audio_resets: 0,
            anticipated: Vec::new(),
            heard_as: vec![("1234", 0.9)],
            served: "<grammar><rule id='a'><ruleref uri='builtin:digits'/></rule></grammar>",
            link,
            inbox,
            receiver,
            packets: 0,
        }
    }

    /// `request` is a method, and then a header on each line. Any body follows `=>`.
    pub fn send(&mut self, resource: Resource, request: &str) {
        self.last_id += 1;
        let (request, body) = request.split_once("=>").unwrap_or((request, ""));
        let mut lines = request.lines().map(str::trim);
        let start = StartLine::Request { method: lines.next().unwrap_or_default().into(), id: RequestId(self.last_id) };
        let headers = lines.filter_map(|line| line.split_once(':')).map(|(name, value)| (name, value.trim())).collect();
        let request =
            Request::new(Message { start, headers, body: body.trim().to_string().into() }, &self.link).unwrap();
        let channel = ChannelId { session: SessionId::random(), resource };
        self.channels.handle_request(self.now, channel, request, self.receiver.hears_speech(self.now));
        self.take_effects();
    }

    pub fn allocate(&mut self, resources: &[Resource]) {
        self.channels.handle_allocation(self.now, resources);
        self.take_effects();
    }

    pub fn receive(&mut self) -> Vec<Message> {
        std::iter::from_fn(|| self.inbox.try_recv().ok()).map(|message| *message).collect()
    }

    /// No packet comes meanwhile.
    pub fn wait(&mut self, length: Duration) {
        let end = self.now + length;
        while let Some(at) = self.channels.poll_timeout().filter(|&at| at <= end) {
            self.now = self.now.max(at);
            self.channels.handle_timeout(self.now);
        }
        self.now = end;
        self.take_effects();
    }

    pub fn speak(&mut self, length: Duration) {
        self.play(StreamId(0), &syllables(length));
    }

    pub fn press(&mut self, keys: &str) {
        for key in keys.chars() {
            self.wait(ms(200));
            self.channels.handle_key(self.now, Resource::Recognizer, key);
        }
        self.take_effects();
    }

    /// In real time, to every resource.
    pub fn play(&mut self, stream: StreamId, samples: &[i16]) {
        for chunk in samples.chunks(160) {
            self.wait(ms(20));
            self.packets += 1;
            self.receiver.handle_packet(
                self.now,
                &rtp_packet(96, self.packets as u16, self.packets * 160, 1, &big_endian(chunk)),
            );
            while let Some(frame) = self.receiver.poll_frame() {
                Resource::ALL
                    .iter()
                    .for_each(|&resource| self.channels.handle_frame(self.now, resource, stream, &frame));
            }
        }
    }

    /// Finishes every job, and those that follow from them, well.
    pub fn settle(&mut self) {
        while !self.jobs.is_empty() {
            self.finish(0, None);
        }
    }

    /// Any error makes a job of another kind fail in its own way.
    pub fn finish(&mut self, index: usize, failure: Option<VoiceprintError>) {
        let Some((id, job)) = self.jobs.remove(index) else { return };
        let (result, content) = match failure {
            Some(error) => (Err(error), Err(ContentError::Status(507))),
            None => (Ok(()), Ok(())),
        };
        let stored =
            |uri: String, clip: &Clip| Stored { uri, size: 2, duration: clip.duration(), body: vec![0; 2].into() };
        let outcome = match job {
            Job::Begin(claim) => {
                JobResult::Begun(result.map(|()| VerificationSession::new(claim, Default::default(), true)))
            }
            Job::Query(..) | Job::Delete(..) => JobResult::Existed(result.map(|()| true)),
            Job::Commit(_) => JobResult::Committed(result),
            Job::Load(_) => {
                JobResult::Loaded(content.map(|()| Clip::new(syllables(ms(2000)))).map_err(Into::into), Vec::new())
            }
            Job::Evaluate(evaluation, save) => {
                let saved = save.map(|_| stored("https://issued.example/1".into(), &evaluation.clips[0]));
                JobResult::Evaluated(result.map(|()| evaluation.session.accepting(evaluation.clips)), saved)
            }
            Job::RefuseOverlong(clip) => JobResult::Evaluated(Err(VoiceprintError::TooLong(clip.duration())), None),
            Job::Transcribe(clip, _, save) => {
                let transcript = |&(digits, confidence): &(&str, f32)| Transcript {
                    digits: Digits::new(digits).unwrap(),
                    confidence,
                };
                let saved = save.map(|_| stored("https://issued.example/1".into(), &clip));
                JobResult::Transcribed(result.map(|()| self.heard_as.iter().map(transcript).collect()), saved)
            }
            Job::FetchGrammar(..) => JobResult::FetchedGrammar(content.map(|()| self.served.into()), Vec::new()),
            Job::CheckWritable(_) => JobResult::Writable(content),
            Job::Store(clip, _, destination) => {
                let uri = match destination {
                    Destination::Body(id) => format!("cid:{id}"),
                    Destination::Issued => "https://issued.example/1".into(),
                    Destination::Uri(url, _) => url.into(),
                };
                JobResult::Stored(content.map(|()| stored(uri, &clip)), Vec::new())
            }
        };
        self.channels.handle_job_result(self.now, id, outcome);
        self.take_effects();
    }

    fn take_effects(&mut self) {
        while let Some(effect) = self.channels.poll_effect() {
            match effect {
                Effect::Start(id, job) => self.jobs.push_back((id, *job)),
                Effect::Cancel(id) => self.jobs.retain(|(own, _)| *own != id),
                Effect::Anticipate(clip) => self.anticipated.push(clip),
                Effect::NewAudioChannel(_) => self.audio_resets += 1,
            }
        }
    }
}
