//! The SIP side of a recording session: answers its offers, follows its metadata, and tells its task.

mod task;

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::mpsc;
use voxverify_access::Principal;
use voxverify_audio::{Ports, StreamId, StreamSettings};
use voxverify_common::text::bare;
use voxverify_net::Peer;
use voxverify_sip::recording::{Metadata, Parties, RecordedLine, Roster};
use voxverify_sip::sdp::{self, Media};
use voxverify_sip::{AcceptedAudio, AudioPorts, Description, DialogId, Invitation, Rejection};

use self::task::{HangUp, Mail, Update};
use super::feed::{Parameters, Particulars};
use super::{Admission, Source, Streams};
use crate::voiceprints::live::Reason;

/// Enough for a small conference. Each holds two ports, and any more are declined.
const MOST_LINES: usize = 8;
/// The task never waits, so only a flood fills this.
const MAILBOX: usize = 16;
/// Where clients put an identifier of the call that they record.
const CALL_ID_HEADERS: [&str; 2] = ["User-to-User", "Cisco-Guid"];

/// Takes the recording sessions that the SIP endpoint brings.
pub struct Recorder {
    pub streams: Streams,
    pub audio: Arc<AudioPorts>,
    pub hang_ups: mpsc::UnboundedSender<DialogId>,
}

impl Recorder {
    pub fn accept(&self, now: Instant, invitation: Invitation<'_>) -> Result<Recording, Rejection> {
        let Invitation { dialog, who, peer, message, .. } = invitation;
        let admission = self.streams.admit(now, who.clone(), Source::Siprec).map_err(Rejection::unavailable)?;
        let others = CALL_ID_HEADERS.iter().filter_map(|name| message.header(name)).map(bare);
        Ok(Recording {
            audio: self.audio.clone(),
            description: Description::new(self.audio.address_toward(peer.address)),
            who,
            peer: peer.clone(),
            call_ids: message.header("Call-ID").into_iter().chain(others).map(String::from).collect(),
            parameters: Parameters::read(|name| message.header(&format!("X-Voxverify-{name}")).map(String::from)),
            lines: Vec::new(),
            new_ports: Vec::new(),
            roster: Roster::default(),
            last: Particulars::default(),
            link: Link::Unanswered(Box::new((self.streams.clone(), admission)), dialog, self.hang_ups.clone()),
        })
    }
}

/// An audio line that was accepted.
#[derive(Clone)]
struct Line {
    name: RecordedLine,
    id: StreamId,
    settings: StreamSettings,
}

enum Link {
    /// An INVITE that is refused never becomes a stream.
    Unanswered(Box<(Streams, Admission)>, DialogId, mpsc::UnboundedSender<DialogId>),
    Open(mpsc::Sender<Mail>),
    Closed,
}

/// One recording session, as the SIP endpoint holds it. Dropping it ends the stream.
pub struct Recording {
    audio: Arc<AudioPorts>,
    description: Description,
    who: Principal,
    peer: Peer,
    call_ids: Vec<String>,
    parameters: Parameters,
    lines: Vec<Line>,
    /// Those that the task has yet to get.
    new_ports: Vec<Ports>,
    roster: Roster,
    last: Particulars,
    link: Link,
}

impl voxverify_sip::Call for Recording {
    fn answer(&mut self, offer: &str) -> Result<String, Rejection> {
        let lines = self.adopt(&sdp::parse(offer).map_err(|why| Rejection::new(400, why))?)?;
        Ok(self.description.answer(&lines))
    }

    /// A recording server may not add streams (RFC 7866 section 7.2), so it cannot make the first offer.
    fn offer(&mut self) -> Result<String, Rejection> {
        match self.link {
            Link::Unanswered(..) => Err(Rejection::not_acceptable("a recording session must begin with an SDP offer")),
            _ => Ok(self.description.offer(|_| {})),
        }
    }

    fn handle_answer(&mut self, answer: &str) -> Result<(), Rejection> {
        let lines = self.adopt(&self.description.read_answer(answer)?)?;
        self.description.agree(&lines);
        Ok(())
    }

    /// The task hears of the media and the metadata together, so that no audio is put down to the wrong person.
    fn handle_metadata(&mut self, metadata: Option<Metadata>) {
        metadata.into_iter().for_each(|it| self.roster.merge(it));
        let names: Vec<RecordedLine> = self.lines.iter().map(|line| line.name.clone()).collect();
        let parties = self.roster.parties(&names, self.who.client.stream_rules());
        self.last = self.particulars(&parties);
        let update = Update {
            lines: self.lines.clone(),
            new_ports: std::mem::take(&mut self.new_ports),
            customer: if let Parties::Known(customer) = parties { Some(customer) } else { None },
            particulars: self.last.clone(),
        };
        self.link = match std::mem::replace(&mut self.link, Link::Closed) {
            Link::Unanswered(parts, dialog, hang_ups) => {
                let (mailbox, mail) = mpsc::channel(MAILBOX);
                task::spawn(&parts.0.clone(), parts.1, update, mail, HangUp { dialog, hang_ups });
                Link::Open(mailbox)
            }
            Link::Open(mailbox) if mailbox.try_send(Mail::Update(update.into())).is_ok() => Link::Open(mailbox),
            // The task gives the call up when its mailbox closes.
            _ => Link::Closed,
        };
    }

    fn handle_bye(&mut self) {
        if let Link::Open(mailbox) = &self.link {
            let _ = mailbox.try_send(Mail::Bye);
        }
    }

    fn lacks_snapshot(&self) -> bool {
        self.roster.lacks_snapshot()
    }
}

impl Recording {
    /// Answers every line in order, with its label. Nothing changes if the whole offer is refused.
    fn adopt(&mut self, offer: &[Media]) -> Result<Vec<Media>, Rejection> {
        let mut answer = Vec::new();
        let mut lines = Vec::new();
        let mut ports = Vec::new();
        let mut why_none = Rejection::not_acceptable("the offer has no audio to record");
        for (position, line) in offer.iter().enumerate() {
            let label = line.value("label");
            let existing = self.lines.iter().find(|it| it.name.position == position).map(|it| (it.id, &it.settings));
            let is_wanted = line.kind == "audio" && line.port != 0 && lines.len() < MOST_LINES;
            let ours = match is_wanted.then(|| self.audio.accept(line, existing, &self.who.client, &self.peer)) {
                Some(Ok(AcceptedAudio { answer, id, settings, new_ports })) => {
                    lines.push(Line { name: RecordedLine { position, label: label.map(String::from) }, id, settings });
                    ports.extend(new_ports);
                    answer
                }
                Some(Err(rejection)) if rejection.status == 503 => return Err(rejection),
                Some(Err(rejection)) => {
                    why_none = rejection;
                    line.declined()
                }
                None => line.declined(),
            };
            answer.push(ours.with_all("label", label));
        }
        if lines.is_empty() && matches!(self.link, Link::Unanswered(..)) {
            return Err(why_none);
        }
        self.lines = lines;
        self.new_ports.extend(ports);
        Ok(answer)
    }

    fn particulars(&self, parties: &Parties) -> Particulars {
        let sends = |position: Option<usize>| {
            self.lines
                .iter()
                .any(|it| position.is_none_or(|wanted| it.name.position == wanted) && it.settings.rtp_peer.is_some())
        };
        let mut known = Particulars {
            call_ids: self.call_ids.iter().chain(self.roster.call_ids()).cloned().collect(),
            parameters: self.parameters.clone(),
            is_held: !sends(None),
            ..self.last.clone()
        };
        match parties {
            Parties::AwaitingMetadata => known.obstacle = Some(Reason::NoMetadata),
            Parties::NoCustomer => known.obstacle = Some(Reason::NoCustomer),
            Parties::Known(customer) => {
                known.caller = customer.number.clone();
                known.customer_rule = Some(customer.rule);
                known.generation = customer.generation;
                known.is_held = customer.line.is_none() || !sends(customer.line);
                // A stream that is held is still mixed.
                let is_mixed =
                    customer.is_mixed || (customer.line.is_none() && known.obstacle == Some(Reason::MixedStream));
                known.obstacle = is_mixed.then_some(Reason::MixedStream);
            }
        }
        known
    }
}
