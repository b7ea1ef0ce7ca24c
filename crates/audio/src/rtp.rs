//! Where an RTP packet's payload begins and ends.

use rtc_rtp::Header;
use rtc_shared::marshal::{MarshalSize, Unmarshal};

/// Its size is the one that the packet states. The library's own is the sum of the extension's elements, which is
/// another where one is reserved (RFC 8285 section 4.2) or overruns. We use no element, so all count as padding.
pub(crate) fn header_of(datagram: &[u8]) -> Option<Header> {
    let header = Header::unmarshal(&mut &*datagram).ok()?;
    if !header.extension {
        return Some(header);
    }
    let words = u16::from_be_bytes(*datagram.get(14 + 4 * header.csrc.len()..)?.first_chunk()?);
    Some(Header { extensions: Vec::new(), extensions_padding: 4 * usize::from(words), ..header })
}

/// The header, and the payload without its padding.
pub(crate) fn split(datagram: &[u8]) -> Option<(Header, &[u8])> {
    let header = header_of(datagram)?;
    let rest = datagram.get(header.marshal_size()..)?;
    let padding = if header.padding { usize::from(*rest.last()?) } else { 0 };
    Some((header, &rest[..rest.len().checked_sub(padding)?]))
}
