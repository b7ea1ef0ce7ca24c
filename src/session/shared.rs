//! What the channels of one call have in common, and the steps that both kinds take alike.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use voxverify_access::Client;
use voxverify_audio::{Clip, SpeechModel};
use voxverify_mrcp::{Event, Headers, LONGEST_VALUE, Progress, Reply, RequestId, Resource, Responder, Status};

use super::buffer::Buffer;
use super::job::{Job, JobId};
use super::services::SessionLimits;
use crate::content::{Access, Cookie, CookieJar};
use crate::session::fields::{ACTIVE_REQUEST_ID_LIST, CACHE_CONTROL, FETCH_TIMEOUT, PROXY_SYNC_ID, SET_COOKIE};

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

    pub fn start(&mut self, job: Job) -> JobId {
        self.jobs_started += 1;
        self.effects.push_back(Effect::Start(JobId(self.jobs_started), Box::new(job)));
        JobId(self.jobs_started)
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

/// `None` if one is malformed.
pub(super) fn cookies_in(now: Instant, headers: &Headers) -> Option<Vec<Cookie>> {
    let lists: Option<Vec<_>> = headers.named(SET_COOKIE).map(|(_, list)| Cookie::parse_list(now, list)).collect();
    lists.map(|lists| lists.concat())
}

pub(super) fn cookie_headers<'a>(now: Instant, cookies: impl IntoIterator<Item = &'a Cookie>) -> Headers {
    let values: Vec<String> = cookies.into_iter().map(|cookie| cookie.header(now)).collect();
    values.iter().filter(|value| value.len() <= LONGEST_VALUE).map(|value| (SET_COOKIE, value.as_str())).collect()
}

/// Where the end of a running request is told.
pub(super) enum Reporter {
    Event(Progress),
    /// STOP has taken the place of the event of this request.
    Stop(Responder, RequestId),
}

impl Reporter {
    pub fn start_of_input(&self) {
        if let Self::Event(progress) = self {
            progress.event(
                Event::StartOfInput,
                Reply::success().header(PROXY_SYNC_ID, format!("{:032x}", rand::random::<u128>())),
            );
        }
    }

    pub fn is_stopping(&self) -> bool {
        matches!(self, Self::Stop(..))
    }

    /// A STOP that lists other requests does not mean this one (RFC 6787 section 6.2.3).
    pub fn is_meant_by(&self, stop: &Headers) -> bool {
        let listed = ACTIVE_REQUEST_ID_LIST.find(stop).ok().flatten();
        matches!(self, Self::Event(progress) if listed.is_none_or(|ids| ids.contains(&progress.id())))
    }

    pub fn stop_with(&mut self, stop: Responder) {
        if let Self::Event(progress) = self {
            *self = Self::Stop(stop, progress.id());
        }
    }

    pub fn finish(self, event: Event, content: Reply) {
        match self {
            Self::Event(progress) => progress.complete(event, content),
            Self::Stop(responder, stopped) => {
                responder
                    .respond(Reply { status: Status::Success, ..content }.header(ACTIVE_REQUEST_ID_LIST.name, stopped));
            }
        }
    }
}
