//! The endpoint as a client: BYE, session refreshes, requests for metadata, and the responses to them.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use super::{Endpoint, Pending, Timer};
use crate::application::{Application, Call, Rejection};
use crate::body::contents_of;
use crate::dialog::{Branch, DialogId, Refresh};
use crate::message::Message;
use crate::recording;
use crate::transaction::{Flow, T2, TRANSACTION_TIMEOUT, TransactionKey, Transmit};

impl<A: Application> Endpoint<A> {
    pub(super) fn say_bye(&mut self, now: Instant, id: DialogId) {
        let Some(dialog) = self.remove_dialog(id) else { return };
        let branch = Branch::random();
        let bye = dialog.request("BYE", dialog.local_cseq + 1, branch, self.contacts.address(&dialog.flow));
        self.send(now, Pending::Notice(branch), dialog.transmit(bye.encode()), T2);
    }

    /// RFC 7866 section 9.2.
    pub(super) fn ask_for_snapshot(&mut self, now: Instant, id: DialogId) {
        let Some(dialog) = self.dialogs.get_mut(&id).filter(|it| it.call.as_ref().is_some_and(Call::lacks_snapshot))
        else {
            return;
        };
        dialog.local_cseq += 1;
        let branch = Branch::random();
        let update = dialog.request("UPDATE", dialog.local_cseq, branch, self.contacts.address(&dialog.flow));
        let mut update = update
            .with("Require", recording::OPTION_TAG)
            .with("Contact", self.contacts.header_in(dialog))
            .with("Content-Disposition", recording::DISPOSITION)
            .with("Content-Type", recording::MEDIA_TYPES[0]);
        update.body = recording::SNAPSHOT_REQUEST.into();
        let transmit = dialog.transmit(update.encode());
        self.send(now, Pending::Notice(branch), transmit, T2);
    }

    /// With UPDATE where the peer allows it, since that needs no offer (RFC 4028 section 7.4).
    pub(super) fn refresh(&mut self, now: Instant, id: DialogId) {
        let Some(dialog) = self.dialogs.get_mut(&id).filter(|dialog| dialog.refresh.is_none()) else { return };
        let (Some(timer), Some(call)) = (dialog.timer, &mut dialog.call) else { return };
        let is_invite = !dialog.allows_update;
        let Ok(offer) = is_invite.then(|| call.offer()).transpose() else { return self.retry_refresh(now, id) };
        dialog.local_cseq += 1;
        let refresh = *dialog.refresh.insert(Refresh { branch: Branch::random(), cseq: dialog.local_cseq, is_invite });
        let (method, longest_interval) = if is_invite { ("INVITE", TRANSACTION_TIMEOUT) } else { ("UPDATE", T2) };
        let request = dialog.request(method, refresh.cseq, refresh.branch, self.contacts.address(&dialog.flow));
        let request = timer.ask(request.with("Contact", self.contacts.header_in(dialog))).with_sdp(offer);
        let transmit = dialog.transmit(request.encode());
        self.send(now, Pending::Refresh(id), transmit, longest_interval);
    }

    pub(super) fn handle_response(&mut self, now: Instant, flow: &Flow, response: &Message, status: u16) {
        let Some(branch) = Branch::of(response) else { return };
        if status >= 200 && self.pending.stop(Pending::Notice(branch)) {
            return;
        }
        let Some(id) = response.tag("From").and_then(DialogId::from_tag) else { return };
        let Some(dialog) = self.dialogs.get_mut(&id).filter(|it| flow.peer.encrypted == it.flow.peer.encrypted) else {
            return;
        };
        let acknowledged = TransactionKey(self.hasher.hash_one(branch));
        let Some(refresh) = dialog.refresh.filter(|refresh| refresh.branch == branch) else {
            let ack = self.replies.get(acknowledged).filter(|_| status >= 200);
            return self.outgoing.extend(ack.map(|ack| dialog.transmit(ack.clone())));
        };
        if status < 200 {
            if refresh.is_invite {
                self.pending.only_wait(Pending::Refresh(id));
            }
            return;
        }
        let succeeded = status < 300;
        dialog.refresh = None;
        self.pending.stop(Pending::Refresh(id));
        if succeeded {
            dialog.refresh_target(response);
        }
        if refresh.is_invite {
            // The ACK of a success is a transaction of its own (RFC 3261 section 13.2.2.4).
            let branch = if succeeded { Branch::random() } else { branch };
            let ack = dialog
                .transmit(dialog.request("ACK", refresh.cseq, branch, self.contacts.address(&dialog.flow)).encode());
            self.replies.insert(now, acknowledged, ack.message.clone());
            self.outgoing.push_back(ack);
        }
        match (status, dialog.timer) {
            (200..300, timer) => {
                dialog.timer = timer.map(|timer| timer.after_success(response));
                self.restart_session_timer(Some(now), id);
                if refresh.is_invite {
                    self.handle_answer(now, id, response);
                }
            }
            (408 | 481, _) => self.say_bye(now, id),
            (422, Some(timer)) if let Some(longer) = timer.after_too_short(response) => {
                dialog.timer = Some(longer);
                self.refresh(now, id);
            }
            (405 | 501, _) if !refresh.is_invite => {
                dialog.allows_update = false;
                self.refresh(now, id);
            }
            (491, _) => self.retry_refresh(now, id),
            (500..600, Some(timer)) => self.timers.set(Timer::Refresh(id), now + timer.refresh_after() / 2),
            // The session's expiry will end the call.
            _ => {}
        }
    }

    /// An answer cannot be refused, so one that we cannot use ends the call (RFC 3261 section 13.2.2.4).
    pub(super) fn handle_answer(&mut self, now: Instant, id: DialogId, message: &Message) {
        let Some(dialog) = self.dialogs.get_mut(&id) else { return };
        let Some(call) = &mut dialog.call else { return };
        let taken = contents_of(message).and_then(|contents| {
            // Metadata that cannot be read may have told of a transfer.
            let metadata = if dialog.is_recording { contents.metadata(message)? } else { None };
            call.handle_answer(contents.sdp.as_ref().ok_or_else(|| Rejection::not_acceptable("there is no answer"))?)?;
            call.handle_metadata(metadata);
            Ok(())
        });
        if let Err(rejection) = taken {
            tracing::info!(reason = ?rejection.reason, "ending a call whose SDP answer is unusable");
            self.say_bye(now, id);
        }
    }

    /// RFC 3261 section 14.1 gives the side that did not choose the Call-ID up to two seconds.
    fn retry_refresh(&mut self, now: Instant, id: DialogId) {
        self.timers.set(Timer::Refresh(id), now + Duration::from_millis(10 * rand::random_range(50..=200)));
    }

    fn send(&mut self, now: Instant, name: Pending, transmit: Transmit, longest_interval: Duration) {
        self.pending.start(now, name, transmit.clone(), longest_interval);
        if transmit.connection.is_some() {
            self.pending.only_wait(name);
        }
        self.outgoing.push_back(transmit);
    }
}
