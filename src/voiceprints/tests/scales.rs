//! How a repository learns its scale, checks it, and finds one voice under two names.

use serde_json::Value;

use super::*;
use crate::store::{AuditKind, AuditQuery};
use crate::voiceprints::manage::ConsentState;
use crate::voiceprints::scale::Learner;

impl Bank {
    async fn enrol(&self, name: &str, speaker: &str, first: usize) -> Result<Vec<String>, VoiceprintError> {
        let session = self.session(name, Mode::Train, vec![voice(speaker, first), voice(speaker, first + 1)]).await?;
        Ok(self.voiceprints.commit(&self.who, &session).await?.duplicate_of)
    }

    async fn scale_after(&self, learner: &mut Learner) -> ScaleInfo {
        self.voiceprints.learn_once(learner).await.unwrap();
        self.voiceprints.repository_info(&self.name().await).await.unwrap().scale
    }

    async fn details(&self, kind: AuditKind) -> Vec<Value> {
        self.voiceprints.store.settle().await;
        let entries = self.voiceprints.store.audit(&AuditQuery { kind: Some(kind), ..Default::default() }, 100).await;
        entries.unwrap().entries.iter().map(|it| serde_json::from_str(&it.detail).unwrap()).collect()
    }

    /// A second node, on the same store.
    fn other_node(&self) -> Voiceprints {
        Voiceprints::new(engine(), self.voiceprints.store.clone(), Calibration::built_in(), self.voiceprints.policy)
    }
}

#[tokio::test]
async fn the_scale_counts_people_and_loses_one_who_is_erased_or_withdraws() {
    let bank = Bank::with(&SPEAKERS).await;
    for (number, speaker) in SPEAKERS.iter().enumerate().take(3) {
        bank.enrol(&format!("again-{number}"), speaker, 2).await.unwrap();
    }
    let mut learner = Learner::default();
    let scale = bank.scale_after(&mut learner).await;
    assert_eq!((scale.voices, scale.voices_needed, scale.provisional), (5, 20, true));
    assert_eq!(bank.scale_after(&mut Learner::default()).await.name, scale.name, "a restart moved it");

    let name = bank.name().await;
    bank.voiceprints.delete(&bank.who, &repository(), &id("ru")).await.unwrap();
    assert_eq!(bank.other_node().repository_info(&name).await.unwrap().scale.voices, 4);
    assert_eq!(bank.scale_after(&mut learner).await.voices, 4);
    let (_, stored) = bank.voiceprints.store.learned_scale(&name).await.unwrap().unwrap();
    assert!(!String::from_utf8(stored).unwrap().contains("\"ru\""));

    for (state, voices) in [(ConsentState::Withdrawn, 3), (ConsentState::Given, 4)] {
        bank.voiceprints.set_consent(&bank.who, &name, "it-menardi", state, "").await.unwrap();
        assert_eq!(bank.scale_after(&mut learner).await.voices, voices);
    }
    // Her other voiceprint takes the place of the one that is gone.
    bank.voiceprints.delete(&bank.who, &repository(), &id("en")).await.unwrap();
    assert_eq!(bank.scale_after(&mut learner).await.voices, 4);
    let audited: Vec<_> = bank.details(AuditKind::ScaleChanged).await.iter().map(|it| it["voices"].clone()).collect();
    assert_eq!(audited, [5, 4, 3, 4, 4]);
}

#[tokio::test]
async fn every_node_scores_alike_and_each_decision_names_its_scale() {
    let mut bank = Bank::with(&SPEAKERS).await;
    bank.set(RepositoryChanges { detect_replay: Some(false), ..Default::default() }).await;
    let cautious = bank.score("en", voice("en", 3)).await;
    let learned = bank.scale_after(&mut Learner::default()).await;
    let here = bank.score("en", voice("en", 3)).await;
    bank.voiceprints = bank.other_node();
    assert_eq!(bank.score("en", voice("en", 3)).await, here);

    bank.set(RepositoryChanges { self_calibrate: Some(false), ..Default::default() }).await;
    let of_model = bank.score("en", voice("en", 3)).await;
    assert!(cautious != here && cautious < of_model, "{cautious} {here} {of_model}");
    assert_eq!(bank.scale_after(&mut Learner::default()).await.kind, ScaleKind::Model);
    assert!(bank.voiceprints.store.learned_scale(&bank.name().await).await.unwrap().is_none());

    bank.set(RepositoryChanges { self_calibrate: Some(true), ..Default::default() }).await;
    let file = Calibration::built_in().to_json();
    bank.voiceprints.set_calibration(&bank.who, &bank.name().await, Some(file)).await.unwrap();
    let operators = bank.scale_after(&mut Learner::default()).await;
    assert_eq!((operators.kind, operators.provisional), (ScaleKind::Operator, false));
    assert_eq!(bank.score("en", voice("en", 3)).await, of_model);

    let named: Vec<_> = bank.details(AuditKind::Decision).await.iter().map(|it| it["scale"].clone()).collect();
    assert_eq!(named, ["cautious", &learned.name, &learned.name, "model", &operators.name]);
    assert_eq!(bank.details(AuditKind::ScaleChanged).await[0]["scale"], *learned.name);
}

#[tokio::test]
async fn a_voice_under_a_second_name_is_flagged_and_refused_only_by_policy() {
    let bank = Bank::with(&["en", "fr", "ru"]).await;
    let name = bank.name().await;
    assert_eq!(bank.enrol("italian", "it", 0).await.unwrap(), [""; 0]);
    assert_eq!(bank.enrol("en", "en", 4).await.unwrap(), [""; 0], "more training is no duplicate");
    bank.voiceprints.set_suspended(&bank.who, &name, "en", true).await.unwrap();
    assert_eq!(bank.enrol("alias", "en", 2).await.unwrap(), ["en"]);

    bank.voiceprints.set_consent(&bank.who, &name, "ru", ConsentState::Withdrawn, "").await.unwrap();
    assert_eq!(bank.enrol("unseen", "ru", 2).await.unwrap(), [""; 0], "she may not be compared with");
    bank.set(RepositoryChanges { detect_duplicates: Some(false), ..Default::default() }).await;
    assert_eq!(bank.enrol("unsought", "it", 2).await.unwrap(), [""; 0]);

    bank.set(RepositoryChanges { refuse_duplicates: Some(true), ..Default::default() }).await;
    assert_eq!(bank.enrol("refused", "fr", 2).await, Err(VoiceprintError::DuplicateVoice));
    assert_eq!(bank.begin("refused", VERIFY).await.err(), Some(VoiceprintError::NoVoiceprint));
    let flags = bank.details(AuditKind::DuplicateVoice).await;
    let flags: Vec<_> =
        flags.iter().map(|it| (it["others"][0]["id"].as_str().unwrap(), it["refused"] == true)).collect();
    assert_eq!(flags, [("en", false), ("fr", true)]);
}

#[tokio::test]
async fn of_two_names_that_enrol_one_voice_at_once_only_one_is_stored() {
    let bank = Bank::with(&["fr"]).await;
    bank.set(RepositoryChanges { refuse_duplicates: Some(true), ..Default::default() }).await;
    let clips = || vec![voice("en", 0), voice("en", 1)];
    let one = bank.session("one", Mode::Train, clips()).await.unwrap();
    let other = bank.session("other", Mode::Train, clips()).await.unwrap();
    let outcomes = <[_; 2]>::from(tokio::join!(bank.commit(&one), bank.commit(&other)));
    assert!(outcomes.contains(&Ok(())) && outcomes.contains(&Err(VoiceprintError::DuplicateVoice)), "{outcomes:?}");
}

#[tokio::test]
async fn the_monitor_keeps_only_accepted_callers_and_loses_the_erased() {
    let bank = Bank::with(&SPEAKERS).await;
    let name = bank.name().await;
    bank.enrol("alias", "en", 4).await.unwrap();
    bank.score("en", voice("ru", 3)).await;
    let found = bank.voiceprints.false_accepts(&name).await.unwrap();
    assert_eq!(found.reason.as_deref(), Some("no caller has been accepted in the last 30 days"));

    for speaker in SPEAKERS {
        bank.score(speaker, voice(speaker, 3)).await;
    }
    let found = bank.voiceprints.false_accepts(&name).await.unwrap();
    let all = &found.estimates[0];
    assert_eq!((found.callers, found.same_voice_trials, all.trials, all.accepted), (5, 1, 24, 0));
    assert!(!found.alarm && all.at_threshold.high > 0.1, "{found:?}");

    bank.voiceprints.delete(&bank.who, &repository(), &id("fr")).await.unwrap();
    assert_eq!(bank.voiceprints.store.recent_callers(&name, engine().fingerprint()).await.unwrap().len(), 4);
}
