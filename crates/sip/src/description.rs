//! Our side's session description over the life of a call.

use std::net::IpAddr;
use std::sync::Arc;

use crate::application::Rejection;
use crate::sdp::{self, Media};

/// What we last said of a call's media. It is kept as text: parsed lines would cost each open call several times the
/// memory.
pub struct Description {
    address: IpAddr,
    origin: u64,
    version: u64,
    sent: Arc<str>,
    /// It differs from `sent` once an answer has declined some of our offer.
    agreed: Arc<str>,
}

impl Description {
    pub fn new(address: IpAddr) -> Self {
        Self { address, origin: rand::random::<u32>().into(), version: 0, sent: "".into(), agreed: "".into() }
    }

    pub fn answer(&mut self, lines: &[Media]) -> String {
        let text = self.describe(lines);
        self.agreed = self.sent.clone();
        text
    }

    /// What is agreed, as `amend` changes each line. Hold is left to the answer.
    pub fn offer(&mut self, amend: impl Fn(&mut Media)) -> String {
        let mut lines = own_lines(&self.agreed);
        for line in &mut lines {
            amend(line);
            line.attributes.iter_mut().filter(|(name, _)| name == "inactive").for_each(|it| it.0 = "recvonly".into());
        }
        self.describe(&lines)
    }

    pub fn agree(&mut self, lines: &[Media]) {
        self.agreed = self.text_of(lines).into();
    }

    /// The answer to our offer, as the offer that it amounts to: with what it need not repeat from ours.
    pub fn read_answer(&self, answer: &str) -> Result<Vec<Media>, Rejection> {
        let mut answer = sdp::parse(answer).map_err(Rejection::not_acceptable)?;
        let offer = own_lines(&self.sent);
        let corresponds =
            |(ours, theirs): (&Media, &Media)| theirs.port == 0 || (ours.port != 0 && ours.uses(&theirs.protocol));
        if offer.len() != answer.len() || !offer.iter().zip(&answer).all(corresponds) {
            return Err(Rejection::not_acceptable("the answer's media lines are not those of the offer"));
        }
        for (ours, theirs) in offer.iter().zip(&mut answer) {
            let from_offer =
                |(name, _): &(String, String)| ["resource", "cmid", "mid", "label"].contains(&name.as_str());
            theirs.attributes.retain(|it| !from_offer(it));
            theirs.attributes.extend(ours.attributes.iter().filter(|it| from_offer(it)).cloned());
            // The sender uses the receiver's payload numbers (RFC 3264 section 6.1).
            theirs.attributes.splice(..0, ours.attributes.iter().filter(|(name, _)| name == "rtpmap").cloned());
            theirs
                .formats
                .extend(ours.formats.iter().filter(|it| !theirs.formats.contains(it)).cloned().collect::<Vec<_>>());
        }
        Ok(answer)
    }

    /// The version rises only if something changed (RFC 3264 section 8).
    fn describe(&mut self, lines: &[Media]) -> String {
        if self.version == 0 || *self.text_of(lines) != *self.sent {
            self.version += 1;
        }
        let text = self.text_of(lines);
        self.sent = text.as_str().into();
        text
    }

    fn text_of(&self, lines: &[Media]) -> String {
        sdp::write(self.origin, self.version, self.address, lines)
    }
}

fn own_lines(text: &str) -> Vec<Media> {
    sdp::parse(text).expect("we wrote it")
}
