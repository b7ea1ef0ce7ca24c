//! Session descriptions (RFC 8866), reduced to their media lines.

use std::fmt::{Display, Write};
use std::io::Cursor;
use std::net::{IpAddr, SocketAddr};

use rtc_sdp::SessionDescription;
use rtc_sdp::description::common::{Attribute, ConnectionInformation};
use voxverify_audio::{Codec, MasterKey, Suite};

pub const MRCP_OVER_TCP: &str = "TCP/MRCPv2";
pub const MRCP_OVER_TLS: &str = "TCP/TLS/MRCPv2";
pub const RTP: &str = "RTP/AVP";
pub const SRTP: &str = "RTP/SAVP";
const DIRECTIONS: [&str; 4] = ["sendrecv", "sendonly", "recvonly", "inactive"];
/// Three resources and their streams, with room for lines that were released and never reused.
const MOST_MEDIA: usize = 32;

/// One `m=` line of a session description, with its attributes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Media {
    pub kind: String,
    /// Zero for a line that is refused or released.
    pub port: u16,
    pub protocol: String,
    pub formats: Vec<String>,
    /// `None` for a host name.
    pub address: Option<IpAddr>,
    /// The line's own, then those that it inherits from the session. A flag has an empty value.
    pub attributes: Vec<(String, String)>,
}

/// The error never quotes the description, which may hold keys.
pub fn parse(text: &str) -> Result<Vec<Media>, &'static str> {
    // The library insists on the RFC's order of lines and on lines that we never read, so those are supplied.
    let mut sections = vec![Vec::new()];
    for line in text.lines().map(str::trim_end).filter(|line| !line.is_empty()) {
        if line.contains(|it: char| it.is_control() && it != '\t') || line.get(1..2) != Some("=") {
            return Err("the SDP has a line that is not a letter, `=` and text");
        }
        sections.extend(line.starts_with("m=").then(Vec::new));
        sections.last_mut().expect("there is always one").push(line);
    }
    let mut tidy = String::from("v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\n");
    let mut kinds = Vec::new();
    tidy.reserve(text.len());
    for (index, section) in sections.iter().enumerate() {
        for kind in ["m=", "c=", "a="] {
            if index == 0 && kind == "a=" {
                tidy += "t=0 0\r\n";
            }
            for line in section.iter().filter(|line| line.starts_with(kind)) {
                match line.strip_prefix("m=").and_then(|rest| rest.split_once(' ')) {
                    // It knows only some kinds of media, and Cisco sends a control line with no format.
                    Some((kind, rest)) => {
                        kinds.push(kind);
                        tidy.extend([
                            "m=application ",
                            rest,
                            if rest.split_whitespace().count() == 2 { " 1" } else { "" },
                        ]);
                    }
                    None => tidy += line,
                }
                tidy += "\r\n";
            }
        }
    }
    let session = SessionDescription::unmarshal(&mut Cursor::new(tidy)).map_err(|_| "the SDP is malformed")?;
    if session.media_descriptions.len() > MOST_MEDIA {
        return Err("the SDP has more than 32 media lines");
    }
    let address = |line: &ConnectionInformation| line.address.as_ref()?.address.split('/').next()?.parse().ok();
    let pair =
        |it: &Attribute| (it.key.trim().to_ascii_lowercase(), it.value.as_deref().unwrap_or_default().trim().into());
    let inheritable = |(name, _): &(String, String)| {
        ["setup", "connection", "fingerprint"].iter().chain(&DIRECTIONS).any(|it| it == name)
    };
    let media = session.media_descriptions.iter().zip(kinds).map(|(line, kind)| {
        let mut attributes: Vec<_> = line.attributes.iter().map(pair).collect();
        let overridden = |name: &str| line.attributes.iter().any(|own| own.key.eq_ignore_ascii_case(name));
        attributes
            .extend(session.attributes.iter().map(pair).filter(inheritable).filter(|(name, _)| !overridden(name)));
        Media {
            kind: kind.into(),
            port: line.media_name.port.value as u16,
            protocol: line.media_name.protos.join("/"),
            formats: line.media_name.formats.clone(),
            address: line.connection_information.as_ref().or(session.connection_information.as_ref()).and_then(address),
            attributes,
        }
    });
    Ok(media.collect())
}

/// The first line's address stands for the session, and is repeated only where another differs.
pub fn write(session: u64, version: u64, fallback: IpAddr, lines: &[Media]) -> String {
    let connection = |address: IpAddr| format!("IN IP{} {address}", if address.is_ipv4() { 4 } else { 6 });
    let usual = lines.iter().find_map(|line| line.address).unwrap_or(fallback);
    let mut text = format!(
        "v=0\r\no=voxverify {session} {version} {}\r\ns=-\r\nc={}\r\nt=0 0\r\n",
        connection(fallback),
        connection(usual)
    );
    for line in lines {
        let _ = write!(text, "m={} {} {} {}\r\n", line.kind, line.port, line.protocol, line.formats.join(" "));
        if let Some(address) = line.address.filter(|&address| address != usual) {
            let _ = write!(text, "c={}\r\n", connection(address));
        }
        for (name, value) in &line.attributes {
            text.extend(["a=", name, if value.is_empty() { "" } else { ":" }, value, "\r\n"]);
        }
    }
    text
}

/// One payload type of an audio line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payload {
    pub number: u8,
    pub content: Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Audio(Codec),
    /// RFC 4733, at this clock rate.
    Events(u32),
    /// RFC 3389, at this clock rate.
    ComfortNoise(u32),
}

impl Payload {
    pub fn audio(codec: Codec) -> Self {
        Self { number: codec.usual_payload_type(), content: Content::Audio(codec) }
    }

    /// All that we take, under the numbers that we would choose.
    pub fn all() -> Vec<Self> {
        let others = [(101, Content::Events(8000)), (13, Content::ComfortNoise(8000))];
        Codec::ALL
            .map(Self::audio)
            .into_iter()
            .chain(others.map(|(number, content)| Self { number, content }))
            .collect()
    }

    pub fn carries_keys(self) -> bool {
        matches!(self.content, Content::Events(_))
    }

    pub fn codec(self) -> Option<(u8, Codec)> {
        if let Content::Audio(codec) = self.content { Some((self.number, codec)) } else { None }
    }
}

impl Content {
    fn parse(encoding: &str) -> Option<Self> {
        let mut parts = encoding.trim().split('/');
        let name = parts.next()?.to_ascii_uppercase();
        let rate = parts.next()?.parse().ok()?;
        match (name.as_str(), parts.next()) {
            // RFC 7587 section 7: it is offered with two channels, however many are sent.
            ("OPUS", _) => (rate == Codec::Opus.clock_rate()).then_some(Self::Audio(Codec::Opus)),
            (_, Some(channels)) if channels != "1" => None,
            ("TELEPHONE-EVENT", _) => Some(Self::Events(rate)),
            ("CN", _) => Some(Self::ComfortNoise(rate)),
            _ => {
                Codec::ALL.into_iter().find(|codec| codec.name() == name && codec.clock_rate() == rate).map(Self::Audio)
            }
        }
    }

    fn encoding(self) -> String {
        match self {
            Self::Audio(Codec::Opus) => "opus/48000/2".into(),
            Self::Audio(codec) => format!("{}/{}", codec.name(), codec.clock_rate()),
            Self::Events(rate) => format!("telephone-event/{rate}"),
            Self::ComfortNoise(rate) => format!("CN/{rate}"),
        }
    }
}

impl Media {
    pub fn control(address: SocketAddr, tls: bool) -> Self {
        let protocol = if tls { MRCP_OVER_TLS } else { MRCP_OVER_TCP };
        Self { formats: vec!["1".into()], ..Self::new("application", address, protocol) }
    }

    pub fn audio(address: SocketAddr, payloads: &[Payload], key: Option<(&str, &MasterKey)>) -> Self {
        let mut line = Self::new("audio", address, if key.is_some() { SRTP } else { RTP });
        for Payload { number, content } in payloads {
            line.formats.push(number.to_string());
            line = line.with("rtpmap", format!("{number} {}", content.encoding()));
            line = line.with_all("fmtp", matches!(content, Content::Events(_)).then(|| format!("{number} 0-15")));
        }
        line.with_all("crypto", key.map(|(tag, key)| format!("{tag} {} inline:{}", key.suite.name, key.to_base64())))
    }

    fn new(kind: &str, address: SocketAddr, protocol: &str) -> Self {
        Self {
            kind: kind.into(),
            port: address.port(),
            protocol: protocol.into(),
            formats: Vec::new(),
            address: Some(address.ip()),
            attributes: Vec::new(),
        }
    }

    /// The answer that declines this line (RFC 3264 section 6).
    pub fn declined(&self) -> Self {
        let identifying = |(name, _): &&(String, String)| ["mid", "cmid"].contains(&name.as_str());
        Self {
            port: 0,
            address: None,
            attributes: self.attributes.iter().filter(identifying).cloned().collect(),
            ..self.clone()
        }
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        self.attributes.push((name.into(), value.to_string()));
        self
    }

    pub fn with_all(self, name: &str, values: impl IntoIterator<Item = impl Display>) -> Self {
        values.into_iter().fold(self, |line, value| line.with(name, value))
    }

    pub fn values<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.attributes.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn value(&self, name: &str) -> Option<&str> {
        self.values(name).next()
    }

    pub fn uses(&self, protocol: &str) -> bool {
        self.protocol.eq_ignore_ascii_case(protocol)
    }

    pub fn is_control(&self) -> bool {
        self.kind == "application" && (self.uses(MRCP_OVER_TCP) || self.uses(MRCP_OVER_TLS))
    }

    /// Whether its author will send. An unspecified address is the old way to put a stream on hold.
    pub fn sends(&self) -> bool {
        let direction = self.attributes.iter().map(|(name, _)| name.as_str()).find(|name| DIRECTIONS.contains(name));
        matches!(direction, None | Some("sendrecv" | "sendonly")) && !self.address.is_some_and(|it| it.is_unspecified())
    }

    /// Those that we know, in the author's order.
    pub fn payloads(&self) -> Vec<Payload> {
        let payload = |format: &String| {
            let number = format.parse().ok().filter(|number| (0..64).contains(number) || (96..128).contains(number))?;
            match self.values("rtpmap").filter_map(|map| map.split_once(' ')).find(|(own, _)| own == format) {
                Some((_, encoding)) => Some(Payload { number, content: Content::parse(encoding)? }),
                None => Payload::all().into_iter().find(|known| known.number == number && number < 96),
            }
        };
        self.formats.iter().take(128).filter_map(payload).collect()
    }

    /// RFC 3605, or else the port after RTP's.
    pub fn rtcp_port(&self) -> Option<u16> {
        self.value("rtcp").map_or(self.port.checked_add(1), |value| value.split_whitespace().next()?.parse().ok())
    }

    /// The first `crypto` attribute that we can use, with its tag. Master key identifiers and session
    /// parameters, which include those that switch protection off, make one unusable (RFC 4568 section 6).
    pub fn key(&self) -> Option<(&str, MasterKey)> {
        self.values("crypto").find_map(|value| {
            let mut words = value.split_whitespace().filter(|word| !word.starts_with("WSH=") && !word.starts_with('-'));
            let (Some(tag), Some(suite), Some(key), None) = (words.next(), words.next(), words.next(), words.next())
            else {
                return None;
            };
            let suite = Suite::ALL.into_iter().find(|known| known.name.eq_ignore_ascii_case(suite))?;
            let key = key.strip_prefix("inline:").filter(|key| !key.contains([':', ';']))?.split('|').next()?;
            Some((tag, MasterKey::from_base64(suite, key)?))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_will_only_be_declined_does_not_spoil_the_offer() {
        let lines = parse("m=control 0 tcp x\nm=video 0 RTP/AVP\nm=audio 9 RTP/AVP 0\n").unwrap();
        assert!(lines.iter().map(|line| &line.kind).eq(["control", "video", "audio"]));
    }
}
