//! Answers one offered audio line (RFC 3264): its codecs, its keys and its ports.

use std::net::{IpAddr, SocketAddr};

use voxverify_access::Client;
use voxverify_audio::{Codec, MasterKey, Payloads, PortPool, Ports, Senders, SrtpKeys, StreamId, StreamSettings};
use voxverify_common::address::Advertised;
use voxverify_net::Peer;

use crate::application::Rejection;
use crate::sdp::{Media, RTP, SRTP};

/// Where RTP is taken.
pub struct AudioPorts {
    pub pool: PortPool,
    pub advertised: IpAddr,
}

/// What was agreed for a line. `new_ports` is set unless the line keeps those that it had.
pub struct AcceptedAudio {
    pub answer: Media,
    pub id: StreamId,
    pub settings: StreamSettings,
    pub new_ports: Option<Ports>,
}

impl AudioPorts {
    pub fn address_toward(&self, peer: IpAddr) -> IpAddr {
        Advertised(SocketAddr::new(self.advertised, 0)).toward(peer).ip()
    }

    pub fn allocate(&self) -> Result<Ports, Rejection> {
        self.pool.allocate().map_err(|error| Rejection::unavailable(format!("no RTP port is free: {error}")))
    }

    /// `existing` is what the same line had before, and `peer` the other end of the signalling.
    pub fn accept(
        &self,
        line: &Media,
        existing: Option<(StreamId, &StreamSettings)>,
        client: &Client,
        peer: &Peer,
    ) -> Result<AcceptedAudio, Rejection> {
        let refuse = |why: &str| Err(Rejection::not_acceptable(why));
        let mut payloads = line.payloads();
        // The first in the answer is sent. Opus comes last, since it costs the most to decode.
        let audio = payloads.iter().rposition(|payload| payload.codec().is_some()).map_or(0, |last| last + 1);
        payloads[..audio].sort_by_key(|payload| matches!(payload.codec(), Some((_, Codec::Opus))));
        let codecs = Payloads(payloads.iter().filter_map(|payload| payload.codec()).collect());
        let source = line.address.unwrap_or(peer.address).to_canonical();
        let bound = self.pool.address();
        let key = match line.key() {
            _ if line.uses(RTP) => None,
            _ if !line.uses(SRTP) => return refuse("audio must use RTP/AVP or RTP/SAVP"),
            _ if !peer.encrypted => return refuse("SRTP keys are taken only over TLS signalling"),
            None => return refuse("no crypto attribute has a suite and key that we can use"),
            key => key,
        };
        if codecs.0.is_empty() {
            return refuse("audio must be PCMU, PCMA, G722, Opus, or mono L16 at 8000 or 16000 Hz");
        } else if line.sends() && source.is_ipv6() != bound.is_ipv6() && !(bound.is_ipv6() && bound.is_unspecified()) {
            return refuse("the audio's IP version is not that of rtp_address");
        }

        let mut new_ports = None;
        let id = match existing {
            Some((id, _)) => id,
            None => StreamId(new_ports.insert(self.allocate()?).number),
        };
        let srtp = key.as_ref().map(|(_, theirs)| {
            let kept = existing.and_then(|(_, it)| it.srtp.as_ref()).filter(|keys| keys.ours.suite == theirs.suite);
            SrtpKeys {
                theirs: theirs.clone(),
                ours: kept.map_or_else(|| MasterKey::generate(theirs.suite), |keys| keys.ours.clone()),
            }
        });
        let address = SocketAddr::new(self.address_toward(peer.address), id.0);
        let answer = Media::audio(
            address,
            &payloads,
            key.as_ref().zip(srtp.as_ref()).map(|((tag, _), keys)| (*tag, &keys.ours)),
        )
        .with(if line.sends() { "recvonly" } else { "inactive" }, "")
        .with_all("ptime", line.value("ptime").and_then(|ptime| ptime.parse::<u8>().ok()))
        .with_all("mid", line.value("mid"));
        let settings = StreamSettings {
            payloads: codecs,
            key_payloads: payloads.iter().filter(|it| it.carries_keys()).map(|it| it.number).collect(),
            rtp_peer: line.sends().then_some(SocketAddr::new(source, line.port)),
            rtcp_peer: line.rtcp_port().filter(|_| !source.is_unspecified()).map(|port| SocketAddr::new(source, port)),
            senders: match client {
                client if client.nat_latching => Senders::First,
                client if client.rtp_from_any_port => Senders::Host,
                _ => Senders::Exact,
            },
            srtp,
        };
        Ok(AcceptedAudio { answer, id, settings, new_ports })
    }
}
