//! `voxverify serve`

use std::io::IsTerminal;

use anyhow::Result;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::Config;

#[derive(clap::Args)]
#[command(
    after_help = "Every setting is also a key in the file and a VOXVERIFY_* variable; see docs/configuration.md."
)]
pub struct Arguments {
    #[command(flatten)]
    location: super::Location,
    /// For SIP over UDP and TCP [default: 127.0.0.1:5060]
    #[arg(long, value_name = "ADDR")]
    sip: Option<String>,
    /// For MRCP control connections [default: 127.0.0.1:1544]
    #[arg(long, value_name = "ADDR")]
    mrcp: Option<String>,
    /// For the API, the console, the web services, health, metrics and recordings [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// For RTP and RTCP, two ports to a stream [default: 20000-29999]
    #[arg(long, value_name = "A-B")]
    rtp_ports: Option<String>,
    /// First download the models for voices, if they are absent, as `voxverify models fetch` does
    #[arg(long)]
    fetch_models: bool,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments { location, sip, mrcp, http, rtp_ports, fetch_models } = arguments;
    let mut sources = location.sources()?;
    for (key, value) in [("sip", sip), ("mrcp", mrcp), ("http", http), ("rtp_ports", rtp_ports)] {
        value.into_iter().for_each(|value| sources.add_flag(key, value));
    }
    let config = Config::load(&sources)?;
    if fetch_models {
        super::models::fetch(&config, false, None).await?;
    }
    start_logging(config.log, config.log_json)?;
    sources.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    crate::server::serve(config).await
}

/// Only our own events are logged: a library's may quote a message, a URI or a query. A target is a
/// prefix, so this one covers every crate of the workspace.
fn start_logging(level: LevelFilter, json: bool) -> Result<()> {
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = match json {
        true => lines.json().flatten_event(true).with_span_list(false).boxed(),
        false => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
    };
    Ok(tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target(env!("CARGO_CRATE_NAME"), level))
        .try_init()?)
}
