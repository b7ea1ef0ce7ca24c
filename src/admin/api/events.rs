//! Events as they happen, as server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use axum::http::header::ACCEPT;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::sse::{self, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use voxverify_common::quota::Slot;

use super::Answer;
use crate::admin::Ready;
use crate::admin::auth::{Desktop, Role};
use crate::admin::extractors::Query;
use crate::admin::problem::Problem;
use crate::events::{Event, EventType, Follower};

/// So often a comment keeps proxies from closing the connection, and the token is checked again.
const HEARTBEAT: Duration = Duration::from_secs(10);
const RECONNECT_AFTER: Duration = Duration::from_secs(1);

pub(super) fn routes() -> OpenApiRouter<Ready> {
    OpenApiRouter::new().routes(routes!(follow_events))
}

/// An EventSource gives up for good at any status but 200, and would miss all that follows a restart. So one that
/// meets a passing fault gets an empty stream, after which it comes again.
pub(super) async fn have_event_sources_retry(uri: Uri, asked: HeaderMap, response: Response) -> Response {
    let is_event_source = uri.path() == "/v1/events" && asked.get(ACCEPT).is_some_and(|it| it == "text/event-stream");
    if response.status() != StatusCode::SERVICE_UNAVAILABLE || !is_event_source {
        return response;
    }
    let again = sse::Event::default().comment("the server is starting or busy").retry(RECONNECT_AFTER);
    Sse::new(stream::iter([Ok::<_, Infallible>(again)])).into_response()
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
struct Wanted {
    /// Resume after the event with this number. A Last-Event-ID header outranks it.
    #[param(minimum = 0)]
    after: Option<u64>,
    #[serde(rename = "type")]
    #[param(inline)]
    kind: Option<EventType>,
    /// Only those of this live call.
    stream: Option<String>,
    /// With false, the response ends once it has every event so far.
    follow: Option<bool>,
}

struct Subscription {
    holder: Desktop,
    wanted: Wanted,
    follower: Follower,
    next_heartbeat: Instant,
    _slot: Slot,
}

impl Subscription {
    fn shows(&self, event: &Event) -> bool {
        self.holder.reach.covers(&event.repository)
            && (self.holder.role != Role::Streams || event.stream.is_some())
            && self.wanted.kind.is_none_or(|kind| kind == event.kind)
            && (self.wanted.stream.is_none() || self.wanted.stream == event.stream)
    }

    /// It has no data, so it is no event; but it moves the place at which a client resumes.
    fn place(&self) -> sse::Event {
        sse::Event::default().comment("").id(self.follower.seen.to_string())
    }

    /// `None` ends the response. A client comes again after a failure of the store, and misses nothing.
    async fn next(&mut self) -> Option<Vec<sse::Event>> {
        if self.wanted.follow == Some(false) && self.follower.has_caught_up() {
            return None;
        } else if Instant::now() >= self.next_heartbeat {
            self.next_heartbeat = Instant::now() + HEARTBEAT;
            let Desktop { admin, token, .. } = &self.holder;
            let present = admin.store.while_reachable(admin.store.token_named(&token.name)).await.ok()??;
            return (present.created_at == token.created_at).then(|| vec![self.place()]);
        }
        let events = timeout_at(self.next_heartbeat, self.follower.next()).await.unwrap_or(Ok(Vec::new())).ok()?;
        let sent = |it: &Event| sse::Event::default().id(it.id.to_string()).event(it.kind.name()).data(it.to_json());
        Some(events.iter().filter(|it| self.shows(it)).map(sent).collect())
    }
}

/// Follow verdicts, watchlist hits, lock-outs and duplicate voices, on every node
///
/// Each server-sent event has an `Event` as its data. A token of the streams role gets only those of live calls.
#[utoipa::path(get, path = "/events", tag = "events", params(Wanted), responses((status = OK, content_type = "text/event-stream", body = String)))]
async fn follow_events(holder: Desktop, headers: HeaderMap, Query(wanted): Query<Wanted>) -> Answer<impl IntoResponse> {
    let resumed = headers.get("Last-Event-ID").map(|it| it.to_str().ok().and_then(|it| it.trim().parse::<u64>().ok()));
    let resumed =
        resumed.map(|it| it.ok_or_else(|| Problem::malformed("Last-Event-ID is not an event's number"))).transpose()?;
    let slot = holder.admin.followers.take("", usize::MAX);
    let slot = slot.ok_or_else(|| {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "this node has all the followers that it takes")
    })?;
    holder.admin.store.settle().await;
    let follower =
        holder.admin.events.follow(resumed.or(wanted.after).map(|it| it.try_into().unwrap_or(i64::MAX))).await?;
    let subscription =
        Subscription { holder, wanted, follower, next_heartbeat: Instant::now() + HEARTBEAT, _slot: slot };
    let first = subscription.place().retry(RECONNECT_AFTER);
    let later = stream::unfold(subscription, async |mut it| Some((stream::iter(it.next().await?), it))).flatten();
    let events = stream::iter([first]).chain(later).map(Ok::<_, Infallible>);
    // nginx would otherwise hold events back.
    Ok(([("X-Accel-Buffering", "no")], Sse::new(events)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_an_event_source_that_meets_a_passing_fault_is_told_to_come_again() {
        for (path, accept, status, expected) in [
            ("/v1/events", "text/event-stream", 503, 200),
            ("/v1/events", "text/event-stream", 401, 401),
            ("/v1/events", "*/*", 503, 503),
            ("/v1/backups", "text/event-stream", 503, 503),
        ] {
            let asked = HeaderMap::from_iter([(ACCEPT, accept.parse().unwrap())]);
            let response = StatusCode::from_u16(status).unwrap().into_response();
            assert_eq!(have_event_sources_retry(Uri::from_static(path), asked, response).await.status(), expected);
        }
    }
}
