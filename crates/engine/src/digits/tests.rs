use voxverify_audio::SimulatedChannel;
use voxverify_audio::testing::{digits, joined, voice};
use voxverify_testing::ms;

use super::*;
use crate::testing::{digit_engine, engine};

async fn heard(clip: &Clip) -> Sample {
    let line = SimulatedChannel { snr: Some(25.0), loss: 0.0 };
    engine().analyse(line.carry(engine().speech_model(), clip).unwrap()).await.unwrap()
}

async fn best_reading(clip: &Clip) -> Option<String> {
    let transcripts = digit_engine().transcribe(heard(clip).await.clip, MOST_DIGITS).await.unwrap();
    transcripts.first().filter(|it| it.confidence >= 0.5).map(|it| it.digits.0.clone())
}

async fn answers<const N: usize>(clip: &Clip, challenges: [&str; N]) -> Vec<Answer> {
    let challenges = challenges.map(|it| Digits::new(it).unwrap());
    digit_engine().check(heard(clip).await, challenges.into()).await.unwrap()
}

#[tokio::test]
async fn digits_are_read_however_many_they_are_and_other_words_are_none() {
    for (said, read) in [("7", "7"), ("5o90", "5090"), ("333818", "333818"), ("4111926503872594", "4111926503872594")] {
        assert_eq!(best_reading(&digits(said)).await.as_deref(), Some(read));
    }
    assert_eq!(best_reading(&voice("en", 3)).await, None);
    assert!(digit_engine().transcribe(Clip::new([0; RATE]), 4).await.unwrap().is_empty());
}

#[tokio::test]
async fn an_answer_passes_only_the_challenge_that_it_says() {
    let found = answers(&digits("82o415"), ["820415", "820416", "920415", "802415", "82041", "20415", "8204155"]).await;
    let passed: Vec<bool> = found.iter().map(|it| !matches!(it, Answer::Wrong)).collect();
    assert_eq!(passed, [true, false, false, false, false, false, false]);
    assert!(matches!(answers(&voice("en", 3), ["1234"]).await[0], Answer::Wrong));
}

#[tokio::test]
async fn other_speech_beside_the_digits_is_silenced_or_spoils_the_answer() {
    let said = digits("820415");
    let other = voice("it", 3);
    for clips in [[said.clone(), other.clone()], [other.clone(), said.clone()]] {
        assert!(matches!(answers(&joined(&clips), ["820415"]).await[0], Answer::Wrong));
    }
    let with_a_word = joined(&[said.clone(), other.first(ms(700))]);
    let Answer::RightInPart(part) = &answers(&with_a_word, ["820415"]).await[0] else {
        panic!("it was all or nothing")
    };
    assert!(part.after(said.duration()).samples().iter().all(|&sample| sample == 0));
    assert!(engine().analyse(part.clone()).await.unwrap().speech > ms(2500));
}

#[test]
fn digits_do_not_show_in_a_log() {
    assert_eq!(format!("{:?}", Digits::new("90210").unwrap()), "Digits(5)");
    assert!(["", "12 3", "1e3", "１２３", &"1".repeat(21)].into_iter().all(|text| Digits::new(text).is_none()));
}
