use super::*;

#[tokio::test]
async fn each_of_five_speakers_is_identified_and_accepted_alone() {
    let bank = Bank::with(&SPEAKERS).await;
    for speaker in SPEAKERS {
        let session = bank.begin(&format!("nobody;{}", SPEAKERS.join(";")), VERIFY).await.unwrap();
        // With twenty impostor trials, the rate of 0.1% is the one at which none may pass.
        let strict = Criteria { threshold: Some(0.7), ..ONE_PHRASE };
        let report = bank.hear(session, strict, vec![voice(speaker, 2)]).await.unwrap().report();
        assert_eq!(report.matches[0].id, id(speaker));
        assert!(
            report
                .matches
                .iter()
                .map(|it| it.cumulative.decision)
                .eq([Accepted, Rejected, Rejected, Rejected, Rejected]),
            "{report:?}"
        );
        assert!(report.matches.is_sorted_by(|a, b| a.cumulative.score >= b.cumulative.score));
    }
}

/// Their languages and studios are unlike the cohort's speech, as a bank's callers will be.
#[tokio::test]
async fn the_scale_holds_for_voices_that_are_unlike_the_cohort() {
    let bank = Bank::with(&SPEAKERS).await;
    let mut passed = Vec::new();
    for (speaker, phrase) in SPEAKERS.iter().flat_map(|speaker| (2..8).map(move |phrase| (speaker, phrase))) {
        let report = bank
            .session(&SPEAKERS.join(";"), VERIFY, vec![voice(speaker, phrase).first(ms(3000))])
            .await
            .unwrap()
            .report();
        assert!(report.matches[0].id == id(speaker) && report.matches[0].cumulative.decision == Accepted);
        passed.extend(report.matches[1..].iter().map(|it| it.cumulative).filter(|it| it.decision == Accepted));
    }
    assert!(passed.len() <= 1, "of 120 impostors: {passed:?}");
}

#[tokio::test]
async fn a_group_is_searched_as_it_now_is_and_raises_the_default_threshold() {
    let bank = Bank::with(&SPEAKERS).await;
    let name = bank.name().await;
    let identify = async |ids| {
        let criteria = Criteria { threshold: None, ..ONE_PHRASE };
        let report = bank.hear(bank.begin(ids, VERIFY).await?, criteria, vec![voice("ru", 2)]).await?.report();
        let accepted = report.matches.iter().find(|it| it.cumulative.decision == Accepted).map(|it| it.id.clone());
        Ok((accepted, report.matches.len(), report.threshold.unwrap()))
    };
    assert_eq!(identify("group:family").await, Err(VoiceprintError::NoGroup));
    assert_eq!(identify("ru").await, Ok((Some(id("ru")), 1, 0.5)));
    let two = identify("en;ru").await.unwrap().2;
    let five = identify("group:*").await.unwrap();
    assert!(0.5 < two && two < five.2 && five.2 < 0.7 && (five.0, five.1) == (Some(id("ru")), 5));

    bank.group("family", false, &["en", "fr"]).await;
    assert_eq!(identify("group:family").await, Ok((None, 2, two)));
    bank.group("family", false, &["ru"]).await;
    bank.voiceprints.set_membership(&bank.who, &name, "family", "fr", false).await.unwrap();
    assert_eq!(identify("group:family").await, Ok((Some(id("ru")), 2, two)));
    bank.voiceprints.erase(&bank.who, &name, "ru").await.unwrap();
    assert_eq!(identify("group:family").await, Ok((None, 1, 0.5)));
}
