use voxverify_engine::Engine;
use voxverify_engine::testing::torchscript_model;

use super::*;
use crate::store::{AuditKind, Subject};

#[tokio::test]
async fn a_deletion_binds_calls_under_way_and_is_not_undone_by_them() {
    let bank = Bank::with(&["en"]).await;
    let session = bank.session("en", ADAPT, vec![voice("en", 2)]).await.unwrap();
    assert_eq!(bank.voiceprints.delete(&bank.who, &repository(), &id("en")).await, Ok(true));
    bank.commit(&session).await.unwrap();
    assert_eq!(bank.hear(session, ONE_PHRASE, vec![voice("en", 3)]).await.err(), Some(VoiceprintError::NoVoiceprint));
}

#[tokio::test]
async fn a_repository_that_a_call_creates_keeps_the_callers_name_for_it_if_that_is_short() {
    let bank = Bank::with(&["en"]).await;
    let claim =
        Claim { repository: RepositoryUri::new("Customers").unwrap(), ids: [id("fr")].into(), mode: Mode::Train };
    let session = bank.voiceprints.begin(&bank.who, CallFlags::default(), claim).await.unwrap();
    bank.commit(&bank.hear(session, ONE_PHRASE, vec![voice("fr", 0), voice("fr", 1)]).await.unwrap()).await.unwrap();
    assert_eq!(bank.voiceprints.repository_info("Customers").await.unwrap().voiceprints, 1);
    assert!(bank.name().await.starts_with("voices-"));
}

#[tokio::test]
async fn an_unknown_repository_is_an_error_when_none_may_be_created() {
    let mut bank = Bank::with(&[]).await;
    let policy = Policy { create_repositories: false, lockout_rejections: 1, lockout: Duration::ZERO };
    bank.voiceprints = Voiceprints::new(engine(), store(&bank.folder).await, Calibration::built_in(), policy);
    assert_eq!(bank.begin("en", Mode::Train).await.err(), Some(VoiceprintError::NoRepository));
    assert_eq!(bank.voiceprints.exists(&bank.who, &RepositoryUri::new("default").unwrap(), &id("en")).await, Ok(false));
}

#[tokio::test]
async fn an_unused_voiceprint_expires_on_sight_or_in_the_sweep() {
    let bank = Bank::with(&["en", "fr", "it"]).await;
    let name = bank.name().await;
    let store = &bank.voiceprints.store;
    let mut change = store.change("test").await.unwrap();
    for mut row in change.voiceprints(&name, &["en", "fr", "it"]).await.unwrap() {
        row.used_at -= 31 * 86_400_000;
        change.put_status(&name, &row).await.unwrap();
    }
    change.commit(AuditKind::RetentionSet, Subject::default(), serde_json::json!({})).await.unwrap();
    assert!(bank.score("it", voice("it", 2)).await > 0.5);
    bank.set(RepositoryChanges { retention_days: Some(30), ..Default::default() }).await;
    assert_eq!(bank.begin("en", VERIFY).await.err(), Some(VoiceprintError::NoVoiceprint));
    bank.voiceprints.erase_expired().await.unwrap();
    assert!(store.voiceprints(&name, &["en", "fr", "it"]).await.unwrap().iter().map(|it| &it.id).eq(["it"]));
}

#[tokio::test]
async fn a_rebuild_leaves_no_watchlist_member_behind_even_when_it_may_leave_others() {
    let bank = Bank::with(&["en"]).await;
    bank.set(RepositoryChanges { keep_audio: Some(false), ..RepositoryChanges::default() }).await;
    let training = bank.session("fraudster", Mode::Train, vec![voice("fr", 0), voice("fr", 1)]).await.unwrap();
    bank.commit(&training).await.unwrap();
    bank.group("fraud", true, &["fraudster"]).await;
    let other = Engine::start(&torchscript_model(bank.folder.path()), 1, 4).unwrap();
    let run = async || rebuild(&bank.voiceprints.store, &other, 2, true, || ()).await;

    let refusal = run().await.err().unwrap().to_string();
    assert!(refusal.contains("fraudster") && refusal.contains("is on a watchlist"), "{refusal}");
    let watched = bank.session("en", VERIFY, vec![voice("fr", 2)]).await.unwrap();
    assert_eq!(watched.report().flags, [Flag::Watchlist("fraud".into())]);

    bank.voiceprints.set_membership(&bank.who, &bank.name().await, "fraud", "fraudster", false).await.unwrap();
    assert!(run().await.unwrap().switched.is_some());
}

#[tokio::test]
async fn a_rebuild_names_what_it_cannot_do_resumes_and_switches_all_at_once() {
    let bank = Bank::with(&["en", "fr"]).await;
    let name = bank.name().await;
    let store = &bank.voiceprints.store;
    let mut change = store.change("test").await.unwrap();
    let template = change.voiceprints(&name, &["fr"]).await.unwrap().remove(0).template;
    let silent = Subject { repository: &name, id: "no audio" };
    change.put_template(silent, engine().fingerprint(), &template).await.unwrap();
    change.commit(AuditKind::Enrolled, silent, serde_json::json!({})).await.unwrap();
    let other = Engine::start(&torchscript_model(bank.folder.path()), 1, 4).unwrap();
    let before = bank.score("en", voice("en", 2)).await;
    let done = AtomicU64::new(0);
    let run = async |leave_behind| {
        rebuild(store, &other, 2, leave_behind, || _ = done.fetch_add(1, Ordering::Relaxed)).await.unwrap()
    };

    let first = run(false).await;
    assert!(first.switched.is_none() && first.impossible.into_keys().eq([(name.clone(), silent.id.into())]));
    assert_eq!(bank.score("en", voice("en", 2)).await, before);
    assert_eq!((run(true).await.switched, done.load(Ordering::Relaxed)), (Some(2), 3 + 1));
    assert_eq!(bank.begin("en", VERIFY).await.err(), Some(VoiceprintError::OtherModel));

    let plain = Calibration::with_cohort(other.fingerprint(), &[]).unwrap();
    let policy = bank.voiceprints.policy;
    let mut scale: serde_json::Value = serde_json::from_str(&plain.to_json()).unwrap();
    scale["scale"]["by_seconds"] = serde_json::json!([{ "at": 3, "one_in_100": 0.6, "one_in_1000": 0.7 }]);
    let voiceprints =
        Voiceprints::new(other, store.clone(), Calibration::from_json(&scale.to_string()).unwrap(), policy);
    let bank = Bank { voiceprints, ..bank };
    assert!(bank.score("en", voice("en", 3)).await > 0.2 + bank.score("en", voice("it", 3)).await);
    assert_eq!(bank.begin("no audio", VERIFY).await.err(), Some(VoiceprintError::OtherModel));
}
