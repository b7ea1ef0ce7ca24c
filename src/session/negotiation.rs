//! Offer and answer (RFC 3264, RFC 6787 section 4): from the client's media lines to what is agreed, and our own lines.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use voxverify_access::Principal;
use voxverify_audio::{MasterKey, Ports, SrtpKeys, StreamId, StreamSettings, Suite};
use voxverify_common::address::Advertised;
use voxverify_mrcp::{ChannelId, Resource, SessionId};
use voxverify_net::{Certificate, Peer};
use voxverify_sip::sdp::{MRCP_OVER_TLS, Media, Payload};
use voxverify_sip::{AcceptedAudio, AudioPorts, Rejection};

use super::negotiated::{Channel, Negotiated, Security, Stream};
use super::registry::Registry;

/// One more than the three resources need. Each stream holds two ports.
const MOST_STREAMS: usize = 4;

/// Where control connections and audio are taken.
pub struct Listeners {
    pub plain: Option<Advertised>,
    pub tls: Option<(Advertised, Arc<Certificate>)>,
    pub audio: Arc<AudioPorts>,
}

impl Listeners {
    fn control_line(&self, tls: bool, peer: IpAddr) -> Result<Media, Rejection> {
        let line = match (tls, self.plain, &self.tls) {
            (true, _, Some((address, certificate))) => {
                Media::control(address.toward(peer), true).with("fingerprint", certificate.fingerprint())
            }
            (false, Some(address), _) => Media::control(address.toward(peer), false),
            _ => {
                return Err(Rejection::not_acceptable(format!(
                    "MRCP over {} is switched off",
                    if tls { "TLS" } else { "plain TCP" }
                )));
            }
        };
        Ok(line.with("setup", "passive"))
    }

    /// Over TLS where that is the only way, or where the signalling is.
    fn prefers_tls(&self, peer: &Peer) -> bool {
        self.tls.is_some() && (peer.encrypted || self.plain.is_none())
    }

    /// RFC 6787 section 7.
    pub(super) fn capabilities(&self, peer: &Peer) -> Vec<Media> {
        let nowhere = SocketAddr::new(self.audio.address_toward(peer.address), 0);
        let control = Media::control(nowhere, self.prefers_tls(peer))
            .with_all("resource", Resource::ALL.iter().map(|it| it.name()));
        vec![control, Media::audio(nowhere, &Payload::all(), None)]
    }
}

/// One exchange. Nothing changes until its `Agreement` is put into effect.
pub(super) struct Negotiation<'a> {
    pub listeners: &'a Listeners,
    pub session: SessionId,
    pub who: &'a Principal,
    /// The other end of the signalling.
    pub peer: &'a Peer,
    pub current: Option<&'a Negotiated>,
    /// Such a call has one audio stream, and no channel.
    pub is_on_line: bool,
    pub registry: &'a Registry,
}

pub(super) struct Agreement {
    pub negotiated: Negotiated,
    pub lines: Vec<Media>,
    pub new_ports: Vec<Ports>,
}

impl Negotiation<'_> {
    pub fn answer(&self, offer: &[Media]) -> Result<Agreement, Rejection> {
        let mut agreement = Agreement { lines: offer.iter().map(Media::declined).collect(), ..self.empty_agreement() };
        let live = || offer.iter().enumerate().filter(|(_, line)| line.port != 0);
        let audio: Vec<(String, &Media)> =
            live().filter(|(_, line)| line.kind == "audio").map(|(at, line)| (label(at, line), line)).collect();
        let controls: Vec<_> = live()
            .filter(|(_, line)| line.is_control())
            .map(|(at, line)| (at, line, labels_for(line, &audio, offer)))
            .collect();
        if self.is_on_line && (!controls.is_empty() || (audio.is_empty() && self.current.is_none())) {
            return Err(Rejection::not_acceptable("a line takes audio, and no MRCPv2 channel"));
        } else if !self.is_on_line && controls.is_empty() && self.current.is_none() {
            return Err(Rejection::not_acceptable("the offer asks for no MRCPv2 channel"));
        }
        for (at, line) in
            live().filter(|(_, line)| line.kind == "audio").take(if self.is_on_line { 1 } else { usize::MAX })
        {
            let label = label(at, line);
            let needed = self.is_on_line || controls.iter().any(|(_, _, labels)| labels.contains(&label));
            match self.accept_audio(label, line, &mut agreement) {
                Ok(answer) => agreement.lines[at] = answer,
                Err(rejection) if needed => return Err(rejection),
                Err(_) => {}
            }
        }
        for (at, line, labels) in controls {
            if audio.len() > 1 && names_no_line(line, offer) {
                return Err(Rejection::not_acceptable("a channel's cmid is the mid of no audio line"));
            }
            agreement.lines[at] = self.accept_control(line, &labels, &mut agreement.negotiated)?;
        }
        Ok(agreement)
    }

    /// For an INVITE with no offer: a verifier and a recorder on one stream, of which the answer keeps what it wants.
    /// A client that needs a recognizer makes an offer.
    pub fn first_offer(&self) -> Result<Agreement, Rejection> {
        let tls = self.listeners.prefers_tls(self.peer);
        let mid = "1";
        let ports = self.listeners.audio.allocate()?;
        let id = StreamId(ports.number);
        let key = self.peer.encrypted.then(|| MasterKey::generate(Suite::ALL[0]));
        let mut agreement = self.empty_agreement();
        for resource in [Resource::Verifier, Resource::Recorder].into_iter().filter(|_| !self.is_on_line) {
            let line = self.listeners.control_line(tls, self.peer.address)?.with("connection", "new");
            agreement.lines.push(line.with("channel", ChannelId { session: self.session, resource }).with("cmid", mid));
            let security = if tls { Security::Tls(Vec::new()) } else { Security::Plain };
            agreement.negotiated.channels.push(Channel {
                resource,
                security,
                address: None,
                shares_connection: false,
                streams: vec![id],
            });
        }
        let address = SocketAddr::new(self.listeners.audio.address_toward(self.peer.address), id.0);
        agreement.lines.push(
            Media::audio(address, &Payload::all(), key.as_ref().map(|key| ("1", key)))
                .with("recvonly", "")
                .with("mid", mid),
        );
        // No audio is taken before the answer names its source, so our key can stand in for theirs until then.
        let srtp = key.map(|ours| SrtpKeys { theirs: ours.clone(), ours });
        agreement.negotiated.streams.push(Stream {
            id,
            label: mid.into(),
            settings: StreamSettings { srtp, ..Default::default() },
        });
        agreement.new_ports.push(ports);
        Ok(agreement)
    }

    fn empty_agreement(&self) -> Agreement {
        let negotiated = Negotiated { who: self.who.clone(), channels: Vec::new(), streams: Vec::new() };
        Agreement { negotiated, lines: Vec::new(), new_ports: Vec::new() }
    }

    fn accept_audio(&self, label: String, line: &Media, agreement: &mut Agreement) -> Result<Media, Rejection> {
        let streams = &mut agreement.negotiated.streams;
        if streams.len() == MOST_STREAMS || streams.iter().any(|stream| stream.label == label) {
            return Err(Rejection::not_acceptable("a call has at most four audio streams, each with a mid of its own"));
        }
        let existing =
            self.current.and_then(|negotiated| negotiated.streams.iter().find(|stream| stream.label == label));
        let existing = existing.map(|stream| (stream.id, &stream.settings));
        let AcceptedAudio { answer, id, settings, new_ports } =
            self.listeners.audio.accept(line, existing, &self.who.client, self.peer)?;
        agreement.new_ports.extend(new_ports);
        streams.push(Stream { id, label, settings });
        Ok(answer)
    }

    fn accept_control(&self, line: &Media, labels: &[String], negotiated: &mut Negotiated) -> Result<Media, Rejection> {
        let refuse = |why: &str| Err(Rejection::not_acceptable(why));
        let Some(resource) = line.value("resource").and_then(Resource::from_name) else {
            return refuse("the resources here are speakverify, recorder and speechrecog");
        };
        let tls = line.uses(MRCP_OVER_TLS);
        let answer = self.listeners.control_line(tls, self.peer.address)?;
        let fingerprints: Vec<_> = line.values("fingerprint").filter_map(|text| text.parse().ok()).collect();
        if negotiated.channel(resource).is_some() {
            return refuse("a call has at most one resource of each type");
        } else if tls && fingerprints.is_empty() {
            return refuse("TCP/TLS/MRCPv2 needs the SHA fingerprint of the client's certificate");
        }
        let shares_connection = line.value("connection").is_some_and(|value| value.eq_ignore_ascii_case("existing"));
        negotiated.channels.push(Channel {
            resource,
            security: if tls { Security::Tls(fingerprints) } else { Security::Plain },
            address: line.address,
            shares_connection,
            streams: negotiated
                .streams
                .iter()
                .filter(|stream| labels.contains(&stream.label))
                .map(|stream| stream.id)
                .collect(),
        });
        // RFC 4145 section 5.2. The client's connection may be to another node, or may have closed.
        let keeps_connection = shares_connection && self.registry.has_connection(|address| negotiated.expects(address));
        let will_connect =
            ["active", "actpass"].contains(&&*line.value("setup").unwrap_or("active").to_ascii_lowercase());
        if !keeps_connection && !will_connect {
            return refuse("the client must open the control connection (a=setup:active)");
        }
        Ok(answer
            .with("connection", if keeps_connection { "existing" } else { "new" })
            .with("channel", ChannelId { session: self.session, resource })
            .with_all("cmid", line.values("cmid")))
    }
}

/// A line of our last description, for an offer: it names its resource, and keeps an open connection.
pub(super) fn amend_for_offer(line: &mut Media, connected: bool) {
    let resource = line.value("channel").and_then(ChannelId::parse).map(|channel| channel.resource.name());
    line.attributes.extend(resource.map(|name| ("resource".into(), name.into())));
    for (_, value) in line.attributes.iter_mut().filter(|(name, _)| connected && name == "connection") {
        *value = "existing".into();
    }
}

fn label(position: usize, line: &Media) -> String {
    line.value("mid").map_or_else(|| format!(" {position}"), String::from)
}

fn names_no_line(control: &Media, offer: &[Media]) -> bool {
    let is_named =
        |line: &Media| line.kind == "audio" && control.values("cmid").any(|cmid| line.value("mid") == Some(cmid));
    control.value("cmid").is_some() && !offer.iter().any(is_named)
}

/// The streams that a control line listens to. Where it cannot mean another, that is the only one.
fn labels_for(control: &Media, audio: &[(String, &Media)], offer: &[Media]) -> Vec<String> {
    match audio {
        [(only, line)]
            if control.value("cmid").is_none() || line.value("mid").is_none() || names_no_line(control, offer) =>
        {
            vec![only.clone()]
        }
        _ => control.values("cmid").map(String::from).collect(),
    }
}
