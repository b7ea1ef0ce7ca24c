//! The walk-throughs in docs/guides. Their `sh` blocks run in one shell, and a `text` block is what the one before prints.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use crate::support::server::BINARY;
use crate::support::{outcome, project, vacant_address};

const LISTENERS: [(&str, &str); 3] =
    [("VOXVERIFY_SIP", "127.0.0.1:5060"), ("VOXVERIFY_MRCP", "127.0.0.1:1544"), ("VOXVERIFY_HTTP", "127.0.0.1:8080")];
const PROLOGUE: &str = "exec 2>&1\nset -e -o pipefail\ntrap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n";
const END_OF_STEP: &str = "END-OF-STEP";
/// Scores move with the processor's precision, and with the moment at which a repository learns its scale.
const TOLERANCE: f64 = 0.1;

struct Step {
    commands: String,
    prints: String,
}

fn steps_of(page: &str) -> Vec<Step> {
    let text = fs::read_to_string(project(&format!("docs/guides/{page}.md"))).unwrap();
    let mut steps = Vec::new();
    for block in text.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push(Step { commands: commands.into(), prints: "...".into() }),
            ("text", prints) => steps.last_mut().unwrap().prints = prints.into(),
            (language, _) => panic!("nothing checks the `{language}` block in {page}"),
        }
    }
    steps
}

fn decimal(word: &str) -> Option<f64> {
    let bare = word.trim_end_matches([')', ',', '.']);
    bare.parse().ok().filter(|_| bare.contains('.'))
}

fn is_alike(shown: &str, printed: &str) -> bool {
    shown == printed || decimal(shown).zip(decimal(printed)).is_some_and(|(a, b)| (a - b).abs() < TOLERANCE)
}

/// The word `...` stands for any number of words.
fn fits(shown: &[&str], printed: &[&str]) -> bool {
    match shown.split_first() {
        None => printed.is_empty(),
        Some((&"...", rest)) => (0..=printed.len()).any(|skipped| fits(rest, &printed[skipped..])),
        Some((word, rest)) => printed.first().is_some_and(|it| is_alike(word, it)) && fits(rest, &printed[1..]),
    }
}

fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

/// Runs the steps from what looks like a checkout, with free addresses in place of the default ones.
fn follow(steps: &[Step]) {
    let checkout = tempfile::tempdir().unwrap();
    fs::create_dir_all(checkout.path().join("target/release")).unwrap();
    symlink(BINARY, checkout.path().join("target/release/voxverify")).unwrap();
    for folder in [".assets", "docs", "models"] {
        symlink(project(folder), checkout.path().join(folder)).unwrap();
    }

    let mut shell = Command::new("bash");
    shell.env_clear().current_dir(checkout.path()).env("TMPDIR", checkout.path());
    shell.env("PATH", std::env::var_os("PATH").unwrap());
    shell.env("VOXVERIFY_MODELS_DIR", project(".assets/test-models")).env("VOXVERIFY_SPOKEN_DIGITS", "false");
    let mut script = String::from(PROLOGUE);
    script.extend(steps.iter().map(|step| format!("{}echo {END_OF_STEP}\n", step.commands)));
    for (variable, default) in LISTENERS {
        let address = vacant_address().to_string();
        script = script.replace(default, &address);
        shell.env(variable, address);
    }

    let (code, printed) = outcome(shell.arg("-c").arg(script));
    assert!(code == 0 && printed.matches(END_OF_STEP).count() == steps.len(), "exit status {code} after:\n{printed}");
    for (Step { commands, prints }, printed) in steps.iter().zip(printed.split(END_OF_STEP)) {
        assert!(fits(&words(prints), &words(printed)), "{commands}\nThe page shows:\n{prints}\nIt printed:{printed}");
    }
}

fn follow_on_a_practice_server(page: &str) {
    let mut steps = steps_of("before-you-begin");
    steps.extend(steps_of(page));
    follow(&steps);
}

#[test]
fn a_first_deployment_goes_as_its_page_says() {
    let mut steps = steps_of("before-you-begin");
    // The page starts a server of its own.
    steps.truncate(1);
    steps.extend(steps_of("first-deployment"));
    follow(&steps);
}

#[test]
fn enrolling_from_recorded_calls_goes_as_its_page_says() {
    follow_on_a_practice_server("recorded-calls");
}

#[test]
fn consent_and_erasure_go_as_their_page_says() {
    follow_on_a_practice_server("consent-and-erasure");
}

#[test]
fn watchlists_and_identification_go_as_their_page_says() {
    follow_on_a_practice_server("watchlists");
}

#[test]
fn the_false_accept_monitor_reads_as_its_page_says() {
    follow_on_a_practice_server("false-accepts");
}

#[test]
fn a_page_that_shows_something_else_does_not_fit() {
    let printed = words("0042: accepted (score 0.81)");
    assert!(fits(&words("... accepted (score 0.79)"), &printed));
    for shown in ["... rejected ...", "0043: ...", "... (score 0.61)", "0042: accepted", "... 0.81) twice"] {
        assert!(!fits(&words(shown), &printed), "{shown}");
    }
}
