mod decisions;
mod trail;

use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::json;
use sqlx::{query, query_scalar};

use super::*;
use crate::testing::postgres::{Postgres, new_database};
use crate::testing::{database, open, sqlite, store};

const MODEL: &str = "model";

fn subject(id: &str) -> Subject<'_> {
    Subject { repository: "default", id }
}

async fn write(store: &Store, id: &str, template: &[u8]) {
    store.adopt_model(MODEL).await.unwrap();
    let mut change = store.change("ivr").await.unwrap();
    change.put_template(subject(id), MODEL, template).await.unwrap();
    change.add_audio(subject(id), template).await.unwrap();
    change.remember(subject(id), &[trace("enrolment", true, template.into())]).await.unwrap();
    change.commit(AuditKind::Enrolled, subject(id), json!({})).await.unwrap();
}

fn trace(utterance: &str, enrolment: bool, bits: Vec<u8>) -> StoredTrace {
    StoredTrace { utterance: utterance.into(), call: "call".into(), enrolment, bits }
}

async fn one(store: &Store, id: &str) -> StoredVoiceprint {
    store.voiceprints("default", &[id]).await.unwrap().remove(0)
}

#[tokio::test]
async fn a_voiceprint_outlives_the_process_whatever_its_name_and_folder() {
    let folder = tempfile::Builder::new().prefix("a b?#%20").tempdir().unwrap();
    let first = store(&folder).await;
    let id = "007'; DROP TABLE voiceprints --";
    write(&first, id, b"template").await;
    first.close().await;
    assert_eq!(one(&store(&folder).await, id).await.template, b"template");
}

#[tokio::test]
async fn the_latest_voiceprints_include_imports_and_those_hide_no_enrolment() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    write(&store, "enrolled", b"template").await;
    for id in ["a", "b", "c"] {
        let mut change = store.change("admin").await.unwrap();
        change.put_template(subject(id), MODEL, b"template").await.unwrap();
        change.commit(AuditKind::Imported, subject(id), json!({})).await.unwrap();
    }
    let mut change = store.change("ivr").await.unwrap();
    assert_eq!(change.enrolled_after("default", 0, 2).await.unwrap(), ["enrolled", "c", "b"]);
}

#[tokio::test]
async fn every_connection_syncs_each_commit() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&sqlite(&folder)).await;
    let mut held = Vec::new();
    for _ in 0..4 {
        let connection = held.push_mut(store.pool().acquire().await.unwrap());
        assert_eq!(query_scalar::<_, i64>("PRAGMA synchronous").fetch_one(&mut **connection).await.unwrap(), 2);
    }
}

#[tokio::test]
async fn a_change_that_is_dropped_or_is_for_another_model_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    write(&store, "a", b"1").await;
    let mut change = store.change("ivr").await.unwrap();
    change.put_template(subject("a"), MODEL, b"lost").await.unwrap();
    change.log(AuditKind::Adapted, subject("a"), json!({})).await.unwrap();
    assert!(matches!(change.put_template(subject("b"), "other", b"").await, Err(StoreError::OtherModel { .. })));
    drop(change);
    assert!(matches!(store.adopt_model("other").await, Err(StoreError::OtherModel { .. })));
    write(&store, "b", b"2").await;
    assert_eq!((one(&store, "a").await.template, store.check_chain().await.unwrap().entries), (b"1".into(), 2));
}

#[tokio::test]
async fn the_chain_shows_the_first_entry_that_was_altered_or_removed() {
    for (tampering, broken_at) in [
        ("SELECT 1", None),
        ("UPDATE changes SET actor = 'another' WHERE sequence = 2", Some(2)),
        ("UPDATE changes SET at = at + 1 WHERE sequence = 3", Some(3)),
        ("DELETE FROM changes WHERE sequence = 1", Some(1)),
        ("DELETE FROM changes WHERE sequence = 3", Some(3)),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let store = store(&folder).await;
        for id in ["a", "b", "c"] {
            write(&store, id, b"").await;
        }
        query(tampering).execute(&store.pool()).await.unwrap();
        assert_eq!(store.check_chain().await.unwrap().broken_at, broken_at, "{tampering}");
    }
}

#[tokio::test]
async fn old_traces_make_room_but_those_of_the_enrolment_stay() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    write(&store, "a", b"").await;
    for name in ["1", "2", "3"] {
        let mut change = store.change("ivr").await.unwrap();
        change.remember(subject("a"), &[trace(name, false, vec![0; 50_000])]).await.unwrap();
        change.commit(AuditKind::Decision, subject("a"), json!({})).await.unwrap();
    }
    assert!(store.traces(subject("a")).await.unwrap().iter().map(|it| &it.utterance).eq(["enrolment", "2", "3"]));
}

#[tokio::test]
async fn templates_and_audio_are_encrypted_in_files_that_only_we_can_read() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&sqlite(&folder)).await;
    let secret = b"a private voice".to_vec();
    write(&store, "findable", &secret).await;
    let waveform = Waveform { media_type: "audio/wav".into(), content: secret };
    let expires = SystemTime::now() + Duration::from_secs(60);
    store
        .add_waveform(&NewWaveform { token: "a private token", owner: "call", expires, waveform: &waveform }, 100)
        .await
        .unwrap();
    let mut content = String::new();
    for file in folder.path().read_dir().unwrap().map(Result::unwrap) {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        content += &String::from_utf8_lossy(&std::fs::read(file.path()).unwrap());
    }
    assert!(content.contains("findable") && !content.contains("private"));
}

#[tokio::test]
async fn a_template_moved_to_another_identity_does_not_open() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    write(&store, "thief", b"voice").await;
    for dependants in ["DELETE FROM enrolment_audio", "DELETE FROM replay_traces"] {
        query(dependants).execute(&store.pool()).await.unwrap();
    }
    query("UPDATE voiceprints SET id = 'victim'").execute(&store.pool()).await.unwrap();
    assert!(matches!(store.voiceprints("default", &["victim"]).await, Err(StoreError::Damaged)));
}

#[tokio::test]
async fn another_key_a_later_format_and_another_kind_of_file_are_each_named() {
    let folder = tempfile::tempdir().unwrap();
    let failure = async |database, digits: &str| {
        Store::open(&database, Key::from_hex(&digits.repeat(32)).unwrap()).await.err().unwrap().to_string()
    };
    let store = store(&folder).await;
    assert!(failure(database(&folder), "00").await.contains("another key"));
    query("UPDATE format SET version = 99").execute(&store.pool()).await.unwrap();
    assert!(failure(database(&folder), "5a").await.contains("format 99"));
    store.close().await;
    std::fs::write(folder.path().join(DATABASE_FILE), [b'x'; 4096]).unwrap();
    assert!(failure(sqlite(&folder), "5a").await.contains("not a database"));
}

#[tokio::test]
async fn a_long_list_finds_each_voiceprint_once() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let ids: Vec<String> = (0..1000).map(|n| n.to_string()).collect();
    for id in ["0", "511", "512", "999"] {
        write(&store, id, b"").await;
    }
    assert_eq!(
        store.voiceprints("default", &ids.iter().map(String::as_str).collect::<Vec<_>>()).await.unwrap().len(),
        4
    );
}

#[tokio::test]
async fn waveforms_share_a_bounded_space_until_they_expire() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let add = async |token, size| {
        let expires = SystemTime::now() + Duration::from_secs(60);
        let waveform = Waveform { media_type: "audio/wav".into(), content: vec![1; size] };
        store.add_waveform(&NewWaveform { token, owner: token, expires, waveform: &waveform }, 10).await
    };
    add("a", 6).await.unwrap();
    assert!(matches!(add("b", 5).await, Err(StoreError::WaveformsFull)));
    add("b", 4).await.unwrap();
    store.expire_waveforms_of("a", SystemTime::now()).await.unwrap();
    assert!(store.waveform("a").await.unwrap().is_none());
    store.delete_expired_waveforms().await.unwrap();
    assert_eq!(query_scalar::<_, i64>("SELECT COUNT(*) FROM waveforms").fetch_one(&store.pool()).await.unwrap(), 1);
    assert_eq!(store.waveform("b").await.unwrap().unwrap().content, [1; 4]);
}

fn postgres(url: String) -> Database {
    Database::Postgres(url.parse().unwrap())
}

#[tokio::test]
async fn identifiers_sort_by_their_octets_and_are_searched_alike_in_both_databases() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let ids = ["B", "_c", "a", "Émile"];
    for id in ids {
        write(&store, id, b"").await;
    }
    for (containing, expected) in [("", &ids[..]), ("b", &["B"]), ("_", &["_c"]), ("ÉMI", &["Émile"])] {
        let found = store.list_voiceprints("default", Listing { containing, limit: 9, ..Listing::default() }).await;
        assert!(found.unwrap().iter().map(|it| &it.id).eq(expected), "{containing}");
    }
}

#[tokio::test]
async fn nodes_that_start_and_write_together_migrate_once_and_keep_one_chain() {
    let database = postgres(new_database());
    let node = async |number: usize| {
        let store = open(&database).await;
        for turn in 0..10 {
            write(&store, &format!("{number}.{turn}"), b"").await;
        }
        store
    };
    let nodes = futures_util::future::join_all((0..6).map(node)).await;
    let chain = nodes[0].check_chain().await.unwrap();
    assert_eq!((chain.entries, chain.broken_at, nodes[5].count_voiceprints("default").await.unwrap()), (60, None, 60));
}

#[tokio::test]
async fn lax_defaults_are_overridden_and_a_read_only_or_latin_database_is_refused() {
    let mut server = Postgres::start("synchronous_commit = off\ndefault_transaction_isolation = serializable", |_| ());
    let url = server.new_database();
    let settings =
        query_scalar("SELECT current_setting('synchronous_commit') || current_setting('transaction_isolation')");
    let found: String = settings.fetch_one(&open(&postgres(url.clone())).await.pool()).await.unwrap();
    assert_eq!(found, "onread committed");

    let failure =
        async |url| Store::open(&postgres(url), Key::from_hex(&"5a".repeat(32)).unwrap()).await.err().unwrap();
    server.execute("CREATE DATABASE latin ENCODING LATIN1 LOCALE_PROVIDER libc TEMPLATE template0");
    assert!(matches!(failure(format!("{url}?dbname=latin")).await, StoreError::Encoding(_)));
    server.execute("ALTER ROLE test SET default_transaction_read_only = on");
    assert!(matches!(failure(url.clone()).await, StoreError::ReadOnly));
    server.crash();
    assert!(failure(url).await.to_string().contains("refused"));
}

#[tokio::test]
async fn a_copy_takes_every_table_and_only_goes_into_an_empty_store() {
    let folder = tempfile::tempdir().unwrap();
    let (source, target) = (open(&sqlite(&folder)).await, open(&postgres(new_database())).await);
    let tables = "SELECT name FROM sqlite_master WHERE type = 'table' AND name <> 'format' ORDER BY rowid";
    assert_eq!(query_scalar::<_, String>(tables).fetch_all(&source.pool()).await.unwrap(), copy::TABLES);
    write(&source, "large", &[7; 5 << 20]).await;
    for id in 0..250 {
        write(&source, &id.to_string(), &[id]).await;
    }
    assert!(source.copy_into(&target).await.unwrap().contains(&("voiceprints", 251)));
    assert_eq!(one(&target, "249").await.template, [249]);
    assert_eq!(target.check_chain().await.unwrap(), source.check_chain().await.unwrap());
    assert!(matches!(source.copy_into(&target).await, Err(StoreError::NotEmpty)));
}
