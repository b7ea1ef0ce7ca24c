//! Stores as earlier versions wrote them, from tests/stores/. Each must open whole in this one.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::spellings::{COMPOSED, DECOMPOSED};
use crate::support::postgres::new_database;
use crate::support::*;

/// A later version may show more than an earlier one did.
fn holds(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (Value::Object(_), Value::Object(fields)) => fields.iter().all(|(name, field)| holds(&actual[name], field)),
        (Value::Array(all), Value::Array(items)) => items.iter().all(|item| all.iter().any(|it| holds(it, item))),
        _ => actual == expected,
    }
}

fn restore(dump: &Path) -> String {
    let database = new_database();
    run(Command::new("psql").args(["-X", "-v", "ON_ERROR_STOP=1", "-f"]).arg(dump).arg(&database), b"");
    database
}

/// A server's folder with a copy of the store, and the recordings that it was made from.
pub fn copy_of(store: &Path) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("data")).unwrap();
    for file in ["key", "admin-token", "voiceprints.db"].iter().filter(|it| store.join(it).exists()) {
        fs::copy(store.join(file), folder.path().join("data").join(file)).unwrap();
    }
    for file in ["enrolled.flac", "fresh.flac"] {
        fs::copy(project("tests/stores").join(file), folder.path().join(file)).unwrap();
    }
    folder
}

fn open_whole(store: &Path, database: &str) {
    let mut server = Server::start_in(copy_of(store), &format!("database = '{database}'\ndst = true"));
    assert_eq!(server.admin_token(), fs::read_to_string(store.join("admin-token")).unwrap().trim());
    let views = fs::read_to_string(store.join("views.tsv")).unwrap();
    for (view, expected) in views.lines().map(|line| line.split_once('\t').unwrap()) {
        let actual = server.json(view);
        assert!(holds(&actual, &serde_json::from_str(expected).unwrap()), "{store:?}, {view}:\n{actual}\n{expected}");
    }

    let earlier = server.json("audit list --kind decision")[0]["detail"]["score"].as_f64().unwrap();
    server.must_exit(1, "voiceprint verify -r bank ordinary enrolled.flac", "replay");
    assert_eq!(server.json("repository show bank")["self_calibrate"], true);
    // The model's own scale gives what every earlier format gave.
    let was_fixed =
        server.json("audit list --kind decision").as_array().unwrap().last().unwrap()["detail"]["scale"].is_null();
    server.must(&format!("repository set bank --detect-replay false --self-calibrate {}", !was_fixed));
    server.must(&format!("repository set lean --self-calibrate {}", !was_fixed));
    let score = server.json("voiceprint verify -r bank ordinary fresh.flac --threshold 0.4")["score"].as_f64().unwrap();
    assert!((score - earlier).abs() < 0.02, "{score} was {earlier}");
    server.must_exit(2, "voiceprint enrol -r bank opted-out enrolled.flac", "opted out");
    assert_eq!(server.json("repository false-accepts bank")["callers"], 1);
    server.must("audit check");
    server.kill();
    // This opens every encrypted value.
    let kept: usize = fs::read_to_string(store.join("sealed")).unwrap().trim().parse().unwrap();
    // An earlier format had no recent caller.
    let sealed = (kept + usize::from(was_fixed)).to_string();
    eventually("the database to be left", || {
        let (code, printed) = server.cli("rotate-key");
        (code == 0).then(|| assert!(printed.starts_with(&format!("{} values", sealed.trim())), "{printed}"))
    });
}

#[test]
fn a_store_of_each_format_opens_whole() {
    let formats = project("src/store/migrations").read_dir().unwrap().count();
    for format in 1..=formats {
        open_whole(&project(&format!("tests/stores/sqlite-{format}")), "off");
    }
    // PostgreSQL came with the second.
    for format in 2..=formats {
        let store = project(&format!("tests/stores/postgres-{format}"));
        open_whole(&store, &restore(&store.join("dump.sql")));
    }
}

/// tests/stores/keep-quirks.sh tells what these two hold.
#[test]
fn what_the_second_format_allowed_and_this_one_forbids_is_put_right_and_nothing_is_lost() {
    for kind in ["sqlite", "postgres"] {
        let store = project(&format!("tests/stores/quirks-{kind}-2"));
        let database = if kind == "sqlite" { "off".into() } else { restore(&store.join("dump.sql")) };
        let server = Server::start_in(copy_of(&store), &format!("database = '{database}'\ndst = true"));
        let show = |id: &str| server.json(&format!("voiceprint show -r bank {id}"));
        assert_eq!([COMPOSED, DECOMPOSED].map(|id| show(id)["suspended"].clone()), [false, true]);
        let report = server.cli("doctor").1;
        assert!(report.contains("(Jose\\u{301})") && report.contains("(Jos\\u{e9})"), "{report}");
        server.must(&format!("voiceprint delete -r bank {COMPOSED}"));
        assert_eq!(show(COMPOSED)["id"], DECOMPOSED);

        assert!(report.contains("Zoe\u{308} opted out under another spelling"), "{report}");
        server.must_exit(2, "voiceprint verify -r bank Zoe\u{308} fresh.flac", "opted out");
        let issued = fs::read_to_string(store.join("resource")).unwrap();
        assert_eq!(server.must("voiceprint resource -r bank Zoe\u{308} --client loopback"), issued);
        server.must_exit(0, "consent opt-out -r bank Zo\u{eb}", "was erased");

        assert_refused(&Call::to(&server).about("new", TRAIN), "407 007", "retired");
    }
}

#[test]
fn the_token_of_a_node_of_an_earlier_version_does_not_outlive_it() {
    let store = project("tests/stores/postgres-2");
    let folder = copy_of(&store);
    fs::remove_file(folder.path().join("data/admin-token")).unwrap();
    let server = Server::start_in(folder, &format!("database = '{}'", restore(&store.join("dump.sql"))));
    let old = fs::read_to_string(store.join("admin-token")).unwrap();
    assert_eq!(server.api_as(old.trim(), "GET /status", b"").0, 401);
}
