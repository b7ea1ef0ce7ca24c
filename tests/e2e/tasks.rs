//! Bulk changes, and the archive of the audit trail.

use std::fs;

use serde_json::Value;
use sqlx::{AssertSqlSafe, query_scalar, raw_sql};

use crate::support::pipe::Pipe;
use crate::support::*;

const MANY: i64 = 30_000;

/// `insert` takes its rows from `numbers`, which has MANY.
async fn fill(server: &Server, insert: &str) {
    let numbers =
        format!("WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {MANY})");
    raw_sql(AssertSqlSafe(format!("{numbers} {insert}"))).execute(&mut server.database().await).await.unwrap();
}

async fn rows_in(server: &Server, table: &str) -> i64 {
    let count = query_scalar(AssertSqlSafe(format!("SELECT COUNT(*) FROM {table} WHERE repository = 'large'")));
    count.fetch_one(&mut server.database().await).await.unwrap()
}

/// The request is sent, and the server is killed once its task has got somewhere. Returns the task as it was then.
fn kill_during(server: &mut Server, request: &str, body: &str) -> Value {
    let (token, length) = (server.admin_token(), body.len());
    let mut pipe = Pipe::tcp(server.address("http"));
    let head = format!("{request} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}");
    pipe.send(format!("{head}\r\n\r\n{body}").as_bytes());
    let task = eventually("the task to begin", || {
        Some(server.api("GET /tasks", b"").1[0].clone()).filter(|it| it["done"].as_i64() > Some(0))
    });
    server.kill();
    task
}

fn await_end_of_tasks(server: &Server) {
    eventually("the task to end", || server.json("task list")[0].is_null().then_some(()));
}

#[tokio::test]
async fn each_bulk_change_shows_its_progress_holds_at_once_and_goes_on_after_a_kill() {
    let mut server = Server::start("").with_bank(&["en"]);
    server.must("repository create large --self-calibrate false");
    server.must("group create -r large all");
    let copies =
        "SELECT 'large', 'v' || n, revision, model, created_at, updated_at, used_at, sealed FROM voiceprints, numbers";
    fill(&server, &format!("INSERT INTO voiceprints (repository, id, revision, model, created_at, updated_at, used_at, sealed) {copies}")).await;
    fill(&server, "INSERT INTO enrolment_audio SELECT 'large', 'v' || n, 1, key_check FROM format, numbers").await;
    fill(&server, "INSERT INTO group_members SELECT 'large', 'all', 'v' || n FROM numbers").await;
    fill(
        &server,
        "INSERT INTO consents (repository, id, state, note, at) SELECT 'large', 'v' || n, 'given', '', 0 FROM numbers",
    )
    .await;

    for (request, body, kind, table) in [
        ("PATCH /v1/repositories/large", r#"{"keep_audio": false}"#, "audio-erasure", "enrolment_audio"),
        ("DELETE /v1/repositories/large/groups/all", "", "group-deletion", "group_members"),
        ("DELETE /v1/repositories/large", "", "repository-deletion", "consents"),
    ] {
        if kind == "repository-deletion" {
            raw_sql("DELETE FROM voiceprints WHERE repository = 'large'")
                .execute(&mut server.database().await)
                .await
                .unwrap();
        }
        let task = kill_during(&mut server, request, body);
        assert!(task["kind"] == kind && task["total"] == MANY, "{task}");
        assert!((1..MANY).contains(&rows_in(&server, table).await), "{kind}");
        server.restart();
        match kind {
            "audio-erasure" => assert_eq!(server.json("repository show large")["keep_audio"], false),
            "group-deletion" => assert!(server.json("group list -r large")[0].is_null()),
            _ => drop(server.must_exit(3, "repository show large", "no such repository")),
        }
        await_end_of_tasks(&server);
        assert_eq!(rows_in(&server, table).await, 0, "{kind}");
    }
    server.must("repository create large");
    server.must("voiceprint verify -r bank en @en2");
    server.must("audit check");
}

#[test]
fn old_entries_go_to_an_archive_and_both_parts_can_be_checked() {
    let folder = crate::stores::copy_of(&project("tests/stores/sqlite-2"));
    let server = Server::start_in(folder, "database = 'off'\naudit_retention_days = 1\naudit_archive_dir = 'old'");
    let is_archived = || server.json("audit list --voiceprint ordinary")[0].is_null().then_some(());
    eventually("the archive", is_archived);
    await_end_of_tasks(&server);
    server.must_exit(1, "voiceprint verify -r bank ordinary enrolled.flac", "replay");
    let check = server.json("audit check --archive old");
    assert!(check["archived"].as_i64() > Some(10) && check["archives_begin_at"] == 1, "{check}");

    let file = server.path("old").read_dir().unwrap().next().unwrap().unwrap().path();
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("ordinary", "another")).unwrap();
    server.must_exit(1, "audit check --archive old", "broken_at");
    server.must("audit check");
    server.must_exit(2, "audit check --archive settings.toml", "not an archive");
}
