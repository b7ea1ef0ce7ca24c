//! Finds free RTP and RTCP ports.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fmt, io};

use voxverify_common::quota::{Quota, Slot};

/// Holds at least one even port and the odd one after it (RFC 3550 section 11).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    first: u16,
    pairs: u16,
}

impl PortRange {
    pub fn streams(self) -> usize {
        self.pairs.into()
    }
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port = |text: &str| text.trim().parse::<u16>().ok().filter(|&port| port > 0).map(u32::from);
        let (low, high) = (text.split_once('-').and_then(|(low, high)| port(low).zip(port(high))))
            .ok_or("expected two ports from 1 to 65535, such as 20000-29999")?;
        let first = low.next_multiple_of(2);
        match (high + 1).saturating_sub(first) / 2 {
            0 => Err("the range must hold an even port and the odd one after it"),
            pairs => Ok(Self { first: first as u16, pairs: pairs as u16 }),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.first + (2 * self.pairs - 1))
    }
}

/// Dropping it frees the ports.
pub struct Ports {
    pub(super) rtp: UdpSocket,
    pub(super) rtcp: UdpSocket,
    pub number: u16,
    pub(super) slot: Slot,
}

/// The RTP ports, from which each stream takes a pair with `allocate`. It goes round the range, so that a port rests as
/// long as possible before stray packets could reach a new call.
pub struct PortPool {
    address: IpAddr,
    range: PortRange,
    next: AtomicUsize,
    /// Lets a full range be refused without trying every port.
    taken: Arc<Quota>,
}

impl PortPool {
    pub fn new(address: IpAddr, range: PortRange) -> Self {
        Self {
            address,
            range,
            taken: Quota::new(range.streams()),
            next: AtomicUsize::new(rand::random::<u16>().into()),
        }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    pub fn allocate(&self) -> io::Result<Ports> {
        let exhausted = || io::Error::new(io::ErrorKind::AddrInUse, format!("every port in {} is in use", self.range));
        let slot = self.taken.take("", usize::MAX).ok_or_else(exhausted)?;
        for _ in 0..self.range.pairs {
            let pair = self.next.fetch_add(1, Ordering::Relaxed) % usize::from(self.range.pairs);
            let number = self.range.first + 2 * pair as u16;
            match self.bind(number).and_then(|rtp| Ok((rtp, self.bind(number + 1)?))) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                outcome => return outcome.map(|(rtp, rtcp)| Ports { rtp, rtcp, number, slot }),
            }
        }
        Err(exhausted())
    }

    /// The socket may block, so each use must say that it will not wait.
    fn bind(&self, port: u16) -> io::Result<UdpSocket> {
        UdpSocket::bind(SocketAddr::new(self.address, port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_cut_to_whole_pairs() {
        for (given, kept) in [("20000-29999", "20000-29999"), ("5001 - 5004", "5002-5003"), ("1-65535", "2-65535")] {
            assert_eq!(given.parse::<PortRange>().unwrap().to_string(), kept);
        }
        for bad in ["5000", "5000-5000", "5001-5002", "9-1", "0-9", "1-65536", "65535-65535", "a-b"] {
            assert!(bad.parse::<PortRange>().is_err(), "{bad}");
        }
    }
}
