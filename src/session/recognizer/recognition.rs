//! One RECOGNIZE, from the moment that it listens to its outcome (RFC 6787 section 9.9).

use std::time::Instant;

use voxverify_audio::{AudioFileError, Capture, Clip, Ending, Frame, StreamId, Timers};
use voxverify_engine::Transcript;
use voxverify_mrcp::nlsml::recognition::InputType;
use voxverify_mrcp::{Event, Headers, Progress, RecognizerCause as Cause, Reply, Resource};

use super::grammars::failure;
use super::keys::Entry;
use super::plan::{Plan, Speech};
use super::results::{DigitGrammars, Found, Selection, spelt_out};
use super::voices::{self, OpenSessions};
use crate::session::fields::*;
use crate::session::job::{Job, JobId, JobResult, LoadError, Source, Stored};
use crate::session::refusals::{flags_of, was_a_noise, with_failed_uri, with_findings, with_flags};
use crate::session::reporter::start_of_input;
use crate::session::shared::{Effect, Shared};
use crate::voiceprints::{Criteria, Decision, Evaluation, Mode, VerificationSession, VoiceprintError};

/// A request that is queued or running. After `begin`, each `handle_*` gives the outcome once there is one.
pub(super) struct Recognition {
    pub progress: Progress,
    pub plan: Plan,
    /// For a voice grammar, a new session. It serves unless an earlier phrase has left one open.
    pub session: Option<VerificationSession>,
    /// What web servers set while its grammars and audio were fetched.
    pub cookies: Headers,
    stage: Stage,
    /// It goes on while its utterance is worked on, in case that was not all of the caller's turn.
    capture: Option<Box<Capture>>,
    timers_started: Option<Instant>,
    has_told_of_input: bool,
    /// The latest utterance, and whether Recognition-Timeout cut it off.
    pub utterance: Option<(Clip, bool)>,
    pub saved: Option<Stored>,
}

enum Stage {
    Listening,
    /// The digits so far may go on, so the longer silence is waited out.
    Lingering(Found),
    Keying(Entry),
    /// With the URI.
    Loading(JobId, String),
    Working(JobId),
    Storing(JobId, Box<VerificationSession>),
}

/// How a recognition ended.
pub(super) struct Outcome {
    /// It has the cause.
    pub reply: Reply,
    /// Absent after an error.
    pub found: Option<Found>,
}

impl From<Reply> for Outcome {
    fn from(failure: Reply) -> Self {
        Self { reply: failure, found: None }
    }
}

impl Recognition {
    pub fn new(progress: Progress, plan: Plan, session: Option<VerificationSession>, cookies: Headers) -> Self {
        Self {
            progress,
            plan,
            session,
            cookies,
            stage: Stage::Listening,
            capture: None,
            timers_started: None,
            has_told_of_input: false,
            utterance: None,
            saved: None,
        }
    }

    pub fn begin(&mut self, now: Instant, shared: &mut Shared) {
        shared.effects.extend(self.plan.is_new_channel.then_some(Effect::NewAudioChannel(Resource::Recognizer)));
        self.timers_started = self.plan.starts_timers.then_some(now);
        match self.plan.source.take() {
            Some(source) => {
                let uri = if let Source::Uri(url, _) = &source { url.to_string() } else { String::new() };
                self.stage = Stage::Loading(shared.start(Resource::Recognizer, Job::Load(source)), uri);
            }
            None => self.listen(now),
        }
    }

    /// For a new utterance.
    fn listen(&mut self, now: Instant) {
        let timers = Timers::starting(self.timers_started.is_some());
        self.timers_started = self.timers_started.map(|_| now);
        self.capture = self.plan.speech.as_ref().map(|_| Capture::new(now, self.plan.capture.clone(), timers).into());
    }

    pub fn start_timers(&mut self, now: Instant) {
        self.timers_started.get_or_insert(now);
        self.capture.iter_mut().for_each(|capture| capture.start_timers(now));
    }

    /// An enrolment that is being stored is left to finish.
    pub fn cancel(&self, shared: &mut Shared) {
        if let Stage::Loading(job, _) | Stage::Working(job) = self.stage {
            shared.effects.push_back(Effect::Cancel(job));
        }
    }

    pub fn takes_keys(&self) -> bool {
        !self.plan.keys.grammars.is_empty()
            && matches!(self.stage, Stage::Listening | Stage::Lingering(_) | Stage::Keying(_))
    }

    pub fn awaits_input(&self) -> bool {
        self.takes_keys() || self.capture.as_ref().is_some_and(|it| it.awaits_speech())
    }

    pub fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame) {
        if self.capture.as_mut().is_some_and(|capture| capture.handle_frame(now, stream, frame)) {
            self.tell_of_input(InputType::Speech);
        }
    }

    /// While it `takes_keys`. A key ends any speech, which was most likely the handling of the telephone.
    pub fn handle_key(&mut self, now: Instant, key: char) -> Option<Outcome> {
        self.tell_of_input(InputType::Dtmf);
        if !matches!(self.stage, Stage::Keying(_)) {
            self.stage = Stage::Keying(Entry::new(now));
            self.capture = None;
            self.utterance = None;
            self.saved = None;
        }
        if let Stage::Keying(entry) = &mut self.stage {
            entry.press(now, key, &self.plan.keys);
        }
        self.end_keying_if_due(now)
    }

    fn end_keying_if_due(&mut self, now: Instant) -> Option<Outcome> {
        let Stage::Keying(entry) = &self.stage else { return None };
        let (deadline, is_cut_off) = entry.deadline(&self.plan.keys);
        (deadline <= now).then_some(())?;
        self.conclude(now, entry.found(&self.plan.keys), is_cut_off, Reply::success())
    }

    fn tell_of_input(&mut self, input: InputType) {
        if self.plan.hotword.is_none() && !std::mem::replace(&mut self.has_told_of_input, true) {
            self.progress.event(Event::StartOfInput, start_of_input().header(INPUT_TYPE, input.name()));
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        match (&self.stage, &self.capture) {
            (Stage::Keying(entry), _) => Some(entry.deadline(&self.plan.keys).0),
            (Stage::Listening | Stage::Lingering(_), Some(capture)) => {
                let anticipation = capture.poll_anticipation().filter(|_| self.session.is_some());
                capture.poll_timeout().into_iter().chain(anticipation).min()
            }
            (Stage::Listening, None) => self.timers_started.map(|at| at + self.plan.capture.no_input),
            _ => None,
        }
    }

    pub fn handle_timeout(&mut self, now: Instant, open: &OpenSessions, shared: &mut Shared) -> Option<Outcome> {
        self.poll_timeout().filter(|&at| at <= now)?;
        if matches!(self.stage, Stage::Keying(_)) {
            return self.end_keying_if_due(now);
        }
        let Some(capture) = &mut self.capture else {
            return self.conclude(now, Found::default(), false, Reply::success());
        };
        let Some(ending) = capture.ending(now) else {
            shared.effects.extend(capture.anticipate(now).map(Effect::Anticipate));
            return None;
        };
        let Some(clip) = capture.utterance() else {
            return self.conclude(now, Found::default(), false, Reply::success());
        };
        let is_cut_off = ending == Ending::MaxTime;
        let is_unchanged =
            self.utterance.as_ref().is_some_and(|(heard, _)| heard.samples().len() == clip.samples().len());
        match (&self.stage, &self.plan.hotword) {
            // The speech had ended by itself, whichever timer says so.
            (Stage::Lingering(found), _) if is_unchanged => {
                return self.conclude(now, found.clone(), false, Reply::success());
            }
            (_, Some(lengths)) if !lengths.contains(&clip.duration()) => {
                return self.conclude(now, Found::nothing_in(InputType::Speech), is_cut_off, Reply::success());
            }
            (_, Some(_)) => self.listen(now),
            _ => {}
        }
        self.work_on(clip, is_cut_off, open, shared);
        None
    }

    fn work_on(&mut self, clip: Clip, is_cut_off: bool, open: &OpenSessions, shared: &mut Shared) {
        let job = match (&self.plan.speech, &self.session) {
            (Some(Speech::Voice(_, voice)), Some(new)) => {
                let evaluation = Evaluation {
                    session: open.get(&voice.claim).unwrap_or(new).clone(),
                    criteria: Criteria { threshold: voice.threshold, ..Criteria::USUAL },
                    clips: vec![clip.clone()],
                    challenge: voice.challenge.clone(),
                    serial: self.progress.id().0,
                    counted: false,
                };
                Job::Evaluate(evaluation, self.plan.save)
            }
            // One more than any grammar takes, so that a string which is too long is seen to be.
            (Some(Speech::Digits(grammars)), _) => Job::Transcribe(clip.clone(), grammars.most() + 1, self.plan.save),
            _ => unreachable!("only a grammar for speech listens to it, and one for a voice has a session"),
        };
        self.utterance = Some((clip, is_cut_off));
        self.stage = Stage::Working(shared.start(Resource::Recognizer, job));
    }

    pub fn handle_job_result(
        &mut self,
        now: Instant,
        finished: JobId,
        result: JobResult,
        open: &mut OpenSessions,
        shared: &mut Shared,
    ) -> Option<Outcome> {
        match (&self.stage, result) {
            (Stage::Loading(job, uri), JobResult::Loaded(clip, cookies)) if *job == finished => {
                self.cookies.extend(shared.keep_cookies(now, cookies).iter());
                match clip {
                    Ok(clip) => self.work_on(clip, false, open, shared),
                    Err(error) => return Some(unloadable(&error, uri).into()),
                }
                None
            }
            (Stage::Working(job), JobResult::Transcribed(transcripts, saved)) if *job == finished => {
                self.saved = saved;
                transcripts
                    .map_or_else(|error| Some(voices::failure_of(&error).into()), |it| self.transcribed(now, &it))
            }
            (Stage::Working(job), JobResult::Evaluated(session, saved)) if *job == finished => {
                self.saved = saved;
                match session {
                    Ok(session) => self.evaluated(now, session, open, shared),
                    Err(error) => self.refused(now, &error, open),
                }
            }
            (Stage::Storing(job, session), JobResult::Committed(stored)) if *job == finished => match stored {
                Ok(()) => self.report(now, &session.clone()),
                Err(error) => self.refused(now, &error, open),
            },
            _ => None,
        }
    }

    fn transcribed(&mut self, now: Instant, transcripts: &[Transcript]) -> Option<Outcome> {
        let Some(Speech::Digits(grammars)) = &self.plan.speech else { unreachable!("only digits are transcribed") };
        let found = found_in(transcripts, grammars, self.plan.selection);
        let may_go_on = transcripts.first().is_some_and(|best| best.digits.count() < grammars.most());
        let is_cut_off = self.is_cut_off();
        match &mut self.capture {
            Some(capture) if may_go_on && !is_cut_off && self.plan.hotword.is_none() => {
                capture.set_final_silence(self.plan.incomplete_silence);
                self.stage = Stage::Lingering(found);
                None
            }
            _ => self.conclude(now, found, is_cut_off, Reply::success()),
        }
    }

    fn evaluated(
        &mut self,
        now: Instant,
        session: VerificationSession,
        open: &mut OpenSessions,
        shared: &mut Shared,
    ) -> Option<Outcome> {
        open.update(&self.plan.voice()?.claim, &session);
        // These clients have no END-SESSION.
        if session.mode() == Mode::Train && voices::decision_of(&session) == Decision::Accepted {
            self.stage =
                Stage::Storing(shared.start(Resource::Recognizer, Job::Commit(session.clone())), session.into());
            return None;
        }
        self.report(now, &session)
    }

    fn report(&mut self, now: Instant, session: &VerificationSession) -> Option<Outcome> {
        let Some(Speech::Voice(grammar, _)) = &self.plan.speech else { unreachable!("only a voice has a session") };
        self.conclude(
            now,
            voices::verdict(grammar, session),
            self.is_cut_off(),
            with_findings(Reply::success(), session),
        )
    }

    fn refused(&mut self, now: Instant, error: &VoiceprintError, open: &mut OpenSessions) -> Option<Outcome> {
        let (Some(Speech::Voice(grammar, voice)), Some(new)) = (&self.plan.speech, &self.session) else {
            unreachable!("only a voice is refused")
        };
        if was_a_noise(error) && self.plan.hotword.is_none() && self.capture.as_mut().is_some_and(|it| it.dismiss(now))
        {
            self.stage = Stage::Listening;
            return None;
        }
        let found = match error {
            VoiceprintError::Unusable(_) => Found::nothing_in(InputType::Speech),
            _ if voices::is_rejection(error) => {
                // Either voice may be the wrong one, and these clients have no other way to start again.
                open.end(&voice.claim);
                voices::enrolment(grammar, Decision::Rejected, false, new)
            }
            _ => return Some(voices::failure_of(error).into()),
        };
        self.conclude(
            now,
            found,
            self.is_cut_off(),
            with_flags(Reply::success().because(error), &flags_of(error), false),
        )
    }

    fn is_cut_off(&self) -> bool {
        self.utterance.as_ref().is_some_and(|(_, is_cut_off)| *is_cut_off)
    }

    /// In hotword mode, input that does not match is passed over.
    fn conclude(&mut self, now: Instant, found: Found, is_cut_off: bool, reply: Reply) -> Option<Outcome> {
        let is_passed_over =
            self.plan.hotword.is_some() && found.mode.is_some() && !found.is_match(self.plan.selection);
        let was_live = self.capture.is_some() || matches!(self.stage, Stage::Keying(_));
        if is_passed_over && was_live && !is_cut_off {
            // While an utterance was worked on, the next was already listened for.
            if !matches!(std::mem::replace(&mut self.stage, Stage::Listening), Stage::Working(_)) {
                self.listen(now);
            }
            self.utterance = None;
            return None;
        }
        let cause = if is_passed_over && is_cut_off {
            Cause::HotwordMaxTime
        } else {
            found.cause(self.plan.selection, is_cut_off)
        };
        Some(Outcome { reply: found.add_to(reply.cause(cause), self.plan.selection), found: Some(found) })
    }
}

fn found_in(transcripts: &[Transcript], grammars: &DigitGrammars, selection: Selection) -> Found {
    let interpret = |Transcript { digits, confidence }: &Transcript| {
        grammars.interpret(digits.as_str(), *confidence, spelt_out(digits.as_str(), InputType::Speech))
    };
    let is_too_short = |best: &Transcript| {
        selection.admits(best.confidence) && best.digits.count() < grammars.most() && interpret(best).is_none()
    };
    Found {
        mode: Some(InputType::Speech),
        interpretations: transcripts.iter().filter_map(interpret).collect(),
        is_partial: transcripts.first().is_some_and(is_too_short),
    }
}

fn unloadable(error: &LoadError, uri: &str) -> Reply {
    match error {
        LoadError::Unreachable(cause) => with_failed_uri(failure(Cause::UriFailure, error), uri, cause),
        LoadError::Undecodable(AudioFileError::TooLong(_)) => failure(Cause::NoMatchMaxTime, error),
        LoadError::Undecodable(_) => failure(Cause::Error, error),
    }
}
