//! The command line.

mod calibrate;
mod call;
mod serve;
mod trials;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// For every error. clap uses the same code for bad arguments; 1 is left for a caller who is not accepted.
const FAILURE: u8 = 2;

/// An MRCPv2 speaker-verification media server
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Arguments),
    /// Place a SIP call to a server, and enrol, verify or record from audio files
    Call(call::Arguments),
    /// Fit the score scale to a set of trials
    Calibrate(calibrate::Arguments),
}

pub fn run() -> ExitCode {
    let command = Arguments::parse().command;
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        runtime.block_on(async {
            match command {
                Command::Serve(arguments) => serve::run(arguments).await.map(|()| ExitCode::SUCCESS),
                Command::Call(arguments) => call::run(arguments).await,
                Command::Calibrate(arguments) => calibrate::run(arguments).await.map(|()| ExitCode::SUCCESS),
            }
        })
    });
    outcome.unwrap_or_else(|error| {
        // Some errors already end with the text of their cause.
        let mut parts: Vec<String> = error.chain().map(ToString::to_string).collect();
        parts.dedup_by(|cause, effect| effect.ends_with(&*cause));
        eprintln!("error: {}", parts.join(": "));
        ExitCode::from(FAILURE)
    })
}

/// A variable that is not Unicode cannot be one of ours.
fn variables() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}
