//! Storing verdicts.

use futures_util::future::join_all;
use sqlx::{Connection, raw_sql};

use super::*;

fn ruling(id: &str, version: Version, edit: impl FnOnce(&mut Party)) -> Ruling {
    let mut party = Party::new(id, version);
    edit(&mut party);
    let entries = vec![NewEntry::new("ivr", AuditKind::Decision, subject(id), &json!({}))];
    Ruling { repository: "default".into(), parties: vec![party], traces: Vec::new(), entries }
}

async fn kinds(store: &Store) -> Vec<String> {
    store.settle().await;
    store.entries_after(0, 1000).await.unwrap().into_iter().map(|entry| entry.kind).collect()
}

#[tokio::test]
async fn a_verdict_is_not_stored_once_what_it_rests_on_has_changed() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    for kind in [AuditKind::Suspended, AuditKind::Consent, AuditKind::GroupJoined, AuditKind::Deleted] {
        write(&store, "a", b"").await;
        let seen = one(&store, "a").await.version;
        assert!(store.record(ruling("a", seen, |party| party.is_used = true)).await.unwrap());
        let mut change = store.change("operator").await.unwrap();
        if kind == AuditKind::Deleted {
            change.delete_voiceprint(subject("a")).await.unwrap();
            change.put_template(subject("a"), MODEL, b"another").await.unwrap();
        }
        change.commit(kind, subject("a"), json!({})).await.unwrap();
        assert!(!store.record(ruling("a", seen, |party| party.rejections = Some(9))).await.unwrap(), "{kind:?}");
        assert_eq!(one(&store, "a").await.rejections, 0);
        assert!(kinds(&store).await.ends_with(&["enrolled", "decision", kind.name()].map(String::from)));
    }
}

#[tokio::test]
async fn of_verdicts_that_count_the_same_miss_one_is_stored_and_those_that_change_nothing_all_are() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    write(&store, "a", b"").await;
    let seen = one(&store, "a").await.version;
    let stored = async |edit: fn(&mut Party)| {
        join_all((0..12).map(|_| store.record(ruling("a", seen, edit))))
            .await
            .into_iter()
            .flatten()
            .filter(|&it| it)
            .count()
    };
    assert_eq!(stored(|party| party.is_used = true).await, 12);
    assert_eq!(stored(|party| party.rejections = Some(1)).await, 1);
    let chain = store.check_chain().await.unwrap();
    assert_eq!((chain.entries, chain.broken_at), (14, None));
}

#[tokio::test]
async fn a_verdicts_traces_replace_their_first_parts_and_push_the_oldest_out() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    write(&store, "a", b"").await;
    for (name, size) in [("1", 50_000), ("2", 50_000), ("3", 10), ("3", 50_000)] {
        let remembering = ruling("a", one(&store, "a").await.version, |party| party.remembers = true);
        assert!(store.record(Ruling { traces: vec![trace(name, false, vec![7; size])], ..remembering }).await.unwrap());
    }
    let kept: Vec<_> =
        store.traces(subject("a")).await.unwrap().into_iter().map(|it| (it.utterance, it.bits.len())).collect();
    assert_eq!(kept, [("enrolment".into(), 0), ("2".into(), 50_000), ("3".to_string(), 50_000)]);
}

#[tokio::test]
async fn on_sqlite_verdicts_that_wait_share_a_commit() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&sqlite(&folder)).await;
    write(&store, "a", b"").await;
    let seen = one(&store, "a").await.version;
    join_all((0..20).map(|_| store.record(ruling("a", seen, |_| ())))).await;
    // Each commit has a time of its own.
    let entries = store.entries_after(1, 100).await.unwrap();
    assert!(entries.len() == 20 && entries.iter().all(|entry| entry.at == entries[0].at));
}

#[tokio::test]
async fn on_postgresql_a_verdict_waits_for_neither_the_trail_nor_another_voiceprint_and_is_chained_once() {
    let url = new_database();
    let nodes = [open(&postgres(url.clone())).await, open(&postgres(url.clone())).await];
    write(&nodes[0], "a", b"").await;
    write(&nodes[0], "b", b"").await;
    let seen = one(&nodes[0], "a").await.version;
    let mut holder = sqlx::AnyConnection::connect(&url).await.unwrap();
    let hold = "BEGIN; UPDATE last_change SET at = at; UPDATE voiceprints SET version = 9 WHERE id = 'b'";
    raw_sql(hold).execute(&mut holder).await.unwrap();
    let decide =
        async |node: &Store| assert!(node.record(ruling("a", seen, |party| party.is_used = true)).await.unwrap());
    join_all(nodes.iter().cycle().take(10).map(decide)).await;
    assert_eq!(nodes[0].head().await.unwrap().0, 2);

    holder.close().await.unwrap();
    let decide_and_chain = async |node| {
        decide(node).await;
        node.settle().await;
    };
    join_all(nodes.iter().cycle().take(40).map(decide_and_chain)).await;
    let chain = nodes[1].check_chain().await.unwrap();
    assert_eq!((chain.entries, chain.broken_at), (52, None));
    assert!(nodes[0].entries_after(0, 100).await.unwrap().is_sorted_by_key(|entry| entry.at));
}

#[tokio::test]
async fn calls_keep_their_connections_when_operators_hold_all_of_theirs() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let pool = store.for_operators(|| false).pool();
    let _held = join_all((0..pool.options().get_max_connections()).map(|_| pool.acquire())).await;
    write(&store, "a", b"").await;
    assert!(store.record(ruling("a", one(&store, "a").await.version, |_| ())).await.unwrap());
}

#[tokio::test]
async fn long_work_rests_while_calls_are_busy_but_not_for_ever() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    let a_while_ago = |millis| std::time::Instant::now() - std::time::Duration::from_millis(millis);
    let looks = Arc::new(std::sync::atomic::AtomicU32::new(0));
    let counter = looks.clone();
    let busy_twice = move || counter.fetch_add(1, std::sync::atomic::Ordering::Relaxed) < 2;
    store.for_operators(busy_twice).give_way(a_while_ago(500)).await;
    assert_eq!(looks.load(std::sync::atomic::Ordering::Relaxed), 3);
    store.for_operators(|| true).give_way(a_while_ago(1)).await;
}

#[tokio::test]
async fn sqlite_finds_a_voiceprints_groups_without_reading_the_others() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&sqlite(&folder)).await;
    let on_watchlists = format!(
        "SELECT (SELECT MIN(g.name) {}) FROM voiceprints v WHERE repository = 'r' AND id = 'a'",
        standings::WATCHLISTS
    );
    for sql in [&voiceprints::GROUPS_OF.replace("$1", "'r'").replace("$2", "'a'"), &on_watchlists] {
        let plan =
            sqlx::query_as(sqlx::AssertSqlSafe(format!("EXPLAIN QUERY PLAN {sql}"))).fetch_all(&store.pool()).await;
        let steps: Vec<(i64, i64, i64, String)> = plan.unwrap();
        assert!(steps.iter().any(|step| step.3.contains("voiceprint=?")), "{steps:?}");
    }
}

#[tokio::test]
async fn a_large_group_is_told_from_a_small_one() {
    let folder = tempfile::tempdir().unwrap();
    let store = store(&folder).await;
    for id in ["a", "b", "c"] {
        write(&store, id, b"template").await;
    }
    let mut change = store.change("operator").await.unwrap();
    change.ensure_group("default", "family", false).await.unwrap();
    change.set_membership("default", "family", "a", true).await.unwrap();
    change.finish().await.unwrap();
    for (group, size) in [(None, 3), (Some("family"), 1)] {
        assert!(store.has_more_voiceprints_than(size - 1, "default", group).await.unwrap());
        assert!(!store.has_more_voiceprints_than(size, "default", group).await.unwrap());
    }
}
