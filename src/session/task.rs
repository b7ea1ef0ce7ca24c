//! The task of one call. It connects the channels to sockets, jobs and the clock.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep_until;
use tracing::Instrument;
use voxverify_access::Principal;
use voxverify_audio::{Ports, Stream, StreamId, Urgency};
use voxverify_common::quota::Slot;
use voxverify_engine::Anticipation;
use voxverify_mrcp::{ChannelId, Request, Resource};
use voxverify_sip::DialogId;

use super::channels::Channels;
use super::control::Control;
use super::job::{Destination, Job, JobId, JobResult};
use super::line::Feed;
use super::negotiated::Negotiated;
use super::registry::Registry;
use super::services::Services;
use super::shared::Effect;
use super::worker::Worker;
use crate::voiceprints::Evaluation;

const LAST_READINGS: usize = 16;

pub(super) enum Mail {
    Negotiated(Arc<Negotiated>, Vec<Ports>),
    Request(ChannelId, Box<Request>),
    #[cfg(test)]
    Panic(Box<Request>),
}

/// A call's place on the server. However the task ends, even by a panic, dropping this hangs up and frees it.
pub(super) struct Lease {
    pub dialog: DialogId,
    pub hang_ups: Option<mpsc::UnboundedSender<DialogId>>,
    pub _slot: Slot,
    pub line: Option<Feed>,
}

impl Lease {
    fn hang_up(&mut self) {
        if let Some(hang_ups) = self.hang_ups.take() {
            let _ = hang_ups.send(self.dialog);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.hang_up();
    }
}

pub(super) fn spawn(
    services: Arc<Services>,
    registry: Arc<Registry>,
    who: Principal,
    mail: mpsc::Receiver<Mail>,
    mut lease: Lease,
) {
    let now = Instant::now();
    let limits = services.limits;
    let span = tracing::info_span!("call", id = &*who.call, client = who.client.name.as_str());
    let task = Task {
        channels: Channels::new(limits, who.client.clone(), services.voiceprints.engine.speech_model()),
        negotiated: Arc::new(Negotiated { who: who.clone(), channels: Vec::new(), streams: Vec::new() }),
        worker: Worker { services, who, flags: Default::default() },
        registry,
        streams: Vec::new(),
        line: lease.line.take(),
        jobs: JoinSet::new(),
        cancellable: Vec::new(),
        anticipation: None,
        analyses: 0,
        issued_uris: false,

        last_audio: now,
        control: Control::new(now, limits.connect),
        ends_at: now + limits.call,
    };
    tokio::spawn(task.run(mail, lease).instrument(span));
}

struct Task {
    channels: Channels,
    negotiated: Arc<Negotiated>,
    worker: Worker,
    registry: Arc<Registry>,
    streams: Vec<Stream>,
    line: Option<Feed>,
    jobs: JoinSet<(JobId, JobResult)>,
    cancellable: Vec<(JobId, AbortHandle)>,
    anticipation: Option<Anticipation>,
    /// How many the engine has been asked for.
    analyses: usize,
    issued_uris: bool,
    /// Or the last offer and answer.
    last_audio: Instant,
    control: Control,
    ends_at: Instant,
}

impl Task {
    async fn run(mut self, mut mail: mpsc::Receiver<Mail>, mut lease: Lease) {
        match self.serve(&mut mail).await {
            Ok(()) => lease.hang_ups = None,
            Err(why) => tracing::info!(why, "hanging up"),
        }
        lease.hang_up();
        drop(mail);
        // The bound is above what a socket holds, and keeps a flood from prolonging the call.
        for _ in 0..LAST_READINGS {
            if self.catch_up().is_none() {
                break;
            }
        }
        self.streams.clear();
        self.line = None;
        self.worker.services.pacer.call_ended(self.analyses);
        Box::pin(self.wind_down()).await;
    }

    /// Ends well when the dialog has ended, and otherwise says why it must.
    async fn serve(&mut self, mail: &mut mpsc::Receiver<Mail>) -> Result<(), &'static str> {
        let mut timer = std::pin::pin!(sleep_until(self.ends_at.into()));
        loop {
            self.start_jobs();
            let deadline = self.poll_timeout().into();
            if timer.deadline() != deadline {
                timer.as_mut().reset(deadline);
            }
            tokio::select! {
                () = poll_fn(|context| Stream::poll_any(&mut self.streams, context)) => { self.catch_up(); }
                mail = mail.recv(), if self.channels.has_room() => match mail {
                    Some(Mail::Negotiated(negotiated, ports)) => self.handle_negotiated(negotiated, ports).map_err(|_| "a socket failed")?,
                    Some(Mail::Request(channel, request)) => self.handle_request(channel, *request),
                    #[cfg(test)]
                    Some(Mail::Panic(_unanswered)) => panic!("a test asked for it"),
                    None => return Ok(()),
                },
                Some(finished) = self.jobs.join_next() => match finished {
                    Ok((job, outcome)) => self.channels.handle_job_result(Instant::now(), job, outcome),
                    Err(error) if error.is_cancelled() => {}
                    Err(_) => return Err("an internal error"),
                },
                () = self.control.lost() => self.control.handle_loss(Instant::now()),
                () = &mut timer => self.handle_timeout()?,
            }
        }
    }

    /// Requests that came before the BYE are still answered, and what the channels leave behind is still stored.
    async fn wind_down(&mut self) {
        while self.channels.owes_response() {
            self.start_jobs();
            match self.jobs.join_next().await {
                Some(Ok((job, outcome))) => self.channels.handle_job_result(Instant::now(), job, outcome),
                Some(Err(error)) if error.is_cancelled() => {}
                Some(Err(_)) | None => break,
            }
        }
        self.channels.handle_allocation(Instant::now(), &[]);
        self.start_jobs();
        while let Some(finished) = self.jobs.join_next().await {
            match finished {
                Ok((_, JobResult::Committed(Err(error)))) => {
                    tracing::warn!(%error, "cannot store a voiceprint at hang-up")
                }
                Ok((_, JobResult::Stored(Err(error), _))) => {
                    tracing::warn!(%error, "cannot store a recording at hang-up")
                }
                _ => {}
            }
        }
        if self.issued_uris {
            // If this fails, the recordings expire at the later time that they were given at first.
            let _ = self.worker.services.issued.call_ended(&self.worker.who.call).await;
        }
    }

    fn handle_negotiated(&mut self, negotiated: Arc<Negotiated>, ports: Vec<Ports>) -> std::io::Result<()> {
        let now = Instant::now();
        self.catch_up();
        self.streams.reserve_exact(ports.len());
        for ports in ports {
            self.streams.push(Stream::open(ports)?);
        }
        self.streams.retain_mut(|stream| {
            let agreed = negotiated.streams.iter().find(|agreed| agreed.id == stream.id);
            agreed.map(|agreed| stream.configure(agreed.settings.clone())).is_some()
        });
        self.control.handle_negotiated(now, &negotiated);
        self.channels
            .handle_allocation(now, &negotiated.channels.iter().map(|channel| channel.resource).collect::<Vec<_>>());
        self.negotiated = negotiated;
        self.last_audio = now;
        Ok(())
    }

    fn handle_request(&mut self, channel: ChannelId, mut request: Request) {
        self.catch_up();
        self.control.handle_request(channel.resource, &mut request.responder);
        let now = Instant::now();
        let speech = self.streams_of(Resource::Verifier).any(|stream| stream.hears_speech(now));
        self.channels.handle_request(now, channel, request, speech);
    }

    fn handle_timeout(&mut self) -> Result<(), &'static str> {
        // All that came before this moment is heard before a timer may say that nothing did.
        let now = Instant::now();
        let heard_until = self.catch_up().unwrap_or(now).min(now);
        self.channels.handle_timeout(heard_until);
        if self.line_abandoned_at().is_some_and(|at| at <= heard_until) {
            return Err("the line has had no audio for idle_seconds");
        }
        self.control.handle_timeout(now, &self.registry, &self.negotiated)?;
        if self.ends_at <= now { Err("the call reached max_call_seconds") } else { Ok(()) }
    }

    fn poll_timeout(&self) -> Instant {
        let urgency = if self.line.is_some() { Urgency::Prompt } else { self.channels.urgency() };
        let streams = self.streams.iter().filter_map(|stream| stream.poll_timeout(urgency));
        streams
            .chain(self.control.poll_timeout())
            .chain(self.line_abandoned_at())
            .chain(self.channels.poll_timeout())
            .fold(self.ends_at, Instant::min)
    }

    /// A call on a line has no control connection, whose loss would tell that the telephone has gone.
    fn line_abandoned_at(&self) -> Option<Instant> {
        self.line.as_ref().map(|_| self.last_audio + self.worker.services.limits.idle)
    }

    /// Audio that waits in a socket came before whatever woke the task, so it is heard first. After a stall there may
    /// be too much for once; it then returns how far it got.
    fn catch_up(&mut self) -> Option<Instant> {
        let read = |stream: &mut Stream| {
            let id = stream.id;
            let listeners = || self.negotiated.channels.iter().filter(|channel| channel.streams.contains(&id));
            let behind = stream.read(|at, frame, statistics| {
                self.last_audio = at;
                self.line.iter().for_each(|line| line.pass_on(at, frame, statistics));
                listeners().for_each(|channel| self.channels.handle_frame(at, channel.resource, id, frame));
            });
            while let Some((at, key)) = stream.poll_key() {
                listeners().for_each(|channel| self.channels.handle_key(at, channel.resource, key));
            }
            behind
        };
        self.streams.iter_mut().filter_map(read).min()
    }

    fn streams_of(&mut self, resource: Resource) -> impl Iterator<Item = &mut Stream> {
        let ids: &[StreamId] = self.negotiated.channel(resource).map_or(&[], |channel| &channel.streams);
        self.streams.iter_mut().filter(|stream| ids.contains(&stream.id))
    }

    fn start_jobs(&mut self) {
        while let Some(effect) = self.channels.poll_effect() {
            match effect {
                Effect::Start(id, job) => {
                    self.issued_uris |= matches!(
                        *job,
                        Job::Evaluate(_, Some(_))
                            | Job::Transcribe(_, _, Some(_))
                            | Job::Store(_, _, Destination::Issued)
                    );
                    if let Job::Evaluate(Evaluation { clips, .. }, _) = &*job {
                        let anticipated = self.anticipation.as_ref().map(|it| it.clip);
                        self.analyses += clips.iter().filter(|clip| Some(clip.id()) != anticipated).count();
                    }
                    if let Some(tag) = self.channels.logging_tag(id.owner) {
                        self.worker.who.tag = Some(tag.into());
                    }
                    let work = self.worker.clone().run(*job);
                    self.cancellable.retain(|(_, handle)| !handle.is_finished());
                    self.cancellable.push((id, self.jobs.spawn(async move { (id, work.await) }.in_current_span())));
                }
                Effect::Cancel(job) => {
                    self.cancellable.iter().filter(|(id, _)| *id == job).for_each(|(_, handle)| handle.abort())
                }
                Effect::Anticipate(clip) => {
                    self.anticipation = self.worker.services.voiceprints.engine.anticipate(clip);
                    self.analyses += usize::from(self.anticipation.is_some());
                }
                Effect::NewAudioChannel(resource) => self.streams_of(resource).for_each(Stream::new_audio_channel),
            }
        }
    }
}
