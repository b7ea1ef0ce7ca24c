//! The SIP side of one session: negotiates for it, and tells its task what was agreed.

use std::sync::Arc;

use tokio::sync::mpsc;
use voxverify_access::Principal;
use voxverify_mrcp::SessionId;
use voxverify_net::Peer;
use voxverify_sip::sdp::{self, Media};
use voxverify_sip::{Description, DialogId, Rejection};

use super::line::Occupancy;
use super::negotiated::Negotiated;
use super::negotiation::{Agreement, Listeners, Negotiation, amend_for_offer};
use super::registry::Registry;
use super::switchboard::Switchboard;
use super::task::Mail;

/// One call, as the SIP endpoint holds it: it answers offers, and mails what was agreed to the call's task. Dropping it
/// closes the mailbox, which ends the task.
pub struct Call {
    listeners: Arc<Listeners>,
    registry: Arc<Registry>,
    session: SessionId,
    /// Its dialog, and the time in milliseconds since 1970.
    began: (DialogId, i64),
    who: Principal,
    peer: Peer,
    mailbox: mpsc::Sender<Mail>,
    line: Option<Occupancy>,
    negotiated: Option<Arc<Negotiated>>,
    description: Description,
}

impl voxverify_sip::Call for Call {
    fn answer(&mut self, offer: &str) -> Result<String, Rejection> {
        let offer = sdp::parse(offer).map_err(|why| Rejection::new(400, why))?;
        let lines = self.adopt(self.negotiation().answer(&offer)?)?;
        Ok(self.description.answer(&lines))
    }

    fn offer(&mut self) -> Result<String, Rejection> {
        let connected = self.negotiated.is_some();
        if !connected {
            let lines = self.adopt(self.negotiation().first_offer()?)?;
            self.description.agree(&lines);
        }
        Ok(self.description.offer(|line| amend_for_offer(line, connected)))
    }

    fn handle_answer(&mut self, answer: &str) -> Result<(), Rejection> {
        let lines = self.adopt(self.negotiation().answer(&self.description.read_answer(answer)?)?)?;
        self.description.agree(&lines);
        Ok(())
    }
}

impl Call {
    pub(super) fn new(
        board: &Switchboard,
        dialog: DialogId,
        who: Principal,
        peer: Peer,
        mailbox: mpsc::Sender<Mail>,
        line: Option<Occupancy>,
    ) -> Self {
        Self {
            listeners: board.listeners.clone(),
            registry: board.registry.clone(),
            session: SessionId::random(),
            began: (dialog, crate::store::now()),
            description: Description::new(board.listeners.audio.address_toward(peer.address)),
            who,
            peer,
            mailbox,
            line,
            negotiated: None,
        }
    }

    fn negotiation(&self) -> Negotiation<'_> {
        Negotiation {
            listeners: &self.listeners,
            session: self.session,
            who: &self.who,
            peer: &self.peer,
            current: self.negotiated.as_deref(),
            is_on_line: self.line.is_some(),
            registry: &self.registry,
        }
    }

    /// The task hears of it before the client does, so no request can overtake it.
    fn adopt(&mut self, Agreement { negotiated, lines, new_ports }: Agreement) -> Result<Vec<Media>, Rejection> {
        let negotiated = Arc::new(negotiated);
        let delivered = self.mailbox.try_send(Mail::Negotiated(negotiated.clone(), new_ports));
        delivered
            .map_err(|_| Rejection::new(500, "the call is busy with earlier requests").header("Retry-After", 1))?;
        self.registry.insert(self.session, self.began, self.mailbox.clone(), negotiated.clone());
        self.negotiated = Some(negotiated);
        self.line.iter().for_each(Occupancy::answer);
        Ok(lines)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.registry.remove(self.session);
    }
}
