//! Repositories and their policies.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use voxverify_access::Principal;

use super::{ThresholdMeaning, check_short_name};
use crate::store::{AuditKind, StoreError, Subject, Task, TaskKind};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::names::RepositoryUri;
use crate::voiceprints::repository::{Repository, RepositoryPolicy};
use crate::voiceprints::scale::{ScaleInfo, ScaleKind};
use crate::voiceprints::service::{Voiceprints, detail};

const DEFAULT: &str = "default";
const MOST_URIS: usize = 100;
const LONGEST_RETENTION_DAYS: u32 = 36_500;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RepositoryInfo {
    pub name: String,
    /// The Repository-URIs that lead to it, as its name does too.
    pub uris: Vec<String>,
    pub voiceprints: i64,
    /// Whether an operator has given it a calibration.
    pub calibrated: bool,
    pub scale: ScaleInfo,
    pub threshold_meaning: ThresholdMeaning,
    #[serde(flatten)]
    pub policy: RepositoryPolicy,
}

/// What is absent or null stays as it is.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RepositoryChanges {
    #[schema(max_items = 100)]
    pub uris: Option<Vec<String>>,
    #[schema(minimum = -1, maximum = 1)]
    pub threshold: Option<f32>,
    #[schema(maximum = 36500)]
    pub retention_days: Option<u32>,
    pub require_consent: Option<bool>,
    /// Setting it to false erases the audio that has been kept.
    pub keep_audio: Option<bool>,
    pub detect_replay: Option<bool>,
    /// Setting it to false forgets what has been learned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub self_calibrate: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detect_duplicates: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refuse_duplicates: Option<bool>,
}

impl RepositoryChanges {
    fn apply(&self, old: RepositoryPolicy) -> Result<RepositoryPolicy> {
        let new = RepositoryPolicy {
            threshold: self.threshold.unwrap_or(old.threshold),
            retention_days: self.retention_days.unwrap_or(old.retention_days),
            require_consent: self.require_consent.unwrap_or(old.require_consent),
            keep_audio: self.keep_audio.unwrap_or(old.keep_audio),
            detect_replay: self.detect_replay.unwrap_or(old.detect_replay),
            self_calibrate: self.self_calibrate.unwrap_or(old.self_calibrate),
            detect_duplicates: self.detect_duplicates.unwrap_or(old.detect_duplicates),
            refuse_duplicates: self.refuse_duplicates.unwrap_or(old.refuse_duplicates),
        };
        let faults = [
            (!(-1.0..=1.0).contains(&new.threshold), "threshold must be from -1 to 1"),
            (new.retention_days > LONGEST_RETENTION_DAYS, "retention_days must be at most 36500"),
            (self.uris.as_ref().is_some_and(|uris| uris.len() > MOST_URIS), "a repository has at most 100 URIs"),
        ];
        faults
            .iter()
            .find(|(found, _)| *found)
            .map_or(Ok(new), |(_, fault)| Err(VoiceprintError::Invalid(fault.to_string())))
    }
}

impl Voiceprints {
    pub async fn repositories(&self) -> Result<Vec<RepositoryInfo>> {
        let mut all = Vec::new();
        for stored in self.store.repositories().await? {
            all.push(self.describe(self.opened(stored).await?).await?);
        }
        Ok(all)
    }

    pub async fn repository_info(&self, name: &str) -> Result<RepositoryInfo> {
        self.describe(self.named(name).await?).await
    }

    async fn describe(&self, Repository { name, policy, scale, .. }: Repository) -> Result<RepositoryInfo> {
        let uris = self.store.repository_uris(&name).await?;
        let voiceprints = self.store.count_voiceprints(&name).await?;
        let scale = scale.info();
        let calibrated = scale.kind == ScaleKind::Operator;
        let threshold_meaning = ThresholdMeaning::of(policy.threshold);
        Ok(RepositoryInfo { name, uris, voiceprints, calibrated, scale, threshold_meaning, policy })
    }

    /// With `create`, the repository must be new; without, it must exist.
    pub async fn put_repository(
        &self,
        who: &Principal,
        name: &str,
        changes: &RepositoryChanges,
        create: bool,
    ) -> Result<RepositoryInfo> {
        let erasure = Task::new(TaskKind::AudioErasure, name, "");
        let to_erase = if changes.keep_audio == Some(false) { self.store.size_of(&erasure).await? } else { 0 };
        let mut change = self.store.change(&who.client.name).await?;
        if changes.keep_audio == Some(true) && change.has_task(&erasure).await? {
            return Err(VoiceprintError::Conflict(
                "its audio is still being erased; try again when that is done".into(),
            ));
        } else if create {
            check_short_name("repository", name)?;
            if change.has_task(&Task::new(TaskKind::RepositoryDeletion, name, "")).await? {
                return Err(StoreError::StillDeleting.into());
            } else if !change.create_repository(name).await? {
                return Err(VoiceprintError::Conflict("a repository already has this name".into()));
            }
        }
        let policy = changes
            .apply(RepositoryPolicy::parse(&change.policy(name).await?.ok_or(VoiceprintError::NoRepository)?)?)?;
        change.set_policy(name, &serde_json::to_string(&policy).expect("it has only numbers and flags")).await?;
        if let Some(uris) = &changes.uris {
            let parsed: Option<Vec<_>> = uris.iter().map(|uri| RepositoryUri::new(uri)).collect();
            let parsed =
                parsed.ok_or_else(|| VoiceprintError::Invalid("a URI has 1 to 900 octets, and no space".into()))?;
            let distinct: std::collections::BTreeSet<&str> = parsed.iter().map(RepositoryUri::as_str).collect();
            if let Some(taken) = change.set_uris(name, &Vec::from_iter(distinct)).await? {
                return Err(VoiceprintError::Conflict(format!("{taken} leads to another repository")));
            }
        }
        if changes.keep_audio == Some(false) {
            change.start_task(&erasure, to_erase).await?;
        }
        if !policy.self_calibrate {
            change.forget_learned_scale(name).await?;
        }
        let mut facts: serde_json::Value =
            serde_json::from_str(&serde_json::to_string(changes).unwrap_or_default()).unwrap_or_default();
        facts.as_object_mut().into_iter().for_each(|facts| facts.retain(|_, value| !value.is_null()));
        let kind = if create { AuditKind::RepositoryCreated } else { AuditKind::RepositoryChanged };
        change.commit(kind, Subject { repository: name, id: "" }, detail(who, facts)).await?;
        if changes.keep_audio == Some(false) {
            self.finish_task(erasure).await?;
        }
        self.repository_info(name).await
    }

    /// `None` takes the operator's calibration away.
    pub async fn set_calibration(&self, who: &Principal, name: &str, text: Option<String>) -> Result<()> {
        self.check_repository(name).await?;
        if let Some(text) = &text {
            self.parse_calibration(text.clone()).await?;
        }
        let mut change = self.store.change(&who.client.name).await?;
        change.set_calibration(name, text.as_deref()).await?;
        if text.is_some() {
            change.forget_learned_scale(name).await?;
        }
        let facts = detail(who, json!({ "calibrated": text.is_some() }));
        Ok(change.commit(AuditKind::RepositoryChanged, Subject { repository: name, id: "" }, facts).await?)
    }

    pub async fn delete_repository(&self, who: &Principal, name: &str) -> Result<()> {
        let task = Task::new(TaskKind::RepositoryDeletion, name, "");
        let total = self.store.size_of(&task).await?;
        let mut change = self.store.change(&who.client.name).await?;
        change.policy(name).await?.ok_or(VoiceprintError::NoRepository)?;
        if name == DEFAULT || !change.delete_repository(name).await? {
            return Err(VoiceprintError::Conflict(
                "a repository that holds voiceprints, opt-outs or suspensions cannot be deleted, and nor can `default`"
                    .into(),
            ));
        }
        change.start_task(&task, total).await?;
        change
            .commit(AuditKind::RepositoryDeleted, Subject { repository: name, id: "" }, detail(who, json!({})))
            .await?;
        self.finish_task(task).await
    }
}
