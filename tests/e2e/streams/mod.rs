//! Live calls.

mod access;
mod cluster;
mod enrolment;
mod events;
mod platforms;
mod siprec;
mod verdict;

use std::process::Command;

use serde_json::{Value, json};

use crate::support::fork::*;
use crate::support::*;

fn bank(settings: &str, speakers: &[&str]) -> Server {
    Server::start(settings).with_bank(speakers)
}

/// A script of tests/peers, which gets the server's URL first.
fn node(script: &str, server: &Server) -> Command {
    let mut command = Command::new("node");
    command.arg(project("tests/peers").join(script)).arg(server.url()).env("TOKEN", server.admin_token());
    command
}

fn printed(command: &mut Command, input: &[u8]) -> String {
    String::from_utf8(run(command, input)).unwrap().trim().into()
}

fn audit_kinds(server: &Server, stream: &str) -> Vec<String> {
    let entries = server.json(&format!("audit list --search {stream}"));
    entries.as_array().unwrap().iter().rev().map(|it| it["kind"].as_str().unwrap().into()).collect()
}
