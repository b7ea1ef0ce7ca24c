//! Starts what live calls need: the streams, their events and the webhooks.

use std::sync::Arc;

use voxverify_access::Directory;
use voxverify_common::quota::Quota;

use crate::config::Config;
use crate::events::Events;
use crate::events::webhooks::Courier;
use crate::session::Services;
use crate::streams::{StreamLimits, Streams};

/// `quotas` are those of sessions and of connections.
pub(super) fn start(
    config: &Config,
    services: &Arc<Services>,
    directory: &Arc<Directory>,
    quotas: [Arc<Quota>; 2],
) -> (Streams, Events) {
    let limits = StreamLimits {
        call: config.max_call_seconds,
        idle: config.idle_seconds,
        message: config.message_seconds,
        largest_message: config.max_body_bytes,
        kept: config.ended_stream_seconds,
    };
    let drained = services.clone();
    let is_draining = move || drained.drain.has_begun();
    let streams = Streams::new(services.voiceprints.clone(), directory.clone(), quotas, limits, is_draining);
    // An operator's slow query must not hold a verdict's event up, so these use the connections of calls.
    let store = services.voiceprints.store.clone();
    let events = Events::new(store.clone());
    tokio::spawn(streams.clone().tend());
    tokio::spawn(events.clone().tend());
    tokio::spawn(Courier { store, fetcher: services.fetcher.clone(), tries: config.webhook_tries }.deliver());
    (streams, events)
}
