//! What every kind of channel does.

use std::time::Instant;

use voxverify_audio::{Frame, StreamId};
use voxverify_mrcp::Request;

use super::job::{JobId, JobResult};
use super::parameters::Parameters;
use super::shared::Shared;

/// One resource of a call, as a state machine with no socket and no clock. `Channels` drives it.
pub(super) trait Channel: Send {
    /// None comes while it `is_busy`.
    fn handle_request(&mut self, now: Instant, request: Request, shared: &mut Shared);
    fn handle_frame(&mut self, now: Instant, stream: StreamId, frame: &Frame);
    fn handle_key(&mut self, _now: Instant, _key: char) {}
    /// Of a job that it started, though perhaps one that it no longer waits for.
    fn handle_job_result(&mut self, now: Instant, job: JobId, outcome: JobResult, shared: &mut Shared);
    fn handle_timeout(&mut self, now: Instant, shared: &mut Shared);
    /// Follows anything that may have changed what the channels share.
    fn catch_up(&mut self, _now: Instant, _shared: &mut Shared) {}
    fn release(self: Box<Self>, now: Instant, shared: &mut Shared);

    fn poll_timeout(&self) -> Option<Instant>;
    /// Whether a client waits to be told of the first speech or the next key.
    fn awaits_input(&self) -> bool;
    /// Whether it owes a response.
    fn is_busy(&self) -> bool;
    fn parameters(&self) -> &Parameters;
}
