//! The scale of each repository's scores: the operator's, the model's, or one that it learns from its enrolments.
//!
//! `learning` keeps learned scales up to date. `callers` keeps the voices of recent calls, by which `monitor` checks
//! whatever scale is in force.

mod callers;
mod learning;
mod monitor;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_engine::{Calibration, Member, Population, Scorer, Tails, VOICES_NEEDED};

pub(super) use self::callers::CallerNotes;
#[cfg(test)]
pub(super) use self::learning::Learner;
pub use self::monitor::FalseAccepts;
pub(super) use self::monitor::Findings;
use super::error::Result;
use super::repository::RepositoryPolicy;
use super::service::{Voiceprints, heavy, template_of};
use crate::store::{StoreError, StoredRepository, StoredVoiceprint};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ScaleKind {
    /// From the repository's own enrolments.
    Learned,
    /// From `voxverify calibrate`.
    Operator,
    /// The model's, since self-calibration is off.
    Model,
}

/// The scale that a repository's scores are on.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ScaleInfo {
    /// As the audit trail has it, in each decision and each change of scale.
    pub name: String,
    pub kind: ScaleKind,
    /// Whether it errs toward rejecting, for want of different voices.
    pub provisional: bool,
    /// The different people that it has learned from, of whom it takes at most 256.
    pub voices: usize,
    /// How many more it needs to stop being provisional.
    pub voices_needed: usize,
}

/// What is stored of a learned scale. The voices stay in their voiceprints, so an erasure leaves no copy behind.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Learned {
    model: String,
    /// In the population's order: each one's identifier, and when it was enrolled.
    voices: Vec<(String, i64)>,
    tails: Option<Tails>,
    changed_at: i64,
}

/// A scale as it was at one revision. It never changes, so all scores of a decision are on the same one.
pub(super) struct Scale {
    pub scorer: Scorer,
    kind: ScaleKind,
    revision: i64,
    learned: Learned,
    /// Whether voices that it names had been erased when it was read.
    has_lost_voices: bool,
}

impl Scale {
    fn fixed(kind: ScaleKind, revision: i64, calibration: Arc<Calibration>) -> Self {
        Self { scorer: Scorer::fixed(calibration), kind, revision, learned: Learned::default(), has_lost_voices: false }
    }

    fn learned(revision: i64, learned: Learned, population: Population) -> Self {
        let scorer = Scorer::learned(population, learned.tails.clone());
        Self { scorer, kind: ScaleKind::Learned, revision, learned, has_lost_voices: false }
    }

    pub fn info(&self) -> ScaleInfo {
        let voices = self.learned.voices.len();
        let voices_needed = if self.kind == ScaleKind::Learned { VOICES_NEEDED.saturating_sub(voices) } else { 0 };
        let name = match self.kind {
            ScaleKind::Model => "model".into(),
            ScaleKind::Operator => format!("operator:{}", self.revision),
            ScaleKind::Learned if self.learned.tails.is_none() => "cautious".into(),
            ScaleKind::Learned => format!("learned:{}", self.revision),
        };
        ScaleInfo { name, kind: self.kind, provisional: voices_needed > 0, voices, voices_needed }
    }
}

/// The scales that this node has in memory.
pub(super) struct Scales {
    of_model: Arc<Scale>,
    /// That of a repository which has learned nothing yet.
    pub cautious: Arc<Scale>,
    /// By repository, each with the store's generation when it was read.
    own: Mutex<HashMap<String, (u64, Arc<Scale>)>>,
    /// So that a hundred calls which find a scale changed do not each read it.
    reading: tokio::sync::Mutex<()>,
}

impl Scales {
    pub fn new(calibration: Arc<Calibration>) -> Self {
        Self {
            cautious: Scale::learned(0, Learned::default(), Population::new(calibration.clone())).into(),
            of_model: Scale::fixed(ScaleKind::Model, 0, calibration).into(),
            own: Mutex::default(),
            reading: Default::default(),
        }
    }

    pub fn retain(&self, keep: impl Fn(&str) -> bool) {
        self.own().retain(|repository, _| keep(repository));
    }

    fn own(&self) -> MutexGuard<'_, HashMap<String, (u64, Arc<Scale>)>> {
        self.own.lock().expect("nothing panics under this lock")
    }
}

impl Voiceprints {
    /// Keeps every repository's scale learned and checked, for ever.
    pub async fn tend_scales(self) {
        tokio::join!(self.learn(), self.keep_callers(), self.watch_false_accepts());
    }

    pub(super) async fn scale_of(&self, stored: &StoredRepository, policy: &RepositoryPolicy) -> Result<Arc<Scale>> {
        let (kind, revision) = match (stored.calibration_revision, stored.scale_revision) {
            (0, _) if !policy.self_calibrate => return Ok(self.scales.of_model.clone()),
            (0, 0) => return Ok(self.scales.cautious.clone()),
            (0, revision) => (ScaleKind::Learned, revision),
            (revision, _) => (ScaleKind::Operator, revision),
        };
        let generation = self.store.generation();
        let in_memory = || {
            let (read_in, scale) = self.scales.own().get(&stored.name).cloned()?;
            (read_in == generation && scale.kind == kind && scale.revision >= revision).then_some(scale)
        };
        if let Some(scale) = in_memory() {
            return Ok(scale);
        }
        let _turn = self.scales.reading.lock().await;
        if let Some(scale) = in_memory() {
            return Ok(scale);
        }
        let scale = Arc::new(match kind {
            ScaleKind::Learned => self.read_learned(&stored.name).await?,
            _ => {
                let calibration = self.parse_calibration(self.store.calibration(&stored.name).await?).await?;
                Scale::fixed(kind, revision, calibration.into())
            }
        });
        self.scales.own().insert(stored.name.clone(), (generation, scale.clone()));
        Ok(scale)
    }

    async fn read_learned(&self, repository: &str) -> Result<Scale> {
        let (revision, mut learned) = match self.store.learned_scale(repository).await? {
            Some((revision, json)) => (revision, serde_json::from_slice(&json).map_err(|_| StoreError::Damaged)?),
            None => (0, Learned::default()),
        };
        if learned.model != self.engine.fingerprint() {
            learned = Learned::default();
        }
        let rows = self.rows_of(repository, &learned.voices).await?;
        let calibration = self.scales.of_model.scorer.calibration().clone();
        heavy(move || {
            let named = std::mem::take(&mut learned.voices).len();
            let mut members = Vec::new();
            for row in rows.into_iter().flatten() {
                let Some(member) = member_of(&calibration, &row) else { continue };
                members.push(member);
                learned.voices.push((row.id, row.created_at));
            }
            let has_lost_voices = members.len() < named;
            Scale { has_lost_voices, ..Scale::learned(revision, learned, Population::of(calibration, members)) }
        })
        .await
    }

    /// In their order. One that has been erased has none, even if its identifier has been enrolled again.
    async fn rows_of(&self, repository: &str, voices: &[(String, i64)]) -> Result<Vec<Option<StoredVoiceprint>>> {
        let ids: Vec<&str> = voices.iter().map(|(id, _)| id.as_str()).collect();
        let rows = self.store.voiceprints(repository, &ids).await?;
        let mut rows: HashMap<_, _> = rows.into_iter().map(|row| ((row.id.clone(), row.created_at), row)).collect();
        Ok(voices.iter().map(|voice| rows.remove(voice)).collect())
    }
}

/// Only its first enrolment counts. That never changes, so no later call can move the scale.
fn member_of(calibration: &Calibration, row: &StoredVoiceprint) -> Option<Member> {
    let template = template_of(row).ok().filter(|_| row.model == calibration.model())?;
    Member::new(calibration, template.founding())
}
