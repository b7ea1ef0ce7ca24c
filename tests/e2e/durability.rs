use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use sqlx::{Connection, query_scalar, raw_sql};

use crate::support::*;

#[tokio::test]
async fn a_locked_database_is_007_and_the_enrolment_is_kept_for_another_try() {
    let server = Server::start("");
    let mut call = Call::to(&server);
    call.enrol("fr");
    call.train("en", "en");
    let mut other = server.database().await;
    raw_sql("BEGIN; UPDATE last_change SET hash = hash").execute(&mut other).await.unwrap();
    let refused = call.ask(VERIFIER, "END-SESSION");
    assert!(refused.brief() == "407 007" && refused.header("Completion-Reason").contains("lock"), "{}", refused.head);
    assert_eq!(call.about("fr", "DELETE-VOICEPRINT").brief(), "407 007");
    assert!(call.exists("fr") && !call.exists("en"));
    other.close().await.unwrap();
    call.must(VERIFIER, "END-SESSION");
    assert!(call.exists("en"));
}

#[test]
fn a_disk_that_takes_no_more_is_an_error_and_never_a_false_200() {
    let mut server = Server::on_sqlite();
    let mut call = Call::to(&server);
    call.train("en", "en");
    let limit = |current| prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    limit(Some(std::fs::metadata(server.path("data/voiceprints.db-wal")).unwrap().len() + 5000));
    assert_eq!(call.ask(VERIFIER, "END-SESSION").brief(), "407 007");
    assert_eq!(call.speak(RECORDER, "RECORD\nRecord-URI:\nMax-Time: 1000", &[]).brief(), "RECORD-COMPLETE 004");
    assert!(!call.exists("en"));
    limit(None);
    call.must(VERIFIER, "END-SESSION");
    server.kill_and_restart();
    assert!(Call::to(&server).exists("en"));
}

/// In each round four calls commit at once, and the server is killed at a random moment among the commits.
pub async fn kill_during_enrolments(rounds: usize) {
    let mut server = Server::start("");
    let mut random = StdRng::seed_from_u64(9);
    let mut acknowledged = Vec::new();
    let mut unacknowledged = Vec::new();
    let mut longest_delay = 10_000.0;
    for round in 0..rounds {
        let mut calls = [0, 1, 2, 3].map(|n| (format!("{round}.{n}"), Call::to(&server)));
        std::thread::scope(|scope| calls.iter_mut().for_each(|(id, call)| drop(scope.spawn(|| call.train(id, "en")))));
        for (_, call) in &mut calls {
            let request = call.encode(VERIFIER, "END-SESSION", b"");
            call.control.pipe.send(&request);
        }
        std::thread::sleep(Duration::from_micros(random.random_range(0.0..longest_delay) as u64));
        server.signal(Signal::KILL);
        for (id, mut call) in calls {
            let response = call.control.pipe.receive_within(PATIENCE).inspect(|it| assert_eq!(it.brief(), "200"));
            // The window follows the disk's speed, so that about half of the commits are cut short.
            longest_delay *= if response.is_some() { 0.9 } else { 1.1 };
            if response.is_some() { &mut acknowledged } else { &mut unacknowledged }.push(id);
        }
        server.kill_and_restart();
    }

    let mut call = Call::to(&server);
    assert!(acknowledged.iter().all(|id| call.exists(id)));
    let stored: Vec<&str> =
        acknowledged.iter().chain(&unacknowledged).map(String::as_str).filter(|id| call.exists(id)).collect();
    call.train("spare", "en");
    call.must(VERIFIER, "END-SESSION");
    call.about(
        &format!("spare;{}", stored.join(";")),
        "START-SESSION\nVerification-Mode: verify\nMin-Verification-Score: 0.5",
    );
    assert_eq!(call.verify_prompt("en", 2).text().matches("accepted").count(), stored.len() + 2);
    let mut database = server.database().await;
    if database.backend_name() == "SQLite" {
        assert_eq!(query_scalar::<_, String>("PRAGMA integrity_check").fetch_one(&mut database).await.unwrap(), "ok");
    }
    for sql in [
        "SELECT COUNT(*) FROM voiceprints",
        "SELECT COUNT(*) / 2 FROM enrolment_audio",
        "SELECT COUNT(*) FROM changes WHERE kind = 'enrolled'",
    ] {
        assert_eq!(
            query_scalar::<_, i64>(sql).fetch_one(&mut database).await.unwrap(),
            stored.len() as i64 + 1,
            "{sql}"
        );
    }
    println!(
        "{rounds} rounds: {} acknowledged, {} not; {} stored, all whole",
        acknowledged.len(),
        unacknowledged.len(),
        stored.len()
    );
}

/// In each round four callers are verified over and over, and the server is killed at a random moment.
pub fn kill_during_decisions(rounds: usize) {
    let mut server = Server::start("").allowing_replays();
    server.must("voiceprint enrol -r bank en @en0 @en1");
    let mut random = StdRng::seed_from_u64(9);
    let file = audio::convert(&voice("en", 2)[..20_000], "-t wav");
    let mut acknowledged = std::collections::HashMap::new();
    for round in 0..rounds {
        let calls = [0, 1, 2, 3].map(|number| {
            let (tag, mut call) = (format!("{round}.{number}"), Call::to(&server));
            call.start("verify", "en");
            call.ask_with(
                VERIFIER,
                "VERIFY\nInput-Waveform-URI: cid:a\nContent-ID: <a>\nVer-Buffer-Utterance: true",
                &file,
            );
            assert_eq!(call.completion().decision(), "accepted");
            call.must(VERIFIER, &format!("SET-PARAMS\nLogging-Tag: {tag}"));
            (tag, call)
        });
        let deciding = calls.map(|(tag, call)| std::thread::spawn(move || (tag, decide_until_killed(call))));
        std::thread::sleep(Duration::from_micros(random.random_range(20_000..300_000)));
        server.signal(Signal::KILL);
        acknowledged.extend(deciding.map(|thread| thread.join().unwrap()));
        server.kill_and_restart();
    }
    server.must("audit check");
    let entries = server.json("audit list --kind decision --limit 1000000");
    for (tag, &given) in &acknowledged {
        let recorded = entries.as_array().unwrap().iter().filter(|entry| entry["detail"]["tag"] == **tag).count();
        // One more may have been stored whose result never left.
        assert!((given..=given + 1).contains(&recorded), "{tag}: {given} given, {recorded} recorded");
    }
    let given: usize = acknowledged.values().sum();
    assert!(given > 0);
    println!("{rounds} rounds: {given} results were given, and each is in the trail once");
}

/// The buffered utterance has been analysed already, so each result is little more than its write.
fn decide_until_killed(mut call: Call) -> usize {
    let mut decide = || {
        let request = call.encode(VERIFIER, "VERIFY-FROM-BUFFER", b"");
        call.control.pipe.socket.send(&request).ok()?;
        std::iter::from_fn(|| call.control.pipe.receive_within(PATIENCE))
            .find(|it| it.word(2) == "VERIFICATION-COMPLETE")
    };
    std::iter::from_fn(&mut decide).inspect(|result| assert_eq!(result.decision(), "accepted")).count()
}

#[test]
fn killing_the_server_loses_no_result_that_was_given_and_records_none_twice() {
    kill_during_decisions(5);
}

#[tokio::test]
async fn killing_the_server_loses_no_acknowledged_voiceprint_and_leaves_none_half_written() {
    kill_during_enrolments(5).await;
}
