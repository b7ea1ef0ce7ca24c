//! The address by which a peer can reach a listener.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// It may be the unspecified address, which stands for whichever of ours faces the peer.
#[derive(Clone, Copy, Debug)]
pub struct Advertised(pub SocketAddr);

impl Advertised {
    pub fn toward(self, peer: IpAddr) -> SocketAddr {
        let ip = if self.0.ip().is_unspecified() { local_address_toward(peer) } else { None };
        SocketAddr::new(ip.unwrap_or(self.0.ip()), self.0.port())
    }
}

/// Connecting a UDP socket asks the routing table and sends nothing.
pub fn local_address_toward(peer: IpAddr) -> Option<IpAddr> {
    let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((peer, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// A dual-stack socket shows an IPv4 peer as an IPv6 address.
pub fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
