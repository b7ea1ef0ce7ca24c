//! One WebSocket: it paces the sender, does what its protocol's messages call for, and takes its leave.

use std::error::Error as _;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::Response;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::error::{Error as SocketError, ProtocolError};
use tracing::Instrument;
use voxverify_access::{Principal, Right};
use voxverify_audio::Side;
use voxverify_common::quota::Slot;

use super::{Act, Action, Ending, Incoming, Protocol};
use crate::metrics::METRICS;
use crate::streams::feed::{Feed, Particulars, TICK};
use crate::streams::{Admission, Streams, hearing, passes, span_of};

const LARGEST_TEXT: usize = 64 << 10;
/// The library's own is 128 kB for each socket.
const READ_BUFFER: usize = 4096;
/// A sender may be this far ahead, and then this many times as fast as the clock. A faster one is read more slowly.
const HEAD_START: Duration = Duration::from_secs(30);
const MOST_SPEED: u32 = 20;
/// Each message counts as this much audio at least, and as a millisecond for so many octets.
const LEAST_COST: Duration = Duration::from_millis(10);
const OCTETS_IN_A_MILLISECOND: usize = 200;
const FRAME: Duration = Duration::from_millis(20);
/// After so many frames of one message, other tasks have a turn.
const FRAMES_AT_ONCE: usize = 100;
/// For a peer to take its leave.
const FAREWELL: Duration = Duration::from_secs(3);
/// Of a close frame (RFC 6455 section 5.5).
const LONGEST_REASON: usize = 123;

impl Streams {
    /// The error says which limit the client or the server has reached.
    pub fn upgrade<P: Protocol>(
        &self,
        upgrade: WebSocketUpgrade,
        who: Principal,
        protocol: P,
    ) -> Result<Response, &'static str> {
        let slot = self.directory.connection_slot_of(&self.connections, &who.client);
        let slot = slot.ok_or("this client or the server has all the connections that it may")?;
        let span = span_of(&who);
        let admission = Some(self.admit(Instant::now(), who.clone(), P::SOURCE)?);
        let mut connection = Connection { streams: self.clone(), who, protocol, admission, feed: None, _slot: slot };
        let serve = async move |socket| hearing::spawn(async move { connection.run(socket).await }.instrument(span));
        Ok(self.limited(upgrade).on_upgrade(serve))
    }

    /// For a protocol that is refused in its own words, and not by a status. The stranger holds the `slot` meanwhile.
    pub fn refuse(
        &self,
        upgrade: WebSocketUpgrade,
        mut protocol: impl Protocol,
        ending: Ending,
        slot: Slot,
    ) -> Response {
        self.limited(upgrade).max_message_size(LARGEST_TEXT).max_frame_size(LARGEST_TEXT).on_upgrade(
            async move |mut socket| {
                take_leave(&mut socket, &mut protocol, Some(ending)).await;
                drop(slot);
            },
        )
    }

    fn limited(&self, upgrade: WebSocketUpgrade) -> WebSocketUpgrade {
        let largest = self.limits.largest_message;
        upgrade
            .read_buffer_size(READ_BUFFER)
            .write_buffer_size(0)
            .max_write_buffer_size(LARGEST_TEXT)
            .max_message_size(largest)
            .max_frame_size(largest)
    }
}

struct Connection<P> {
    streams: Streams,
    who: Principal,
    protocol: P,
    /// The first becomes the second when the stream opens.
    admission: Option<Admission>,
    feed: Option<Feed>,
    _slot: Slot,
}

impl<P: Protocol> Connection<P> {
    async fn run(&mut self, mut socket: WebSocket) {
        let ending = self.serve(&mut socket).await.err();
        match (self.feed.take(), &ending) {
            (Some(feed), None | Some(Ending::Stopped(_))) => feed.finish(),
            (feed, _) => drop(feed),
        }
        if let Some(ending) = &ending {
            tracing::info!(why = ending.why(), "closing");
            let is_fault = !matches!(ending, Ending::Stopped(_));
            METRICS.streams_refused.get_or_create(&[("source", P::SOURCE.name())]).inc_by(is_fault.into());
        }
        take_leave(&mut socket, &mut self.protocol, ending).await;
    }

    /// Ends well if the platform ended the stream, or has gone.
    async fn serve(&mut self, socket: &mut WebSocket) -> Result<(), Ending> {
        let began = Instant::now();
        let limits = self.streams.limits;
        // When all that has been read would have been, at the greatest speed.
        let mut paid_until = began;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut stopped = None;
        let mut actions = self.protocol.begin();
        while self.act(socket, actions).await? {
            if stopped.is_none() {
                stopped = self.feed.as_ref().map(|feed| Box::pin(feed.stopped()));
            }
            let message = tokio::select! {
                message = socket.recv() => message,
                why = async { stopped.as_mut().expect("the branch is off without it").await }, if stopped.is_some() => {
                    return Err(Ending::Stopped(why));
                }
                _ = ticks.tick() => {
                    let now = Instant::now();
                    self.feed.iter_mut().for_each(|feed| feed.handle_timeout(now));
                    if !self.protocol.has_opened() && now >= began + limits.message {
                        return Err("the stream did not begin within message_seconds".into());
                    } else if self.feed.is_none() && now >= began + limits.idle {
                        return Err(Ending::Stopped("no audio has come for idle_seconds"));
                    }
                    actions = Vec::new();
                    continue;
                }
            };
            let octets;
            (octets, actions) = match message {
                Some(Ok(Message::Text(text))) if text.len() > LARGEST_TEXT => {
                    return Err("a text message is over 64 KiB".into());
                }
                Some(Ok(Message::Text(text))) => (text.len(), self.protocol.read(Incoming::Text(&text))?),
                Some(Ok(Message::Binary(audio))) => (audio.len(), self.protocol.read(Incoming::Binary(&audio))?),
                Some(Ok(Message::Ping(_) | Message::Pong(_))) => (0, Vec::new()),
                Some(Ok(Message::Close(_))) | None => return Ok(()),
                Some(Err(error)) => {
                    if let Some(feed) = self.feed.take_if(|_| is_hang_up::<P>(&error)) {
                        feed.finish();
                    }
                    return Err(format!("the connection broke, or a message is over max_body_bytes: {error}").into());
                }
            };
            let now = Instant::now();
            let frames =
                |wanted| actions.iter().filter(|it| matches!(it.0, Act::Hear(side, ..) if side == wanted)).count();
            let frames = frames(Side::Customer).max(frames(Side::Agent));
            let is_request =
                frames == 0 && actions.iter().any(|it| matches!(it.0, Act::Describe(_) | Act::Hold(_) | Act::Send(_)));
            if is_request && !self.streams.directory.allows_request(now, &self.who.client) {
                return Err("this client is over max_requests_per_second".into());
            }
            let cost = (FRAME * frames as u32).max(Duration::from_millis((octets / OCTETS_IN_A_MILLISECOND) as u64));
            paid_until = paid_until.max(now) + cost.max(LEAST_COST) / MOST_SPEED;
            if paid_until > now + HEAD_START / MOST_SPEED {
                tokio::time::sleep_until((paid_until - HEAD_START / MOST_SPEED).into()).await;
            }
        }
        Ok(())
    }

    /// Returns false once the stream has ended.
    async fn act(&mut self, socket: &mut WebSocket, actions: Vec<Action>) -> Result<bool, Ending> {
        let now = Instant::now();
        for (count, Action(act)) in (1..).zip(actions) {
            match (act, &mut self.feed) {
                (Act::Spend(token), _) => self.spend(token).await?,
                (Act::Describe(particulars), Some(feed)) => feed.describe(particulars),
                (Act::Describe(particulars), None) => {
                    self.feed = self.admission.take().map(|admission| Feed::open(&self.streams, admission, particulars))
                }
                (Act::Hear(side, place, frame), Some(feed)) => feed.hear(now, side, place, &frame),
                (Act::Hold(is_held), Some(feed)) => {
                    feed.describe(Particulars { is_held, ..feed.particulars().clone() })
                }
                (Act::Hear(..) | Act::Hold(_), None) => {}
                (Act::Send(text), _) => {
                    let sent = timeout(self.streams.limits.message, socket.send(Message::text(text))).await;
                    sent.ok().and_then(Result::ok).ok_or("the peer does not read")?
                }
                (Act::End, _) => return Ok(false),
            }
            if count % FRAMES_AT_ONCE == 0 {
                tokio::task::yield_now().await;
            }
        }
        Ok(true)
    }

    async fn spend(&mut self, token: Option<String>) -> Result<(), Ending> {
        let store = self.streams.voiceprints.store.clone();
        let token = token
            .filter(|it| !it.is_empty())
            .ok_or_else(|| Ending::Unauthorized("the stream has no `token` parameter".into()))?;
        let spending = async move { store.while_reachable(passes::spend(&store, token.trim())).await };
        match self.streams.runtime.spawn(spending).await {
            Ok(Ok(Some(issuer))) => {
                self.admission.iter_mut().try_for_each(|it| confine(&mut it.who, &issuer.repositories))
            }
            Ok(Ok(None)) => Err(Ending::Unauthorized("the token is unknown, has expired, or has been used".into())),
            _ => Err("the token cannot be checked, since the store failed".into()),
        }
    }
}

/// A platform that has no message for the end of a call may just let go of the connection, with no close frame.
fn is_hang_up<P: Protocol>(error: &axum::Error) -> bool {
    let has_let_go = match error.source().and_then(|it| it.downcast_ref::<SocketError>()) {
        Some(SocketError::Protocol(ProtocolError::ResetWithoutClosingHandshake)) => true,
        Some(SocketError::Io(error)) => {
            matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe)
        }
        _ => false,
    };
    has_let_go && !P::ANNOUNCES_END
}

/// A token is worth no more than the one that made it, which reached these repositories, or all.
fn confine(who: &mut Principal, reach: &[String]) -> Result<(), Ending> {
    if reach.is_empty() {
        return Ok(());
    } else if who.client.stream_rules().repository.as_ref().is_some_and(|own| !reach.contains(own)) {
        return Err(Ending::Unauthorized(
            "the token was made by one that does not reach this client's repository".into(),
        ));
    }
    let within =
        |name: &String| (name.clone(), Right::ALL.into_iter().filter(|&it| who.client.may(it, &[name])).collect());
    let rights = reach.iter().map(within).collect();
    Arc::make_mut(&mut who.client).rights = rights;
    Ok(())
}

/// A platform that has its own way to close is given the time for it. The close frame says why, for all others.
async fn take_leave(socket: &mut WebSocket, protocol: &mut impl Protocol, ending: Option<Ending>) {
    if let Some(farewell) = ending.as_ref().and_then(|it| protocol.farewell(it)) {
        let _ = timeout(FAREWELL, exchange_farewells(socket, protocol, farewell)).await;
    }
    let why = ending.as_ref().map_or("", Ending::why);
    let code = if matches!(ending, None | Some(Ending::Stopped(_))) { close_code::NORMAL } else { close_code::POLICY };
    let reason = why[..why.floor_char_boundary(LONGEST_REASON)].into();
    let closing = async {
        // It fails if the peer has closed first, and reading then answers that.
        let _ = socket.send(Message::Close(Some(CloseFrame { code, reason }))).await;
        // A close with audio still coming would reset the connection, and the peer would never see why.
        while let Some(Ok(_)) = socket.recv().await {}
    };
    let _ = timeout(FAREWELL, closing).await;
}

async fn exchange_farewells(socket: &mut WebSocket, protocol: &mut impl Protocol, ours: String) -> Option<()> {
    socket.send(Message::text(ours)).await.ok()?;
    loop {
        let Message::Text(text) = socket.recv().await?.ok()? else { continue };
        for Action(act) in protocol.read(Incoming::Text(&text)).unwrap_or_default() {
            match act {
                Act::Send(text) => socket.send(Message::text(text)).await.ok()?,
                Act::End => return Some(()),
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::streams::socket::{AudioHook, Pcm, Twilio};

    #[test]
    fn only_a_platform_with_no_last_message_hangs_up_by_letting_go() {
        for (error, has_let_go) in [
            (SocketError::Protocol(ProtocolError::ResetWithoutClosingHandshake), true),
            (SocketError::Io(ErrorKind::UnexpectedEof.into()), true),
            (SocketError::Io(ErrorKind::ConnectionReset.into()), true),
            (SocketError::Io(ErrorKind::TimedOut.into()), false),
            (SocketError::Protocol(ProtocolError::UnmaskedFrameFromClient), false),
        ] {
            let error = axum::Error::new(error);
            assert_eq!(is_hang_up::<Pcm>(&error), has_let_go, "{error}");
            assert!(!is_hang_up::<Twilio>(&error) && !is_hang_up::<AudioHook>(&error), "{error}");
        }
    }
}
