//! `voxverify call`

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::{Subcommand, ValueEnum};

use crate::client::{Call, Dialling, Transport, describe};
use crate::media::{Clip, Codec, Format, read_file};
use crate::mrcp::fields::*;
use crate::mrcp::nlsml::{self, Outcome};
use crate::mrcp::{Message, Method, Resource};

/// The audio is sent in real time. Exits with 0 on success, 1 if the caller is not accepted, and 2 on an error.
#[derive(clap::Args)]
pub struct Arguments {
    /// The server's SIP address
    #[arg(long, global = true, value_name = "HOST:PORT", default_value = "127.0.0.1:5060")]
    server: String,
    /// How SIP travels. With tls, MRCP uses TLS and the audio SRTP too
    #[arg(long, global = true, value_enum, default_value_t = Transport::Udp)]
    transport: Transport,
    #[arg(long, global = true, value_enum, default_value_t = CodecName::Pcmu)]
    codec: CodecName,
    /// The Repository-URI
    #[arg(long, global = true, value_name = "URI", default_value = "default")]
    repository: String,
    /// The client's name, for digest authentication. The password comes from VOXVERIFY_PASSWORD
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    /// For tls: the PEM certificate of the server, or of the authority that signed it
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// For tls: this client's PEM certificate
    #[arg(long, global = true, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// For tls: this client's PEM key
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The caller's channel, from 1, in a file whose channels differ
    #[arg(long, global = true, value_name = "N")]
    channel: Option<usize>,
    /// Print every SIP and MRCP message
    #[arg(long, short, global = true)]
    verbose: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Clone, Copy, ValueEnum)]
enum CodecName {
    Pcmu,
    Pcma,
    G722,
    L16,
    #[value(name = "l16-16k")]
    L16Wide,
}

#[derive(Subcommand)]
enum Action {
    /// Train a voiceprint, with one utterance from each file
    Enrol {
        id: String,
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Verify the speaker of the files, with one phrase from each until there is a decision
    Verify {
        /// One voiceprint, or several separated by commas
        id: String,
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// The Min-Verification-Score [default: the server's]
        #[arg(long, allow_negative_numbers = true)]
        threshold: Option<f32>,
    },
    /// Play a file to the recorder, and save what it recorded as WAV
    Record { file: PathBuf, output: PathBuf },
}

pub async fn run(arguments: Arguments) -> Result<ExitCode> {
    let Arguments { server, transport, codec, repository, user, ca_file, certificate, key, channel, verbose, action } =
        arguments;
    let (resource, files) = match &action {
        Action::Enrol { files, .. } | Action::Verify { files, .. } => (Resource::Verifier, &files[..]),
        Action::Record { file, .. } => (Resource::Recorder, std::slice::from_ref(file)),
    };
    let read = |file: &PathBuf| read_file(file, channel).with_context(|| format!("cannot read {}", file.display()));
    let clips = files.iter().map(|file| Ok((file.display().to_string(), read(file)?))).collect::<Result<Vec<_>>>()?;
    let login = user.map(|user| {
        anyhow::Ok((user, std::env::var("VOXVERIFY_PASSWORD").context("--user needs VOXVERIFY_PASSWORD")?))
    });
    let codec = [Codec::Pcmu, Codec::Pcma, Codec::G722, Codec::L16, Codec::L16Wide][codec as usize];
    let dialling =
        Dialling { server, transport, codec, resource, login: login.transpose()?, ca_file, certificate, key, verbose };

    let mut call = Call::dial(&dialling).await?;
    let outcome = match &action {
        Action::Enrol { id, .. } => enrol(&mut call, &repository, id, &clips).await,
        Action::Verify { id, threshold, .. } => verify(&mut call, &repository, id, *threshold, &clips).await,
        Action::Record { output, .. } => record(&mut call, &clips[0].1, output).await,
    };
    if let Err(error) = call.hang_up().await
        && outcome.is_ok()
    {
        eprintln!("warning: {error:#}");
    }
    outcome
}

/// A file is one utterance even if it has pauses, so the timeouts outlast the longest that is usual.
const PAUSE_MS: u32 = 1200;

async fn start_session(call: &mut Call, repository: &str, id: &str, mode: &str, more: &[(&str, String)]) -> Result<()> {
    let ids = id.replace(',', ";");
    let claim = [
        (REPOSITORY_URI.name, repository.into()),
        (VOICEPRINT_IDENTIFIER.name, ids),
        (VERIFICATION_MODE.name, mode.into()),
    ];
    call.request(Method::StartSession, &[&claim, more].concat()).await.map(drop)
}

async fn speak(call: &mut Call, method: Method, clip: &Clip, timer: &'static str) -> Result<Message> {
    let no_input = clip.duration().as_millis() + u128::from(PAUSE_MS);
    let wav = Format::Wav.media_type().into();
    call.request(
        method,
        &[(timer, PAUSE_MS.to_string()), (NO_INPUT_TIMEOUT.name, no_input.to_string()), (MEDIA_TYPE.name, wav)],
    )
    .await?;
    call.play_until_complete(clip).await
}

async fn phrase(call: &mut Call, file: &str, clip: &Clip) -> Result<Vec<Outcome>> {
    let done = speak(call, Method::Verify, clip, SPEECH_COMPLETE_TIMEOUT.name).await?;
    ensure!(cause(&done) == "000", "{file}: {}", describe(&done));
    if let Some(findings) = done.headers.first(VENDOR_SPECIFIC.name) {
        eprintln!("note: the server adds {findings:?}");
    }
    nlsml::read(&done.body)
        .ok()
        .filter(|outcomes| !outcomes.is_empty())
        .context("the server's result is not NLSML with a voiceprint")
}

fn cause(completion: &Message) -> &str {
    completion.headers.first(COMPLETION_CAUSE).and_then(|cause| cause.get(..3)).unwrap_or_default()
}

async fn enrol(call: &mut Call, repository: &str, id: &str, clips: &[(String, Clip)]) -> Result<ExitCode> {
    start_session(call, repository, id, "train", &[]).await?;
    for (file, clip) in clips {
        phrase(call, file, clip).await?;
    }
    call.request(Method::EndSession, &[]).await?;
    println!("{id}: enrolled");
    Ok(ExitCode::SUCCESS)
}

async fn verify(
    call: &mut Call,
    repository: &str,
    id: &str,
    threshold: Option<f32>,
    clips: &[(String, Clip)],
) -> Result<ExitCode> {
    let mut criteria = vec![(MAX_PHRASES.name, clips.len().to_string())];
    criteria.extend(threshold.map(|threshold| (MIN_VERIFICATION_SCORE.name, threshold.to_string())));
    start_session(call, repository, id, "verify", &criteria).await?;
    let mut outcomes = Vec::new();
    for (file, clip) in clips {
        outcomes = phrase(call, file, clip).await?;
        if outcomes[0].decision != "undecided" {
            break;
        }
    }
    call.request(Method::EndSession, &[]).await?;
    for Outcome { id, decision, score } in &outcomes {
        println!("{}", format!("{id}: {decision} (score {score})").replace(char::is_control, " "));
    }
    Ok(if outcomes[0].decision == "accepted" { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn record(call: &mut Call, clip: &Clip, output: &Path) -> Result<ExitCode> {
    let done = speak(call, Method::Record, clip, FINAL_SILENCE.name).await?;
    if !["000", "001"].contains(&cause(&done)) || done.body.is_empty() {
        bail!("the server returned no recording: {}", describe(&done));
    }
    std::fs::write(output, &done.body).with_context(|| format!("cannot write {}", output.display()))?;
    println!("{}: recorded {} octets", output.display(), done.body.len());
    Ok(ExitCode::SUCCESS)
}
