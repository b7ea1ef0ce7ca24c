//! Who speaks when, in mixes of the test voices.

use std::sync::Arc;

use voxverify_audio::testing::voice;
use voxverify_audio::{Clip, RATE};

use crate::testing::engine;
use crate::{Calibration, Speaker};

/// Each turn is a speaker, and whole seconds of them.
async fn speakers_of(turns: &[(&str, usize)]) -> Vec<Speaker> {
    let turn = |(phrase, (speaker, seconds)): (usize, &(&str, usize))| {
        voice(speaker, phrase).samples()[..seconds * RATE].to_vec()
    };
    let clip = Clip::new(turns.iter().enumerate().flat_map(turn).collect::<Vec<_>>());
    engine().speakers(&clip, &Arc::new(Calibration::built_in())).await.unwrap()
}

#[tokio::test]
async fn every_turn_goes_to_its_speaker_and_little_of_another_is_taken_for_sure() {
    for turns in [
        &[("en", 4), ("fr", 3), ("en", 3), ("fr", 4)][..],
        &[("it-menardi", 4), ("it-menardi", 4), ("it-menardi", 4), ("ru", 3), ("it-menardi", 4)],
        &[("fr", 4), ("it", 4), ("ru", 4), ("fr", 4), ("ru", 4), ("it", 4)],
    ] {
        let truth: Vec<&str> = turns.iter().flat_map(|&(speaker, seconds)| vec![speaker; seconds * RATE]).collect();
        let mut names: Vec<&str> = Vec::new();
        turns.iter().for_each(|(speaker, _)| names.extend((!names.contains(speaker)).then_some(speaker)));
        let found = speakers_of(turns).await;
        assert_eq!(found.len(), names.len(), "{turns:?}");
        for (speaker, name) in found.iter().zip(names) {
            let taken: Vec<_> = speaker.alone.iter().flat_map(|range| &truth[range.clone()]).collect();
            let own = taken.iter().filter(|it| ***it == name).count();
            let all = truth.iter().filter(|it| **it == name).count();
            assert!(own * 100 >= taken.len() * 95 && own * 100 >= all * 65, "{name}: {speaker:?}");
        }
    }
}

#[tokio::test]
async fn one_voice_is_one_speaker_and_silence_is_none() {
    for name in ["en", "fr", "it", "it-menardi", "ru"] {
        for turns in [1, 2, 8] {
            let found = speakers_of(&vec![(name, 4); turns]).await;
            assert!(found.len() == 1 && found[0].alone.iter().eq([&(0..turns * 4 * RATE)]), "{name}: {found:?}");
        }
    }
    let silence = Clip::new(vec![0; 5 * RATE]);
    assert!(engine().speakers(&silence, &Arc::new(Calibration::built_in())).await.unwrap().is_empty());
}

/// This prompt's last two seconds are unlike the rest, by so little that rounding or a shift of the windows decides.
#[tokio::test]
async fn an_odd_phrase_is_no_second_speaker_however_the_windows_fall() {
    let calibration = Arc::new(Calibration::built_in());
    for lead in (0..256).step_by(16) {
        let clip = Clip::new([&vec![0; lead], voice("fr", 0).samples()].concat());
        let found = engine().speakers(&clip, &calibration).await.unwrap();
        assert_eq!(found.len(), 1, "after {lead} samples: {found:?}");
    }
}
