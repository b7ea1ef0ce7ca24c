use super::*;

#[tokio::test]
async fn gain_and_surrounding_silence_hardly_move_a_score() {
    let bank = Bank::with(&["en"]).await;
    let clip = voice("en", 2);
    let quiet: Vec<f32> = clip.floats().iter().map(|sample| sample / 20.0).collect();
    let padded = Clip::new([&[0; 24_000], clip.samples(), &[0; 24_000]].concat());
    let usual = bank.score("en", clip).await;
    for changed in [Clip::from_floats(&quiet), padded] {
        assert!((bank.score("en", changed).await - usual).abs() < 0.02);
    }
}

#[tokio::test]
async fn the_incremental_result_is_the_last_phrase_and_a_clip_counts_once() {
    let bank = Bank::with(&["en"]).await;
    let two = Criteria { min_phrases: 2, max_phrases: 2, ..ONE_PHRASE };
    let own = voice("en", 2);
    let first = bank.hear(bank.begin("en", VERIFY).await.unwrap(), two, vec![own.clone()]).await.unwrap();
    let repeated = bank.hear(first.clone(), two, vec![own]).await.unwrap();
    assert!(decision(&repeated) == Undecided && repeated.report() == first.report() && first.report().needs_more);
    let mixed = bank.hear(first, two, vec![voice("it", 2)]).await.unwrap().report();
    assert!(
        mixed.incremental.unwrap().decision == Rejected
            && mixed.incremental.unwrap().score < mixed.matches[0].cumulative.score
    );
}

#[tokio::test]
async fn an_enrolment_asks_for_more_and_is_not_stored_with_too_little() {
    let bank = Bank::with(&[]).await;
    let mut session = bank.begin("en", Mode::Train).await.unwrap();
    for (clip, expected, needs_more) in [
        (voice("en", 0).first(ms(3000)), Undecided, true),
        (voice("en", 1), Accepted, true),
        (voice("en", 2), Accepted, false),
    ] {
        assert_eq!(bank.voiceprints.exists(&bank.who, &repository(), &id("en")).await, Ok(false));
        session = bank.hear(session, ONE_PHRASE, vec![clip]).await.unwrap();
        assert_eq!(
            (decision(&session), session.report().needs_more, session.report().adapted),
            (expected, needs_more, None)
        );
        if expected == Undecided {
            assert!(matches!(bank.commit(&session).await, Err(VoiceprintError::TooLittleSpeech { .. })));
        }
    }
    let blip = Clip::new(&voice("en", 0).samples()[..3500]);
    assert!(matches!(
        bank.hear(session, ONE_PHRASE, vec![blip]).await,
        Err(VoiceprintError::Unusable(Unusable::TooShort(_)))
    ));
}

#[tokio::test]
async fn an_enrolment_refuses_another_person_and_goes_on_with_its_own() {
    let bank = Bank::with(&[]).await;
    let session = bank.session("a", Mode::Train, vec![voice("en", 0)]).await.unwrap();
    assert_eq!(
        bank.hear(session.clone(), ONE_PHRASE, vec![voice("it", 1)]).await.err(),
        Some(VoiceprintError::Inconsistent)
    );
    assert_eq!(decision(&bank.hear(session, ONE_PHRASE, vec![voice("en", 1)]).await.unwrap()), Accepted);
}

#[tokio::test]
async fn a_repository_has_its_own_threshold_and_calibration_but_only_for_our_model() {
    let bank = Bank::with(&["en"]).await;
    let name = bank.name().await;
    let usual = bank.score("en", voice("en", 2)).await;
    bank.set(RepositoryChanges { threshold: Some(1.0), ..Default::default() }).await;
    let session = bank
        .hear(bank.begin("en", VERIFY).await.unwrap(), Criteria { threshold: None, ..ONE_PHRASE }, vec![voice("en", 2)])
        .await
        .unwrap();
    assert_eq!((decision(&session), session.report().threshold), (Rejected, Some(1.0)));

    let mut own: serde_json::Value = serde_json::from_str(&Calibration::built_in().to_json()).unwrap();
    own["scale"]["by_seconds"] = serde_json::json!([{ "at": 3, "one_in_100": 2, "one_in_1000": 3 }]);
    let calibrate = async |text| bank.voiceprints.set_calibration(&bank.who, &name, text).await;
    calibrate(Some(own.to_string())).await.unwrap();
    assert!(bank.score("en", voice("en", 2)).await < 0.5);
    own["model"] = "another".into();
    assert!(calibrate(Some(own.to_string())).await.unwrap_err().to_string().contains("for the model another"));
    calibrate(None).await.unwrap();
    assert_eq!(bank.score("en", voice("en", 2)).await, usual);
}
