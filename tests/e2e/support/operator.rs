//! What an operator has: the HTTP API and the command line.

use std::process::Command;

use serde_json::Value;

use super::audio::convert;
use super::pipe::Pipe;
use super::server::BINARY;
use super::{Server, counting, outcome, prompt};

impl Server {
    pub fn url(&self) -> String {
        format!("http://{}", self.address("http"))
    }

    pub fn admin_token(&self) -> String {
        std::fs::read_to_string(self.path("data/admin-token")).unwrap().trim().into()
    }

    /// `request` is a method and a path under /v1. Returns the status, and the JSON if there is any.
    pub fn api_as(&self, token: &str, request: &str, body: &[u8]) -> (u16, Value) {
        let request = request.replacen(' ', " /v1", 1);
        let length = body.len();
        let head = format!(
            "{request} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}\r\n\r\n"
        );
        let mut pipe = Pipe::tcp(self.address("http"));
        pipe.send(&[head.as_bytes(), body].concat());
        let response = pipe.receive();
        (response.brief().parse().unwrap(), serde_json::from_slice(&response.body).unwrap_or_default())
    }

    pub fn api(&self, request: &str, body: &[u8]) -> (u16, Value) {
        self.api_as(&self.admin_token(), request, body)
    }

    /// It runs in the server's folder, and is told only where the settings are. `@en2` stands for that prompt.
    pub fn cli(&self, words: &str) -> (i32, String) {
        let expand = |word: &str| match word.strip_prefix('@').map(|name| name.split_at(name.len() - 1)) {
            Some((speaker, phrase)) => prompt(speaker, phrase.parse().unwrap()),
            None => word.into(),
        };
        let mut command = Command::new(BINARY);
        command.env_clear().env("VOXVERIFY_CONFIG", "settings.toml").current_dir(self.path(""));
        outcome(command.args(words.split(' ').map(expand)))
    }

    #[track_caller]
    pub fn must(&self, words: &str) -> String {
        self.must_exit(0, words, "")
    }

    #[track_caller]
    pub fn must_exit(&self, code: i32, words: &str, saying: &str) -> String {
        let (actual, printed) = self.cli(words);
        assert!(actual == code && printed.contains(saying), "{words}: {actual} {printed}");
        printed
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.must(&format!("{words} --json"))).unwrap()
    }

    /// The details of the audit entries of one kind about a voiceprint, newest first.
    pub fn entries(&self, kind: &str, id: &str) -> Vec<Value> {
        let entries = self.json(&format!("audit list --kind {kind} --voiceprint {id}"));
        entries.as_array().unwrap().iter().map(|entry| entry["detail"].clone()).collect()
    }

    /// Puts a voiceprint of `bank` on the watchlist `fraud`.
    pub fn watch_for(&self, id: &str) {
        self.must("group create -r bank fraud --watchlist");
        self.must(&format!("group add -r bank fraud {id}"));
    }

    /// Makes `bank` the repository that calls name, with each speaker under their own name.
    pub fn with_bank(self, speakers: &[&str]) -> Self {
        self.must(&format!("repository create bank --uri {}", super::call::REPOSITORY));
        speakers.iter().for_each(|it| drop(self.must(&format!("voiceprint enrol -r bank {it} @{it}0 @{it}1"))));
        self
    }

    /// Enrols the English voice in `bank`, for a test in which she says digits.
    pub fn enrol_for_digits(&self, id: &str) {
        std::fs::write(self.path("counting.wav"), convert(&counting(), "-t wav")).unwrap();
        self.must(&format!("voiceprint enrol -r bank {id} @en0 counting.wav"));
    }

    /// For a test that sends the same audio in many calls.
    pub fn allowing_replays(self) -> Self {
        let server = self.with_bank(&[]);
        server.must("repository set bank --detect-replay false");
        server
    }
}
