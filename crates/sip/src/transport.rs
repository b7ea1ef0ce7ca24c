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
use voxverify_net::{Certificate, Connection, Io, Listener, Peer, secure_call_back};

use crate::application::Application;
use crate::dialog::DialogId;
use crate::endpoint::Endpoint;
use crate::framing::{FramingError, take_message};
use crate::message::Message;
use crate::transaction::{ConnectionId, Flow, Transmit};
use crate::udp::{Received, Udp};

/// Messages from all connections that wait for the endpoint. When it is full, they stop reading.
const INCOMING: usize = 256;
/// Room for a response to each of those, and a BYE for each call at shutdown. A peer further behind is cut off.
const OUTGOING: usize = 8192;
const LARGEST_DATAGRAM: usize = 65_535;
const KEEP_ALIVE_PING: &[u8] = b"\r\n\r\n";

/// Dialogs whose calls have ended from our side. Each is sent once, so the number of calls bounds it.
pub type HangUps = mpsc::UnboundedReceiver<DialogId>;

/// The SIP sockets. `run` feeds an `Endpoint` from them until it is told to stop.
pub struct Transports {
    pub udp: Option<UdpSocket>,
    pub listeners: Vec<Listener>,
    /// For calling a peer back over TLS.
    pub certificate: Option<Arc<Certificate>>,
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
    certificate: Option<Arc<Certificate>>,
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
        let Self { udp, listeners, certificate, largest_message, message_timeout, idle_timeout } = self;
        let (events, mut incoming) = mpsc::channel(INCOMING);
        let streams =
            Streams { events, next_id: Arc::default(), certificate, largest_message, message_timeout, idle_timeout };
        let mut accepting = JoinSet::new();
        for listener in listeners {
            let streams = streams.clone();
            accepting.spawn(listener.serve(move |connection| streams.clone().accept(connection)));
        }
        let mut outlets = Outlets { udp: udp.map(Udp::new), connections: HashMap::new(), streams };
        let mut datagram = vec![0; LARGEST_DATAGRAM];
        let mut stop = std::pin::pin!(stop);
        let mut stopped = false;
        let mut timer = std::pin::pin!(sleep_until(Instant::now().into()));
        while !stopped {
            let deadline = endpoint.poll_timeout();
            if let Some(at) = deadline.filter(|&at| timer.deadline() != at.into()) {
                timer.as_mut().reset(at.into());
            }
            tokio::select! {
                Received { length, source, local } = receive(outlets.udp.as_mut(), &mut datagram) => survive(|| {
                    let peer = Peer { address: source.ip(), encrypted: false, certificate: None };
                    if let Some(message) = Message::parse(&datagram[..length]) {
                        let flow = Flow { peer, port: source.port(), local, connection: None };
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
                outlets.send(transmit);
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

async fn receive(socket: Option<&mut Udp>, space: &mut [u8]) -> Received {
    let Some(socket) = socket else { return std::future::pending().await };
    socket.receive(space).await
}

struct Outlets {
    udp: Option<Udp>,
    connections: HashMap<ConnectionId, mpsc::Sender<Bytes>>,
    streams: Streams,
}

impl Outlets {
    /// It never waits, since all calls share this task.
    fn send(&mut self, Transmit { connection, peer, local, address, message }: Transmit) {
        match (connection, &mut self.udp) {
            (Some(id), _) if let Some(outlet) = self.connections.get(&id) => {
                if outlet.try_send(message).is_err() {
                    self.connections.remove(&id);
                }
            }
            // Anyone can bring about a response, and must not be able to make us open connections.
            (Some(_), _) if message.starts_with(b"SIP/") => {}
            (Some(_), _) => drop(tokio::spawn(self.streams.clone().deliver(peer, address, message))),
            (None, Some(udp)) => udp.send(&message, local, address),
            (None, None) => {}
        }
    }
}

impl Streams {
    fn new_id(&self) -> ConnectionId {
        ConnectionId(self.next_id.fetch_add(1, Ordering::Relaxed))
    }

    async fn accept(self, connection: Connection) {
        let id = self.new_id();
        let (outlet, mut outgoing) = mpsc::channel(OUTGOING);
        let _ = self.events.send(Event::Opened(id, outlet)).await;
        let Connection { mut io, peer, port } = connection;
        let flow = Flow { peer, port, local: None, connection: Some(id.into()) };
        let outcome = self.exchange(&mut io, flow, &mut outgoing).await;
        let _ = self.events.send(Event::Closed(id)).await;
        // A peer that has only stopped sending still gets its responses. The endpoint gives them before it closes this.
        let answering = async {
            outcome?;
            while let Some(message) = outgoing.recv().await {
                self.write(&mut io, &message).await?;
            }
            io::Result::Ok(())
        };
        if let Ok(Err(error)) = timeout(self.message_timeout, answering).await {
            tracing::debug!(%error, "SIP connection closed");
        }
        let _ = timeout(self.message_timeout, io.shutdown()).await;
    }

    /// For a peer whose own connection has closed. Ours lasts for one transaction, and is as private as that was.
    async fn deliver(self, peer: Peer, address: SocketAddr, message: Bytes) {
        let attempt = async {
            let stream = TcpStream::connect(address).await?;
            let mut io: Box<dyn Io> = match (peer.encrypted, self.certificate.clone()) {
                (false, _) => Box::new(stream),
                (true, Some(ours)) => Box::new(secure_call_back(stream, peer.certificate.clone(), ours).await?),
                (true, None) => return Err(io::ErrorKind::Unsupported.into()),
            };
            self.write(&mut io, &message).await?;
            let peer = Peer { address: address.ip(), ..peer };
            let flow = Flow { peer, port: address.port(), local: None, connection: Some(self.new_id().into()) };
            let (_keep_open, mut outgoing) = mpsc::channel(1);
            self.exchange(&mut io, flow, &mut outgoing).await
        };
        if let Ok(Err(error)) = timeout(self.message_timeout, attempt).await {
            tracing::debug!(%error, %address, "cannot call a peer back");
        }
    }

    async fn exchange(&self, io: &mut dyn Io, flow: Flow, outgoing: &mut mpsc::Receiver<Bytes>) -> io::Result<()> {
        let mut input = BytesMut::new();
        let mut partial_since = None;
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
