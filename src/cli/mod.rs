//! The command line.

mod accuracy;
mod api;
mod audit;
mod bulk;
mod call;
mod consents;
mod dial;
mod discover;
mod doctor;
mod events;
mod live;
mod load;
mod maintenance;
mod models;
mod output;
mod overview;
mod repositories;
mod reviews;
mod scale;
mod serve;
mod server;
mod stream;
mod tasks;
mod transfer;
mod upload;
mod voiceprints;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use voxverify_common::Cause;

use self::api::{ApiError, Remote};
use crate::config::{Config, Sources, packaged_settings};
use crate::store::StoreError;

const EXIT_CODES: &str = "Exit status: 0 done; 1 not accepted, partly refused, or a check failed; 2 an error; 3 not found; \
    4 the token was refused; 5 no server answered.";
const ERROR: u8 = 2;

/// An MRCPv2 speaker-verification media server
#[derive(Parser)]
#[command(version, after_help = EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Arguments),
    /// Check this host and these settings, and say how to mend each fault
    Doctor(doctor::Arguments),
    /// Download the models from their publishers
    Models(models::Arguments),
    /// Place a SIP call to a server, and enrol, verify, recognize or record from audio files
    Call(call::Arguments),
    /// Play a recorded call to a server as a live one, by SIPREC, AudioHook, Twilio or raw PCM
    Stream(stream::Arguments),
    /// Place many whole calls with real speech, and report delay and cost
    Load(load::Arguments),
    /// List the servers and lines that answer DPWS
    Discover(discover::Arguments),
    /// Show a server's version, model and load
    Status(Remote),
    /// Count calls by hour or day, and by how they ended
    Activity(overview::Activity),
    /// List what needs an operator's attention. It exits with 1 if anything does
    Attention(Remote),
    /// Work through watchlist hits, replays, failed challenges, duplicate voices and lock-outs
    Review(Through<reviews::ReviewCommand>),
    /// Manage repositories and their policies
    Repository(Through<repositories::RepositoryCommand>),
    /// List, enrol, verify, identify, suspend, unlock and erase voiceprints
    Voiceprint(Within<voiceprints::VoiceprintCommand>),
    /// List consents, and record one, its withdrawal, or an opt-out
    Consent(Within<consents::ConsentCommand>),
    /// Manage groups and watchlists
    Group(Within<repositories::GroupCommand>),
    /// Search, export and check the audit trail
    Audit(Through<audit::AuditCommand>),
    /// List and end calls
    Session(Through<server::SessionCommand>),
    /// List, claim and end live calls, and make their panels and tokens
    Live(Through<live::LiveCommand>),
    /// Print verdicts, watchlist hits, lock-outs and duplicate voices as they happen, as JSON Lines
    Events(events::Follow),
    /// Manage the URLs that events are posted to
    Webhook(Through<events::WebhookCommand>),
    /// Watch bulk changes
    Task(Through<tasks::TaskCommand>),
    /// Manage the tokens of the API
    Token(Through<server::TokenCommand>),
    /// Enrol many voiceprints from a folder or a manifest
    BulkEnrol(bulk::Arguments),
    /// Save a repository in a file, for another server
    Export(transfer::Arguments),
    /// Take in a file that `export` wrote
    Import(transfer::Arguments),
    /// Save a copy of a running server's SQLite database
    Backup(server::Backup),
    /// Replace a stopped server's database with a backup
    Restore(maintenance::Restore),
    /// Encrypt a stopped server's database under a new key
    RotateKey(maintenance::RotateKey),
    /// Copy a stopped server's SQLite store into the empty PostgreSQL database that --database names, and check it
    Migrate(maintenance::Migrate),
    /// Rebuild all voiceprints for another model, and switch to it
    Rebuild(maintenance::Rebuild),
    /// Measure error rates on labelled recordings
    Evaluate(accuracy::Evaluate),
    /// Fit the score scale to labelled recordings
    Calibrate(accuracy::Calibrate),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a folder
    ManPages { folder: PathBuf },
}

/// A family of commands that call the API.
#[derive(clap::Args)]
struct Through<Action: Subcommand> {
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    action: Action,
}

/// The same, within one repository.
#[derive(clap::Args)]
struct Within<Action: Subcommand> {
    /// The repository's short name
    #[arg(long, short, global = true, value_name = "NAME", default_value = "default")]
    repository: String,
    #[command(flatten)]
    remote: Remote,
    #[command(subcommand)]
    action: Action,
}

/// Where a server's settings and data are.
#[derive(clap::Args)]
struct Location {
    /// A TOML file of settings [default for the Debian package: /etc/voxverify/voxverify.toml]
    #[arg(long, global = true, value_name = "FILE", env = "VOXVERIFY_CONFIG")]
    config: Option<PathBuf>,
    /// Where the database and its key are kept [default: ~/.local/share/voxverify]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<String>,
    /// A PostgreSQL URL, in place of SQLite in the data folder. Give a password through VOXVERIFY_DATABASE instead
    #[arg(long, global = true, value_name = "URL")]
    database: Option<String>,
}

impl Location {
    fn file(&self) -> Option<PathBuf> {
        self.config.clone().or_else(packaged_settings)
    }

    fn sources(&self) -> Result<Sources> {
        let mut sources = Sources::default();
        self.file().map(|path| sources.add_file(&path)).transpose()?;
        // A variable that is not Unicode cannot be one of ours.
        sources.add_variables(
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?))),
        );
        self.data_dir.iter().for_each(|folder| sources.add_flag("data_dir", folder.clone()));
        self.database.iter().for_each(|url| sources.add_flag("database", url.clone()));
        Ok(sources)
    }

    fn config(&self) -> Result<Config> {
        Ok(Config::load(&self.sources()?)?)
    }
}

fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

async fn dispatch(command: Command) -> Result<ExitCode> {
    match command {
        Command::Serve(arguments) => serve::run(arguments).await?,
        Command::Doctor(arguments) => return arguments.run().await.map(exit_code),
        Command::Models(arguments) => arguments.run().await?,
        Command::Call(arguments) => return call::run(arguments).await,
        Command::Stream(arguments) => return arguments.run().await.map(exit_code),
        Command::Load(arguments) => return arguments.run().await.map(exit_code),
        Command::Discover(arguments) => return arguments.run().await.map(exit_code),
        Command::Status(remote) => server::status(&remote.connect()?).await?,
        Command::Activity(activity) => activity.run().await?,
        Command::Attention(remote) => return overview::attention(&remote.connect()?).await.map(exit_code),
        Command::Review(it) => it.action.run(&it.remote.connect()?).await?,
        Command::Repository(it) => it.action.run(&it.remote.connect()?).await?,
        Command::Voiceprint(it) => return it.action.run(&it.remote.connect()?, &it.repository).await.map(exit_code),
        Command::Consent(it) => return it.action.run(&it.remote.connect()?, &it.repository).await.map(exit_code),
        Command::Group(it) => it.action.run(&it.remote.connect()?, &it.repository).await?,
        Command::Audit(it) => return it.action.run(&it.remote.connect()?).await.map(exit_code),
        Command::Session(it) => it.action.run(&it.remote.connect()?).await?,
        Command::Live(it) => it.action.run(&it.remote.connect()?).await?,
        Command::Events(follow) => follow.run().await?,
        Command::Webhook(it) => it.action.run(&it.remote.connect()?).await?,
        Command::Task(it) => it.action.run(&it.remote.connect()?).await?,
        Command::Token(it) => it.action.run(&it.remote.connect()?).await?,
        Command::BulkEnrol(arguments) => return bulk::run(arguments).await.map(exit_code),
        Command::Export(arguments) => transfer::export(arguments).await?,
        Command::Import(arguments) => return transfer::import(arguments).await.map(exit_code),
        Command::Backup(backup) => backup.run().await?,
        Command::Restore(restore) => restore.run().await?,
        Command::RotateKey(rotation) => rotation.run().await?,
        Command::Migrate(migration) => return migration.run().await.map(exit_code),
        Command::Rebuild(rebuild) => return rebuild.run().await.map(exit_code),
        Command::Evaluate(evaluation) => evaluation.run().await?,
        Command::Calibrate(calibration) => calibration.run().await?,
        Command::ManPages { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &folder))
            .with_context(|| format!("cannot write to {}", folder.display()))?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "voxverify", &mut script);
            output::print(String::from_utf8_lossy(&script))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

pub fn run() -> ExitCode {
    let command = Arguments::parse().command;
    let outcome = tokio::runtime::Runtime::new()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| runtime.block_on(dispatch(command)));
    outcome.unwrap_or_else(|error| {
        // These two say all that a user needs of what lies beneath them.
        let whole = error.chain().position(|it| it.is::<StoreError>() || it.is::<Cause>()).unwrap_or(usize::MAX - 1);
        let mut parts: Vec<String> = error.chain().take(whole + 1).map(ToString::to_string).collect();
        // Some errors already end with the text of their cause.
        parts.dedup_by(|cause, effect| effect.ends_with(&*cause));
        eprintln!("error: {}", parts.join(": "));
        ExitCode::from(error.downcast_ref().map_or(ERROR, ApiError::exit_code))
    })
}
