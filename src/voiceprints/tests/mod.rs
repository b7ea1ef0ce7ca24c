//! With the real network, real voices and a real database.

mod adaptation;
mod defences;
mod groups;
mod lifetime;
mod scales;
mod sessions;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use voxverify_access::{Client, Principal, Right};
use voxverify_audio::Clip;
use voxverify_audio::testing::voice;
use voxverify_engine::testing::engine;
use voxverify_engine::{Calibration, Unusable};
use voxverify_testing::ms;

use super::manage::RepositoryChanges;
use super::report::Decision::{self, Accepted, Rejected, Undecided};
use super::*;
use crate::testing::{principal, store};

const ONE_PHRASE: Criteria = Criteria { threshold: Some(0.5), min_phrases: 1, max_phrases: 1 };
const SPEAKERS: [&str; 5] = ["en", "fr", "it", "ru", "it-menardi"];
const VERIFY: Mode = Mode::Verify { adapt: false };
const ADAPT: Mode = Mode::Verify { adapt: true };

struct Bank {
    voiceprints: Voiceprints,
    who: Principal,
    folder: tempfile::TempDir,
    serial: AtomicU64,
}

fn repository() -> RepositoryUri {
    RepositoryUri::new("https://bank.example/voices/").unwrap()
}

fn id(text: &str) -> VoiceprintId {
    VoiceprintId::new(text).unwrap()
}

fn decision(session: &VerificationSession) -> Decision {
    session.report().matches[0].cumulative.decision
}

impl Bank {
    /// Each speaker is enrolled under their own name.
    async fn with(speakers: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let policy = Policy { create_repositories: true, lockout_rejections: 3, lockout: Duration::from_secs(3) };
        let store = store(&folder).await;
        store.adopt_model(engine().fingerprint()).await.unwrap();
        let voiceprints = Voiceprints::new(engine(), store, Calibration::built_in(), policy);
        let bank = Self { voiceprints, who: principal(Client::loopback()), folder, serial: 0.into() };
        for speaker in speakers {
            bank.commit(&bank.session(speaker, Mode::Train, vec![voice(speaker, 0), voice(speaker, 1)]).await.unwrap())
                .await
                .unwrap();
        }
        bank
    }

    fn new_call(&mut self) {
        self.who = principal(Client::loopback());
    }

    /// The short name that the repository was given.
    async fn name(&self) -> String {
        self.voiceprints.store.repository(repository().as_str()).await.unwrap().unwrap().name
    }

    async fn set(&self, changes: RepositoryChanges) {
        self.voiceprints.put_repository(&self.who, &self.name().await, &changes, false).await.unwrap();
    }

    async fn group(&self, group: &str, watchlist: bool, members: &[&str]) {
        let name = self.name().await;
        self.voiceprints.put_group(&self.who, &name, group, Some(watchlist)).await.unwrap();
        for member in members {
            self.voiceprints.set_membership(&self.who, &name, group, member, true).await.unwrap();
        }
    }

    async fn begin(&self, ids: &str, mode: Mode) -> Result<VerificationSession, VoiceprintError> {
        self.voiceprints
            .begin(
                &self.who,
                CallFlags::default(),
                Claim { repository: repository(), ids: ids.split(';').map(id).collect(), mode },
            )
            .await
    }

    async fn hear(
        &self,
        session: VerificationSession,
        criteria: Criteria,
        clips: Vec<Clip>,
    ) -> Result<VerificationSession, VoiceprintError> {
        self.voiceprints
            .evaluate(
                &self.who,
                Evaluation {
                    challenge: None,
                    session,
                    criteria,
                    clips,
                    serial: self.serial.fetch_add(1, Ordering::Relaxed),
                    counted: false,
                },
            )
            .await
    }

    async fn session(&self, ids: &str, mode: Mode, clips: Vec<Clip>) -> Result<VerificationSession, VoiceprintError> {
        self.hear(self.begin(ids, mode).await?, ONE_PHRASE, clips).await
    }

    async fn commit(&self, session: &VerificationSession) -> Result<(), VoiceprintError> {
        self.voiceprints.commit(&self.who, session).await.map(drop)
    }

    async fn score(&self, claimed: &str, clip: Clip) -> f32 {
        self.session(claimed, VERIFY, vec![clip]).await.unwrap().report().matches[0].cumulative.score.value()
    }
}
