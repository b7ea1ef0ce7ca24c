use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use sqlx::{query, query_as, query_scalar};

use super::voiceprints::Revision;
use super::*;
use crate::testing::store;

fn write<'a>(id: &'a str, replaces: Option<Revision>, template: &'a [u8], audio: &'a [Vec<u8>]) -> VoiceprintWrite<'a> {
    let (kind, model) = (ChangeKind::Enrolled, "model");
    VoiceprintWrite {
        kind,
        actor: "ivr",
        repository: "bank",
        repository_uri: "https://bank",
        id,
        replaces,
        model,
        template,
        audio,
        audio_kept: 2,
    }
}

async fn one(store: &Store, id: &str) -> StoredVoiceprint {
    store.voiceprints("bank", &[id]).await.unwrap().remove(0)
}

#[tokio::test]
async fn a_voiceprint_creates_its_repository_and_outlives_the_process() {
    let folder = tempfile::Builder::new().prefix("a b?#%20").tempdir().unwrap();
    let first = store(&folder).await;
    assert_eq!(
        (first.repository("default").await.unwrap().as_deref(), first.repository("https://bank").await.unwrap()),
        (Some("default"), None)
    );
    let id = "007'; DROP TABLE voiceprints --";
    assert!(first.write_voiceprint(&write(id, None, b"template", &[])).await.unwrap());
    first.close().await;
    let second = store(&folder).await;
    assert_eq!(second.repository("https://bank").await.unwrap().as_deref(), Some("bank"));
    assert_eq!(one(&second, id).await.template, b"template");
}

#[tokio::test]
async fn every_connection_syncs_each_commit() {
    let folder = tempfile::tempdir().unwrap();
    let (store, mut held) = (store(&folder).await, Vec::new());
    for _ in 0..4 {
        let connection = held.push_mut(store.pool.acquire().await.unwrap());
        assert_eq!(query_scalar::<_, i64>("PRAGMA synchronous").fetch_one(&mut **connection).await.unwrap(), 2);
    }
}

#[tokio::test]
async fn a_writer_with_a_stale_revision_changes_nothing_even_after_a_deletion() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    store.write_voiceprint(&write("a", None, b"1", &[])).await.unwrap();
    let stale = Some(one(&store, "a").await.revision);
    assert!(!store.write_voiceprint(&write("a", None, b"lost", &[])).await.unwrap());
    assert!(
        store.delete_voiceprint("ivr", "bank", "a").await.unwrap()
            && !store.delete_voiceprint("ivr", "bank", "a").await.unwrap()
    );
    assert!(!store.write_voiceprint(&write("a", stale, b"lost", &[])).await.unwrap());
    store.write_voiceprint(&write("a", None, b"2", &[])).await.unwrap();
    assert!(!store.write_voiceprint(&write("a", stale, b"lost", &[])).await.unwrap());
    for _ in 0..2 {
        store.count_rejection("ivr", "bank", "a", 2, Duration::from_secs(60)).await.unwrap();
    }
    assert_eq!(one(&store, "a").await.template, b"2");
    let feed: Vec<(i64, String)> =
        query_as("SELECT sequence, kind FROM changes ORDER BY sequence").fetch_all(&store.pool).await.unwrap();
    assert_eq!(feed, (1..).zip(["enrolled", "deleted", "enrolled", "locked"].map(String::from)).collect::<Vec<_>>());
}

#[tokio::test]
async fn templates_and_audio_are_encrypted_in_files_that_only_we_can_read() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let secret = b"a recognisable secret".to_vec();
    store.write_voiceprint(&write("findable", None, &secret, &vec![secret.clone(); 3])).await.unwrap();
    let waveform = Waveform { media_type: "audio/wav".into(), content: secret };
    let expires = SystemTime::now() + Duration::from_secs(60);
    store
        .add_waveform(&NewWaveform { token: "a secret token", owner: "call", expires, waveform: &waveform }, 100)
        .await
        .unwrap();
    let mut content = String::new();
    for file in folder.path().read_dir().unwrap().map(Result::unwrap) {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        content += &String::from_utf8_lossy(&std::fs::read(file.path()).unwrap());
    }
    assert!(content.contains("findable") && !content.contains("secret"));
    let kept = || query_scalar::<_, i64>("SELECT COUNT(*) FROM enrolment_audio").fetch_one(&store.pool);
    assert_eq!(kept().await.unwrap(), 2);
    store.delete_voiceprint("ivr", "bank", "findable").await.unwrap();
    assert_eq!(kept().await.unwrap(), 0);
}

#[tokio::test]
async fn a_template_moved_to_another_identity_does_not_open() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    store.write_voiceprint(&write("thief", None, b"voice", &[])).await.unwrap();
    query("UPDATE voiceprints SET id = 'victim'").execute(&store.pool).await.unwrap();
    assert!(matches!(store.voiceprints("bank", &["victim"]).await, Err(StoreError::Damaged)));
}

#[tokio::test]
async fn another_key_a_later_format_and_another_kind_of_file_are_each_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(DATABASE_FILE);
    let failure = async |digits: &str| {
        Store::open(&path, Key::from_hex(&digits.repeat(32)).unwrap()).await.err().unwrap().to_string()
    };
    let store = store(&folder).await;
    assert!(failure("00").await.contains("another key"));
    query("UPDATE format SET version = 99").execute(&store.pool).await.unwrap();
    assert!(failure("5a").await.contains("format 99"));
    store.close().await;
    std::fs::write(&path, [b'x'; 4096]).unwrap();
    assert!(failure("5a").await.contains("not a database"));
}

#[tokio::test]
async fn a_long_list_finds_each_voiceprint_once() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let ids: Vec<String> = (0..1000).map(|n| n.to_string()).collect();
    for id in ["0", "511", "512", "999"] {
        store.write_voiceprint(&write(id, None, b"", &[])).await.unwrap();
    }
    assert_eq!(store.voiceprints("bank", &ids.iter().map(String::as_str).collect::<Vec<_>>()).await.unwrap().len(), 4);
}

#[tokio::test]
async fn waveforms_share_a_bounded_space_until_they_expire() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let add = async |token, size| {
        let (expires, waveform) = (
            SystemTime::now() + Duration::from_secs(60),
            Waveform { media_type: "audio/wav".into(), content: vec![1; size] },
        );
        store.add_waveform(&NewWaveform { token, owner: token, expires, waveform: &waveform }, 10).await
    };
    add("a", 6).await.unwrap();
    assert!(matches!(add("b", 5).await, Err(StoreError::WaveformsFull)));
    add("b", 4).await.unwrap();
    store.expire_waveforms_of("a", SystemTime::now()).await.unwrap();
    assert!(store.waveform("a").await.unwrap().is_none());
    store.delete_expired_waveforms().await.unwrap();
    assert_eq!(query_scalar::<_, i64>("SELECT COUNT(*) FROM waveforms").fetch_one(&store.pool).await.unwrap(), 1);
    assert_eq!(store.waveform("b").await.unwrap().unwrap().content, [1; 4]);
}
