//! An IVR and its surroundings. It shares no code with the server, so the two cannot agree on a mistake.

pub mod audio;
pub mod call;
pub mod control;
pub mod fork;
pub mod grammar;
pub mod namespace;
pub mod operator;
pub mod pcap;
pub mod pipe;
pub mod postgres;
pub mod proxy;
pub mod server;
pub mod sip;
pub mod web;
pub mod xml;

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

pub use self::audio::{counting, prompt, spoken, voice};
pub use self::call::{BOTH, Call, Dial, RECOGNIZER, RECORDER, TRAIN, VERIFIER, VERIFY};
pub use self::postgres::new_loopback_address;
pub use self::server::{DIGITS, Server, program};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// For a program that must be told where to listen. A port that the kernel chose could be taken again by then.
pub fn vacant_address() -> SocketAddr {
    (new_loopback_address(), 15_060).into()
}

/// The standard output of a command that must succeed.
pub fn run(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().expect("`make test` installs it");
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let [said, complained] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}\n{said}\n{complained}");
    output.stdout
}

/// The exit code, and all that was printed. A command that should have ended and does not is killed.
pub fn outcome(command: &mut Command) -> (i32, String) {
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let pid = Pid::from_child(&child);
    let (done, waiting) = std::sync::mpsc::channel::<()>();
    std::thread::spawn(move || {
        if waiting.recv_timeout(5 * PATIENCE) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
            let _ = kill_process(pid, Signal::KILL);
        }
    });
    let output = child.wait_with_output().unwrap();
    drop(done);
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A SIP, MRCP or HTTP message.
#[derive(Clone, Debug)]
pub struct Message {
    pub head: String,
    pub body: Vec<u8>,
}

impl Message {
    /// Framed by its blank line and Content-Length. Returns its length too.
    pub fn parse(data: &[u8]) -> Option<(Self, usize)> {
        let end = data.windows(4).position(|window| window == b"\r\n\r\n")? + 4;
        let mut message = Self { head: String::from_utf8(data[..end].into()).unwrap(), body: Vec::new() };
        let length = end + message.header("Content-Length").parse().unwrap_or(0);
        message.body = data.get(end..length)?.into();
        Some((message, length))
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().skip(1).filter_map(|line| line.split_once(':'));
        headers.find(|(own, _)| own.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value.trim())
    }

    /// Of the start line.
    pub fn word(&self, index: usize) -> &str {
        self.head.lines().next().unwrap().split(' ').nth(index).unwrap_or_default()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The status, the method or the event, and then any cause: "200", "407 010", "BYE", "RECORD-COMPLETE 001".
    pub fn brief(&self) -> String {
        let start = match self.word(0) {
            "MRCP/2.0" if self.word(2).parse::<u64>().is_ok() => self.word(3),
            "MRCP/2.0" => self.word(2),
            "SIP/2.0" | "HTTP/1.1" => self.word(1),
            method => method,
        };
        format!("{start} {}", self.header("Completion-Cause").get(..3).unwrap_or_default()).trim().into()
    }

    /// The text of the first element of this name in the best voiceprint's cumulative result.
    pub fn cumulative(&self, element: &str) -> &str {
        assert!(!self.body.is_empty(), "no result in {}", self.head);
        between(between(self.text(), "<cumulative>", "</cumulative>"), &format!("<{element}>"), "<")
    }

    /// The text of a recognition's best instance, or of the element of that name in it.
    pub fn instance(&self, element: &str) -> &str {
        assert!(self.text().contains("<instance>"), "no match in {}{}", self.head, self.text());
        let instance = between(self.text(), "<instance>", "</instance>");
        if element.is_empty() { instance } else { between(instance, &format!("<{element}>"), "<") }
    }

    pub fn decision(&self) -> &str {
        self.cumulative("decision")
    }
}

#[track_caller]
pub fn assert_refused(message: &Message, brief: &str, reason: &str) {
    assert!(message.brief() == brief && message.header("Completion-Reason").contains(reason), "{}", message.head);
}

#[track_caller]
pub fn between<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let Some((_, rest)) = text.split_once(start) else { panic!("no {start:?} in {text}") };
    rest.split(end).next().unwrap()
}
