//! A control connection. Everything that the server sends on it is checked against grammars/.

use std::process::Command;

use super::pipe::Pipe;
use super::{Message, grammar, project, run};

pub struct Control {
    pub pipe: Pipe,
    backlog: Vec<Message>,
}

/// `request` is a method, and then a header on each line.
pub fn encode(channel: &str, id: u64, request: &str, body: &[u8]) -> Vec<u8> {
    let mut lines = request.lines().map(str::trim).filter(|line| !line.is_empty());
    let mut rest = format!("{} {id}\r\nChannel-Identifier: {channel}\r\n", lines.next().unwrap());
    rest.extend(lines.map(|line| format!("{line}\r\n")));
    if !body.is_empty() {
        rest += &format!("Content-Length: {}\r\n", body.len());
    }
    [format!("MRCP/2.0 {:08} {rest}\r\n", rest.len() + 20 + body.len()).as_bytes(), body].concat()
}

impl Control {
    pub fn new(pipe: Pipe) -> Self {
        Self { pipe, backlog: Vec::new() }
    }

    pub fn ask(&mut self, channel: &str, id: u64, request: &str) -> Message {
        self.pipe.send(&encode(channel, id, request, b""));
        self.response(id)
    }

    pub fn response(&mut self, id: u64) -> Message {
        self.take(|message| message.word(2) == id.to_string())
    }

    pub fn take(&mut self, wanted: impl Fn(&Message) -> bool) -> Message {
        loop {
            if let Some(index) = self.backlog.iter().position(&wanted) {
                return self.backlog.remove(index);
            }
            check(self.backlog.push_mut(self.pipe.receive()));
        }
    }
}

fn check(message: &Message) {
    assert_eq!(message.word(1), (message.head.len() + message.body.len()).to_string());
    assert!(message.head.lines().all(|line| line.len() < 1000));
    let echoes = ["403", "404", "409"].contains(&message.word(3));
    assert!(echoes || grammar::matches("sent", &message.head), "{}", message.head);
    if message.header("Content-Type") == "application/nlsml+xml" {
        assert!(message.body.is_ascii());
        run(
            Command::new("xmllint").args(["--noout", "--relaxng"]).arg(project("grammars/nlsml.rng")).arg("-"),
            &message.body,
        );
    }
}
