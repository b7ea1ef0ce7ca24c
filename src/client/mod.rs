//! An MRCPv2 client that places one call with one channel, and clients that copy a live call as platforms do.

mod audio;
mod control;
mod signalling;
mod siprec;
mod socket;
mod tls;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::net::{TcpStream, UdpSocket};

use self::audio::Sender;
use self::control::Control;
pub use self::control::{cause, describe, succeeded};
pub use self::signalling::Refused;
pub use self::siprec::RecordingSession;
pub use self::socket::{Platform, SocketStream};
use voxverify_audio::{Clip, Codec, MasterKey, Suite};
use voxverify_common::address::local_address_toward;
use voxverify_mrcp::{Message, Method, Resource};
use voxverify_net::Io;
use voxverify_sip::sdp::{self, Media, Payload};

use self::signalling::Signalling;
use self::tls::Identity;
use crate::session::fields::*;

/// For a connection or a response. IVR platforms allow about as long.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

pub struct Dialling {
    pub server: String,
    pub transport: Transport,
    pub codec: Codec,
    pub resource: Resource,
    /// The user and password.
    pub login: Option<(String, String)>,
    pub ca_file: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub verbose: bool,
}

impl Dialling {
    /// The server's, and ours toward it.
    async fn addresses(&self) -> Result<(SocketAddr, IpAddr)> {
        let found = tokio::net::lookup_host(&self.server).await.ok().and_then(|it| it.min_by_key(SocketAddr::is_ipv6));
        let server = found.with_context(|| format!("--server: {:?} is not a known host and a port", self.server))?;
        Ok((server, local_address_toward(server.ip()).with_context(|| format!("there is no route to {server}"))?))
    }

    fn identity(&self) -> Result<Option<Identity>> {
        (self.transport == Transport::Tls).then(|| Identity::load(self)).transpose()
    }
}

/// A recorded call, to be played as a live one.
pub struct CopiedCall {
    pub id: String,
    pub caller: Option<String>,
    /// Its parameters, by name.
    pub claim: Vec<(&'static str, String)>,
    /// The customer's, and then the agent's if there is one.
    pub sides: Vec<Clip>,
}

/// A call that we place, as an IVR would: its dialog, its control connection and its audio.
pub struct Call {
    signalling: Signalling,
    control: Control,
    audio: Sender,
}

impl Call {
    pub async fn dial(dialling: &Dialling) -> Result<Self> {
        let (server, local) = dialling.addresses().await?;
        let identity = dialling.identity()?;
        let key = identity.is_some().then(|| MasterKey::generate(Suite::ALL[0]));
        let rtp = UdpSocket::bind((local, 0)).await?;

        let control = Media::control(SocketAddr::new(local, 9), identity.is_some())
            .with("setup", "active")
            .with("connection", "new")
            .with_all("fingerprint", identity.as_ref().map(Identity::fingerprint))
            .with("resource", dialling.resource.name())
            .with("cmid", 1);
        let audio =
            Media::audio(rtp.local_addr()?, &[Payload::audio(dialling.codec)], key.as_ref().map(|key| ("1", key)));
        let offer = sdp::write(
            rand::random::<u32>().into(),
            1,
            local,
            &[control, audio.with("sendonly", "").with("ptime", 20).with("mid", 1)],
        );
        let mut signalling = Signalling::connect(dialling, server, identity.as_ref()).await?;
        let answer = signalling.invite(|invite| invite.with_sdp(Some(offer.clone()))).await?;

        let media = async {
            let lines = sdp::parse(&answer).map_err(|why| anyhow!("the server's answer is unusable: {why}"))?;
            let line = |kind| {
                lines
                    .iter()
                    .find(|it| it.kind == kind && it.port != 0)
                    .with_context(|| format!("the server declined the {kind} line"))
            };
            let control = line("application")?;
            let audio = line("audio")?;
            let address = |line: &Media| SocketAddr::new(line.address.unwrap_or(server.ip()), line.port);
            let channel = control.value("channel").context("the server's answer names no channel")?;
            let payload =
                audio.payloads().into_iter().find_map(|it| it.codec().filter(|(_, codec)| *codec == dialling.codec));
            ensure!(key.is_none() || audio.uses(sdp::SRTP), "the server declined SRTP");
            let stream = connect(address(control)).await.context("cannot open the MRCP connection")?;
            let io: Box<dyn Io> = match &identity {
                Some(identity) => identity.connect_announced(stream, control).await?,
                None => Box::new(stream),
            };
            let sender =
                Sender::new(rtp, address(audio), payload.context("the server declined the codec")?, key.as_ref());
            anyhow::Ok((Control::new(io, channel, dialling.verbose), sender))
        };
        match media.await {
            Ok((control, audio)) => Ok(Self { signalling, control, audio }),
            Err(error) => {
                // The first failure is the one worth telling.
                let _ = signalling.bye().await;
                Err(error)
            }
        }
    }

    /// Fails unless the response is a success.
    pub async fn request(&mut self, method: Method, headers: &[(&str, String)]) -> Result<Message> {
        self.control.request(method, headers, Vec::new()).await
    }

    pub async fn start_session(
        &mut self,
        repository: &str,
        ids: &str,
        mode: &str,
        more: &[(&str, String)],
    ) -> Result<()> {
        let claim =
            [(REPOSITORY_URI.name, repository), (VOICEPRINT_IDENTIFIER.name, ids), (VERIFICATION_MODE.name, mode)];
        self.request(Method::StartSession, &[&claim.map(|(name, value)| (name, value.into())), more].concat())
            .await
            .map(drop)
    }

    /// Sends the file as the body of a VERIFY, and returns the completion.
    pub async fn verify_file(&mut self, wav: Vec<u8>) -> Result<Message> {
        let headers = [
            (INPUT_WAVEFORM_URI.name, "<cid:phrase@voxverify.invalid>"),
            (CONTENT_ID, "<phrase@voxverify.invalid>"),
            (CONTENT_TYPE, "audio/wav"),
        ];
        self.control.request(Method::Verify, &headers.map(|(name, value)| (name, value.into())), wav).await?;
        self.control.completion(PATIENCE).await
    }

    /// Begins a recognition with one grammar.
    pub async fn recognize(&mut self, grammar: &str, headers: &[(&str, String)]) -> Result<()> {
        let own = [(CANCEL_IF_QUEUE.name, "false".into()), (CONTENT_TYPE, "text/uri-list".into())];
        self.control.request(Method::Recognize, &[&own, headers].concat(), grammar.into()).await.map(drop)
    }

    /// Plays the clip and then silence, until the running request completes.
    pub async fn play_until_complete(&mut self, clip: &Clip) -> Result<Message> {
        tokio::select! {
            completion = self.control.completion(clip.duration() + 3 * PATIENCE) => completion,
            Err(error) = self.audio.play(clip) => Err(error).context("cannot send RTP"),
        }
    }

    /// How much was sent by the last `play_until_complete`, with any silence after its clip.
    pub fn played(&self) -> Duration {
        self.audio.played
    }

    /// Since the last packet of the clip was sent. `None` if it has not been.
    pub fn silent_for(&self) -> Option<Duration> {
        self.audio.clip_ended.map(|at| at.elapsed())
    }

    pub async fn stay_silent_until(&mut self, end: Instant) -> Result<()> {
        match tokio::time::timeout_at(end.into(), self.audio.play(&Clip::new([]))).await {
            Ok(Err(error)) => Err(error).context("cannot send RTP"),
            Err(_) => Ok(()),
        }
    }

    pub async fn hang_up(mut self) -> Result<()> {
        self.signalling.bye().await
    }
}

async fn connect(address: SocketAddr) -> Result<TcpStream> {
    let connecting = tokio::time::timeout(PATIENCE, TcpStream::connect(address));
    let stream = connecting
        .await
        .map_err(std::io::Error::from)
        .flatten()
        .with_context(|| format!("cannot connect to {address}"))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Keys in a session description are hidden, as is a body that is not text.
fn trace(arrow: &str, message: &[u8]) {
    let text = message.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    for line in text.split('\0').next().unwrap_or_default().lines() {
        let shown = line.split_once("inline:").map_or(line, |(before, _)| before);
        eprintln!("{arrow} {}", shown.replace(char::is_control, " "));
    }
}
