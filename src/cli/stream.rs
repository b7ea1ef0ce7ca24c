//! `voxverify stream`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;
use serde_json::Value;
use voxverify_audio::{AudioFileError, Clip, Codec, Reading, read_excerpt};
use voxverify_mrcp::Resource;

use super::api::{Api, Remote};
use super::dial::login;
use super::output::{plain, print};
use crate::client::{CopiedCall, Dialling, Platform, RecordingSession, SocketStream, Transport};
use crate::streams::{Source, StreamState, StreamStatus};
use crate::voiceprints::Decision;
use crate::voiceprints::live::Reason;
use crate::voiceprints::manage::Page;

const LONGEST_CALL: Duration = Duration::from_secs(2 * 3600);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// For the server to judge the last of the speech.
const LAST_VERDICT: Duration = Duration::from_secs(60);
const SECRET: &str = "VOXVERIFY_STREAM_SECRET";

#[derive(clap::Args)]
#[command(after_help = "Prints each change of verdict. Exits with 0 if the caller ends accepted or enrolled, or if \
    nothing was claimed; with 1 if not; and with 2 or more on an error.")]
pub struct Arguments {
    /// A recorded call of up to two hours: stereo with one party on each channel, or the customer alone
    file: PathBuf,
    /// The way in. AudioHook's secret, or Twilio's auth token, comes from VOXVERIFY_STREAM_SECRET
    #[arg(long, value_enum, default_value_t = Source::Pcm)]
    via: Source,
    /// Claim this voiceprint in the stream's own parameters [default: leave the claim to the API or a rule]
    #[arg(long, value_name = "ID")]
    voiceprint: Option<String>,
    /// The voiceprint's repository [default: the client's, or `default`]
    #[arg(long, short, value_name = "NAME")]
    repository: Option<String>,
    /// Enrol the voiceprint, in place of verifying it
    #[arg(long, requires = "voiceprint")]
    enrol: bool,
    /// The customer's number
    #[arg(long, value_name = "NUMBER")]
    caller: Option<String>,
    /// The platform's identifier of the call [default: a random one]
    #[arg(long, value_name = "ID")]
    call_id: Option<String>,
    /// The customer's channel
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    channel: u8,
    /// Play so many times as fast as real time. Not for SIPREC
    #[arg(long, value_name = "TIMES", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=20))]
    speed: u8,
    /// For AudioHook: the client's `api_key`
    #[arg(long, value_name = "KEY", required_if_eq("via", "audiohook"))]
    api_key: Option<String>,
    #[command(flatten)]
    sip: Sip,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
#[command(next_help_heading = "SIPREC")]
struct Sip {
    /// The server's SIP address
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5060")]
    server: String,
    /// How SIP travels. With tls, the audio is SRTP, and --ca-file says whom to trust
    #[arg(long, value_enum, default_value_t = Transport::Udp)]
    transport: Transport,
    /// The client's name, for digest authentication. The password comes from VOXVERIFY_PASSWORD
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// For tls: this client's PEM certificate
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// For tls: this client's PEM key
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Print every SIP message
    #[arg(long, short)]
    verbose: bool,
}

impl Arguments {
    pub async fn run(self) -> Result<bool> {
        ensure!(self.via != Source::Siprec || self.speed == 1, "RTP travels in real time, so SIPREC takes no --speed");
        let call = self.call()?;
        let api = self.remote.connect()?;
        let mut watcher = Watcher { api: &api, call_id: &call.id, earlier: Vec::new(), latest: None };
        watcher.earlier = watcher.find().await?.into_iter().map(|it| it.id).collect();
        tokio::select! {
            played = self.play(&api, &call) => played?,
            Err(error) = watcher.follow(false) => return Err(error),
        }
        let ending = tokio::time::timeout(LAST_VERDICT, watcher.follow(true)).await;
        ending.context("the call is over, but the server has not ended its stream")??;
        let Some(StreamStatus { verdict, voiceprint, .. }) = watcher.latest else {
            ensure!(
                self.voiceprint.is_none(),
                "the server kept no verdict; it refused the claim, or the token cannot see it"
            );
            return Ok(true);
        };
        let is_unclaimed = voiceprint.or(self.voiceprint).is_none() && verdict.flags.is_empty();
        Ok(is_unclaimed || verdict.decision == Decision::Accepted || verdict.reason == Some(Reason::Enrolled))
    }

    fn call(&self) -> Result<CopiedCall> {
        let side = |channel: u8| {
            let reading = Reading { channel: Some(channel.into()), longest: LONGEST_CALL, ..Reading::default() };
            read_excerpt(&self.file, reading)
        };
        let unreadable = || format!("cannot read {}", self.file.display());
        let customer = side(self.channel).with_context(unreadable)?;
        customer.flaws.iter().for_each(|flaw| eprintln!("note: {}: {flaw}", self.file.display()));
        let agent: Option<Clip> = match side(3 - self.channel) {
            Err(AudioFileError::NoChannel(..)) => None,
            read => Some(read.with_context(unreadable)?.clip),
        };
        let claim = [
            ("repository", self.repository.clone()),
            ("voiceprint", self.voiceprint.clone()),
            ("mode", self.enrol.then(|| "enrol".into())),
        ];
        let texts = claim.iter().map(|(_, value)| value).chain([&self.caller, &self.call_id]).flatten();
        ensure!(!texts.flat_map(|it| it.chars()).any(char::is_control), "a name or a number holds a control character");
        Ok(CopiedCall {
            id: self.call_id.clone().unwrap_or_else(|| uuid::Uuid::new_v4().to_string()),
            caller: self.caller.clone(),
            claim: claim.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            sides: [customer.clip].into_iter().chain(agent).collect(),
        })
    }

    async fn play(&self, api: &Api, call: &CopiedCall) -> Result<()> {
        let secret = || std::env::var(SECRET).with_context(|| format!("--via {} needs {SECRET}", self.via.name()));
        let token = async || {
            let issued: Value = api.json(api.request(Method::POST, &["stream-tokens"])).await?;
            anyhow::Ok(issued["token"].as_str().unwrap_or_default().to_string())
        };
        let platform = match self.via {
            Source::Siprec => return RecordingSession::dial(&self.dialling()?, call).await?.play(&call.sides).await,
            Source::Audiohook => Platform::AudioHook {
                api_key: self.api_key.clone().unwrap_or_default(),
                secret: BASE64_STANDARD.decode(secret()?.trim()).with_context(|| format!("{SECRET} is not base64"))?,
            },
            Source::Twilio => Platform::Twilio { auth_token: secret()?, token: token().await? },
            Source::Pcm => Platform::Pcm { token: token().await? },
        };
        let stream = SocketStream::new(platform, call);
        let response = api.open_socket(|server| stream.upgrade(server)).await?;
        stream.play(response, self.speed.into()).await
    }

    fn dialling(&self) -> Result<Dialling> {
        let Sip { server, transport, user, certificate, key, verbose } = &self.sip;
        Ok(Dialling {
            server: server.clone(),
            transport: *transport,
            codec: Codec::Pcmu,
            resource: Resource::Recorder,
            login: login(user.as_deref())?,
            ca_file: self.remote.ca_file.clone(),
            certificate: certificate.clone(),
            key: key.clone(),
            verbose: *verbose,
        })
    }
}

/// Follows our stream through the API, as a desktop would.
struct Watcher<'a> {
    api: &'a Api,
    call_id: &'a str,
    /// The streams that had this call's identifier before ours.
    earlier: Vec<String>,
    latest: Option<StreamStatus>,
}

impl Watcher<'_> {
    async fn find(&self) -> Result<Vec<StreamStatus>> {
        let request = self.api.request(Method::GET, &["streams"]).query(&[("call_id", self.call_id)]);
        Ok(self.api.json::<Page<StreamStatus>>(request).await?.items)
    }

    async fn follow(&mut self, until_it_ends: bool) -> Result<()> {
        loop {
            let found = self.find().await?.into_iter().find(|it| !self.earlier.contains(&it.id));
            let has_ended = found.as_ref().is_none_or(|it| it.state == StreamState::Ended);
            found.map(|stream| self.show(stream)).transpose()?;
            if until_it_ends && has_ended {
                return Ok(());
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    fn show(&mut self, stream: StreamStatus) -> Result<()> {
        let gist = |it: &StreamStatus| {
            (it.voiceprint.clone(), it.verdict.decision, it.verdict.reason, it.verdict.flags.clone())
        };
        let last = self.latest.replace(stream.clone());
        if self.api.printer.json {
            let is_same = last.is_some_and(|it| gist(&it) == gist(&stream) && it.state == stream.state);
            return if is_same { Ok(()) } else { print(serde_json::to_string(&stream)?) };
        } else if last.is_none() {
            print(format!("Stream {}", plain(&stream.id)))?;
        }
        if last.is_none_or(|it| gist(&it) != gist(&stream)) { print(plain(&sentence(&stream))) } else { Ok(()) }
    }
}

fn sentence(StreamStatus { verdict, speech_seconds, .. }: &StreamStatus) -> String {
    let outcome = match (verdict.decision, verdict.score) {
        (Decision::Accepted, Some(score)) => format!("accepted, with a score of {score:.2}"),
        (Decision::Rejected, Some(score)) => format!("rejected, with a score of {score:.2}"),
        _ => format!("undecided. {}", verdict.explanation.as_deref().unwrap_or_default()),
    };
    let flags: String = verdict.flags.iter().map(|flag| format!(" [{flag}]")).collect();
    format!("{speech_seconds:5.1} s of speech: {outcome}{flags}")
}
