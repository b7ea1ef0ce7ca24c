//! A recording client (RFC 7866), which copies both sides of one call to a server.

use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow};
use tokio::net::UdpSocket;
use voxverify_audio::{Clip, MasterKey, Suite};
use voxverify_sip::Message;
use voxverify_sip::sdp::{self, Media, Payload};

use super::audio::Sender;
use super::signalling::Signalling;
use super::{CopiedCall, Dialling};

const BOUNDARY: &str = "voxverify-part";

/// A recording session that we have opened. The customer is its first participant, and has the label 1.
pub struct RecordingSession {
    signalling: Signalling,
    /// In the order of the call's sides.
    senders: Vec<Sender>,
}

impl RecordingSession {
    pub async fn dial(dialling: &Dialling, call: &CopiedCall) -> Result<Self> {
        let (server, local) = dialling.addresses().await?;
        let identity = dialling.identity()?;
        let mut offered = Vec::new();
        let mut lines = Vec::new();
        for label in 1..=call.sides.len() {
            let socket = UdpSocket::bind((local, 0)).await?;
            let key = identity.is_some().then(|| MasterKey::generate(Suite::ALL[0]));
            let line =
                Media::audio(socket.local_addr()?, &[Payload::audio(dialling.codec)], key.as_ref().map(|it| ("1", it)));
            lines.push(line.with("sendonly", "").with("label", label));
            offered.push((socket, key));
        }
        let offer = sdp::write(rand::random::<u32>().into(), 1, local, &lines);
        let mut signalling = Signalling::connect(dialling, server, identity.as_ref()).await?;
        signalling.add_feature_tag("+sip.src");
        let answer = signalling.invite(|invite| with_recording(invite, &offer, call)).await?;
        let answered = sdp::parse(&answer).map_err(|why| anyhow!("the server's answer is unusable: {why}"))?;
        let sender = |((socket, key), line): ((UdpSocket, Option<MasterKey>), &Media)| {
            let payload = line.payloads().into_iter().find_map(Payload::codec).filter(|_| line.port != 0);
            let address = SocketAddr::new(line.address.unwrap_or(server.ip()), line.port);
            Ok(Sender::new(socket, address, payload.context("the server declined a stream")?, key.as_ref()))
        };
        Ok(Self { signalling, senders: offered.into_iter().zip(&answered).map(sender).collect::<Result<_>>()? })
    }

    /// In real time, and then hangs up.
    pub async fn play(mut self, sides: &[Clip]) -> Result<()> {
        let sending = self.senders.iter_mut().zip(sides).map(|(sender, clip)| sender.play(clip));
        let played = tokio::time::timeout(sides[0].duration(), futures_util::future::try_join_all(sending)).await;
        played.ok().transpose().context("cannot send RTP")?;
        self.signalling.bye().await
    }
}

fn with_recording(invite: Message, offer: &str, call: &CopiedCall) -> Message {
    let claim = call.claim.iter().map(|(name, value)| (format!("X-Voxverify-{name}"), value));
    let mut invite = claim.fold(invite, |invite, (name, value)| invite.with(&name, value));
    invite.body = format!(
        "--{BOUNDARY}\r\nContent-Type: application/sdp\r\n\r\n{offer}\r\n\
         --{BOUNDARY}\r\nContent-Type: application/rs-metadata+xml\r\nContent-Disposition: recording-session\r\n\r\n\
         {}\r\n--{BOUNDARY}--\r\n",
        metadata(call)
    )
    .into();
    invite.with("Require", "siprec").with("Content-Type", format!("multipart/mixed;boundary={BOUNDARY}"))
}

/// RFC 7865. Each side's label is also the identifier of its stream and of its participant.
fn metadata(call: &CopiedCall) -> String {
    let escaped = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
    let side = |(label, user): (usize, &str)| {
        format!(
            "<participant participant_id=\"p{label}\"><nameID aor=\"sip:{}@voxverify.invalid\"/></participant>\
             <stream stream_id=\"s{label}\" session_id=\"call\"><label>{label}</label></stream>\
             <participantstreamassoc participant_id=\"p{label}\"><send>s{label}</send></participantstreamassoc>",
            escaped(user)
        )
    };
    let users = [call.caller.as_deref().unwrap_or("anonymous"), "agent"];
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<recording xmlns=\"urn:ietf:params:xml:ns:recording:1\">\
         <datamode>complete</datamode><session session_id=\"call\"><sipSessionID>{}</sipSessionID></session>{}</recording>",
        escaped(&call.id),
        (1..=call.sides.len()).zip(users).map(side).collect::<String>()
    )
}
