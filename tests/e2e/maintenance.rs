use std::fs;

use serde_json::json;

use crate::support::*;

#[test]
fn a_backup_made_while_serving_is_restored_and_a_damaged_one_is_not() {
    let mut server = Server::on_sqlite().with_bank(&["en"]);
    server.must("backup copy.db");
    server.must("voiceprint delete -r bank en");
    server.must_exit(2, "restore copy.db", "stop it first");
    server.kill();
    let copy = fs::read(server.path("copy.db")).unwrap();
    fs::write(server.path("cut.db"), &copy[..copy.len() / 2]).unwrap();
    server.must_exit(2, "restore cut.db", "cannot restore cut.db");
    server.must_exit(2, "restore settings.toml", "not a file that `voxverify backup` wrote");
    server.must("restore copy.db");
    server.kill_and_restart();
    server.must("voiceprint verify -r bank en @en2");
    server.must("audit check");
}

#[test]
fn after_a_rotation_everything_opens_with_the_new_key_and_nothing_with_the_old() {
    let mut server = Server::start("").with_bank(&["en"]);
    server.must("voiceprint verify -r bank en @en3");
    let has_learned = || (server.json("repository show bank")["scale"]["voices"] == 1).then_some(());
    eventually("the scale to be stored", has_learned);
    assert_eq!(server.json("repository false-accepts bank")["callers"], 1);
    server.kill();
    fs::copy(server.path("data/key"), server.path("old")).unwrap();
    server.must_exit(2, "rotate-key --new-key old", "already in use");
    server.must_exit(0, "rotate-key", "8 values");
    server.kill_and_restart();
    assert_eq!(server.json("repository false-accepts bank")["callers"], 1);
    server.must("voiceprint verify -r bank en @en2");
    server.must_exit(1, "voiceprint verify -r bank en @en0", "replay");
    server.must("export -r bank bank.export --transfer-key transfer");
    server.kill();
    fs::copy(server.path("old"), server.path("data/key")).unwrap();
    server.must_exit(2, "serve", "another key");
}

#[test]
fn a_repository_moves_to_another_server_with_its_policy_groups_and_opt_outs() {
    let from = Server::start("").with_bank(&["en", "fr"]);
    let to = Server::start("");
    for change in [
        "repository set bank --threshold 0.6",
        "group create -r bank staff",
        "group add -r bank staff en",
        "group create -r bank empty --watchlist",
        "voiceprint suspend -r bank fr",
        "consent opt-out -r bank it",
    ] {
        from.must(change);
    }
    from.must("export -r bank bank.export --transfer-key transfer");
    from.must_exit(2, "export -r bank transfer --transfer-key transfer", "overwrite its own key");
    let export = fs::read_to_string(from.path("bank.export")).unwrap();
    fs::write(to.path("bank.export"), &export).unwrap();
    fs::write(to.path("cut.export"), &export[..export.rfind('{').unwrap()]).unwrap();
    fs::write(to.path("transfer"), "00".repeat(32)).unwrap();
    to.must_exit(2, "import bank.export --transfer-key transfer", "key");
    fs::copy(from.path("transfer"), to.path("transfer")).unwrap();
    to.must_exit(2, "import cut.export --transfer-key transfer", "cut short");
    assert_eq!(to.json("import bank.export --transfer-key transfer")["stored"], 3);
    assert_eq!(
        to.json("import bank.export --transfer-key transfer"),
        json!({ "stored": 0, "already_there": 3, "refused": 0 })
    );

    for same in [
        "repository show bank",
        "group list -r bank",
        "consent show -r bank it",
        "voiceprint identify -r bank --group staff @en2",
    ] {
        assert_eq!(from.json(same), to.json(same));
    }
    to.must_exit(2, "voiceprint verify -r bank fr @fr2", "suspended");
    to.must_exit(1, "voiceprint verify -r bank en @en0", "replay");
}

#[test]
fn logs_are_json_on_request() {
    let server = Server::start("log_json = true");
    server.must("status");
    assert!(
        server.log().lines().all(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string())
    );
}

#[test]
fn an_import_does_not_turn_a_group_into_a_watchlist() {
    let server = Server::start("").with_bank(&["en"]);
    for step in ["group create -r bank x --watchlist", "group add -r bank x en", "group create -r default x"] {
        server.must(step);
    }
    server.must("export bank.export -r bank --transfer-key transfer");
    server.must_exit(1, "import bank.export -r default --transfer-key transfer", "x is a watchlist on only one");
    assert_eq!(server.json("group list")[0]["watchlist"], false);
}

#[test]
fn an_imported_opt_out_whose_voiceprint_a_watchlist_keeps_is_counted_once() {
    let server = Server::start("").with_bank(&["en"]);
    server.watch_for("en");
    server.must("consent opt-out -r default en");
    server.must("export default.export -r default --transfer-key transfer");
    let import = "import default.export -r bank --transfer-key transfer";
    server.must_exit(1, import, "bank: 0 records stored, 0 already there, 1 refused");
}

#[test]
fn a_reader_that_has_gone_changes_neither_the_work_nor_the_exit_status() {
    let mut server = Server::on_sqlite().with_bank(&["en"]);
    let unread = |server: &Server, words: &[&str]| {
        let mut command = std::process::Command::new(crate::support::server::BINARY);
        command.current_dir(server.path("")).args(words).args(["--config", "settings.toml"]);
        command.stdout(std::io::pipe().unwrap().1).status().unwrap().code().unwrap()
    };
    assert_eq!(unread(&server, &["voiceprint", "verify", "-r", "bank", "en", prompt("it", 2).to_str().unwrap()]), 1);
    server.must("backup copy");
    server.kill();
    assert_eq!([unread(&server, &["restore", "copy"]), unread(&server, &["rotate-key"])], [0, 0]);
    server.kill_and_restart();
    server.must("voiceprint verify -r bank en @en2");
}
