//! With the real network, real voices and a real database.

use std::time::Duration;

use super::decision::Decision::{self, Accepted, Rejected, Undecided};
use super::*;
use crate::access::{Client, Principal, Right};
use crate::engine::{Calibration, Score, Unusable};
use crate::media::Clip;
use crate::testing::{engine, ms, principal, store, voice};

const ONE_PHRASE: Criteria = Criteria { threshold: 0.5, min_phrases: 1, max_phrases: 1 };
const VERIFY: Mode = Mode::Verify { adapt: false };
const ADAPT: Mode = Mode::Verify { adapt: true };

struct Bank {
    voiceprints: Voiceprints,
    who: Principal,
    folder: tempfile::TempDir,
}

fn repository() -> RepositoryUri {
    RepositoryUri::new("https://bank.example/voices/").unwrap()
}

fn id(text: &str) -> VoiceprintId {
    VoiceprintId::new(text).unwrap()
}

fn decision(attempt: &Attempt) -> Decision {
    attempt.report.matches[0].cumulative.decision
}

impl Bank {
    /// Each speaker is enrolled under their own name.
    async fn with(speakers: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let policy = Policy { create_repositories: true, lockout_rejections: 3, lockout: Duration::from_secs(3) };
        let voiceprints = Voiceprints::new(engine(), store(&folder).await, Calibration::built_in(), policy);
        let bank = Self { voiceprints, who: principal(Client::loopback()), folder };
        for speaker in speakers {
            bank.commit(&bank.session(speaker, Mode::Train, vec![voice(speaker, 0), voice(speaker, 1)]).await.unwrap())
                .await
                .unwrap();
        }
        bank
    }

    async fn begin(&self, ids: &str, mode: Mode) -> Result<Attempt, VoiceprintError> {
        self.voiceprints
            .begin(&self.who, Claim { repository: repository(), ids: ids.split(';').map(id).collect(), mode })
            .await
    }

    async fn hear(&self, attempt: Attempt, criteria: Criteria, clips: Vec<Clip>) -> Result<Attempt, VoiceprintError> {
        self.voiceprints.evaluate(&self.who, Evaluation { attempt, criteria, clips, counted: false }).await
    }

    async fn session(&self, ids: &str, mode: Mode, clips: Vec<Clip>) -> Result<Attempt, VoiceprintError> {
        self.hear(self.begin(ids, mode).await?, ONE_PHRASE, clips).await
    }

    async fn commit(&self, attempt: &Attempt) -> Result<(), VoiceprintError> {
        self.voiceprints.commit(&self.who, attempt).await
    }

    async fn score(&self, claimed: &str, clip: Clip) -> f32 {
        self.session(claimed, VERIFY, vec![clip]).await.unwrap().report.matches[0].cumulative.score.value()
    }
}

#[test]
fn nobody_is_accepted_early_and_nobody_is_left_undecided() {
    let criteria = Criteria { threshold: 0.5, min_phrases: 2, max_phrases: 3 };
    for (score, phrases, speech, expected) in [
        (1.0, 1, 9000, Undecided),
        (-1.0, 1, 9000, Undecided),
        (0.5, 2, 1500, Accepted),
        (0.49999, 2, 9000, Undecided),
        (0.49999, 2, 10_000, Rejected),
        (0.29, 2, 9000, Rejected),
        (1.0, 2, 1499, Undecided),
        (1.0, 3, 1499, Rejected),
        (0.49999, 3, 9000, Rejected),
        (0.5, 4, 9000, Accepted),
    ] {
        assert_eq!(criteria.decide(Score::new(score), phrases, ms(speech)), expected, "{score} {phrases} {speech}");
    }
}

#[tokio::test]
async fn each_of_five_speakers_is_identified_and_accepted_alone() {
    let speakers = ["en", "fr", "it", "ru", "it-menardi"];
    let bank = Bank::with(&speakers).await;
    for speaker in speakers {
        let attempt = bank.begin(&format!("nobody;{}", speakers.join(";")), VERIFY).await.unwrap();
        // With twenty impostor trials, the rate of 0.1% is the one at which none may pass.
        let strict = Criteria { threshold: 0.7, ..ONE_PHRASE };
        let report = bank.hear(attempt, strict, vec![voice(speaker, 2)]).await.unwrap().report;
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
    let (two, own) = (Criteria { min_phrases: 2, max_phrases: 2, ..ONE_PHRASE }, voice("en", 2));
    let first = bank.hear(bank.begin("en", VERIFY).await.unwrap(), two, vec![own.clone()]).await.unwrap();
    let repeated = bank.hear(first.clone(), two, vec![own]).await.unwrap();
    assert!(decision(&repeated) == Undecided && repeated.report == first.report && first.report.needs_more);
    let mixed = bank.hear(first, two, vec![voice("it", 2)]).await.unwrap().report;
    assert!(
        mixed.incremental.unwrap().decision == Rejected
            && mixed.incremental.unwrap().score < mixed.matches[0].cumulative.score
    );
}

#[tokio::test]
async fn an_enrolment_asks_for_more_and_is_not_stored_with_too_little() {
    let bank = Bank::with(&[]).await;
    let mut attempt = bank.begin("en", Mode::Train).await.unwrap();
    for (clip, expected, needs_more) in [
        (voice("en", 0).first(ms(3000)), Undecided, true),
        (voice("en", 1), Accepted, true),
        (voice("en", 2), Accepted, false),
    ] {
        assert_eq!(bank.voiceprints.exists(&bank.who, &repository(), &id("en")).await, Ok(false));
        attempt = bank.hear(attempt, ONE_PHRASE, vec![clip]).await.unwrap();
        assert_eq!(
            (decision(&attempt), attempt.report.needs_more, attempt.report.adapted),
            (expected, needs_more, None)
        );
        if expected == Undecided {
            assert!(matches!(bank.commit(&attempt).await, Err(VoiceprintError::TooLittleSpeech { .. })));
        }
    }
    let blip = Clip::new(&voice("en", 0).samples()[..3500]);
    assert!(matches!(
        bank.hear(attempt, ONE_PHRASE, vec![blip]).await,
        Err(VoiceprintError::Unusable(Unusable::TooShort(_)))
    ));
}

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
async fn a_voiceprint_adapts_only_when_asked_and_only_to_its_own_speaker() {
    let bank = Bank::with(&["en"]).await;
    let before = bank.score("en", voice("en", 2)).await;
    let anyone = Criteria { threshold: -1.0, ..ONE_PHRASE };
    for (mode, speaker, adapts) in [(VERIFY, "en", false), (ADAPT, "fr", false), (ADAPT, "en", true)] {
        let attempt = bank.hear(bank.begin("en", mode).await.unwrap(), anyone, vec![voice(speaker, 2)]).await.unwrap();
        assert_eq!((decision(&attempt), attempt.report.adapted), (Accepted, Some(adapts)));
        bank.commit(&attempt).await.unwrap();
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
async fn a_deletion_binds_calls_under_way_and_is_not_undone_by_them() {
    let bank = Bank::with(&["en"]).await;
    let attempt = bank.session("en", ADAPT, vec![voice("en", 2)]).await.unwrap();
    assert_eq!(bank.voiceprints.delete(&bank.who, &repository(), &id("en")).await, Ok(true));
    bank.commit(&attempt).await.unwrap();
    assert_eq!(bank.hear(attempt, ONE_PHRASE, vec![voice("en", 3)]).await.err(), Some(VoiceprintError::NoVoiceprint));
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
async fn an_unknown_repository_is_an_error_when_none_may_be_created() {
    let mut bank = Bank::with(&[]).await;
    let policy = Policy { create_repositories: false, lockout_rejections: 1, lockout: Duration::ZERO };
    bank.voiceprints = Voiceprints::new(engine(), store(&bank.folder).await, Calibration::built_in(), policy);
    assert_eq!(bank.begin("en", Mode::Train).await.err(), Some(VoiceprintError::NoRepository));
    assert_eq!(bank.voiceprints.exists(&bank.who, &RepositoryUri::new("default").unwrap(), &id("en")).await, Ok(false));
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
        last.map(|last| (decision(&last), last.report.locked)).unwrap()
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
