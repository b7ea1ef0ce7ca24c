//! Gives each INVITE to the part that it is for: MRCP's switchboard, or the recorder of live calls.

use std::time::Instant;

use voxverify_net::Peer;
use voxverify_sip::{Application, Call, Invitation, Rejection};

use crate::session::Switchboard;
use crate::streams::Recorder;

pub(super) struct Reception {
    pub switchboard: Switchboard,
    pub recorder: Recorder,
}

impl Application for Reception {
    type Call = Box<dyn Call + Send>;

    fn capabilities(&self, peer: &Peer) -> Result<String, Rejection> {
        self.switchboard.capabilities(peer)
    }

    fn accept(&mut self, now: Instant, invitation: Invitation<'_>) -> Result<Self::Call, Rejection> {
        Ok(match invitation.is_recording {
            true => Box::new(self.recorder.accept(now, invitation)?),
            false => Box::new(self.switchboard.accept(now, invitation)?),
        })
    }
}
