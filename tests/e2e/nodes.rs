//! Servers that share one PostgreSQL database.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::{Pid, Signal, kill_process};
use sqlx::{query_scalar, raw_sql};

use crate::support::pipe::Identity;
use crate::support::postgres::{Postgres, new_database};
use crate::support::*;

fn pair(settings: &str, speakers: &[&str]) -> (Server, Server) {
    let database = new_database();
    (Server::node(&database, settings).with_bank(speakers), Server::node(&database, settings))
}

#[test]
fn what_one_node_is_told_holds_on_the_other_at_once() {
    let client = "[[clients]]\nname = 'ivr'\nnetworks = ['127.0.0.1']\nlockout = true\nrights = { '*' = ['verify'] }";
    let (a, b) = pair(&format!("lockout_rejections = 2\n{client}"), &["en"]);
    b.must("voiceprint verify -r bank en @en2");
    a.must_exit(1, "voiceprint verify -r bank en @en2", "replay");
    for (change, refusal, undoing) in [
        ("voiceprint suspend -r bank en", "suspended", "voiceprint resume -r bank en"),
        ("consent withdraw -r bank en", "withdrawn", "consent give -r bank en"),
    ] {
        a.must(change);
        b.must_exit(2, "voiceprint verify -r bank en @en3", refusal);
        b.must(undoing);
    }
    for node in [&a, &b] {
        let mut call = Call::to(node);
        call.start("verify", "en");
        assert_eq!(call.verify_prompt("it", 2).decision(), "rejected");
    }
    a.must_exit(1, "voiceprint verify -r bank en @en3", "locked");

    b.must_exit(1, "voiceprint identify -r bank @fr2", "en");
    a.must("voiceprint enrol -r bank fr @fr0 @fr1");
    assert_eq!(b.json("voiceprint identify -r bank @fr3")["id"], "fr");
    a.must("voiceprint delete -r bank fr");
    assert!(!b.must_exit(1, "voiceprint identify -r bank @fr4", "en").contains("fr"));
    b.must_exit(3, "voiceprint verify -r bank fr @fr5", "no such voiceprint");
}

#[test]
fn two_nodes_that_adapt_one_voiceprint_at_once_lose_neither_update() {
    let (a, b) = pair("", &["en"]);
    // A scale that knows one voice is too cautious to adapt on these phrases.
    a.must("repository set bank --self-calibrate false");
    let mut calls = [(&a, 2), (&b, 3)].map(|(node, phrase)| {
        let mut call = Call::to(node);
        call.about("en", "START-SESSION\nVerification-Mode: verify\nAdapt-Model: true");
        assert!(call.verify_prompt("en", phrase).text().contains("<adapted>true"));
        call
    });
    std::thread::scope(|scope| {
        calls.iter_mut().for_each(|call| drop(scope.spawn(|| call.must(VERIFIER, "END-SESSION"))))
    });
    assert_eq!(a.json("voiceprint show -r bank en")["adaptations"], 2);
    b.must("audit check");
}

#[test]
fn a_waveform_outlives_the_node_that_issued_it() {
    let (mut a, b) = pair("", &["en"]);
    let recorded = Call::to(&a).speak(RECORDER, "RECORD\nRecord-URI:\nFinal-Silence: 500", &voice("en", 2));
    let uri = between(recorded.header("Record-URI"), "<", ">");
    a.kill();
    let (status, wav) = b.get(&uri[uri.find("/waveforms").unwrap()..]);
    assert!(status == "200" && wav.starts_with(b"RIFF"));
    let mut call = Call::to(&b);
    call.start("verify", "en");
    assert_eq!(call.speak(VERIFIER, &format!("VERIFY\nInput-Waveform-URI: <{uri}>"), &[]).decision(), "accepted");
}

#[tokio::test]
async fn a_node_with_another_key_or_model_does_not_serve_and_says_why() {
    let database = new_database();
    let node = Server::node(&database, "");
    let settings = fs::read_to_string(node.path("settings.toml")).unwrap();
    for (name, text, why) in [
        ("other.toml", settings.replace("5a5a", "0000"), "encrypted with another key"),
        ("none.toml", settings.replace("key =", "# "), "its key"),
    ] {
        fs::write(node.path(name), text).unwrap();
        node.must_exit(2, &format!("serve --config {name} --data-dir elsewhere"), why);
    }
    node.must_exit(2, "rotate-key --new-key new --data-dir elsewhere", "1 servers are using the database");
    node.must_exit(2, "backup copy", "its own tools");
    raw_sql("UPDATE active_model SET model = 'newer'").execute(&mut node.database().await).await.unwrap();
    node.must_exit(2, "serve --data-dir elsewhere", "another model: newer");
    eventually("the running node to notice", || (node.get("/readyz").0 == "503").then_some(()));
    assert!(node.log().contains("another model: newer"));
}

#[tokio::test]
async fn the_format_is_not_upgraded_under_a_node_that_serves() {
    let node = Server::node(&new_database(), "");
    let mut database = node.database().await;
    let earlier: i64 = query_scalar("UPDATE format SET version = version - 1 RETURNING version")
        .fetch_one(&mut database)
        .await
        .unwrap();
    node.must_exit(2, "serve --data-dir elsewhere", "upgrades its format");
    assert_eq!(query_scalar::<_, i64>("SELECT version FROM format").fetch_one(&mut database).await.unwrap(), earlier);
}

#[tokio::test]
async fn a_database_that_is_away_or_silent_is_007_and_the_node_recovers_by_itself() {
    let mut postgres = Postgres::start("", |_| ());
    let node = Server::node(&postgres.new_database(), "").with_bank(&["fr"]);
    let await_readiness =
        |status| eventually("readiness to change", || (node.get("/readyz").0 == status).then_some(()));
    let mut call = Call::to(&node);
    call.train("en", "en");

    // Processes that are stopped keep their connections open and say nothing, as a host that is cut off does.
    let others = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
    let backends: Vec<i32> = query_scalar(others).fetch_all(&mut node.database().await).await.unwrap();
    let signal = |signal| backends.iter().for_each(|&pid| _ = kill_process(Pid::from_raw(pid).unwrap(), signal));
    signal(Signal::STOP);
    let refused = call.ask(VERIFIER, "END-SESSION");
    await_readiness("200");
    let found = call.exists("fr");
    signal(Signal::CONT);
    assert!(refused.brief() == "407 007" && refused.head.contains("does not answer") && found, "{}", refused.head);

    postgres.crash();
    assert_eq!(call.ask(VERIFIER, "END-SESSION").brief(), "407 007");
    await_readiness("503");
    assert_eq!(Call::to(&node).about("fr", "START-SESSION\nVerification-Mode: verify").brief(), "407 007");
    assert_eq!(Dial::default().dialog(&node).transact("OPTIONS", "", "").brief(), "503");
    assert_eq!((node.api("GET /repositories", b"").0, node.get("/healthz").0.as_str()), (503, "200"));
    postgres.resume();
    await_readiness("200");
    assert!(!call.exists("en"));
    call.must(VERIFIER, "END-SESSION");
    node.must("voiceprint verify -r bank en @en2");
}

#[tokio::test]
async fn a_commit_that_waits_for_a_standby_is_007_and_trying_it_again_stores_it_once() {
    let postgres = Postgres::start("", |_| ());
    let node = Server::node(&postgres.new_database(), "").with_bank(&[]);
    let name_standby = |name: &str| {
        postgres.execute(&format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"));
        postgres.execute("SELECT pg_reload_conf(), pg_sleep(0.5)");
    };
    let mut call = Call::to(&node);
    call.train("en", "en");
    name_standby("absent");
    assert_eq!(call.ask(VERIFIER, "END-SESSION").brief(), "407 007");
    assert!(node.get("/readyz").0 == "503" && node.log().contains("synchronous standby"));
    name_standby("");
    eventually("readiness", || (node.get("/readyz").0 == "200").then_some(()));
    assert!(call.exists("en"));
    call.must(VERIFIER, "END-SESSION");
    assert_eq!(node.json("voiceprint show -r bank en")["utterances"], 2);

    let reap = "SELECT pg_terminate_backend(pid), pg_sleep(1) FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid() AND application_name = ''";
    raw_sql(reap).execute(&mut node.database().await).await.unwrap();
    assert!(call.exists("en"), "connections that were ended while they rested are not used");
}

#[tokio::test]
async fn a_watchlist_is_read_anew_when_the_database_comes_back_as_it_was_earlier() {
    let mut postgres = Postgres::start("", |_| ());
    let database = postgres.new_database();
    let (a, b) = (Server::node(&database, "").with_bank(&["en"]), Server::node(&database, ""));
    a.must("group create -r bank suspects --watchlist");
    let head: i64 = query_scalar("SELECT sequence FROM last_change").fetch_one(&mut a.database().await).await.unwrap();
    (2..4).for_each(|phrase| drop(a.must(&format!("voiceprint verify -r bank en @en{phrase}"))));
    // It chains what is pending, which would otherwise outlast the rewind.
    a.must("audit check");
    let rewind = format!(
        "DELETE FROM changes WHERE sequence > {head};
         UPDATE last_change SET sequence = {head}, hash = (SELECT hash FROM changes WHERE sequence = {head})"
    );
    raw_sql(sqlx::AssertSqlSafe(rewind)).execute(&mut a.database().await).await.unwrap();
    postgres.crash();
    postgres.resume();
    [&a, &b].iter().for_each(|node| eventually("its return", || node.log().contains("is back").then_some(())));
    for change in ["group add -r bank suspects en", "consent give -r bank other", "consent give -r bank other"] {
        b.must(change);
    }
    a.must_exit(1, "voiceprint verify -r bank en @en4", "watchlist");
}

#[tokio::test]
async fn one_recording_that_reaches_two_nodes_at_once_is_accepted_by_one() {
    let (a, b) = pair("", &["en"]);
    let mut holder = a.database().await;
    let mut calls = [&a, &b].map(Call::to);
    for call in &mut calls {
        call.start("verify", "en");
    }
    // Both have looked for a replay by the time that they wait for this lock.
    raw_sql("BEGIN; UPDATE voiceprints SET version = version").execute(&mut holder).await.unwrap();
    let verifying =
        calls.map(|mut call| std::thread::spawn(move || call.verify_prompt("en", 2).decision().to_string()));
    raw_sql("SELECT pg_sleep(2); COMMIT").execute(&mut holder).await.unwrap();
    let mut decisions = verifying.map(|it| it.join().unwrap());
    decisions.sort();
    assert_eq!(decisions, ["accepted", "rejected"]);
}

#[test]
fn the_database_is_reached_over_checked_tls_and_its_password_is_never_printed() {
    let folder = tempfile::tempdir().unwrap();
    let stranger = Identity::create(folder.path(), "stranger");
    let mut ours = None;
    let postgres = Postgres::start("ssl = on", |data| {
        let settings = fs::read_to_string(data.join("postgresql.conf")).unwrap();
        let ours = ours.insert(Identity::create_for(folder.path(), "ours", between(&settings, "'", "'")));
        for (from, to) in [(&ours.certificate, "server.crt"), (&ours.key, "server.key")] {
            fs::copy(from, data.join(to)).unwrap();
            fs::set_permissions(data.join(to), PermissionsExt::from_mode(0o600)).unwrap();
        }
        fs::write(data.join("pg_hba.conf"), "local all all trust\nhostssl all all 127.0.0.0/8 scram-sha-256").unwrap();
    });
    postgres.execute("ALTER ROLE test PASSWORD 'open-sesame'");
    let url = postgres.new_database().replace("test@", "test:open-sesame@");
    let ours = ours.unwrap();
    let with = |mode, root: &Identity| format!("{url}?sslmode={mode}&sslrootcert={}", root.certificate.display());
    let node = Server::node(&with("verify-full", &ours), "").with_bank(&["en"]);
    for (database, why) in [
        (with("verify-full", &stranger), "certificate"),
        (with("require", &stranger), "sslrootcert needs verify-full"),
        (format!("{url}?sslmode=disable"), "pg_hba"),
        (url.replace(":open", ":/open"), "in a password escaped"),
        (with("verify-full", &ours).replace("open-sesame", "open-sesame-2"), "password"),
    ] {
        assert!(!node.must_exit(2, &format!("serve --database {database}"), why).contains("sesame"));
    }
    assert!(!node.log().contains("sesame"));
}

#[test]
fn one_command_moves_a_sqlite_store_to_postgresql() {
    let mut server = Server::on_sqlite().with_bank(&["en", "fr"]);
    let database = new_database();
    for change in ["group create -r bank staff", "group add -r bank staff fr", "consent opt-out -r bank it"] {
        server.must(change);
    }
    let views =
        ["repository list", "voiceprint list -r bank", "group list -r bank", "consent show -r bank it", "token list"];
    let before = views.map(|view| server.json(view));
    let migrate = format!("migrate --database {database}");
    server.must_exit(2, &migrate, "stop it first");
    server.kill();
    server.must_exit(2, "migrate", "--database");
    server.must_exit(0, &migrate, "voiceprints: 2 rows");
    server.must_exit(2, &migrate, "already used");

    let settings = fs::read_to_string(server.path("settings.toml")).unwrap();
    fs::write(server.path("settings.toml"), settings.replace("'off'", &format!("'{database}'"))).unwrap();
    fs::remove_file(server.path("data/voiceprints.db")).unwrap();
    server.kill_and_restart();
    assert_eq!(views.map(|view| server.json(view)), before);
    server.must("voiceprint verify -r bank en @en2");
    server.must_exit(1, "voiceprint verify -r bank en @en0", "replay");
    server.must("audit check");
}
