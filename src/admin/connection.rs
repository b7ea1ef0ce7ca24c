//! Serves one HTTP connection, to its end or until it becomes a WebSocket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;
use tokio::time::timeout;
use voxverify_net::{Connection, Io, Listener};

/// Ample for a token and a query.
const LARGEST_HEAD: usize = 16 << 10;
/// A connection ends after this long, so that one which never reads cannot hold a recording or a backup for ever. A
/// WebSocket has limits of its own.
const LIFETIME: Duration = Duration::from_secs(3600);
/// After its last response, a connection is read for this long and this far. A close with an upload still coming would
/// reset it, and the client would never see why it was refused.
const LINGER: Duration = Duration::from_secs(5);
const MOST_DISCARDED: u64 = 64 << 20;

pub async fn serve(listener: Listener, routes: Router, patience: Duration) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(LARGEST_HEAD);
    let handle = move |Connection { io, peer, .. }| {
        let service = TowerToHyperService::new(tower_layer::Layer::layer(&axum::Extension(peer), routes.clone()));
        let (back, mut returned) = oneshot::channel();
        let serving = http.serve_connection(TokioIo::new(Lent(Some((io, back)))), service).with_upgrades();
        async move {
            let outcome = timeout(LIFETIME, serving).await;
            if let (Ok(Ok(())), Ok(io)) = (outcome, returned.try_recv()) {
                let _ = timeout(LINGER, tokio::io::copy(&mut io.take(MOST_DISCARDED), &mut tokio::io::sink())).await;
            }
        }
    };
    listener.serve(handle).await;
}

/// A connection that comes back when hyper lets go of it. hyper must own one that may become a WebSocket.
struct Lent(Option<(Box<dyn Io>, Lender)>);

type Lender = oneshot::Sender<Box<dyn Io>>;

impl Lent {
    fn io(&mut self) -> Pin<&mut Box<dyn Io>> {
        Pin::new(&mut self.0.as_mut().expect("it is there until it is dropped").0)
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|(io, back)| drop(back.send(io)));
    }
}

impl AsyncRead for Lent {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.io().poll_read(context, buffer)
    }
}

impl AsyncWrite for Lent {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, octets: &[u8]) -> Poll<io::Result<usize>> {
        self.io().poll_write(context, octets)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_shutdown(context)
    }
}
