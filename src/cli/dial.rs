//! How `voxverify call` and `voxverify load` reach a server.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use voxverify_audio::{Clip, Codec, Reading, SpeechModel, read_excerpt};
use voxverify_mrcp::Resource;

use crate::client::{Dialling, Transport};

/// Of a longer file, no more is sent. A call plays it in real time.
const MOST_SOUND: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Dial {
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
    pub repository: String,
    /// The client's name, for digest authentication. The password comes from VOXVERIFY_PASSWORD
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    /// For tls: the PEM certificate of the server, or of the authority that signed it
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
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
}

#[derive(Clone, Copy, ValueEnum)]
enum CodecName {
    Pcmu,
    Pcma,
    G722,
    L16,
    #[value(name = "l16-16k")]
    L16Wide,
    Opus,
}

pub fn login(user: Option<&str>) -> Result<Option<(String, String)>> {
    let password = || std::env::var("VOXVERIFY_PASSWORD").context("--user needs VOXVERIFY_PASSWORD");
    user.map(|user| Ok((user.into(), password()?))).transpose()
}

impl Dial {
    pub fn read(&self, file: &Path) -> Result<Clip> {
        let reading =
            Reading { channel: self.channel, ..Reading::default() }.for_speech(MOST_SOUND, SpeechModel::default());
        let excerpt = read_excerpt(file, reading).with_context(|| format!("cannot read {}", file.display()))?;
        let unsent = excerpt.filled_at.map(|at| format!("the audio after {} s is left out", at.as_secs()));
        excerpt.flaws.iter().chain(&unsent).for_each(|note| eprintln!("note: {}: {note}", file.display()));
        Ok(excerpt.clip)
    }

    pub fn dialling(&self, resource: Resource) -> Result<Dialling> {
        Ok(Dialling {
            server: self.server.clone(),
            transport: self.transport,
            codec: Codec::ALL[self.codec as usize],
            resource,
            login: login(self.user.as_deref())?,
            ca_file: self.ca_file.clone(),
            certificate: self.certificate.clone(),
            key: self.key.clone(),
            verbose: self.verbose,
        })
    }
}
