//! What the channels of one call have in common, and the steps that they take alike.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use voxverify_access::Client;
use voxverify_audio::{Clip, Label, SpeechModel};
use voxverify_mrcp::{Headers, Invalid, LONGEST_SENT_VALUE, Reply, Request, Resource, Status, Target};

use super::buffer::{Buffer, Filling};
use super::job::{Job, JobId, Source};
use super::services::SessionLimits;
use crate::content::{Access, Cookie, CookieJar};
use crate::session::fields::*;

/// What the channels ask of the task that runs them.
pub(super) enum Effect {
    Start(JobId, Box<Job>),
    /// Its outcome is no longer wanted.
    Cancel(JobId),
    /// This will probably be evaluated when the closing silence ends.
    Anticipate(Clip),
    NewAudioChannel(Resource),
}

/// The state that a call's channels have in common, and the queue of effects that they ask for.
pub(super) struct Shared {
    pub limits: SessionLimits,
    pub client: Arc<Client>,
    pub speech_model: SpeechModel,
    /// Present while there is a verifier.
    pub buffer: Option<Buffer>,
    pub cookies: CookieJar,
    /// Whether the verifier's audio held speech when the latest request came.
    pub speech_under_way: bool,
    pub effects: VecDeque<Effect>,
    jobs_started: u64,
}

impl Shared {
    pub fn new(limits: SessionLimits, client: Arc<Client>, speech_model: SpeechModel) -> Self {
        Self {
            limits,
            client,
            speech_model,
            buffer: None,
            cookies: CookieJar::default(),
            speech_under_way: false,
            effects: VecDeque::new(),
            jobs_started: 0,
        }
    }

    pub fn start(&mut self, owner: Resource, job: Job) -> JobId {
        self.jobs_started += 1;
        let id = JobId { owner, number: self.jobs_started };
        self.effects.push_back(Effect::Start(id, Box::new(job)));
        id
    }

    /// For a request with Ver-Buffer-Utterance on a channel other than the verifier.
    pub fn check_for_buffer(&self, request: &Headers) -> Result<(), Reply> {
        self.buffer.as_ref().map(drop).ok_or_else(|| {
            let refusal = Reply::new(Status::UnsupportedHeader).headers(request.named(VER_BUFFER_UTTERANCE.name));
            refusal.because("the call has no verifier, so it has no verification buffer")
        })
    }

    /// Fails if it is in use. `leave_buffer` must follow.
    pub fn claim_buffer(&mut self, writer: Resource) -> Result<(), Reply> {
        if let Some(buffer) = &mut self.buffer {
            buffer.check_free()?;
            buffer.filling = Filling::Running(writer);
        }
        Ok(())
    }

    /// Ends the channel's use of the buffer, if it has one.
    pub fn leave_buffer(&mut self, writer: Resource, clip: Option<Clip>) {
        if let Some(buffer) = self.buffer.as_mut().filter(|buffer| buffer.filling == Filling::Running(writer)) {
            buffer.seal();
            buffer.filling = Filling::Ended { stored: clip.inspect(|clip| buffer.push(clip)).is_some() };
        }
    }

    /// The audio that a request names in Input-Waveform-URI. `None` if it is to be heard live.
    pub fn input_of(&mut self, now: Instant, request: &Request, session: &Headers) -> Result<Option<Source>, Reply> {
        match INPUT_WAVEFORM_URI.get(&[&request.headers])? {
            Target::OurChoice => Ok(None),
            Target::Body(id) => body_of(request, &id).map(Some),
            Target::Uri(url) => Ok(Some(Source::Uri(url, self.access(now, &request.headers, session)?))),
        }
    }

    /// How a request may use a URI. Its own cookies join the jar.
    pub fn access(&mut self, now: Instant, request: &Headers, session: &Headers) -> Result<Access, Reply> {
        let layers = [request, session];
        let timeout = FETCH_TIMEOUT.get(&layers)?;
        let cache_control = CACHE_CONTROL.get(&layers)?;
        let cookies = cookies_in(now, request).ok_or_else(|| {
            Reply::new(Status::IllegalValue)
                .headers(request.named(SET_COOKIE))
                .because("Set-Cookie has an illegal value")
        })?;
        cookies.into_iter().for_each(|cookie| self.cookies.insert(now, cookie));
        Ok(Access { timeout, cache_control, cookies: self.cookies.clone(), new_cookies: Vec::new() })
    }

    /// Keeps what a web server set, and returns the headers that pass it on to the client.
    pub fn keep_cookies(&mut self, now: Instant, cookies: Vec<Cookie>) -> Headers {
        let headers = cookie_headers(now, &cookies);
        cookies.into_iter().for_each(|cookie| self.cookies.insert(now, cookie));
        headers
    }
}

/// The audio that a `cid:` URI names, which is the request's own body.
fn body_of(request: &Request, id: &str) -> Result<Source, Reply> {
    let header = |name| request.headers.first(name).unwrap_or_default();
    if request.body.is_empty() || header(CONTENT_ID).trim_matches(['<', '>']) != id {
        Err(INPUT_WAVEFORM_URI.refuse(&request.headers, Invalid::Illegal))
    } else if !["", "identity"].contains(&header(CONTENT_ENCODING)) || header(CONTENT_TYPE).starts_with("multipart/") {
        Err(Status::UnsupportedEntity.because("the body must be one audio file, with no Content-Encoding"))
    } else {
        Ok(Source::Body(request.body.clone(), Label::new(header(CONTENT_TYPE), "")))
    }
}

/// `None` if one is malformed.
pub(super) fn cookies_in(now: Instant, headers: &Headers) -> Option<Vec<Cookie>> {
    let lists: Option<Vec<_>> = headers.named(SET_COOKIE).map(|(_, list)| Cookie::parse_list(now, list)).collect();
    lists.map(|lists| lists.concat())
}

pub(super) fn cookie_headers<'a>(now: Instant, cookies: impl IntoIterator<Item = &'a Cookie>) -> Headers {
    let values: Vec<String> = cookies.into_iter().map(|cookie| cookie.header(now)).collect();
    values.iter().filter(|value| value.len() <= LONGEST_SENT_VALUE).map(|value| (SET_COOKIE, value.as_str())).collect()
}
