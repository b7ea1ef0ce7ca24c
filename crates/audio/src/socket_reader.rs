//! Reads a media socket cheaply.
//!
//! Waking for each packet costs several times as much as handling it. So a stream that flows steadily is read at
//! ticks that all streams share, and the kernel says when each packet came.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use voxverify_common::address::canonical;

/// Over a second of audio. Reading no more at once keeps a flood from starving requests and timers.
pub(super) const MOST_AT_ONCE: usize = 64;
/// A stream is steady if it brings a packet in this time, but not the most at once, as a file sent unpaced does.
const WINDOW: Duration = Duration::from_millis(250);
static FIRST_TICK: LazyLock<Instant> = LazyLock::new(Instant::now);

/// How long audio may wait in its socket. Timers and requests read it first in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The start of speech is to be reported.
    Prompt = 20,
    Relaxed = 200,
}

pub(super) struct Datagram<'a> {
    pub at: Instant,
    pub source: SocketAddr,
    pub content: &'a [u8],
}

/// Before this, a datagram counts as having come when it is read.
pub(super) fn keep_arrival_times(socket: &UdpSocket) {
    let _ = setsockopt(socket, sockopt::ReceiveTimestamp, &true);
}

/// `None` if none is waiting. The kernel's clock may be set, so the time is kept from going back beyond `earliest`.
pub(super) fn receive<'a>(socket: &UdpSocket, space: &'a mut [u8], earliest: Instant) -> Option<Datagram<'a>> {
    let mut parts = [IoSliceMut::new(space)];
    let mut control = Control([0; _]);
    let flags = MsgFlags::MSG_DONTWAIT;
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control.0), flags).ok()?;
    let age = match message.cmsgs().ok().and_then(|mut all| all.next()) {
        Some(ControlMessageOwned::ScmTimestamp(time)) => {
            let came = UNIX_EPOCH + Duration::new(time.tv_sec() as u64, 1000 * time.tv_usec() as u32);
            SystemTime::now().duration_since(came).unwrap_or_default()
        }
        _ => Duration::ZERO,
    };
    let address = message.address?;
    let length = message.bytes;
    let source = address.as_sockaddr_in().map(|&it| it.into()).or(address.as_sockaddr_in6().map(|&it| it.into()))?;
    let at = Instant::now().checked_sub(age).map_or(earliest, |at| at.max(earliest));
    Some(Datagram { at, source: canonical(source), content: &space[..length] })
}

/// Room for one timestamp, aligned as control messages must be.
#[repr(align(8))]
struct Control([u8; 32]);

/// Reads one stream's datagrams, with their arrival times.
///
/// Call `receive` until it gives nothing or the most at once, and then `finish_reading`; again at `poll_ready` or
/// `poll_timeout`.
pub(super) struct SocketReader {
    /// Present unless the stream is steady. It comes before the socket, so that it is dropped first.
    watch: Option<AsyncFd<RawFd>>,
    pub socket: UdpSocket,
    last_arrival: Instant,
    last_read: Instant,
    backlog: Backlog,
    /// When the present window began, and the datagrams since.
    window: (Instant, usize),
}

/// Datagrams that the last reading left behind are read as soon as other tasks have had a turn.
enum Backlog {
    None,
    GivingWay,
    Due,
}

impl SocketReader {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let now = Instant::now();
        let watch = Some(watch(&socket)?);
        Ok(Self { watch, socket, last_arrival: now, last_read: now, backlog: Backlog::None, window: (now, 0) })
    }

    pub fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<()> {
        match (&self.backlog, &self.watch) {
            (Backlog::Due, _) => Poll::Ready(()),
            (Backlog::GivingWay, _) => {
                self.backlog = Backlog::Due;
                context.waker().wake_by_ref();
                Poll::Pending
            }
            (Backlog::None, Some(watch)) => {
                watch.poll_read_ready(context).map(|it| _ = it.map(|mut it| it.clear_ready()))
            }
            (Backlog::None, None) => Poll::Pending,
        }
    }

    pub fn poll_timeout(&self, urgency: Urgency) -> Option<Instant> {
        self.watch.is_none().then(|| {
            let elapsed = self.last_read.saturating_duration_since(*FIRST_TICK);
            let period = urgency as u64;
            *FIRST_TICK + Duration::from_millis((elapsed.as_millis() as u64 / period + 1) * period)
        })
    }

    pub fn receive<'a>(&mut self, space: &'a mut [u8]) -> Option<Datagram<'a>> {
        receive(&self.socket, space, self.last_arrival).inspect(|datagram| self.last_arrival = datagram.at)
    }

    pub fn finish_reading(&mut self, now: Instant, datagrams: usize) {
        self.last_read = now;
        self.backlog = if datagrams == MOST_AT_ONCE { Backlog::GivingWay } else { Backlog::None };
        self.window.1 += datagrams;
        let elapsed = now - self.window.0;
        let count = self.window.1;
        if elapsed < WINDOW && count < MOST_AT_ONCE {
            return;
        }
        // The first packets after a long pause say nothing yet about those to come.
        let steady = (1..MOST_AT_ONCE).contains(&count) && elapsed < 2 * WINDOW;
        self.window = (now, 0);
        if steady {
            self.watch = None;
        } else if self.watch.is_none() {
            // If this fails, the ticks go on.
            self.watch = watch(&self.socket).ok();
        }
    }
}

fn watch(socket: &UdpSocket) -> io::Result<AsyncFd<RawFd>> {
    // SAFETY: the reader never replaces its socket, and drops this first.
    Ok(unsafe { AsyncFd::register_with_interest(socket.as_raw_fd(), Interest::READABLE) }?)
}

#[cfg(test)]
mod tests {
    use voxverify_testing::ms;

    use super::*;

    fn socket() -> UdpSocket {
        UdpSocket::bind("127.0.0.1:0").unwrap()
    }

    #[tokio::test]
    async fn only_a_steady_stream_is_read_at_ticks() {
        let mut reader = SocketReader::new(socket()).unwrap();
        let mut now = Instant::now();
        let mut after = |readings: usize, apart: u64, datagrams: usize| {
            for _ in 0..readings {
                now += ms(apart);
                reader.finish_reading(now, datagrams);
            }
            [Urgency::Prompt, Urgency::Relaxed].map(|it| reader.poll_timeout(it).map(|at| at - now))
        };
        assert_eq!(after(1, 5000, 1), [None; 2], "a first packet");
        let [prompt, relaxed] = after(13, 20, 1).map(Option::unwrap);
        assert!(prompt <= ms(20) && prompt <= relaxed && relaxed <= ms(200));
        assert_eq!(after(4, 200, 0), [None; 2], "a stream that has stopped");
        assert!(after(13, 20, 1)[1].is_some());
        assert_eq!(after(100, 1, 5), [None; 2], "a file that is sent unpaced");
        reader.finish_reading(now, MOST_AT_ONCE);
        let polls = [(); 2].map(|()| reader.poll_ready(&mut Context::from_waker(std::task::Waker::noop())));
        assert_eq!(polls, [Poll::Pending, Poll::Ready(())], "a reading that left some behind");
    }

    #[test]
    fn a_datagram_that_has_waited_keeps_the_time_at_which_it_came() {
        let ours = socket();
        let theirs = socket();
        let began = Instant::now();
        keep_arrival_times(&ours);
        // The kernel starts to keep times a moment after the first socket asks for them.
        let kept = (0..200).any(|_| {
            theirs.send_to(b"rtp", ours.local_addr().unwrap()).unwrap();
            std::thread::sleep(ms(10));
            let read_at = Instant::now();
            let mut space = [0; 16];
            let datagram = receive(&ours, &mut space, began).unwrap();
            assert_eq!((datagram.content, datagram.source), (&b"rtp"[..], theirs.local_addr().unwrap()));
            datagram.at + ms(5) < read_at
        });
        assert!(kept && receive(&ours, &mut [0; 16], began).is_none());
    }
}
