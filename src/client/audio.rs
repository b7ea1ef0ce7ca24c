//! Sends clips as RTP, in real time.

use std::convert::Infallible;
use std::iter::repeat;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use rtc_rtp::header::Header;
use rtc_rtp::packet::Packet;
use rtc_shared::marshal::Marshal;
use rtc_srtp::context::Context;
use tokio::net::UdpSocket;
use voxverify_audio::resample::Resampler;
use voxverify_audio::{Clip, Codec, Encoder, MasterKey, RATE};

const PACKETS_PER_SECOND: usize = 50;

pub(super) struct Sender {
    socket: UdpSocket,
    server: SocketAddr,
    codec: Codec,
    encoder: Encoder,
    srtp: Option<Box<Context>>,
    /// Of the next packet.
    header: Header,
    /// How much has been sent since the latest clip began, with the silence after it.
    pub played: Duration,
    pub clip_ended: Option<Instant>,
}

impl Sender {
    pub fn new(
        socket: UdpSocket,
        server: SocketAddr,
        (payload_type, codec): (u8, Codec),
        key: Option<&MasterKey>,
    ) -> Self {
        // RFC 3711 section 3.3.1: starting low keeps the first packets from straddling a roll-over.
        let sequence_number = rand::random::<u16>() / 2;
        let timestamp = rand::random();
        let ssrc = rand::random();
        let header = Header { version: 2, payload_type, sequence_number, timestamp, ssrc, ..Header::default() };
        Self {
            socket,
            server,
            codec,
            encoder: Encoder::new(codec),
            srtp: key.map(MasterKey::context),
            header,
            played: Duration::ZERO,
            clip_ended: None,
        }
    }

    /// After the clip comes silence, until the future is dropped.
    pub async fn play(&mut self, clip: &Clip) -> Result<Infallible> {
        let rate = self.codec.sample_rate();
        let at_rate = if rate == RATE {
            clip.clone()
        } else {
            Clip::from_floats(&Resampler::new(RATE, rate).convert(&clip.floats()))
        };
        let mut samples = at_rate.samples().iter().copied();
        let mut clock = tokio::time::interval(Duration::from_secs(1) / PACKETS_PER_SECOND as u32);
        self.header.marker = true;
        self.played = Duration::ZERO;
        self.clip_ended = None;
        loop {
            clock.tick().await;
            let payload = self
                .encoder
                .encode(&samples.by_ref().chain(repeat(0)).take(rate / PACKETS_PER_SECOND).collect::<Vec<_>>());
            let packet = Packet { header: self.header.clone(), payload: payload.into() };
            self.header.marker = false;
            self.header.sequence_number = self.header.sequence_number.wrapping_add(1);
            self.header.timestamp = self.header.timestamp.wrapping_add(self.codec.ticks_in(&packet.payload));
            let datagram = match &mut self.srtp {
                Some(srtp) => srtp.encrypt_rtp(&packet.marshal()?)?,
                None => packet.marshal()?,
            };
            self.socket.send_to(&datagram, self.server).await?;
            self.played += clock.period();
            if samples.len() == 0 {
                self.clip_ended.get_or_insert_with(Instant::now);
            }
        }
    }
}
