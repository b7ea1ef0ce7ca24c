//! Accepts TCP connections within limits, and completes their TLS handshakes in bounded time.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio_rustls::TlsAcceptor;
use voxverify_common::address::canonical;
use voxverify_common::quota::Slot;

/// Takes a burst of a second's calls while the process is busy; the kernel may allow less.
const BACKLOG: u32 = 4096;
const UDP_RECEIVE_BUFFER: usize = 4 << 20;
/// Finds a peer that vanished without closing within about two minutes.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(6);
/// Accepting fails when descriptors run out, and retrying at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// What the transport proves about the other end.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: IpAddr,
    pub encrypted: bool,
    /// In DER. The peer has shown that it holds the key.
    pub certificate: Option<Arc<[u8]>>,
}

/// A TCP stream, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

pub struct Connection {
    pub io: Box<dyn Io>,
    pub peer: Peer,
    pub port: u16,
}

/// The usual soft limit of 1,024 would stop at about 300 calls. Returns the new one, if there is any.
pub fn raise_descriptor_limit() -> Option<u64> {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current
}

pub fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart must not wait for the old process's connections to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = std::net::UdpSocket::bind(address)?;
    SockRef::from(&socket).set_recv_buffer_size(UDP_RECEIVE_BUFFER)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

/// A bound TCP socket, with what it asks of a connection. `serve` runs it for ever.
pub struct Listener {
    pub socket: TcpListener,
    pub tls: Option<TlsAcceptor>,
    pub handshake_timeout: Duration,
    /// `None` closes the connection at once.
    pub admit: Arc<dyn Fn(IpAddr) -> Option<Slot> + Send + Sync>,
}

impl Listener {
    /// Runs `handle` in a task of its own for each connection.
    pub async fn serve<F>(self, handle: impl Fn(Connection) -> F + Clone + Send + 'static)
    where
        F: Future<Output = ()> + Send,
    {
        loop {
            let (stream, address) = match self.socket.accept().await {
                Ok((stream, address)) => (stream, canonical(address)),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                    continue;
                }
            };
            let Some(slot) = (self.admit)(address.ip()) else {
                tracing::debug!(%address, "connection refused: not a client's address, or too many connections");
                continue;
            };
            let handle = handle.clone();
            let opening = Box::pin(open(stream, address, self.tls.clone()));
            let opening = tokio::time::timeout(self.handshake_timeout, opening);
            tokio::spawn(async move {
                match opening.await.map_err(io::Error::from).flatten() {
                    Ok(connection) => handle(connection).await,
                    Err(error) => tracing::debug!(%address, %error, "handshake failed"),
                }
                drop(slot);
            });
        }
    }
}

async fn open(stream: TcpStream, address: SocketAddr, tls: Option<TlsAcceptor>) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    let mut peer = Peer { address: address.ip(), encrypted: tls.is_some(), certificate: None };
    let io: Box<dyn Io> = match tls {
        Some(tls) => {
            let stream = tls.accept(stream).await?;
            peer.certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(|der| der[..].into());
            Box::new(stream)
        }
        None => Box::new(stream),
    };
    Ok(Connection { io, peer, port: address.port() })
}
