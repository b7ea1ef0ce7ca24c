//! Live preview: the line's audio as it comes, for as long as the listener holds the lock.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use tokio::sync::broadcast::error::RecvError;
use voxverify_audio::{Codec, Encoder, RATE};

use super::Service;
use super::sensor::Caller;
use crate::session::Heard;

pub(super) const MEDIA_TYPE: &str = "audio/basic";
/// While no audio comes, this much silence is sent as often.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// A line has one at a time, so this ends the last.
pub(super) fn stream(service: Arc<Service>, caller: Caller<'_>) -> Response {
    let audio = service.line.listen();
    let number = service.previews.fetch_add(1, Ordering::Relaxed) + 1;
    let state = (service, audio, caller.client.to_string());
    let session = caller.session;
    let chunks = futures_util::stream::unfold(state, move |(service, mut audio, client)| async move {
        let next_frame = async {
            loop {
                match audio.recv().await {
                    Ok(Heard::Frame(_, frame, _)) => break frame.samples().to_vec(),
                    Ok(_) | Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => std::future::pending().await,
                }
            }
        };
        let silence = |_| vec![0; RATE * HEARTBEAT.as_millis() as usize / 1000];
        let samples = tokio::time::timeout(HEARTBEAT, next_frame).await.unwrap_or_else(silence);
        let holds_lock =
            service.sensor().require_lock(Caller { now: Instant::now(), client: &client, session }).is_ok();
        (holds_lock && service.previews.load(Ordering::Relaxed) == number)
            .then(|| (Ok::<_, Infallible>(Encoder::new(Codec::Pcmu).encode(&samples)), (service, audio, client)))
    });
    ([(CONTENT_TYPE, MEDIA_TYPE)], Body::from_stream(chunks)).into_response()
}
