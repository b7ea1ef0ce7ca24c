use super::*;
use crate::store::{ReviewKind, ReviewQuery};

#[tokio::test]
async fn nobody_takes_a_voiceprint_over_by_training_or_by_racing_its_creation() {
    let bank = Bank::with(&[]).await;
    let train = async |speaker| bank.session("a", Mode::Train, vec![voice(speaker, 0), voice(speaker, 1)]).await;
    let (owner, thief) = (train("en").await.unwrap(), train("fr").await.unwrap());
    bank.commit(&owner).await.unwrap();
    assert_eq!(bank.commit(&thief).await, Err(VoiceprintError::AnotherSpeaker));
    assert_eq!(train("fr").await.err(), Some(VoiceprintError::AnotherSpeaker));
    assert_eq!(bank.commit(&bank.session("a", Mode::Train, vec![voice("en", 2)]).await.unwrap()).await, Ok(()));
}

#[tokio::test]
async fn each_right_allows_its_own_operation_in_its_own_repository() {
    let mut bank = Bank::with(&["en"]).await;
    for (granted_in, right) in
        Right::ALL.map(|right| ("https://bank.example/voices", right)).into_iter().chain([("other", Right::Verify)])
    {
        bank.who = principal(Client { rights: [(granted_in.into(), vec![right])].into(), ..Client::loopback() });
        let has = |needed| right == needed && granted_in != "other";
        let refusal = |needed| (!has(needed)).then_some(VoiceprintError::Forbidden(needed));
        assert_eq!(
            bank.begin("en", ADAPT).await.map(|it| (it.mode(), it.may_record)),
            refusal(Right::Verify).map_or(Ok((VERIFY, false)), Err)
        );
        assert_eq!(bank.begin("new", Mode::Train).await.err(), refusal(Right::Enrol));
        assert_eq!(
            bank.voiceprints.delete(&bank.who, &repository(), &id("nobody")).await.err(),
            refusal(Right::Delete)
        );
        let may_ask = right != Right::Record && granted_in != "other";
        assert_eq!(bank.voiceprints.exists(&bank.who, &repository(), &id("en")).await.is_ok(), may_ask);
    }
}

#[tokio::test]
async fn misses_from_off_loopback_lock_a_single_claim_for_a_time() {
    let mut bank = Bank::with(&["en", "fr"]).await;
    let short = |speaker| vec![voice(speaker, 2).first(ms(2500))];
    let attempts = async |bank: &Bank, ids, speaker, count| {
        let mut last = None;
        for _ in 0..count {
            last = Some(bank.session(ids, VERIFY, short(speaker)).await.unwrap());
        }
        last.map(|last| (decision(&last), last.report().flags == [Flag::Locked])).unwrap()
    };
    assert_eq!(attempts(&bank, "en", "it", 4).await, (Rejected, false));
    bank.who.address = [192, 0, 2, 1].into();
    assert_eq!(attempts(&bank, "en;fr", "it", 4).await, (Rejected, false));
    for _an_acceptance_clears_the_count in 0..2 {
        attempts(&bank, "en", "it", 2).await;
        assert_eq!(attempts(&bank, "en", "en", 1).await, (Accepted, false));
    }
    attempts(&bank, "en;nobody", "it", 3).await;
    assert_eq!(attempts(&bank, "en;fr", "en", 1).await, (Rejected, true));
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert_eq!(attempts(&bank, "en", "en", 1).await, (Accepted, false));
}

#[tokio::test]
async fn audio_from_an_earlier_call_is_refused_unless_the_repository_allows_it() {
    let mut bank = Bank::with(&["en"]).await;
    let cut =
        |phrase| Clip::from_floats(&voice("en", phrase).floats()[5003..].iter().map(|it| it / 3.0).collect::<Vec<_>>());
    let mut in_a_new_call = async |clip, detect_replay| {
        bank.new_call();
        bank.set(RepositoryChanges { detect_replay: Some(detect_replay), ..Default::default() }).await;
        let session = bank.session("en", ADAPT, vec![clip]).await.unwrap();
        (decision(&session), session.report().flags, session.report().adapted)
    };
    let (fresh, replayed) = ((Accepted, vec![], Some(true)), (Rejected, vec![Flag::Replay], Some(false)));
    assert_eq!(in_a_new_call(cut(0), true).await, replayed);
    assert_eq!(in_a_new_call(voice("en", 2), true).await, fresh);
    assert_eq!(in_a_new_call(cut(2), true).await, replayed);
    assert_eq!(in_a_new_call(cut(2), false).await, fresh);
}

#[tokio::test]
async fn a_watchlist_blocks_its_voices_under_any_name_and_nobody_else() {
    let bank = Bank::with(&["en", "fr"]).await;
    let train = async |id| bank.session(id, Mode::Train, vec![voice("fr", 3), voice("fr", 4)]).await;
    bank.commit(&train("fraudster").await.unwrap()).await.unwrap();
    let hit = Flag::Watchlist("fraud".into());
    for (watchlist, speaker, expected, flags) in
        [(false, "fr", Accepted, vec![]), (true, "fr", Rejected, vec![hit.clone()]), (true, "en", Accepted, vec![])]
    {
        bank.group("fraud", watchlist, &["fraudster"]).await;
        let session = bank.session(speaker, VERIFY, vec![voice(speaker, 2)]).await.unwrap();
        assert_eq!((decision(&session), session.report().flags), (expected, flags));
    }
    assert_eq!(train("alias").await.err(), Some(VoiceprintError::Flagged(hit)));
}

#[tokio::test]
async fn a_hit_is_reviewed_as_an_enrolment_or_as_a_claim_whichever_it_was() {
    let mut bank = Bank::with(&["en", "fr"]).await;
    bank.group("fraud", true, &["fr"]).await;
    for (id, mode, phrase, caller) in
        [("alias", Mode::Train, 2, "was to be enrolled as alias"), ("en", VERIFY, 3, "claimed to be en")]
    {
        bank.new_call();
        let _ = bank.session(id, mode, vec![voice("fr", phrase)]).await;
        let hits = ReviewQuery { kind: Some(ReviewKind::WatchlistHit), ..Default::default() };
        let summary = bank.voiceprints.reviews(&hits, 1).await.unwrap().items.remove(0).summary;
        assert!(summary.starts_with(&format!("A caller who {caller} matched fr on the watchlist fraud")), "{summary}");
    }
}

#[tokio::test]
async fn a_hit_is_audited_in_each_repository_that_lists_the_voice_and_in_no_other() {
    let Bank { voiceprints, who, .. } = &Bank::with(&[]).await;
    let hear = async |name, flags, (claimed, mode), clips| {
        let claim = Claim { repository: RepositoryUri::new(name).unwrap(), ids: [id(claimed)].into(), mode };
        let session = voiceprints.begin(who, flags, claim).await.unwrap();
        let evaluation =
            Evaluation { challenge: None, session, criteria: ONE_PHRASE, clips, serial: 0, counted: false };
        voiceprints.evaluate(who, evaluation).await.unwrap()
    };
    let members = [("first", "fr"), ("second", "fr"), ("third", "it")];
    for (name, member) in members {
        let clips = vec![voice(member, 0), voice(member, 1)];
        voiceprints.commit(who, &hear(name, CallFlags::default(), (member, Mode::Train), clips).await).await.unwrap();
        voiceprints.put_group(who, name, "fraud", Some(true)).await.unwrap();
        voiceprints.set_membership(who, name, "fraud", member, true).await.unwrap();
    }
    let flags = CallFlags::default();
    for (name, member) in members {
        let session = hear(name, flags.clone(), (member, VERIFY), vec![voice("fr", 2)]).await;
        assert_eq!((decision(&session), session.report().flags), (Rejected, vec![Flag::Watchlist("fraud".into())]));
    }
    let hits = ReviewQuery { kind: Some(ReviewKind::WatchlistHit), ..Default::default() };
    let items = voiceprints.reviews(&hits, 9).await.unwrap().items;
    assert_eq!(items.iter().map(|it| it.repository.as_str()).collect::<Vec<_>>(), ["second", "first"]);
}

#[tokio::test]
async fn a_replay_cannot_train_and_speech_heard_under_a_lock_is_remembered() {
    let mut bank = Bank::with(&["en"]).await;
    bank.new_call();
    let training = bank.session("en", Mode::Train, vec![voice("en", 0)]).await;
    assert_eq!(training.err(), Some(VoiceprintError::Flagged(Flag::Replay)));

    bank.who.address = [192, 0, 2, 1].into();
    for _ in 0..3 {
        bank.score("en", voice("it", 2).first(ms(2000))).await;
    }
    assert_eq!(bank.session("en", VERIFY, vec![voice("en", 2)]).await.unwrap().report().flags, [Flag::Locked]);
    bank.voiceprints.unlock(&bank.who, &bank.name().await, "en").await.unwrap();
    bank.new_call();
    assert_eq!(bank.session("en", VERIFY, vec![voice("en", 2)]).await.unwrap().report().flags, [Flag::Replay]);
}

#[tokio::test]
async fn replays_that_clash_on_a_voiceprint_are_each_refused_and_counted() {
    let mut bank = Bank::with(&["en"]).await;
    bank.new_call();
    bank.who.address = [192, 0, 2, 1].into();
    let replay = async || bank.session("en", VERIFY, vec![voice("en", 0)]).await.unwrap();
    for session in <[_; 3]>::from(tokio::join!(replay(), replay(), replay())) {
        assert_eq!((decision(&session), session.report().flags.contains(&Flag::Replay)), (Rejected, true));
    }
    assert_eq!(bank.session("en", VERIFY, vec![voice("en", 2)]).await.unwrap().report().flags, [Flag::Locked]);
}

#[tokio::test]
async fn no_other_speech_dilutes_a_watchlist_hit() {
    let bank = Bank::with(&["en", "it"]).await;
    bank.group("fraud", true, &["it"]).await;
    let own = vec![voice("en", 2), voice("en", 3), voice("en", 4)];
    let listed = vec![voice("it", 2).first(ms(3000))];
    for (first, second) in [(own.clone(), listed.clone()), (listed, own)] {
        let session = bank.hear(bank.session("en", VERIFY, first).await.unwrap(), ONE_PHRASE, second).await.unwrap();
        assert_eq!((decision(&session), session.report().flags), (Rejected, vec![Flag::Watchlist("fraud".into())]));
    }
}

#[tokio::test]
async fn speech_that_a_repository_would_reject_cannot_train_its_voiceprints() {
    let bank = Bank::with(&["en"]).await;
    bank.set(RepositoryChanges { threshold: Some(0.999), ..Default::default() }).await;
    assert_eq!(
        bank.session("en", Mode::Train, vec![voice("en", 2)]).await.err(),
        Some(VoiceprintError::AnotherSpeaker)
    );
}

#[tokio::test]
async fn an_upload_of_another_voice_is_one_miss_however_many_files_it_has() {
    let mut bank = Bank::with(&["en"]).await;
    bank.who.address = [192, 0, 2, 1].into();
    let content = |phrase| voxverify_audio::Format::Wav.encode(&voice("it", phrase));
    let uploads = (0..4).map(|phrase| manage::Upload {
        name: String::new(),
        content: Box::new(std::io::Cursor::new(content(phrase))),
        label: Default::default(),
    });
    let name = bank.name().await;
    assert!(
        bank.voiceprints
            .enrol_files(&bank.who, (&name, "en"), uploads.collect(), &Default::default(), &mut Vec::new())
            .await
            .is_err()
    );
    let info = bank.voiceprints.inspect(&name, "en").await.unwrap().info;
    assert!(info.misses == 1 && info.locked_until.is_none());
}
