use super::*;

#[tokio::test]
async fn a_voiceprint_adapts_only_when_asked_and_only_to_its_own_speaker() {
    let bank = Bank::with(&["en"]).await;
    let before = bank.score("en", voice("en", 2)).await;
    let anyone = Criteria { threshold: Some(-1.0), ..ONE_PHRASE };
    for (mode, speaker, adapts) in [(VERIFY, "en", false), (ADAPT, "fr", false), (ADAPT, "en", true)] {
        let session = bank.hear(bank.begin("en", mode).await.unwrap(), anyone, vec![voice(speaker, 2)]).await.unwrap();
        assert_eq!((decision(&session), session.report().adapted), (Accepted, Some(adapts)));
        bank.commit(&session).await.unwrap();
        assert_eq!(bank.score("en", voice("en", 2)).await > before, adapts);
    }
}

#[tokio::test]
async fn two_calls_that_adapt_at_once_lose_neither_update() {
    let [together, in_turn] = [Bank::with(&["en"]).await, Bank::with(&["en"]).await];
    let adapting = async |bank: &Bank, phrase| bank.session("en", ADAPT, vec![voice("en", phrase)]).await.unwrap();
    let (first, second) = (adapting(&together, 2).await, adapting(&together, 3).await);
    assert_eq!(tokio::join!(together.commit(&first), together.commit(&second)), (Ok(()), Ok(())));
    for phrase in [2, 3] {
        in_turn.commit(&adapting(&in_turn, phrase).await).await.unwrap();
    }
    assert!((together.score("en", voice("en", 3)).await - in_turn.score("en", voice("en", 3)).await).abs() < 1e-4);
}

#[tokio::test]
async fn the_nearest_impostor_cannot_walk_a_voiceprint_even_through_mixtures() {
    let bank = Bank::with(&["en"]).await;
    let anyone = Criteria { threshold: Some(-1.0), ..ONE_PHRASE };
    let mut impostors = Vec::new();
    for speaker in &SPEAKERS[1..] {
        impostors.push((bank.score("en", voice(speaker, 7)).await, *speaker));
    }
    let (before, nearest) = impostors.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    let mut adapted = Vec::new();
    // Each step holds more of the impostor, and is close to the one before.
    for step in 0..=8 {
        let own = voice("en", 2 + step % 5);
        let other = voice(nearest, 2 + step % 5);
        let mixture = Clip::new([&own.samples()[..4000 * (8 - step)], &other.samples()[..4000 * step]].concat());
        let session = bank.hear(bank.begin("en", ADAPT).await.unwrap(), anyone, vec![mixture]).await.unwrap();
        bank.commit(&session).await.unwrap();
        adapted.push(session.report().adapted.unwrap());
    }
    let after = bank.score("en", voice(nearest, 7)).await;
    assert!(
        adapted[0] && !adapted[7] && !adapted[8] && after < 0.5 && after < before + 0.15,
        "{adapted:?} {before} {after}"
    );
}
