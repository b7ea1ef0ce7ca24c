//! Runs the endpoint on UDP, TCP and TLS (RFC 3261 section 18).

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep_until, timeout};

use super::application::Application;
use super::dialog::DialogId;
use super::endpoint::Endpoint;
use super::framing::{FramingError, take_message};
use super::message::Message;
use super::transaction::{ConnectionId, Flow, Transmit};
use crate::access::Peer;
use crate::net::{Connection, Io, Listener, canonical};

/// Messages from all connections that wait for the endpoint. When it is full, they stop reading.
const INCOMING: usize = 256;
/// Room for a response to each of those, and a BYE for each call at shutdown. A peer further behind is cut off.
const OUTGOING: usize = 8192;
const LARGEST_DATAGRAM: usize = 65_535;
const KEEP_ALIVE_PING: &[u8] = b"\r\n\r\n";

/// Dialogs whose calls have ended from our side. Each is sent once, so the number of calls bounds it.
pub type HangUps = mpsc::UnboundedReceiver<DialogId>;

pub struct Transports {
    pub udp: Option<UdpSocket>,
    pub listeners: Vec<Listener>,
    pub largest_message: usize,
    pub message_timeout: Duration,
    /// For a connection that carries no call.
    pub idle_timeout: Duration,
}

enum Event {
    Opened(ConnectionId, mpsc::Sender<Bytes>),
    Message { flow: Flow, message: Box<Message>, oversized: bool },
    Closed(ConnectionId),
}

/// What the task of one connection needs.
#[derive(Clone)]
struct Streams {
    events: mpsc::Sender<Event>,
    next_id: Arc<AtomicU64>,
    largest_message: usize,
    message_timeout: Duration,
    idle_timeout: Duration,
}

impl Transports {
    /// When `stop` completes, every call is hung up.
    pub async fn run<A: Application>(
        self,
        mut endpoint: Endpoint<A>,
        mut hang_ups: HangUps,
        stop: impl Future<Output = ()>,
    ) {
        let Self { udp, listeners, largest_message, message_timeout, idle_timeout } = self;
        let (events, mut incoming) = mpsc::channel(INCOMING);
        let streams = Streams { events, next_id: Arc::default(), largest_message, message_timeout, idle_timeout };
        let mut accepting = JoinSet::new();
        for listener in listeners {
            let streams = streams.clone();
            accepting.spawn(listener.serve(move |connection| streams.clone().accept(connection)));
        }
        let mut outlets = Outlets { udp, connections: HashMap::new(), streams };
        let mut datagram = vec![0; LARGEST_DATAGRAM];
        let (mut stop, mut stopped) = (std::pin::pin!(stop), false);
        let mut timer = std::pin::pin!(sleep_until(Instant::now().into()));
        while !stopped {
            let deadline = endpoint.poll_timeout();
            if let Some(at) = deadline.filter(|&at| timer.deadline() != at.into()) {
                timer.as_mut().reset(at.into());
            }
            tokio::select! {
                Ok((length, source)) = receive(outlets.udp.as_ref(), &mut datagram) => survive(|| {
                    let peer = Peer { address: source.ip(), encrypted: false, certificate: None };
                    if let Some(message) = Message::parse(&datagram[..length]) {
                        let flow = Flow { peer, port: source.port(), connection: None };
                        endpoint.handle_message(Instant::now(), &flow, &message, length > largest_message);
                    }
                }),
                Some(event) = incoming.recv() => match event {
                    Event::Opened(id, outlet) => drop(outlets.connections.insert(id, outlet)),
                    Event::Closed(id) => drop(outlets.connections.remove(&id)),
                    Event::Message { flow, message, oversized } => {
                        survive(|| endpoint.handle_message(Instant::now(), &flow, &message, oversized));
                    }
                },
                Some(dialog) = hang_ups.recv() => endpoint.hang_up(Instant::now(), dialog),
                () = &mut timer, if deadline.is_some() => survive(|| endpoint.handle_timeout(Instant::now())),
                () = &mut stop => {
                    endpoint.hang_up_all(Instant::now());
                    stopped = true;
                }
            }
            while let Some(transmit) = endpoint.poll_transmit() {
                outlets.send(transmit).await;
            }
        }
    }
}

/// All calls share this task, so a fault that one message finds must cost that message alone.
fn survive(step: impl FnOnce()) {
    if catch_unwind(AssertUnwindSafe(step)).is_err() {
        tracing::error!("a SIP message was dropped after an internal error");
    }
}

async fn receive(socket: Option<&UdpSocket>, space: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
    let Some(socket) = socket else { return std::future::pending().await };
    loop {
        match socket.recv_from(space).await {
            Ok((length, source)) => return Ok((length, canonical(source))),
            Err(error) => tracing::debug!(%error, "cannot receive a SIP datagram"),
        }
    }
}

struct Outlets {
    udp: Option<UdpSocket>,
    connections: HashMap<ConnectionId, mpsc::Sender<Bytes>>,
    streams: Streams,
}

impl Outlets {
    async fn send(&mut self, Transmit { connection, encrypted, address, message }: Transmit) {
        match (connection, &self.udp) {
            (Some(id), _) if let Some(outlet) = self.connections.get(&id) => {
                if outlet.try_send(message).is_err() {
                    self.connections.remove(&id);
                }
            }
            // We could not tell who answered a new TLS connection, so what was private stays unsent.
            (Some(_), _) if encrypted => {}
            // Anyone can bring about a response, and must not be able to make us open connections.
            (Some(_), _) if message.starts_with(b"SIP/") => {}
            (Some(_), _) => drop(tokio::spawn(self.streams.clone().deliver(address, message))),
            (None, Some(udp)) => {
                if let Err(error) = udp.send_to(&message, address).await {
                    tracing::debug!(%error, %address, "cannot send a SIP datagram");
                }
            }
            (None, None) => {}
        }
    }
}

impl Streams {
    fn new_id(&self) -> ConnectionId {
        ConnectionId(self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    async fn accept(self, connection: Connection) {
        let (id, (outlet, outgoing)) = (self.new_id(), mpsc::channel(OUTGOING));
        let _ = self.events.send(Event::Opened(id, outlet)).await;
        let Connection { mut io, peer, port } = connection;
        if let Err(error) = self.exchange(&mut io, Flow { peer, port, connection: Some(id.into()) }, outgoing).await {
            tracing::debug!(%error, "SIP connection closed");
        }
        let _ = self.events.send(Event::Closed(id)).await;
        let _ = timeout(self.message_timeout, io.shutdown()).await;
    }

    /// For a peer whose own connection has closed. Ours lasts for one transaction.
    async fn deliver(self, address: SocketAddr, message: Bytes) {
        let attempt = async {
            let mut stream = TcpStream::connect(address).await?;
            stream.write_all(&message).await?;
            let flow = Flow {
                peer: Peer { address: address.ip(), encrypted: false, certificate: None },
                port: address.port(),
                connection: Some(self.new_id().into()),
            };
            let (_keep_open, outgoing) = mpsc::channel(1);
            self.exchange(&mut stream, flow, outgoing).await
        };
        if let Ok(Err(error)) = timeout(self.message_timeout, attempt).await {
            tracing::debug!(%error, %address, "cannot reach a peer over TCP");
        }
    }

    async fn exchange(&self, io: &mut dyn Io, flow: Flow, mut outgoing: mpsc::Receiver<Bytes>) -> io::Result<()> {
        let (mut input, mut partial_since) = (BytesMut::new(), None);
        let mut idle_since = Instant::now();
        let deliver = |message, oversized| self.events.send(Event::Message { flow: flow.clone(), message, oversized });
        loop {
            while let Ok(message) = outgoing.try_recv() {
                self.write(io, &message).await?;
            }
            // RFC 5626 section 3.5.1.
            if input == KEEP_ALIVE_PING {
                self.write(io, b"\r\n").await?;
                idle_since = Instant::now();
            }
            match take_message(&mut input, self.largest_message) {
                Ok(Some(message)) => {
                    (partial_since, idle_since) = (None, Instant::now());
                    let _ = deliver(Box::new(message), false).await;
                    continue;
                }
                Ok(None) => {}
                Err(FramingError::TooLarge(Some(head))) => {
                    let _ = deliver(head, true).await;
                    return self
                        .write(io, &timeout(self.message_timeout, outgoing.recv()).await?.unwrap_or_default())
                        .await;
                }
                Err(error) => return Err(io::Error::other(error)),
            }
            let deadline = match input.is_empty() {
                true => idle_since + self.idle_timeout,
                false => *partial_since.get_or_insert_with(Instant::now) + self.message_timeout,
            };
            input.reserve(2048);
            tokio::select! {
                biased;
                message = outgoing.recv() => self.write(io, &message.ok_or_else(|| io::Error::other("the peer does not read"))?).await?,
                () = sleep_until(deadline.into()) => {
                    let carries_call = flow.connection.as_ref().is_some_and(|id| Arc::strong_count(id) > 1);
                    if !(carries_call && input.is_empty()) {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    idle_since = Instant::now();
                }
                read = io.read_buf(&mut input) => if read? == 0 {
                    return Ok(());
                },
            }
        }
    }

    async fn write(&self, io: &mut dyn Io, message: &[u8]) -> io::Result<()> {
        timeout(self.message_timeout, async { io.write_all(message).await.and(io.flush().await) }).await?
    }
}
