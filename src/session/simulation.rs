//! A call's channels on simulated time, with jobs that end when and how the test says.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedReceiver;
use voxverify_access::{Authenticator, Client, ClientLimits, Directory};
use voxverify_audio::{Clip, Codec, Payloads, PortPool, Receiver, SpeechModel, StreamId};
use voxverify_common::Cause;
use voxverify_common::address::Advertised;
use voxverify_engine::{Digits, Transcript};
use voxverify_mrcp::{
    ChannelId, Link, Message, Method, Request, RequestId, RequestState, Resource, SessionId, StartLine,
};
use voxverify_sip::sdp;
use voxverify_testing::{big_endian, ms, rtp_packet, syllables};

use super::channels::Channels;
use super::job::{Destination, Job, JobId, JobResult, Stored};
use super::negotiated::Negotiated;
use super::negotiation::{Listeners, Negotiation, amend_for_offer};
use super::registry::Registry;
use super::services::SessionLimits;
use super::shared::Effect;
use crate::content::ContentError;
use crate::testing::{peer, principal};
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

const HEADERS: [&str; 26] = [
    "Repository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: train",
    "Repository-URI: r\nVoiceprint-Identifier: a\nVerification-Mode: verify\nAdapt-Model: true",
    "Repository-URI: r\nVoiceprint-Identifier: a;b\nVerification-Mode: verify",
    "Ver-Buffer-Utterance: true",
    "Ver-Buffer-Utterance: true\nRecord-URI: <https://media.example/1>",
    "Abort-Verification: false",
    "Abort-Verification: perhaps",
    "Abort-Model: true",
    "Start-Input-Timers: false",
    "Save-Waveform: true",
    "Input-Waveform-URI: https://media.example/1",
    "Record-URI:",
    "Record-URI: <https://media.example/1>",
    "Capture-On-Speech: true\nMax-Time: 300",
    "No-Input-Timeout: 0",
    "Trim-Length: 9999999999999999999",
    "Active-Request-Id-List: 1,2,3",
    "New-Audio-Channel: true",
    "Num-Min-Verification-Phrases: 9\nNum-Max-Verification-Phrases: 2",
    "Vendor-Specific-Parameters: org.voxverify.refuse-early-speech=true",
    "Vendor-Specific-Parameters: org.voxverify.digits=1234",
    "Cancel-If-Queue: true",
    "Recognition-Mode: hotword\nRecognition-Timeout: 400",
    "DTMF-Term-Char: #\nInterpret-Text: one 2",
    "",
    "",
];

const GRAMMARS: [&str; 8] = [
    "builtin:speech/digits",
    "builtin:dtmf/digits?length=2",
    "builtin:digits?length=6\nbuiltin:dtmf/digits",
    "builtin:speech/verify?repository=r;voiceprint=a;digits=1234\nbuiltin:dtmf/digits?length=1",
    "builtin:speech/verify?repository=r;voiceprint=a",
    "builtin:speech/enrol?repository=r;voiceprint=a",
    "https://grammars.example/a.grxml",
    "session:a",
];

/// Plays a script of two octets to a step. Then checks that each request had exactly one response, and, if it went
/// on, ended at most once: by its event or by STOP. Unless a channel was released, it must have ended.
pub fn run_script(script: &[u8]) {
    let mut call = Simulation::new(Client { commit_on_hangup: true, ..Client::loopback() }, Resource::ALL);
    let mut released = false;
    for &[action, detail] in script.as_chunks().0.iter().take(300) {
        let headers = HEADERS[usize::from(detail) % HEADERS.len()];
        let failures =
            [VoiceprintError::NoVoiceprint, VoiceprintError::AnotherSpeaker, VoiceprintError::Store(Cause::new(""))];
        let grammar = GRAMMARS[usize::from(detail) / HEADERS.len() % GRAMMARS.len()];
        let to_recognizer =
            |method: &str| format!("{method}\n{headers}\nContent-Type: text/uri-list\nContent-ID: a=>{grammar}");
        match usize::from(action % 56) {
            method @ 0..14 => call
                .send(Resource::ALL[usize::from(detail >= 220)], &format!("{}\n{headers}", Method::ALL[method].name())),
            14..17 => call.send(Resource::Verifier, &format!("START-SESSION\n{}", HEADERS[usize::from(detail % 3)])),
            17..21 => call.send(Resource::Verifier, &format!("VERIFY\n{headers}")),
            21..24 => call.send(Resource::Recorder, &format!("RECORD\n{headers}")),
            24 => call.send(Resource::Recorder, &format!("STOP\n{headers}")),
            25..28 => call.speak(ms(2 * u64::from(detail))),
            28..31 => call.wait(ms(u64::from(detail).pow(2) / 8)),
            31..35 => call.settle(),
            35..39 => call.finish(usize::from(detail % 2), failures.get(usize::from(detail / 2 % 6)).cloned()),
            40..46 => call.send(Resource::Recognizer, &to_recognizer("RECOGNIZE")),
            46..51 => {
                let others = ["DEFINE-GRAMMAR", "INTERPRET", "GET-RESULT", "START-INPUT-TIMERS", "STOP"];
                call.send(Resource::Recognizer, &to_recognizer(others[usize::from(action % 56) - 46]));
            }
            51..56 => call.press(["1", "23", "#", "*"][usize::from(detail % 4)]),
            39 if detail >= 64 => call.allocate(Resource::ALL),
            _ => {
                released = true;
                call.allocate(&Resource::ALL[usize::from(detail % 3)..][..1]);
            }
        }
    }
    for _ in 0..script.len() {
        call.settle();
        call.wait(LIMITS.recording);
    }
    for &resource in Resource::ALL {
        call.send(resource, "STOP");
        call.settle();
    }
    check_endings(&call.receive(), call.last_id, !released);
}

fn check_endings(messages: &[Message], requests: u64, all_must_end: bool) {
    let mut states = vec![None; requests as usize + 1];
    for message in messages {
        let stopped = message.headers.first("Active-Request-Id-List");
        // A refusal only echoes the header.
        let stopped = stopped.filter(|_| !matches!(message.start, StartLine::Response { status: 400.., .. }));
        let stopped: Vec<usize> =
            stopped.into_iter().flat_map(|ids| ids.split(',')).map(|id| id.parse().unwrap()).collect();
        let (id, before, after) = match message.start {
            StartLine::Response { id, state: RequestState::Pending, .. } => (id, None, RequestState::InProgress),
            StartLine::Response { id, state, .. } => (id, None, state),
            StartLine::Event { id, state, .. } => (id, Some(RequestState::InProgress), state),
            StartLine::Request { .. } => panic!("a server sends no request"),
        };
        assert_eq!(states[id.0 as usize].replace(after), before, "{message:?}");
        if before.is_some() {
            assert!(
                stopped.is_empty()
                    && (after == RequestState::Complete) == message.headers.first("Completion-Cause").is_some()
            );
        }
        for stopped in stopped {
            assert_eq!(states[stopped].replace(RequestState::Complete), Some(RequestState::InProgress), "{message:?}");
        }
    }
    assert!(!states[1..].contains(&None), "a request had no response");
    assert!(!(all_must_end && states.contains(&Some(RequestState::InProgress))), "a request never ended");
}

pub fn listeners() -> Listeners {
    let loopback = [127, 0, 0, 1].into();
    let plain = Some(Advertised("127.0.0.1:1544".parse().unwrap()));
    let pool = PortPool::new(loopback, "10000-19999".parse().unwrap());
    Listeners { plain, tls: None, audio: voxverify_sip::AudioPorts { pool, advertised: loopback }.into() }
}

/// A description that has these lines agreed, and has offered them again.
pub fn offering(lines: &[sdp::Media], connected: bool) -> (voxverify_sip::Description, Vec<sdp::Media>) {
    let mut description = voxverify_sip::Description::new([127, 0, 0, 1].into());
    description.agree(lines);
    let offer = description.offer(|line| amend_for_offer(line, connected));
    (description, sdp::parse(&offer).expect("our own SDP parses"))
}

/// Takes each description as an offer, and as an answer to ours. Whatever we write must be SDP with the same lines.
pub fn negotiate(descriptions: &[&str]) {
    let listeners = listeners();
    let who = principal(Client::loopback());
    let session = SessionId::random();
    let peer = voxverify_net::Peer { encrypted: true, ..peer("127.0.0.1") };
    let registry = registry();
    let mut current: Option<(Negotiated, Vec<sdp::Media>)> = None;
    for (text, theirs) in descriptions.iter().filter_map(|text| Some((text, sdp::parse(text).ok()?))) {
        let negotiation = Negotiation {
            is_on_line: false,
            registry: &registry,
            listeners: &listeners,
            session,
            who: &who,
            peer: &peer,
            current: current.as_ref().map(|it| &it.0),
        };
        let answered = current.as_ref().map(|(_, ours)| negotiation.answer(&offering(ours, true).0.read_answer(text)?));
        for agreement in answered.into_iter().chain([negotiation.answer(&theirs)]).flatten() {
            let ours = sdp::parse(&sdp::write(1, 1, who.address, &agreement.lines)).expect("our own SDP parses");
            assert!(ours.iter().map(|line| &line.kind).eq(theirs.iter().map(|line| &line.kind)));
            current = Some((agreement.negotiated, ours));
        }
    }
}

pub(super) fn registry() -> Arc<Registry> {
    let limits = ClientLimits { sessions: 100, connections: 100, calls_per_second: 1000, requests_per_second: 1000 };
    Registry::new(Directory::new(Vec::new(), limits, Authenticator::new(Instant::now(), Vec::new())).into())
}
