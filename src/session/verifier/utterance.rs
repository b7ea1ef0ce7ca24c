//! A VERIFY or VERIFY-FROM-BUFFER, from its request to its completion.

use std::time::{Duration, Instant};

use voxverify_audio::{AudioFileError, Capture, CaptureSettings, Clip, Ending, Format, Frame, StreamId, Timers};
use voxverify_mrcp::{Event, Headers, Method, Reply, Request, Resource, Status, VerifierCause as Cause, nlsml};

use super::requests::{EARLY_SPEECH, criteria};
use super::{OpenSession, State, Step, Verifier, buffer};
use crate::content::ContentError;
use crate::session::fields::*;
use crate::session::job::{Job, JobId, JobResult, LoadError, Source, Stored};
use crate::session::parameters::challenge_in;
use crate::session::refusals::{check_may_save, flags_of, refusal, was_a_noise, with_findings, with_flags};
use crate::session::reporter::Reporter;
use crate::session::shared::{Effect, Shared};
use crate::voiceprints::{
    Challenge, Criteria, Decision, Evaluation, Finding, Mode, VerificationSession, VoiceprintError,
};

/// Audio that ends this long before the limit had fallen silent.
const CLOSING: Duration = Duration::from_millis(300);
/// Enough for another voice to take over, so a miss after this much more audio counts again.
const PHRASE: Duration = Duration::from_secs(5);

/// The VERIFY or VERIFY-FROM-BUFFER that is in progress, and the stage that it has reached.
pub(super) struct Utterance {
    reporter: Reporter,
    stage: Stage,
    plan: Plan,
    serial: u64,
    /// What a web server set while the audio was fetched.
    cookies: Headers,
    /// How long the audio was when an intermediate result last counted toward a lock-out.
    counted_at: Option<Duration>,
    /// The last intermediate result on this speech, unless that was an acceptance.
    doubt: Option<Reply>,
    /// While live audio is evaluated, its capture goes on, in case the sound was not the caller yet.
    standby: Option<Box<Capture>>,
}

struct Plan {
    criteria: Criteria,
    challenge: Option<Challenge>,
    /// Set if the audio is to be saved.
    save: Option<Format>,
    writes_buffer: bool,
}

enum Stage {
    Listening(Box<Capture>),
    Loading(JobId),
    WaitingForBuffer,
    /// With the clip that goes into the buffer unless the request is aborted.
    Evaluating(JobId, Option<Clip>),
}

enum Input {
    Live(Box<Capture>),
    TooEarly,
    Stored(Source),
    Buffer,
}

impl Utterance {
    pub fn is_stopping(&self) -> bool {
        self.reporter.is_stopping()
    }

    pub fn start_timers(&mut self, now: Instant) {
        if let Stage::Listening(capture) = &mut self.stage {
            capture.start_timers(now);
        }
        self.standby.iter_mut().for_each(|capture| capture.start_timers(now));
    }

    /// While it listens.
    pub fn capture(&self) -> Option<&Capture> {
        if let Stage::Listening(capture) = &self.stage { Some(capture) } else { None }
    }

    pub fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame) {
        if let Stage::Listening(capture) = &mut self.stage {
            if capture.handle_frame(now, stream, frame) {
                self.reporter.start_of_input();
            }
        } else if let Some(capture) = &mut self.standby {
            capture.handle_frame(now, stream, frame);
        }
    }

    fn has_counted(&self, clip: &Clip) -> bool {
        self.counted_at.is_some_and(|at| clip.duration() < at + PHRASE)
    }

    pub fn cancel(&self, shared: &mut Shared) {
        if let Stage::Loading(job) | Stage::Evaluating(job, _) = self.stage {
            shared.effects.push_back(Effect::Cancel(job));
        }
    }
}

impl Verifier {
    pub(super) fn verify(&mut self, now: Instant, request: Request, shared: &mut Shared) {
        let out_of_sequence = |why| Status::NotValidInThisState.because(why);
        let planned = match &self.state {
            State::Idle { failed_start } => {
                Err(failed_start.clone().unwrap_or_else(|| out_of_sequence("START-SESSION must come first")))
            }
            State::Open(open) if open.utterance.is_some() => Err(out_of_sequence("a verification is in progress")),
            State::Open(open) => self.plan(now, open, &request, shared),
        };
        let (plan, input) = match planned {
            Ok(planned) => planned,
            Err(refusal) => return request.responder.respond(refusal),
        };
        let State::Open(open) = &mut self.state else { unreachable!("only an open session has a plan") };
        buffer(shared).verifier_uses_it = plan.writes_buffer || matches!(input, Input::Buffer);
        if !matches!(input, Input::Buffer) {
            open.before_last_utterance = None;
            buffer(shared).seal();
        }
        if plan.challenge.is_some() {
            // At once, so that silence does not serve a recording better than a wrong answer does.
            open.session = open.session.clone().awaiting_answer();
            open.before_last_utterance = None;
        }
        let serial = request.responder.id().0;
        let reporter = Reporter::Event(request.responder.in_progress());
        let utterance = Utterance {
            reporter,
            stage: Stage::WaitingForBuffer,
            plan,
            serial,
            cookies: Headers::default(),
            counted_at: None,
            doubt: None,
            standby: None,
        };
        let utterance = open.utterance.insert(utterance);
        match input {
            Input::Live(capture) => utterance.stage = Stage::Listening(capture),
            Input::Stored(source) => {
                utterance.stage = Stage::Loading(shared.start(Resource::Verifier, Job::Load(source)))
            }
            Input::TooEarly => self.fail(Cause::SpeechTooEarly, "the caller was already speaking", shared),
            Input::Buffer if buffer(shared).is_filling() => {}
            Input::Buffer => self.filling_ended(true, shared),
        }
    }

    fn plan(
        &self,
        now: Instant,
        open: &OpenSession,
        request: &Request,
        shared: &mut Shared,
    ) -> Result<(Plan, Input), Reply> {
        let layers = [&request.headers, &self.parameters.values];
        let criteria = criteria(&[&request.headers, &open.criteria, &self.parameters.values])?;
        ACCEPT_RESULT.get(&layers).and(ACCEPT_CHARSET.get(&layers))?;
        let challenge = challenge_in(&[&request.headers, &open.criteria])?;
        open.session.admits(challenge.as_ref()).map_err(|error| refusal(&error))?;
        if challenge.is_some() && !shared.limits.spoken_digits {
            return Err(refusal(&VoiceprintError::NoDigitModel));
        }
        // People pause between digits.
        let usual_pause =
            if challenge.is_some() { SPEECH_INCOMPLETE_TIMEOUT } else { SPEECH_COMPLETE_TIMEOUT }.get(&[])?;
        if request.method == Some(Method::VerifyFromBuffer) {
            return Ok((Plan { criteria, challenge, save: None, writes_buffer: false }, Input::Buffer));
        }
        let format = MEDIA_TYPE.get(&layers)?;
        let saves = SAVE_WAVEFORM.get(&layers)?;
        let plan = Plan {
            criteria,
            challenge,
            save: saves.then_some(format),
            writes_buffer: VER_BUFFER_UTTERANCE.get(&layers)?,
        };
        let settings = CaptureSettings::utterance(
            shared.speech_model.clone(),
            NO_INPUT_TIMEOUT.get(&layers)?,
            SPEECH_COMPLETE_TIMEOUT.stated(&layers)?.unwrap_or(usual_pause),
            shared.limits.utterance,
        );
        let settings = CaptureSettings { sensitivity: SENSITIVITY_LEVEL.get(&layers)?, ..settings };
        let timers = Timers::starting(START_INPUT_TIMERS.get(&layers)?);
        let new_channel = NEW_AUDIO_CHANNEL.get(&layers)?;
        let too_early =
            self.parameters.switch(EARLY_SPEECH, &request.headers)? && shared.speech_under_way && !new_channel;
        if saves {
            check_may_save(&open.session)?;
        }
        if plan.writes_buffer {
            buffer(shared).check_free()?;
        }
        let input = match shared.input_of(now, request, &self.parameters.values)? {
            Some(source) => Input::Stored(source),
            None if too_early => Input::TooEarly,
            None => Input::Live(Box::new(Capture::new(now, settings, timers))),
        };
        shared.effects.extend(new_channel.then_some(Effect::NewAudioChannel(Resource::Verifier)));
        Ok((plan, input))
    }

    pub(super) fn stop(&mut self, request: Request, shared: &mut Shared) {
        let Some(utterance) = self.utterance_mut().filter(|it| it.reporter.is_meant_by(&request.headers)) else {
            return request.responder.respond(Reply::success());
        };
        utterance.reporter.stop_with(request.responder);
        // STOP always succeeds, so an Abort-Verification that cannot be read counts as absent.
        if ABORT_VERIFICATION.get(&[&request.headers]).unwrap_or(true) {
            utterance.cancel(shared);
            buffer(shared).verifier_uses_it = false;
            if let State::Open(open) = &mut self.state
                && let Some(aborted) = open.utterance.take()
            {
                aborted.reporter.finish(Event::VerificationComplete, Reply::success());
            }
            return;
        }
        match &utterance.stage {
            Stage::Listening(capture) => match capture.utterance() {
                Some(clip) => self.evaluate(vec![clip], shared),
                None => self.fail(Cause::NoInputTimeout, "no speech was heard before STOP", shared),
            },
            Stage::WaitingForBuffer => self.fail(Cause::BufferEmpty, "the buffer was still being filled", shared),
            Stage::Loading(_) | Stage::Evaluating(..) => {}
        }
    }

    pub(super) fn intermediate_result(&self) -> Step {
        let State::Open(open) = &self.state else { unreachable!("an utterance belongs to a session") };
        match &open.utterance {
            // Half an answer would be a wrong one.
            Some(Utterance { plan: Plan { challenge: Some(_), .. }, .. }) => {
                Step::Answer(with_result(Reply::success(), &open.session))
            }
            Some(utterance @ Utterance { stage: Stage::Listening(capture), .. })
                if let Some(clip) = capture.utterance() =>
            {
                Step::Await(
                    Job::Evaluate(evaluation(&open.session, utterance, vec![clip]), None).into(),
                    Headers::default(),
                )
            }
            _ => Step::Answer(result_so_far(open)),
        }
    }

    pub(super) fn previewed(&mut self, preview: Result<VerificationSession, VoiceprintError>) -> Reply {
        let State::Open(open) = &mut self.state else { unreachable!("no request could end the session meanwhile") };
        let missed = preview.as_ref().map_or_else(|error| *error == VoiceprintError::AnotherSpeaker, |it| it.missed);
        if let Some(utterance) = open.utterance.as_mut().filter(|_| missed)
            && let Stage::Listening(capture) = &utterance.stage
            && let Some(clip) = capture.utterance().filter(|clip| !utterance.has_counted(clip))
        {
            utterance.counted_at = Some(clip.duration());
        }
        // This response never has a cause, for the request that it is about goes on.
        let failure = |error: &VoiceprintError| with_flags(Status::Failed.because(error), &flags_of(error), false);
        let reply = match &preview {
            Ok(session) => with_result(Reply::success(), session),
            // These say nothing of who is speaking.
            Err(VoiceprintError::Unusable(_) | VoiceprintError::TooManyUtterances(_)) => return result_so_far(open),
            Err(error @ (VoiceprintError::Store(_) | VoiceprintError::Engine(_))) => return failure(error),
            Err(error) => failure(error),
        };
        if let Some(utterance) = &mut open.utterance {
            utterance.doubt = (!preview.as_ref().is_ok_and(is_accepted)).then(|| reply.clone());
        }
        reply
    }

    pub(super) fn end_listening_if_due(&mut self, now: Instant, shared: &mut Shared) {
        let Some(Utterance { stage: Stage::Listening(capture), .. }) = self.utterance_mut() else { return };
        match capture.ending(now) {
            Some(Ending::Silence) => {
                let clips = capture.utterance().into_iter().collect();
                self.evaluate(clips, shared);
            }
            Some(Ending::NoInput) => self.fail(Cause::NoInputTimeout, "no speech was heard", shared),
            // The limit is on the utterance, not on the silence that closes it.
            Some(Ending::MaxTime)
                if let Some(clip) =
                    capture.utterance().filter(|it| it.duration() + CLOSING < shared.limits.utterance) =>
            {
                self.evaluate(vec![clip], shared);
            }
            Some(Ending::MaxTime) => {
                let job =
                    capture.recording(now).map(|clip| shared.start(Resource::Verifier, Job::RefuseOverlong(clip)));
                self.utterance_mut()
                    .zip(job)
                    .into_iter()
                    .for_each(|(utterance, job)| utterance.stage = Stage::Evaluating(job, None));
            }
            None => shared.effects.extend(capture.anticipate(now).map(Effect::Anticipate)),
        }
    }

    pub(super) fn filling_ended(&mut self, stored: bool, shared: &mut Shared) {
        if let Some(Utterance { stage: Stage::WaitingForBuffer, .. }) = self.utterance() {
            match buffer(shared).clips() {
                _ if !stored => self.fail(
                    Cause::BufferEmpty,
                    "the recording or recognition that was to fill the buffer failed",
                    shared,
                ),
                clips if clips.is_empty() => self.fail(Cause::BufferEmpty, "no utterance has been buffered", shared),
                clips => self.evaluate(clips, shared),
            }
        }
    }

    pub(super) fn continue_utterance(
        &mut self,
        now: Instant,
        finished: JobId,
        outcome: JobResult,
        shared: &mut Shared,
    ) {
        let Some(utterance) = self.utterance_mut() else { return };
        match (&utterance.stage, outcome) {
            (Stage::Loading(job), JobResult::Loaded(clip, cookies)) if *job == finished => {
                utterance.cookies = shared.keep_cookies(now, cookies);
                match clip {
                    Ok(clip) => self.evaluate(vec![clip], shared),
                    Err(error @ LoadError::Undecodable(AudioFileError::TooLong(_))) => {
                        self.fail(Cause::TooMuchSpeech, error, shared)
                    }
                    Err(error @ LoadError::Undecodable(_)) => self.fail(Cause::SpeechNotUsable, error, shared),
                    Err(error @ LoadError::Unreachable(ContentError::Store(_))) => {
                        self.fail(Cause::RepositoryFailure, error, shared)
                    }
                    Err(error @ LoadError::Unreachable(_)) => self.fail(Cause::Error, error, shared),
                }
            }
            (Stage::Evaluating(job, clip), JobResult::Evaluated(session, saved)) if *job == finished => {
                let clip = clip.clone();
                if session.as_ref().is_err_and(was_a_noise)
                    && !utterance.is_stopping()
                    && let Some(capture) = utterance.standby.take_if(|capture| capture.dismiss(now))
                {
                    return utterance.stage = Stage::Listening(capture);
                }
                clip.iter().for_each(|clip| buffer(shared).push(clip));
                self.complete(session.map_err(|error| refusal(&error)), saved, shared);
            }
            _ => {}
        }
    }

    fn evaluate(&mut self, clips: Vec<Clip>, shared: &mut Shared) {
        let State::Open(open) = &mut self.state else { return };
        let Some(utterance) = &mut open.utterance else { return };
        let buffered = clips.first().filter(|_| utterance.plan.writes_buffer).cloned();
        let job = shared
            .start(Resource::Verifier, Job::Evaluate(evaluation(&open.session, utterance, clips), utterance.plan.save));
        if let Stage::Listening(capture) = std::mem::replace(&mut utterance.stage, Stage::Evaluating(job, buffered)) {
            utterance.standby = Some(capture);
        }
    }

    fn fail(&mut self, cause: Cause, reason: impl std::fmt::Display, shared: &mut Shared) {
        self.complete(Err(Reply::success().cause(cause).because(reason)), None, shared);
    }

    fn complete(&mut self, outcome: Result<VerificationSession, Reply>, saved: Option<Stored>, shared: &mut Shared) {
        let State::Open(open) = &mut self.state else { return };
        let Some(Utterance { reporter, plan, cookies, .. }) = open.utterance.take() else { return };
        buffer(shared).verifier_uses_it = false;
        let tag = self.parameters.logging_tag();
        let mut reply = match outcome {
            Ok(session) => {
                let best = session.report().matches[0].cumulative;
                tracing::info!(tag, training = session.mode() == Mode::Train, decision = %best.decision.name(), score = %best.score, "utterance scored");
                let before = std::mem::replace(&mut open.session, session);
                // A buffer that held nothing new leaves the last utterance what it was.
                if plan.challenge.is_some() || before.phrases() < open.session.phrases() {
                    open.before_last_utterance = Some(before);
                }
                with_result(Reply::success().cause(Cause::Success), &open.session)
            }
            Err(failure) => {
                let (cause, reason) = failure.cause_and_reason();
                tracing::info!(tag, cause, reason, "utterance not scored");
                // A STOP that asks for the result gets one in any case (section 11.13).
                if reporter.is_stopping() { with_result(failure, &open.session) } else { failure }
            }
        };
        if plan.save.is_some() {
            reply = reply.header(WAVEFORM_URI, saved.map(|saved| saved.to_string()).unwrap_or_default());
        }
        reporter.finish(Event::VerificationComplete, reply.headers(cookies.iter()));
    }
}

fn evaluation(session: &VerificationSession, utterance: &Utterance, clips: Vec<Clip>) -> Evaluation {
    let counted = clips.iter().all(|clip| utterance.has_counted(clip));
    let Plan { criteria, challenge, .. } = &utterance.plan;
    Evaluation {
        session: session.clone(),
        criteria: *criteria,
        clips,
        challenge: challenge.clone(),
        serial: utterance.serial,
        counted,
    }
}

/// For when the present speech cannot be scored. An earlier acceptance never hides what is already known of it.
fn result_so_far(open: &OpenSession) -> Reply {
    let doubt = open.utterance.as_ref().and_then(|it| it.doubt.clone()).filter(|_| is_accepted(&open.session));
    doubt.unwrap_or_else(|| with_result(Reply::success(), &open.session))
}

fn is_accepted(session: &VerificationSession) -> bool {
    session.report().matches.iter().any(|it| it.cumulative.decision == Decision::Accepted)
}

fn with_result(reply: Reply, session: &VerificationSession) -> Reply {
    let report = session.report();
    let scored =
        |it: Finding| nlsml::Scored { decision: it.decision.name(), score: it.score.value(), length: it.length };
    let result = nlsml::VerificationResult {
        voiceprints: report.matches.iter().map(|found| (found.id.as_str(), scored(found.cumulative))).collect(),
        incremental: report.incremental.map(scored),
        adapted: report.adapted,
        needs_more: report.needs_more,
    };
    with_findings(reply, session).body(nlsml::MEDIA_TYPE, nlsml::write(&result))
}
