use std::process::Command;

use crate::support::*;

/// With SCREENSHOTS set to a folder, it saves a picture of each page there.
#[test]
fn an_operator_works_through_every_page_in_chromium() {
    let server = Server::start(DIGITS);
    let _live = Call::to(&server);
    let mut command = Command::new("node");
    command.arg(project("tests/peers/console.mjs")).arg(server.url()).arg(project(".assets/voices"));
    let steps = run(command.env("TOKEN", server.admin_token()), b"");
    assert!(steps.ends_with(b"signed out\n"));
    assert_eq!(server.json("repository show retail")["threshold"], 0.6);
}
