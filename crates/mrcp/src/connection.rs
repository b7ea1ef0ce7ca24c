//! One control connection, which any number of dialogs may share (RFC 6787 section 4.5).

use std::io;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, sleep_until, timeout};

use crate::link::{Link, Request};
use crate::message::Message;
use crate::parser::{Parsed, Parser, SizeLimits};
use crate::reply::Status;

/// Any stream of octets, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// Holds an ordinary request. A buffer that a large one stretched is given back.
const READ_BUFFER: usize = 1024;
/// The slow-peer timeout applies to each piece of a write, so a long recording may take a slow line.
const WRITE_PIECE: usize = 64 << 10;
const LINGER: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub sizes: SizeLimits,
    /// For a message to arrive once it has begun, and for the peer to take what we write.
    pub message_timeout: Duration,
    /// For a connection that no call uses or could be about to use.
    pub idle_timeout: Duration,
}

/// One connection's view of the sessions.
pub trait Router {
    /// Waits a little if the request's session is behind, which in turn slows the client.
    fn route(&mut self, request: Request) -> impl Future<Output = ()> + Send;

    /// Whether some call could yet send its first request on this connection.
    fn is_awaited(&self) -> bool;
}

pub async fn serve_connection(mut io: impl Io, mut router: impl Router, limits: ConnectionLimits) {
    if let Err(error) = exchange(&mut io, &mut router, limits).await {
        tracing::debug!(%error, "control connection closed");
    }
    drop(router);
    let _ = timeout(limits.message_timeout, io.shutdown()).await;
}

async fn exchange(io: &mut impl Io, router: &mut impl Router, limits: ConnectionLimits) -> io::Result<()> {
    let (link, mut outgoing) = Link::new();
    let mut parser = Parser::new(limits.sizes);
    let mut input = BytesMut::new();
    let mut partial_since = None;
    let mut idle_since = Instant::now();
    loop {
        while let Ok(message) = outgoing.try_recv() {
            write(io, &message.encode(), limits.message_timeout).await?;
        }
        let was_skipping = parser.is_skipping();
        if let Some(Parsed { message, fault }) = parser.poll(&mut input).map_err(io::Error::other)? {
            (partial_since, idle_since) = (None, Instant::now());
            match (Request::new(message, &link), fault) {
                (Some(request), Some(fault)) => request.responder.respond(fault),
                (Some(request), None) if request.responder.channel().is_none() => {
                    request.responder.respond(Status::HeaderMissing.because("Channel-Identifier is missing"));
                }
                (Some(request), None) => router.route(request).await,
                (None, _) => {}
            }
            continue;
        }
        let between_messages = input.is_empty() && !parser.is_skipping();
        if between_messages || was_skipping != parser.is_skipping() {
            partial_since = None;
        }
        if between_messages && input.try_reclaim(4 * READ_BUFFER) {
            input = BytesMut::new();
        }
        let deadline = match between_messages {
            true => idle_since + limits.idle_timeout,
            false => *partial_since.get_or_insert_with(Instant::now) + limits.message_timeout,
        };
        input.reserve(READ_BUFFER);
        tokio::select! {
            biased;
            Some(message) = outgoing.recv() => write(io, &message.encode(), limits.message_timeout).await?,
            () = sleep_until(deadline) => match between_messages {
                true if link.is_in_use() || router.is_awaited() => idle_since = Instant::now(),
                true => return Ok(()),
                false => return Err(io::Error::new(io::ErrorKind::TimedOut, "a message was left unfinished")),
            },
            read = io.read_buf(&mut input) => if read? == 0 { return finish(io, link, outgoing, limits).await; },
        }
    }
}

/// A peer that has only stopped sending still gets the responses that are about to come.
async fn finish(
    io: &mut impl Io,
    link: Link,
    mut outgoing: UnboundedReceiver<Box<Message>>,
    limits: ConnectionLimits,
) -> io::Result<()> {
    drop(link);
    let deadline = Instant::now() + LINGER;
    while let Ok(Some(message)) = tokio::time::timeout_at(deadline, outgoing.recv()).await {
        write(io, &message.encode(), limits.message_timeout).await?;
    }
    Ok(())
}

async fn write(io: &mut impl Io, message: &[u8], patience: Duration) -> io::Result<()> {
    for piece in message.chunks(WRITE_PIECE) {
        timeout(patience, io.write_all(piece)).await??;
    }
    timeout(patience, io.flush()).await?
}
