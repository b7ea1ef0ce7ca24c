//! The UDP socket. It never waits, and answers from the address that was called (RFC 3581 section 4).

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use voxverify_common::address::canonical;

/// How long the kernel holds a datagram for a neighbour that does not answer ARP. It takes up the send buffer meanwhile.
const HELD_FOR: Duration = Duration::from_secs(3);
/// While half of that buffer is taken, a host that has been silent gets only this many datagrams in that time.
const SILENT_HOSTS_SHARE: u32 = 3;
const MOST_HOSTS: usize = 1 << 16;

pub(crate) struct Received {
    pub length: usize,
    pub source: SocketAddr,
    /// The address of ours that it was sent to.
    pub local: Option<IpAddr>,
}

pub(crate) struct Udp {
    socket: UdpSocket,
    /// Datagrams sent to each host since it was last heard, or since `counted_from`.
    unanswered: HashMap<IpAddr, u32>,
    counted_from: Instant,
}

impl Udp {
    pub fn new(socket: UdpSocket) -> Self {
        let _ = match socket.local_addr() {
            Ok(SocketAddr::V6(_)) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true),
            _ => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true),
        };
        Self { socket, unanswered: HashMap::new(), counted_from: Instant::now() }
    }

    pub async fn receive(&mut self, space: &mut [u8]) -> Received {
        loop {
            match self.socket.async_io(Interest::READABLE, || receive(&self.socket, space)).await {
                Ok(received) => {
                    self.unanswered.remove(&received.source.ip());
                    return received;
                }
                Err(error) => tracing::debug!(%error, "cannot receive a SIP datagram"),
            }
        }
    }

    /// What cannot go at once is dropped, since SIP repeats it. So hosts that have lost power hold up no other.
    pub fn send(&mut self, message: &[u8], from: Option<IpAddr>, to: SocketAddr) {
        if self.counted_from.elapsed() > HELD_FOR || self.unanswered.len() > MOST_HOSTS {
            self.unanswered = HashMap::new();
            self.counted_from = Instant::now();
        }
        let unanswered = self.unanswered.entry(to.ip()).or_default();
        *unanswered += 1;
        if *unanswered > SILENT_HOSTS_SHARE && !is_writable(&self.socket) {
            return;
        }
        // The address that was called may have left this host since.
        if let Err(error) = send(&self.socket, message, from, to).or_else(|_| send(&self.socket, message, None, to)) {
            tracing::debug!(%error, address = %to, "cannot send a SIP datagram");
        }
    }
}

/// The kernel says so while less than half of the send buffer is taken.
fn is_writable(socket: &UdpSocket) -> bool {
    poll(&mut [PollFd::new(socket, PollFlags::OUT)], Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
}

fn receive(socket: &UdpSocket, space: &mut [u8]) -> io::Result<Received> {
    let mut parts = [IoSliceMut::new(space)];
    let mut control = nix::cmsg_space!(in6_pktinfo);
    let message = recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let local = message.cmsgs().into_iter().flatten().find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into()),
        _ => None,
    });
    let source = message.address.and_then(|address| {
        address.as_sockaddr_in().map(|&it| it.into()).or(address.as_sockaddr_in6().map(|&it| it.into()))
    });
    Ok(Received { length: message.bytes, source: canonical(source.ok_or(io::ErrorKind::InvalidData)?), local })
}

fn send(socket: &UdpSocket, message: &[u8], from: Option<IpAddr>, to: SocketAddr) -> nix::Result<usize> {
    let send_with = |control: &[ControlMessage<'_>]| {
        let to = SockaddrStorage::from(to);
        sendmsg(socket.as_raw_fd(), &[IoSlice::new(message)], control, MsgFlags::MSG_DONTWAIT, Some(&to))
    };
    match from {
        None => send_with(&[]),
        Some(IpAddr::V4(from)) => send_with(&[ControlMessage::Ipv4PacketInfo(&in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(from.octets()) },
            ipi_addr: in_addr { s_addr: 0 },
        })]),
        Some(IpAddr::V6(from)) => send_with(&[ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_addr: in6_addr { s6_addr: from.octets() },
            ipi6_ifindex: 0,
        })]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_answer_comes_from_the_address_that_was_called() {
        for any in ["0.0.0.0:0", "[::]:0"] {
            let Ok(socket) = UdpSocket::bind(any).await else { continue };
            let called = SocketAddr::from(([127, 0, 0, 9], socket.local_addr().unwrap().port()));
            let mut server = Udp::new(socket);
            let client = UdpSocket::bind("127.0.0.1:0").await.unwrap();
            client.send_to(b"ping", called).await.unwrap();
            let Received { length: 4, source, local } = server.receive(&mut [0; 16]).await else { panic!("cut short") };
            server.send(b"pong", local, source);
            assert_eq!(client.recv_from(&mut [0; 16]).await.unwrap(), (4, called));
        }
    }
}
