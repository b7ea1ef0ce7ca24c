//! How a running request tells of its first input and of its end, and what STOP does to that.

use voxverify_mrcp::{Event, Headers, Progress, Reply, RequestId, Responder, Status};

use super::fields::{ACTIVE_REQUEST_ID_LIST, PROXY_SYNC_ID};

/// Where the end of a running request is told.
pub(super) enum Reporter {
    Event(Progress),
    /// STOP has taken the place of the event of this request.
    Stop(Responder, RequestId),
}

impl Reporter {
    pub fn start_of_input(&self) {
        if let Self::Event(progress) = self {
            progress.event(Event::StartOfInput, start_of_input());
        }
    }

    pub fn is_stopping(&self) -> bool {
        matches!(self, Self::Stop(..))
    }

    pub fn is_meant_by(&self, stop: &Headers) -> bool {
        matches!(self, Self::Event(progress) if is_meant_by(stop, progress))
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

/// The content of START-OF-INPUT.
pub(super) fn start_of_input() -> Reply {
    Reply::success().header(PROXY_SYNC_ID, format!("{:032x}", rand::random::<u128>()))
}

/// A STOP that lists other requests does not mean this one (RFC 6787 section 6.2.3).
pub(super) fn is_meant_by(stop: &Headers, request: &Progress) -> bool {
    ACTIVE_REQUEST_ID_LIST.find(stop).ok().flatten().is_none_or(|ids| ids.contains(&request.id()))
}
