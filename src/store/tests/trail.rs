//! Searching and archiving the audit trail.

use std::time::Instant;

use super::*;

/// Every thousandth has a tag.
async fn log(store: &Store, count: usize) {
    let mut change = store.change("ivr").await.unwrap();
    for number in 1..=count {
        let detail = if number % 1000 == 0 { json!({ "tag": "Needle" }) } else { json!({}) };
        change.log(AuditKind::Decision, subject("a"), detail).await.unwrap();
    }
    change.finish().await.unwrap();
}

#[tokio::test]
async fn a_search_that_runs_out_of_time_says_where_it_stopped_and_misses_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    log(&store, 12_000).await;
    for newest_first in [true, false] {
        let mut wanted = AuditQuery { text: Some("needle".into()), newest_first, ..AuditQuery::default() };
        let mut pages = Vec::new();
        while pages.is_empty() || wanted.after.is_some() {
            let found = store.search_until(&wanted, 100, Instant::now()).await.unwrap();
            pages.push(found.entries.iter().map(|entry| entry.sequence / 1000).collect::<Vec<_>>());
            wanted.after = found.stopped_at;
        }
        let expected: Vec<i64> = if newest_first { (1..=12).rev().collect() } else { (1..=12).collect() };
        assert_eq!((pages.len(), pages.concat()), (3, expected));
    }
    log(&store, 3).await;
    let at = store.entries_after(12_000, 1).await.unwrap()[0].at;
    for (since, until, count) in
        [(Some(at), None, 3), (Some(at + 1), None, 0), (None, Some(0), 0), (Some(0), Some(at), 50)]
    {
        assert_eq!(
            store.audit(&AuditQuery { since, until, ..AuditQuery::default() }, 50).await.unwrap().entries.len(),
            count
        );
    }
}

/// Returns the file that it wrote.
async fn archive_all(store: &Store, folder: &std::path::Path) -> std::path::PathBuf {
    let task = store.archive(i64::MAX, folder).await.unwrap().unwrap();
    let mut change = store.change("test").await.unwrap();
    while change.work_on(&task, 7).await.unwrap() > 0 {}
    change.finish().await.unwrap();
    folder.read_dir().unwrap().map(|file| file.unwrap().path()).max().unwrap()
}

#[tokio::test]
async fn an_archive_and_the_rest_of_the_trail_check_as_one_chain() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let archives = folder.path().join("archives");
    log(&store, 20).await;
    assert!(store.archive(0, &archives).await.unwrap().is_none());
    let first = archive_all(&store, &archives).await;
    log(&store, 10).await;
    let second = archive_all(&store, &archives).await;
    log(&store, 5).await;

    let chain = store.check_chain().await.unwrap();
    assert_eq!((chain.archived.sequence, chain.entries, chain.broken_at), (31, 37, None));
    assert_eq!(store.entries_after(0, 100).await.unwrap().len(), 6);
    assert_eq!(store.touched(("default", "g"), 30, 37).await.unwrap(), None);
    let followed = |files: &[&std::path::PathBuf]| {
        check_archives(&files.iter().copied().cloned().collect::<Vec<_>>(), 31).unwrap()
    };
    assert_eq!(
        followed(&[&second, &first, &first]),
        Archived { start: Default::default(), end: chain.archived.clone() }
    );
    assert_eq!((followed(&[&second]).start.sequence, followed(&[&first]).end.sequence), (20, 20));

    let text = std::fs::read_to_string(&first).unwrap();
    std::fs::write(&first, format!("\u{feff}{}", text.replace('\n', "\r\n\r\n"))).unwrap();
    assert_eq!(followed(&[&first, &second]).end, chain.archived);
    std::fs::write(&first, text.replacen("ivr", "IVR", 1)).unwrap();
    assert_eq!(followed(&[&first, &second]).end.sequence, 0);

    query("UPDATE changes SET actor = '' WHERE sequence = 34").execute(&store.pool()).await.unwrap();
    assert!(matches!(store.archive(i64::MAX, &archives).await, Err(StoreError::BrokenChain(34))));
    query("DELETE FROM changes WHERE sequence = 32").execute(&store.pool()).await.unwrap();
    assert_eq!(store.check_chain().await.unwrap().broken_at, Some(1));
}

#[tokio::test]
async fn an_entry_is_read_back_exactly_whatever_its_text() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let texts = ["[1]", "\"quoted\"", "back\\slash", "tab\tand\u{1}\u{7f}", "é 声 \u{1f600}\u{2028}", "007", "null"];
    for text in texts {
        let change = store.change(text).await.unwrap();
        change.commit(AuditKind::Decision, subject(text), json!({ "tag": text })).await.unwrap();
    }
    let entries = store.entries_after(0, 100).await.unwrap();
    let read: Vec<_> = entries.iter().map(|it| [&it.actor, &it.voiceprint, &it.detail].map(String::from)).collect();
    assert_eq!(read, texts.map(|text| [text.into(), text.into(), json!({ "tag": text }).to_string()]));
    assert_eq!(store.check_chain().await.unwrap().broken_at, None);
}
