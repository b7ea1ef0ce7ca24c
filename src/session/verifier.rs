//! The verifier resource (RFC 6787 section 11): its sessions, and the methods that are answered in one step.

mod requests;
mod utterance;

use std::time::Instant;

use voxverify_audio::{Capture, Frame, StreamId};
use voxverify_mrcp::{Headers, Method, Reply, Request, Resource, Responder, Status};

use self::requests::{EARLY_SPEECH, SETTABLE};
use self::utterance::Utterance;
use super::buffer::{Buffer, Filling};
use super::channel::Channel;
use super::job::{Job, JobId, JobResult};
use super::parameters::Parameters;
use super::refusals::refusal;
use super::shared::Shared;
use crate::session::fields::{ABORT_MODEL, ACCEPT_RESULT, REPOSITORY_URI, VOICEPRINT_EXISTS, VOICEPRINT_IDENTIFIER};
use crate::voiceprints::VerificationSession;

/// A verifier channel.
pub(super) struct Verifier {
    parameters: Parameters,
    state: State,
    awaiting: Option<Awaiting>,
}

enum State {
    /// Clients ignore the failure of START-SESSION, so it is kept for the VERIFY that follows.
    Idle {
        failed_start: Option<Reply>,
    },
    Open(Box<OpenSession>),
}

/// What the channel holds between START-SESSION and END-SESSION.
struct OpenSession {
    session: VerificationSession,
    /// What a rollback returns to.
    before_last_utterance: Option<VerificationSession>,
    /// The score, phrase limits and challenge that START-SESSION gave.
    criteria: Headers,
    utterance: Option<Utterance>,
}

/// A request whose response waits for a job.
struct Awaiting {
    job: JobId,
    commits: bool,
    responder: Responder,
    /// For START-SESSION, its criteria; for a query or a deletion, the names to echo.
    headers: Headers,
}

/// What becomes of a request.
enum Step {
    Answer(Reply),
    Await(Box<Job>, Headers),
}

impl Channel for Verifier {
    fn is_busy(&self) -> bool {
        self.awaiting.is_some() || self.utterance().is_some_and(Utterance::is_stopping)
    }

    fn handle_request(&mut self, now: Instant, request: Request, shared: &mut Shared) {
        let step = match request.method {
            Some(Method::Verify | Method::VerifyFromBuffer) => return self.verify(now, request, shared),
            Some(Method::Stop) => return self.stop(request, shared),
            method => self.step(now, method, &request.headers, shared),
        };
        match step.unwrap_or_else(Step::Answer) {
            Step::Answer(reply) => request.responder.respond(reply),
            Step::Await(job, headers) => {
                let commits = matches!(*job, Job::Commit(_));
                self.awaiting = Some(Awaiting {
                    job: shared.start(Resource::Verifier, *job),
                    commits,
                    responder: request.responder,
                    headers,
                })
            }
        }
    }

    fn handle_job_result(&mut self, now: Instant, job: JobId, outcome: JobResult, shared: &mut Shared) {
        let Some(Awaiting { responder, headers, .. }) = self.awaiting.take_if(|awaiting| awaiting.job == job) else {
            return self.continue_utterance(now, job, outcome, shared);
        };
        responder.respond(match outcome {
            JobResult::Begun(Ok(session)) => {
                self.state = State::Open(Box::new(OpenSession {
                    session,
                    before_last_utterance: None,
                    criteria: headers,
                    utterance: None,
                }));
                Reply::success()
            }
            JobResult::Begun(Err(error)) => {
                self.state = State::Idle { failed_start: Some(refusal(&error)) };
                refusal(&error)
            }
            JobResult::Existed(Ok(existed)) => {
                Reply::success().headers(headers.iter()).header(VOICEPRINT_EXISTS, existed)
            }
            JobResult::Existed(Err(error)) => refusal(&error).headers(headers.iter()),
            JobResult::Committed(Ok(())) => {
                tracing::info!(tag = self.parameters.logging_tag(), "voiceprint stored");
                self.state = State::Idle { failed_start: None };
                Reply::success()
            }
            // The session stays open, so the client can add speech or try again, and nothing is lost.
            JobResult::Committed(Err(error)) => refusal(&error),
            JobResult::Evaluated(preview, _) => self.previewed(preview),
            _ => unreachable!("no response waits for any other job"),
        });
    }

    fn catch_up(&mut self, _now: Instant, shared: &mut Shared) {
        let Filling::Ended { stored } = buffer(shared).filling else { return };
        buffer(shared).filling = Filling::None;
        if let State::Open(open) = &mut self.state {
            // The last utterance is now another resource's, and a rollback means that one.
            open.before_last_utterance = None;
        }
        self.filling_ended(stored, shared);
    }

    fn release(self: Box<Self>, _now: Instant, shared: &mut Shared) {
        shared.buffer = None;
        let State::Open(open) = self.state else { return };
        if let Some(utterance) = &open.utterance {
            utterance.cancel(shared);
        }
        let committing = self.awaiting.is_some_and(|awaiting| awaiting.commits);
        match (open.session.has_changes() && !committing, shared.client.commit_on_hangup) {
            (true, true) => _ = shared.start(Resource::Verifier, Job::Commit(open.session)),
            (true, false) => tracing::info!("changes were discarded, for want of END-SESSION or commit_on_hangup"),
            (false, _) => {}
        }
    }

    fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame) {
        self.utterance_mut().into_iter().for_each(|utterance| utterance.handle_frame(now, stream, frame));
    }

    fn handle_timeout(&mut self, now: Instant, shared: &mut Shared) {
        self.end_listening_if_due(now, shared);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let capture = self.utterance()?.capture()?;
        capture.poll_timeout().into_iter().chain(capture.poll_anticipation()).min()
    }

    fn awaits_input(&self) -> bool {
        self.utterance().and_then(Utterance::capture).is_some_and(Capture::awaits_speech)
    }

    fn parameters(&self) -> &Parameters {
        &self.parameters
    }
}

impl Verifier {
    pub fn new(shared: &mut Shared) -> Self {
        shared.buffer = Some(Buffer::new(shared.limits.buffer));
        Self {
            parameters: Parameters::new(SETTABLE, &[EARLY_SPEECH]),
            state: State::Idle { failed_start: None },
            awaiting: None,
        }
    }

    fn step(
        &mut self,
        now: Instant,
        method: Option<Method>,
        headers: &Headers,
        shared: &mut Shared,
    ) -> Result<Step, Reply> {
        let done = Ok(Step::Answer(Reply::success()));
        let not_now = |why| Err(Status::NotValidInThisState.because(why));
        match (method, self.utterance_mut()) {
            (Some(Method::SetParams), _) => Ok(Step::Answer(self.parameters.set(now, headers, &mut shared.cookies))),
            (Some(Method::GetParams), _) => Ok(Step::Answer(self.parameters.get(now, headers, &shared.cookies))),
            (
                Some(Method::StartSession | Method::EndSession | Method::VerifyRollback | Method::DeleteVoiceprint),
                Some(_),
            ) => not_now("a verification is in progress"),
            (Some(Method::StartInputTimers | Method::GetIntermediateResult), None) => {
                not_now("no verification is in progress")
            }
            (Some(Method::StartInputTimers), Some(utterance)) => {
                utterance.start_timers(now);
                done
            }
            (Some(Method::GetIntermediateResult), Some(_)) => {
                ACCEPT_RESULT.get(&[headers]).map(|()| self.intermediate_result())
            }
            (Some(Method::StartSession), None) => {
                let start = requests::start_session(headers, &self.parameters.values, &shared.limits);
                self.state = State::Idle { failed_start: start.as_ref().err().cloned() };
                start.map(|(claim, criteria)| Step::Await(Job::Begin(claim).into(), criteria))
            }
            (Some(Method::EndSession), None) => match (&self.state, ABORT_MODEL.get(&[headers])?) {
                (State::Open(open), false) if open.session.has_changes() => {
                    Ok(Step::Await(Job::Commit(open.session.clone()).into(), Headers::default()))
                }
                _ => {
                    self.state = State::Idle { failed_start: None };
                    done
                }
            },
            (Some(method @ (Method::QueryVoiceprint | Method::DeleteVoiceprint)), _) => {
                let (repository, id) = requests::one_voiceprint(headers)?;
                let echo = [REPOSITORY_URI.name, VOICEPRINT_IDENTIFIER.name]
                    .into_iter()
                    .filter_map(|name| Some((name, headers.first(name)?)));
                let job = if method == Method::QueryVoiceprint { Job::Query } else { Job::Delete };
                Ok(Step::Await(job(repository, id).into(), echo.collect()))
            }
            (Some(Method::ClearBuffer), _) => {
                buffer(shared).check_free()?;
                buffer(shared).clear();
                done
            }
            (Some(Method::VerifyRollback), None) => {
                buffer(shared).check_free()?;
                buffer(shared).roll_back();
                if let State::Open(open) = &mut self.state
                    && let Some(earlier) = open.before_last_utterance.take()
                {
                    open.session = earlier;
                }
                done
            }
            _ => Err(Status::MethodNotAllowed.because("a verifier has no such method")),
        }
    }

    fn utterance(&self) -> Option<&Utterance> {
        if let State::Open(open) = &self.state { open.utterance.as_ref() } else { None }
    }

    fn utterance_mut(&mut self) -> Option<&mut Utterance> {
        if let State::Open(open) = &mut self.state { open.utterance.as_mut() } else { None }
    }
}

fn buffer(shared: &mut Shared) -> &mut Buffer {
    shared.buffer.as_mut().expect("the buffer lives as long as the verifier")
}
