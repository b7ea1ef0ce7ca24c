//! The endpoint as a server: requests that peers send.

use std::time::{Duration, Instant};

use bytes::Bytes;
use voxverify_access::{Credentials, Principal, Unidentified};

use super::request::{ALLOW, Request};
use super::{Endpoint, Pending, Timer};
use crate::application::{Application, Call, Invitation, Rejection};
use crate::body::{Contents, contents_of};
use crate::dialog::{AwaitedAck, Dialog, DialogId};
use crate::message::{Message, SDP};
use crate::recording;
use crate::session_timer::SessionTimer;
use crate::transaction::{Flow, T2};

/// Rejections beyond this many are sent once. The peer repeats its INVITE in any case, having had no 100.
const MOST_REPEATED: usize = 10_000;
/// Metadata that is only late comes within this time.
const WAIT_FOR_METADATA: Duration = Duration::from_secs(3);

impl<A: Application> Endpoint<A> {
    pub(super) fn handle_request(&mut self, now: Instant, flow: &Flow, message: &Message, oversized: bool) {
        let Some(request) = Request::new(message, flow) else { return };
        if request.method == "ACK" {
            return self.handle_ack(now, &request);
        }
        let key = request.key(&self.hasher, request.method);
        if let Some(response) = self.replies.get(key) {
            return self.outgoing.push_back(request.transmit(response.clone()));
        }
        let outcome = match self.directory.might_know(&flow.peer) {
            false => Err(unknown_client()),
            true if oversized => Err(Rejection::new(513, "the message is over max_sip_message_bytes")),
            true => request.check().and_then(|()| self.serve(now, &request)),
        };
        let (transmit, status) = match outcome {
            Ok(response) => (request.transmit(response), 200),
            Err(rejection) => {
                // A challenge is routine. Anyone can bring about the others, so one a second is logged.
                if rejection.status != 401 && self.logged_refusal.is_none_or(|at| now >= at + Duration::from_secs(1)) {
                    self.logged_refusal = Some(now);
                    tracing::info!(peer = %flow.peer.address, status = rejection.status, reason = rejection.reason, "SIP request refused");
                }
                (request.transmit(request.rejection(key, &rejection).encode()), rejection.status)
            }
        };
        crate::metrics::RESPONSES.get_or_create(&[("status", status)]).inc();
        // A peer that has not proved itself gets one datagram for each of its own, and none of our memory.
        let proven = self.directory.knows(&flow.peer) || (status == 200 && request.method != "OPTIONS");
        if proven {
            self.replies.insert(now, key, transmit.message.clone());
            if request.method == "INVITE"
                && status != 200
                && flow.connection.is_none()
                && self.pending.len() < MOST_REPEATED
            {
                self.pending.start(now, Pending::Rejection(key), transmit.clone(), T2);
            }
        }
        self.outgoing.push_back(transmit);
    }

    fn serve(&mut self, now: Instant, request: &Request<'_>) -> Result<Bytes, Rejection> {
        let no_dialog = || Rejection::new(481, "there is no such call");
        if request.method == "CANCEL" {
            // The INVITE was answered when it arrived, so there is nothing left to cancel (section 9.2).
            let answer = self
                .replies
                .get(request.key(&self.hasher, "INVITE"))
                .and_then(|it| Message::parse(it))
                .ok_or_else(no_dialog)?;
            return Ok(request.response(200, answer.tag("To").unwrap_or_default()).encode());
        }
        let Some(tag) = request.message.tag("To") else {
            return match request.method {
                "INVITE" => self.start_call(now, request),
                "OPTIONS" => self.options(request),
                _ => Err(no_dialog()),
            };
        };
        let id = DialogId::from_tag(tag).ok_or_else(no_dialog)?;
        let dialog =
            self.dialogs.get_mut(&id).filter(|it| it.owns(request.message, request.flow)).ok_or_else(no_dialog)?;
        if request.cseq <= dialog.remote_cseq {
            return Err(Rejection::new(500, "CSeq has not risen"));
        }
        match request.method {
            "BYE" => {
                dialog.call.iter_mut().for_each(Call::handle_bye);
                self.remove_dialog(id);
                Ok(request.response(200, id).encode())
            }
            "OPTIONS" => Ok(capabilities(request.response(200, id)).encode()),
            _ => self.update_call(now, id, request),
        }
    }

    fn options(&self, request: &Request<'_>) -> Result<Bytes, Rejection> {
        let sdp = self.application.capabilities(&request.flow.peer)?;
        let response = request
            .response(200, DialogId::random())
            .with("Contact", self.contacts.header(request.flow, request.wants_sips()));
        Ok(capabilities(response).with("Accept", SDP).with_sdp(request.accepts_sdp().then_some(sdp)).encode())
    }

    fn identify(&self, now: Instant, request: &Request<'_>) -> Result<Principal, Rejection> {
        let credentials = request.message.headers("Authorization").find_map(Credentials::parse);
        self.directory.identify(now, &request.flow.peer, request.method, credentials.as_ref()).map_err(
            |why| match why {
                Unidentified::Refused => unknown_client(),
                Unidentified::Challenge(challenges) => (challenges.into_iter())
                    .fold(Rejection::new(401, "a password is needed"), |rejection, it| {
                        rejection.header("WWW-Authenticate", it)
                    }),
            },
        )
    }

    fn start_call(&mut self, now: Instant, request: &Request<'_>) -> Result<Bytes, Rejection> {
        let who = self.identify(now, request)?;
        let forked = request.forked_key(&self.hasher);
        if self.replies.get(forked).is_some() {
            return Err(Rejection::new(482, "this INVITE has already arrived by another way"));
        }
        request.message.contact().ok_or_else(|| Rejection::new(400, "an INVITE needs a Contact"))?;
        let id = DialogId::random();
        let client = who.client.clone();
        let message = request.message;
        let contents = contents_of(message)?;
        let is_recording = recording::is_asked_for(message, contents.sdp.as_deref(), contents.has_metadata(message));
        let user = &request.user();
        let invitation = Invitation { dialog: id, who, peer: &request.flow.peer, user, is_recording, message };
        let call = self.application.accept(now, invitation)?;
        let mut dialog = Box::new(Dialog::new(id, message, request.flow.clone(), client, call));
        dialog.is_recording = is_recording;
        let response = self.negotiate(now, id, &mut dialog, request, contents)?;
        self.dialogs.insert(id, dialog);
        self.replies.insert(now, forked, Default::default());
        self.restart_session_timer(Some(now), id);
        Ok(response)
    }

    /// A re-INVITE or UPDATE can move the audio, so it must prove as much as the first INVITE did.
    fn update_call(&mut self, now: Instant, id: DialogId, request: &Request<'_>) -> Result<Bytes, Rejection> {
        let who = self.identify(now, request)?;
        let contents = contents_of(request.message)?;
        let mut dialog = self.dialogs.remove(&id).expect("the caller found it");
        let outcome = match who.client.name == dialog.client.name {
            true => self.negotiate(now, id, &mut dialog, request, contents),
            false => Err(Rejection::new(403, "the call belongs to another client")),
        };
        self.dialogs.insert(id, dialog);
        outcome.inspect(|_| self.restart_session_timer(Some(now), id))
    }

    fn negotiate(
        &mut self,
        now: Instant,
        id: DialogId,
        dialog: &mut Dialog<A::Call>,
        request: &Request<'_>,
        contents: Contents,
    ) -> Result<Bytes, Rejection> {
        let is_invite = request.method == "INVITE";
        let metadata = if dialog.is_recording { contents.metadata(request.message)? } else { None };
        let offer = contents.sdp;
        let timer = SessionTimer::asked_in(request.message)?;
        let negotiates = is_invite || offer.is_some();
        let our_offer_is_out =
            dialog.refresh.is_some_and(|it| it.is_invite) || dialog.awaited_ack.is_some_and(|it| it.brings_answer);
        let call = dialog.call.as_mut().ok_or_else(|| Rejection::new(481, "the call has ended"))?;
        dialog.remote_cseq = request.cseq;
        let sdp = match &offer {
            _ if negotiates && our_offer_is_out => {
                return Err(Rejection::new(491, "our own offer is still unanswered"));
            }
            _ if negotiates && !request.accepts_sdp() => return Err(Rejection::new(406, "Accept does not allow SDP")),
            Some(offer) => Some(call.answer(offer)?),
            None => is_invite.then(|| call.offer()).transpose()?,
        };
        if dialog.is_recording {
            // A client that sends updates must take a request for a snapshot, whatever its Allow says.
            if dialog.allows_update || metadata.as_ref().is_some_and(|it| it.is_partial) {
                self.timers.set(Timer::Snapshot(id), now + WAIT_FOR_METADATA);
            }
            call.handle_metadata(metadata);
        }
        dialog.timer = timer;
        dialog.flow = request.flow.clone();
        dialog.uses_sips = request.wants_sips();
        dialog.refresh_target(request.message);

        let mut response = capabilities(request.response(200, id))
            .with_all("Record-Route", request.message.list("Record-Route"))
            .with_all("Supported", dialog.is_recording.then_some(recording::OPTION_TAG))
            .with("Contact", self.contacts.header_in(dialog));
        if let Some(timer) = timer {
            response = timer.confirm(request.message, response);
        }
        let response = response.with_sdp(sdp).encode();
        if is_invite {
            // A 200 is repeated on every transport, because a later hop may be UDP (section 13.3.1.4).
            dialog.awaited_ack = Some(AwaitedAck { cseq: request.cseq, brings_answer: offer.is_none() });
            self.pending.start(now, Pending::Acceptance(id), request.transmit(response.clone()), T2);
        }
        Ok(response)
    }

    fn handle_ack(&mut self, now: Instant, ack: &Request<'_>) {
        self.pending.stop(Pending::Rejection(ack.key(&self.hasher, "INVITE")));
        let Some(id) = ack.message.tag("To").and_then(DialogId::from_tag) else { return };
        let Some(dialog) = self.dialogs.get_mut(&id).filter(|dialog| dialog.owns(ack.message, ack.flow)) else {
            return;
        };
        let Some(awaited) = dialog.awaited_ack.take_if(|awaited| awaited.cseq == ack.cseq) else { return };
        self.pending.stop(Pending::Acceptance(id));
        if dialog.call.is_none() {
            self.say_bye(now, id);
        } else if awaited.brings_answer {
            self.handle_answer(now, id, ack.message);
        }
    }
}

fn capabilities(response: Message) -> Message {
    response.with("Allow", ALLOW).with("Supported", "timer").with("Server", "voxverify")
}

fn unknown_client() -> Rejection {
    Rejection::new(403, "not a known client")
}
