//! Writes what crossed the sockets as a capture file. Capturing at the sockets needs no privilege.

use std::collections::HashMap;
use std::time::Instant;

use bytes::BufMut;

pub struct Packet {
    at: Instant,
    tcp: bool,
    /// Source and destination.
    ports: (u16, u16),
    data: Vec<u8>,
}

impl Packet {
    pub fn new(tcp: bool, ports: (u16, u16), data: &[u8]) -> Self {
        Self { at: Instant::now(), tcp, ports, data: data.into() }
    }
}

pub fn write(mut packets: Vec<Packet>) -> Vec<u8> {
    const RAW_IP: u32 = 101;
    packets.sort_by_key(|packet| packet.at);
    let mut file: Vec<u8> =
        [0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, RAW_IP].into_iter().flat_map(u32::to_be_bytes).collect();
    let mut sent = HashMap::<(u16, u16), u32>::new();
    for Packet { at, tcp, ports, data } in &packets {
        for piece in data.chunks(30_000) {
            let length = 20 + if *tcp { 20 } else { 8 } + piece.len();
            let time = *at - packets[0].at;
            [time.as_secs() as u32, time.subsec_micros(), length as u32, length as u32]
                .into_iter()
                .for_each(|it| file.put_u32(it));
            file.put_u32(0x4500_0000 + length as u32);
            file.extend([0, 0, 0, 0, 64, if *tcp { 6 } else { 17 }, 0, 0, 127, 0, 0, 1, 127, 0, 0, 1]);
            file.put_u16(ports.0);
            file.put_u16(ports.1);
            if *tcp {
                file.put_u32(*sent.entry(*ports).or_default());
                file.put_u32(sent.get(&(ports.1, ports.0)).copied().unwrap_or(0));
                file.extend([0x50, 0x18, 0xff, 0xff, 0, 0, 0, 0]);
                sent.entry(*ports).and_modify(|count| *count += piece.len() as u32);
            } else {
                file.put_u32((8 + piece.len() as u32) << 16);
            }
            file.extend(piece);
        }
    }
    file
}
