//! The way back to a client. The types see to it that a request gets one response and at most one completion.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;

use crate::cause::{RecognizerCause, RecorderCause, VerifierCause};
use crate::fields::CHANNEL_IDENTIFIER;
use crate::message::{Headers, Message, RequestId, RequestState, StartLine};
use crate::names::{Event, Method};
use crate::reply::{Reply, Status};
use crate::route::Route;

/// UniMRCP's client drops the connection, which other calls share, on a header line of 1,024 octets.
pub const LONGEST_SENT_VALUE: usize = 960;

/// Sends on one control connection. Its queue is bounded by the connection, which reads nothing while it is not empty.
#[derive(Clone)]
pub struct Link(mpsc::UnboundedSender<Box<Message>>);

impl Link {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<Box<Message>>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    pub async fn closed(&self) {
        self.0.closed().await;
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    /// Gives the message back if the connection has closed.
    pub(crate) fn send(&self, message: Box<Message>) -> Result<(), Box<Message>> {
        self.0.send(message).map_err(|unsent| unsent.0)
    }

    /// Whether some session still holds it.
    pub(crate) fn is_in_use(&self) -> bool {
        self.0.strong_count() > 1
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }
}

/// A client's request, with the means to answer it.
pub struct Request {
    /// `None` for a method that no resource of ours has.
    pub method: Option<Method>,
    pub headers: Headers,
    pub body: Bytes,
    pub responder: Responder,
}

impl Request {
    /// `None` if the message is a response or an event.
    pub fn new(message: Message, link: &Link) -> Option<Self> {
        let Message { start: StartLine::Request { method, id }, mut headers, body } = message else { return None };
        let channel = headers.first(CHANNEL_IDENTIFIER).map(Arc::from);
        headers.remove(CHANNEL_IDENTIFIER);
        let method = Method::from_name(&method);
        let responder = Responder {
            address: Address { link: link.clone(), route: None, id, channel },
            method,
            logs_refusal: false,
            answered: false,
        };
        Some(Self { method, headers, body, responder })
    }
}

#[derive(Clone)]
struct Address {
    link: Link,
    /// With the generation that `link` has in it.
    route: Option<(Route, u32)>,
    id: RequestId,
    channel: Option<Arc<str>>,
}

impl Address {
    fn send(&self, start: StartLine, reply: Reply) {
        let channel = self.channel.as_deref().map(|channel| (CHANNEL_IDENTIFIER, channel));
        let headers = channel
            .into_iter()
            .chain(reply.headers.iter())
            .map(|(name, value)| (name, &value[..value.floor_char_boundary(LONGEST_SENT_VALUE)]))
            .collect();
        let message = Box::new(Message { start, headers, body: reply.body });
        match &self.route {
            Some((route, generation)) => route.send(&self.link, *generation, message),
            None => drop(self.link.send(message)),
        }
    }
}

/// The right to answer one request, once: with `respond`, or with `in_progress` if an event will complete it. Dropped
/// unanswered, it answers that the channel is gone.
pub struct Responder {
    address: Address,
    method: Option<Method>,
    answered: bool,
    /// Anyone who can connect can be refused, and must not be able to fill the log.
    pub logs_refusal: bool,
}

impl Responder {
    pub fn id(&self) -> RequestId {
        self.address.id
    }

    /// As the client wrote it.
    pub fn channel(&self) -> Option<&str> {
        self.address.channel.as_deref()
    }

    pub fn link(&self) -> &Link {
        &self.address.link
    }

    /// Makes this request's connection the channel's latest. `replaces` says that the client has given up the others.
    pub fn follow(&mut self, route: &Route, replaces: bool) {
        self.address.route = Some((route.clone(), route.move_to(&self.address.link, replaces)));
    }

    pub fn respond(mut self, reply: Reply) {
        self.answer(RequestState::Complete, reply);
    }

    pub fn in_progress(mut self) -> Progress {
        self.answer(RequestState::InProgress, Reply::success());
        Progress(self.address.clone())
    }

    /// For a request that waits behind another. Its events follow with no further response.
    pub fn pending(mut self) -> Progress {
        self.answer(RequestState::Pending, Reply::success());
        Progress(self.address.clone())
    }

    /// Sections 9.4.11, 10.4.3 and 11.4.16. CPqD's client also reads the cause of the two methods that it sends in VERIFY's place.
    fn with_required_cause(&self, refusal: Reply) -> Reply {
        use Method::*;
        match (self.method, refusal.status) {
            (Some(Recognize | Interpret), _) => refusal.or_cause(RecognizerCause::Error),
            (Some(DefineGrammar), _) => refusal.or_cause(RecognizerCause::GrammarDefinitionFailure),
            (Some(Record), _) => refusal.or_cause(RecorderCause::Error),
            (Some(Verify | VerifyFromBuffer | QueryVoiceprint | ClearBuffer | VerifyRollback), status) => {
                let untimely = matches!(status, Status::NotValidInThisState | Status::OutOfOrder);
                refusal.or_cause(if untimely { VerifierCause::OutOfSequence } else { VerifierCause::Error })
            }
            _ => refusal,
        }
    }

    fn answer(&mut self, state: RequestState, mut reply: Reply) {
        self.answered = true;
        crate::metrics::RESPONSES.get_or_create(&[("status", reply.status as u16)]).inc();
        let refused = reply.status >= Status::MethodNotAllowed;
        if refused {
            reply = self.with_required_cause(reply);
        }
        if refused && self.logs_refusal {
            let (cause, reason) = reply.cause_and_reason();
            tracing::info!(
                method = self.method.map(Method::name),
                status = reply.status as u16,
                cause,
                reason,
                "request refused"
            );
        }
        self.address.send(StartLine::Response { id: self.id(), status: reply.status as u16, state }, reply);
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if !self.answered {
            let reply = match std::thread::panicking() {
                true => Status::InternalError.because("the session failed"),
                false => Status::NoSuchResource.because("no such channel is allocated"),
            };
            self.answer(RequestState::Complete, reply);
        }
    }
}

/// A request that is in progress. Dropping it, as STOP does, ends it with no event.
pub struct Progress(Address);

impl Progress {
    pub fn id(&self) -> RequestId {
        self.0.id
    }

    pub fn event(&self, event: Event, content: Reply) {
        self.send(event, RequestState::InProgress, content);
    }

    pub fn complete(self, event: Event, content: Reply) {
        self.send(event, RequestState::Complete, content);
    }

    fn send(&self, event: Event, state: RequestState, content: Reply) {
        self.0.send(StartLine::Event { name: event.name().into(), id: self.id(), state }, content);
    }
}
