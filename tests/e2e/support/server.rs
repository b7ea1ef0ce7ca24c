//! A server process on free ports.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use sqlx::{AnyConnection, Connection};
use tempfile::TempDir;

use super::pipe::Pipe;
use super::postgres::chosen_database;
use super::{Message, between, eventually, project};

pub const BINARY: &str = env!("CARGO_BIN_EXE_voxverify");

/// The setting for a server that loads Whisper, which takes some seconds.
pub const DIGITS: &str = "spoken_digits = true";

/// The program, with nothing in its environment but the tests' models.
pub fn program() -> Command {
    let mut command = Command::new(BINARY);
    command.env_clear().env("VOXVERIFY_MODELS_DIR", project(".assets/test-models"));
    command
}

pub struct Server {
    pub process: Child,
    folder: TempDir,
}

impl Server {
    pub fn start(settings: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), settings)
    }

    /// For what only SQLite does.
    pub fn on_sqlite() -> Self {
        Self::start("database = 'off'")
    }

    /// One of several, which share a database and its key.
    pub fn node(database: &str, settings: &str) -> Self {
        Self::start(&format!("database = '{database}'\nkey = '{}'\n{settings}", "5a".repeat(32)))
    }

    /// Paths in `settings` are relative to the folder. Listeners that it does not name take any port, and unless it
    /// names a database, that is of the kind that TEST_STORE chooses.
    pub fn start_in(folder: TempDir, settings: &str) -> Self {
        let lacks = |key: &&str| !settings.lines().any(|it| it.trim().starts_with(&format!("{key} =")));
        let listeners = ["sip", "mrcp", "http"].into_iter().filter(lacks).map(|key| format!("{key} = '127.0.0.1:0'\n"));
        let database = lacks(&"database").then(chosen_database).flatten().map(|url| format!("database = '{url}'\n"));
        let models = format!("models_dir = '{}'\n", project(".assets/test-models").display());
        let digits = lacks(&"spoken_digits").then(|| "spoken_digits = false\n".into());
        let usual: String = listeners.chain(database).chain([models]).chain(digits).collect();
        fs::write(folder.path().join("settings.toml"), format!("{usual}data_dir = 'data'\n{settings}")).unwrap();
        let mut server = Self { process: spawn(&folder), folder };
        server.await_ready();
        server
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub fn kill_and_restart(&mut self) {
        self.kill();
        self.restart();
    }

    pub fn restart(&mut self) {
        self.process = spawn(&self.folder);
        self.await_ready();
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn address(&self, listener: &str) -> SocketAddr {
        let log = self.log();
        between(&format!("{} ", between(&log, "ready:", "\n").replace('"', " ")), &format!(" {listener}="), " ")
            .parse()
            .unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub async fn database(&self) -> AnyConnection {
        let settings = fs::read_to_string(self.path("settings.toml")).unwrap();
        let url = match settings.split_once("'postgres:") {
            Some((_, rest)) => format!("postgres:{}", between(rest, "", "'")),
            None => format!("sqlite://{}", self.path("data/voiceprints.db").display()),
        };
        sqlx::any::install_default_drivers();
        AnyConnection::connect(&url).await.unwrap()
    }

    pub fn http(&self, request: &str, body: &str) -> Message {
        super::web::exchange(Pipe::tcp(self.address("http")), request, body)
    }

    /// The status of a GET that needs no token, and its body.
    pub fn get(&self, path: &str) -> (String, Vec<u8>) {
        let response = super::web::get(Pipe::tcp(self.address("http")), path);
        (response.brief(), response.body)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.process.id())).unwrap().count()
    }

    /// A number from /proc/PID/status, such as RssAnon in kB.
    pub fn status(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        between(&status, &format!("{field}:"), "\n").trim_end_matches("kB").trim().parse().unwrap()
    }

    fn await_ready(&mut self) {
        eventually("the server to be ready", || {
            assert!(self.process.try_wait().unwrap().is_none(), "{}", self.log());
            self.log().split_once("ready:").filter(|(_, rest)| rest.contains('\n')).map(drop)
        });
    }
}

/// The environment is empty. A file that outgrows its limit must give an error, as on a full disk, not a signal.
fn spawn(folder: &TempDir) -> Child {
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().args(["-c", "trap '' XFSZ; exec \"$0\" serve --config settings.toml", BINARY]);
    shell.current_dir(folder).stderr(File::create(folder.path().join("log")).unwrap()).spawn().unwrap()
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
