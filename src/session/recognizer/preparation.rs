//! The methods that bring grammars, up to their responses: DEFINE-GRAMMAR, INTERPRET and RECOGNIZE.

use std::collections::HashMap;
use std::time::Instant;

use bytes::Bytes;
use url::Url;
use voxverify_mrcp::grammar::{Entity, entities};
use voxverify_mrcp::nlsml::recognition;
use voxverify_mrcp::values::unbracketed;
use voxverify_mrcp::{Event, Headers, Method, RecognizerCause as Cause, Reply, Request, Resource, Status, nlsml};

use super::Recognizer;
use super::builtin::Builtin;
use super::grammars::{Grammar, Resolver, Unready, failure, uncompilable};
use super::plan::Plan;
use super::results::{DigitGrammars, digits_in};
use super::voices::failure_of;
use crate::session::fields::*;
use crate::session::job::{Job, JobId, JobResult};
use crate::session::refusals::{check_may_save, with_failed_uri};
use crate::session::shared::Shared;
use crate::voiceprints::VerificationSession;

/// A request that has not been answered yet.
pub(super) struct Preparation {
    pub request: Request,
    fetched: HashMap<Url, Bytes>,
    /// What web servers set meanwhile.
    pub cookies: Headers,
}

/// What its job is for.
pub(super) enum Awaited {
    Grammar(Url),
    Session(Box<Plan>),
}

/// What comes of one attempt at a request.
enum Step {
    Await(Box<Job>, Awaited),
    Defined,
    Interpreted(Reply),
    Recognize(Box<Plan>, Option<Box<VerificationSession>>),
}

impl Recognizer {
    pub(super) fn prepare(&mut self, now: Instant, request: Request, shared: &mut Shared) {
        let preparation = Preparation { request, fetched: HashMap::new(), cookies: Headers::default() };
        let step = self.attempt(now, &preparation, shared);
        self.take(step, preparation, shared);
    }

    pub(super) fn continue_preparation(
        &mut self,
        now: Instant,
        finished: JobId,
        result: JobResult,
        shared: &mut Shared,
    ) {
        let Some((_, awaited, mut preparation)) = self.preparing.take_if(|(job, ..)| *job == finished) else { return };
        let step = match (awaited, result) {
            (Awaited::Grammar(url), JobResult::FetchedGrammar(document, cookies)) => {
                preparation.cookies.extend(shared.keep_cookies(now, cookies).iter());
                match document {
                    Ok(document) => {
                        preparation.fetched.insert(url, document);
                        self.attempt(now, &preparation, shared)
                    }
                    Err(error) => {
                        let refusal = failure(Cause::GrammarLoadFailure, format!("cannot fetch a grammar: {error}"));
                        Err(with_failed_uri(refusal, url, &error))
                    }
                }
            }
            (Awaited::Session(plan), JobResult::Begun(session)) => {
                session.map_err(|error| failure_of(&error)).and_then(|session| self.with_session(plan, session))
            }
            _ => unreachable!("each job has its own kind of result"),
        };
        self.take(step, preparation, shared);
    }

    fn take(&mut self, step: Result<Step, Reply>, preparation: Preparation, shared: &mut Shared) {
        let cookies = || preparation.cookies.iter();
        match step {
            Ok(Step::Await(job, awaited)) => {
                self.preparing = Some((shared.start(Resource::Recognizer, *job), awaited, preparation));
            }
            Ok(Step::Defined) => {
                self.last = None;
                preparation.request.responder.respond(Reply::success().cause(Cause::Success).headers(cookies()));
            }
            Ok(Step::Interpreted(result)) => {
                let result = result.headers(cookies());
                preparation.request.responder.in_progress().complete(Event::InterpretationComplete, result);
            }
            Ok(Step::Recognize(plan, session)) => self.enqueue(preparation, *plan, session.map(|it| *it), shared),
            Err(refusal) => preparation.request.responder.respond(refusal.headers(cookies())),
        }
    }

    /// It is made again each time that a grammar has been fetched.
    fn attempt(&mut self, now: Instant, preparation: &Preparation, shared: &mut Shared) -> Result<Step, Reply> {
        let request = &preparation.request;
        let headers = &request.headers;
        let mut entities = entities(headers, &request.body).map_err(uncompilable)?;
        let text = (request.method == Some(Method::Interpret)).then(|| text_of(headers, &mut entities)).transpose()?;
        if request.method == Some(Method::DefineGrammar) && entities.iter().all(|it| it.id.is_none()) {
            let is_list = |it: &Entity| it.media_type.starts_with("text/") && it.media_type.ends_with("-list");
            if !entities.iter().all(is_list) {
                return Err(Status::HeaderMissing.because("Content-ID is missing"));
            }
        }
        let base = headers.first(CONTENT_BASE).and_then(|it| unbracketed(it).parse().ok());
        let resolver = Resolver { fetched: &preparation.fetched, base, most_identifiers: shared.limits.identifiers };
        let grammars = match self.definitions.resolve(&entities, &resolver) {
            Ok(grammars) => grammars,
            Err(Unready::Refused(refusal)) => return Err(refusal),
            Err(Unready::Needs(url)) => {
                let access = shared.access(now, headers, &self.parameters.values)?;
                return Ok(Step::Await(Job::FetchGrammar(url.clone(), access).into(), Awaited::Grammar(url)));
            }
        };
        if request.method == Some(Method::DefineGrammar) {
            return Ok(Step::Defined);
        } else if grammars.is_empty() {
            return Err(failure(Cause::GrammarLoadFailure, "the request has no grammar"));
        } else if let Some(text) = text {
            return interpret(&text, &grammars).map(Step::Interpreted);
        }
        let plan = Box::new(Plan::new(now, request, &grammars, &self.parameters, shared)?);
        Ok(match plan.voice() {
            Some(voice) => Step::Await(Job::Begin(voice.claim.clone()).into(), Awaited::Session(plan)),
            None => Step::Recognize(plan, None),
        })
    }

    fn with_session(&self, plan: Box<Plan>, new: VerificationSession) -> Result<Step, Reply> {
        let voice = plan.voice().expect("only a voice needs a session");
        let session = self.open.get(&voice.claim).unwrap_or(&new);
        session.admits(voice.challenge.as_ref()).map_err(|error| failure_of(&error))?;
        if plan.save.is_some() {
            check_may_save(&new)?;
        }
        Ok(Step::Recognize(plan, Some(new.into())))
    }
}

/// What Interpret-Text says, or the entity that it names, which is then no grammar.
fn text_of(headers: &Headers, entities: &mut Vec<Entity>) -> Result<String, Reply> {
    let text = INTERPRET_TEXT.require(headers)?;
    let named = unbracketed(&text).strip_prefix("cid:");
    let id = named.unwrap_or(unbracketed(&text));
    match entities.iter().position(|it| it.media_type == "text/plain" && it.id.as_deref() == Some(id)) {
        Some(place) => Ok(String::from_utf8_lossy(&entities.remove(place).content).into()),
        None if named.is_some() => Err(INTERPRET_TEXT.refuse(headers, voxverify_mrcp::Invalid::Illegal)),
        None => Ok(text),
    }
}

/// The content of INTERPRETATION-COMPLETE.
fn interpret(text: &str, grammars: &[Grammar]) -> Result<Reply, Reply> {
    let for_digits = DigitGrammars::among(grammars, |builtin| match builtin {
        Builtin::SpokenDigits(lengths) | Builtin::KeyedDigits(lengths) => Some(lengths),
        Builtin::Voice(_) => None,
    });
    if for_digits.is_empty() {
        return Err(uncompilable("a text has no voice, so only a grammar for digits can interpret it"));
    }
    let input = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let found = digits_in(text).and_then(|digits| for_digits.interpret(&digits, 1.0, input));
    let cause = if found.is_some() { Cause::Success } else { Cause::NoMatch };
    Ok(Reply::success().cause(cause).body(nlsml::MEDIA_TYPE, recognition::write(found.as_slice(), None)))
}
