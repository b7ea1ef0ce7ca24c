//! One audio stream's sockets: who may send to them, and the reports that go back.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rtc_srtp::context::Context as Srtp;
use socket2::SockRef;

use crate::decrypter::Decrypter;
use crate::endpointer::Frame;
use crate::ports::Ports;
use crate::receiver::{Payloads, Receiver, Statistics};
use crate::rtcp::Reporter;
use crate::socket_reader::{self, Datagram, MOST_AT_ONCE, SocketReader, Urgency};
use crate::srtp::SrtpKeys;

/// Holds 250 ms of 16 kHz L16, above the 200 ms that RFC 3551 section 4.2 asks a receiver to take.
const MAX_DATAGRAM: usize = 8192;
/// For a sender that begins in real time and then sends the rest at once, between two of our readings.
const RECEIVE_BUFFER: usize = 512 << 10;
/// Another port of the host is heard once the present one has been silent this long.
const PORT_HANDOVER: Duration = Duration::from_millis(100);
/// More than the time between two reports.
const LONGEST_UNREAD: Duration = Duration::from_secs(10);

/// The stream's RTP port, which it keeps for life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(pub u16);

/// Whose RTP is heard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Senders {
    /// The address and port in the SDP.
    #[default]
    Exact,
    /// Any port of that address, but one at a time.
    Host,
    /// The first that sends valid RTP, for a client behind NAT.
    First,
}

/// What offer and answer agreed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StreamSettings {
    pub payloads: Payloads,
    /// Those of telephone events (RFC 4733).
    pub key_payloads: Vec<u8>,
    /// Where the SDP says that RTP comes from. `None` while the stream is on hold, or not yet answered.
    pub rtp_peer: Option<SocketAddr>,
    pub rtcp_peer: Option<SocketAddr>,
    pub senders: Senders,
    pub srtp: Option<SrtpKeys>,
}

/// One audio stream of a call: its sockets, its keys and its `Receiver`. The call's task polls it for frames.
pub struct Stream {
    pub id: StreamId,
    rtp: SocketReader,
    /// What comes to it matters only to our next report, so that is when it is read.
    rtcp: UdpSocket,
    _ports: voxverify_common::quota::Slot,
    settings: StreamSettings,
    latched: Option<SocketAddr>,
    last_heard: Option<Instant>,
    rtcp_source: Option<SocketAddr>,
    met_stranger: bool,
    decrypter: Option<Box<Decrypter>>,
    encrypter: Option<Box<Srtp>>,
    receiver: Receiver,
    /// Starts with the first packet, so that an address which never spoke is never written to.
    reporter: Option<Reporter>,
}

impl Stream {
    pub fn open(ports: Ports) -> io::Result<Self> {
        Ok(Self {
            id: StreamId(ports.number),
            rtp: SocketReader::new(ports.rtp)?,
            rtcp: ports.rtcp,
            _ports: ports.slot,
            settings: StreamSettings::default(),
            latched: None,
            last_heard: None,
            rtcp_source: None,
            met_stranger: false,
            decrypter: None,
            encrypter: None,
            receiver: Receiver::new(Payloads::default()),
            reporter: None,
        })
    }

    pub fn configure(&mut self, settings: StreamSettings) {
        // A context outlives a re-INVITE that keeps its key, or old packets could be replayed.
        let old = self.settings.srtp.as_ref();
        let new = settings.srtp.as_ref();
        if old.map(|keys| &keys.theirs) != new.map(|keys| &keys.theirs) {
            self.decrypter = new.map(|keys| Decrypter::new(&keys.theirs, self.decrypter.as_deref()).into());
        }
        if old.map(|keys| &keys.ours) != new.map(|keys| &keys.ours) {
            self.encrypter = new.map(|keys| keys.ours.context());
        }
        if settings.rtp_peer != self.settings.rtp_peer {
            (self.latched, self.rtcp_source) = (None, None);
        }
        self.receiver.set_payloads(settings.payloads.clone());
        self.receiver.set_key_payloads(settings.key_payloads.clone());
        self.settings = settings;
    }

    pub fn new_audio_channel(&mut self) {
        self.receiver.new_audio_channel();
    }

    pub fn hears_speech(&self, now: Instant) -> bool {
        self.receiver.hears_speech(now)
    }

    /// When any of them is ready, and at `poll_timeout`, call `read` on each.
    pub fn poll_any<'a>(streams: impl IntoIterator<Item = &'a mut Self>, context: &mut Context<'_>) -> Poll<()> {
        // Each is polled, so that each can wake the task.
        let ready = streams.into_iter().map(|stream| stream.rtp.poll_ready(context)).filter(Poll::is_ready).count();
        if ready > 0 { Poll::Ready(()) } else { Poll::Pending }
    }

    pub fn poll_timeout(&self, urgency: Urgency) -> Option<Instant> {
        // A report can wait for the next tick.
        let next = self.rtp.poll_timeout(urgency).or(self.reporter.as_ref().map(|it| it.next_report));
        self.receiver.poll_timeout().into_iter().chain(next).min()
    }

    /// Gives `hear` each frame that has come, with the time at which it did. If some had to be left for the next
    /// reading, it returns the time up to which all have been heard.
    pub fn read(&mut self, mut hear: impl FnMut(Instant, &Frame, Statistics)) -> Option<Instant> {
        let mut space = [0; MAX_DATAGRAM];
        let mut count = 0;
        let mut last = None;
        while count < MOST_AT_ONCE
            && let Some(Datagram { at, source, content }) = self.rtp.receive(&mut space)
        {
            self.handle_rtp(at, source, content);
            self.pass_on(at, &mut hear);
            (count, last) = (count + 1, Some(at));
        }
        let now = Instant::now();
        let behind = last.filter(|_| count == MOST_AT_ONCE);
        self.rtp.finish_reading(now, count);
        self.receiver.handle_timeout(behind.unwrap_or(now));
        self.pass_on(behind.unwrap_or(now), &mut hear);
        if self.reporter.as_ref().is_some_and(|reporter| reporter.next_report <= now) {
            self.report(now, false);
        }
        behind
    }

    /// After each `read`, call it until it gives nothing.
    pub fn poll_key(&mut self) -> Option<(Instant, char)> {
        self.receiver.poll_key()
    }

    fn pass_on(&mut self, at: Instant, hear: &mut impl FnMut(Instant, &Frame, Statistics)) {
        while let Some(frame) = self.receiver.poll_frame() {
            hear(at, &frame, self.receiver.statistics());
        }
    }

    fn handle_rtp(&mut self, now: Instant, source: SocketAddr, datagram: &[u8]) {
        let Some(negotiated) = self.settings.rtp_peer else { return };
        let may_latch = match self.settings.senders {
            Senders::Exact => false,
            Senders::Host => {
                source.ip() == negotiated.ip()
                    && (self.latched.is_none() || self.last_heard.is_none_or(|at| now > at + PORT_HANDOVER))
            }
            Senders::First => self.latched.is_none(),
        };
        if source != self.latched.unwrap_or(negotiated) && !may_latch {
            if !std::mem::replace(&mut self.met_stranger, true) {
                tracing::warn!(%source, %negotiated, "ignoring RTP from another source; see rtp_from_any_port and nat_latching");
            }
            return;
        }
        let valid = match self.decrypter.as_mut().map(|srtp| srtp.rtp(datagram)) {
            Some(decrypted) => decrypted.is_some_and(|packet| self.receiver.handle_packet(now, &packet)),
            None => self.receiver.handle_packet(now, datagram),
        };
        if valid {
            self.latched = Some(source);
            self.last_heard = Some(now);
            self.reporter.get_or_insert_with(|| {
                [&self.rtp.socket, &self.rtcp].into_iter().for_each(socket_reader::keep_arrival_times);
                let _ = SockRef::from(&self.rtp.socket).set_recv_buffer_size(RECEIVE_BUFFER);
                Reporter::new(now)
            });
        }
    }

    fn handle_rtcp(&mut self, now: Instant, source: SocketAddr, datagram: &[u8]) {
        if self.latched.is_none_or(|sender| sender.ip() != source.ip()) {
            return;
        }
        match (self.receiver.reception(), self.decrypter.as_mut().map(|srtp| srtp.rtcp(datagram))) {
            (Some(reception), Some(Some(decrypted))) => reception.handle_rtcp(now, &decrypted),
            (Some(reception), None) => reception.handle_rtcp(now, datagram),
            _ => return,
        }
        self.rtcp_source = Some(source);
    }

    fn report(&mut self, now: Instant, leaving: bool) {
        let mut space = [0; MAX_DATAGRAM];
        let earliest = now.checked_sub(LONGEST_UNREAD).unwrap_or(now);
        for _ in 0..self.reporter.as_ref().map_or(0, |_| MOST_AT_ONCE) {
            let Some(Datagram { at, source, content }) = socket_reader::receive(&self.rtcp, &mut space, earliest)
            else {
                break;
            };
            self.handle_rtcp(at, source, content);
        }
        let Some(reporter) = &mut self.reporter else { return };
        let compound = reporter.compound(now, self.receiver.reception().and_then(|it| it.report(now)), leaving);
        let datagram = match &mut self.encrypter {
            Some(srtp) => srtp.encrypt_rtcp(&compound).ok(),
            None => Some(compound),
        };
        // The address that a client behind NAT names is not one at which it can be reached.
        let is_behind_nat =
            self.latched.zip(self.settings.rtp_peer).is_some_and(|(real, named)| real.ip() != named.ip());
        if let (Some(datagram), Some(peer)) =
            (datagram, if is_behind_nat { self.rtcp_source } else { self.settings.rtcp_peer })
        {
            // A report is advisory, so one that cannot be sent at once is not worth a wait.
            let _ = SockRef::from(&self.rtcp).send_to_with_flags(&datagram, &peer.into(), nix::libc::MSG_DONTWAIT);
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.report(Instant::now(), true);
    }
}
