//! Looking at voiceprints, and changing their standing.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use voxverify_access::Principal;

use super::{ConsentState, Page, Time};
use crate::store::{AuditKind, Change, Listing, StoredVoiceprint, Subject, now};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::judge::Eraser;
use crate::voiceprints::names::VoiceprintId;
use crate::voiceprints::service::{Voiceprints, detail, template_of};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct VoiceprintInfo {
    pub id: String,
    pub model: String,
    /// Net speech in its enrolments.
    pub speech_seconds: f32,
    pub utterances: usize,
    pub adaptations: usize,
    pub created_at: Time,
    pub updated_at: Time,
    /// The last enrolment or acceptance, from which retention counts.
    pub used_at: Time,
    pub suspended: bool,
    /// Misses since the last acceptance or lock.
    pub misses: i64,
    pub locked_until: Option<Time>,
    /// When it is erased, if the data service has set that.
    pub retain_until: Option<Time>,
    pub consent: Option<ConsentState>,
    /// The first that it is on. Its voice is then refused in every call.
    pub watchlist: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct VoiceprintDetail {
    #[serde(flatten)]
    pub info: VoiceprintInfo,
    pub groups: Vec<String>,
}

fn info(row: StoredVoiceprint) -> Result<VoiceprintInfo> {
    let template = template_of(&row)?;
    Ok(VoiceprintInfo {
        speech_seconds: template.enrolled_speech().as_millis() as f32 / 1000.0,
        utterances: template.enrolled(),
        adaptations: template.adaptations(),
        created_at: Time::from_millis(row.created_at),
        updated_at: Time::from_millis(row.updated_at),
        used_at: Time::from_millis(row.used_at),
        suspended: row.suspended,
        misses: row.rejections,
        locked_until: (row.locked_until > now()).then(|| Time::from_millis(row.locked_until)),
        retain_until: (row.retain_until > 0).then(|| Time::from_millis(row.retain_until)),
        consent: ConsentState::from_name(&row.consent),
        watchlist: row.watchlist,
        id: row.id,
        model: row.model,
    })
}

pub fn identifier(text: &str) -> Result<VoiceprintId> {
    let rule = "an identifier has 1 to 255 octets, with no `;`, `,`, control character or space at its ends, and is not `.` or `..`";
    VoiceprintId::new(text).ok_or_else(|| VoiceprintError::Invalid(rule.into()))
}

impl Voiceprints {
    pub async fn list(&self, repository: &str, listing: Listing<'_>) -> Result<Page<VoiceprintInfo>> {
        let repository = self.named(repository).await?;
        if let Some(group) = listing.group
            && !self.has_group(&repository, group).await?
        {
            return Err(VoiceprintError::NoGroup);
        }
        let rows =
            self.store.list_voiceprints(&repository.name, Listing { limit: listing.limit + 1, ..listing }).await?;
        Ok(Page::new(rows.into_iter().map(info).collect::<Result<_>>()?, listing.limit, |it| it.id.clone()))
    }

    pub async fn inspect(&self, repository: &str, id: &str) -> Result<VoiceprintDetail> {
        let (repository, id) = self.locate(repository, id).await?;
        let subject = repository.subject(&id);
        match self.unexpired(&repository, &[&id]).await?.pop() {
            Some(row) => Ok(VoiceprintDetail { info: info(row)?, groups: self.store.groups_of(subject).await? }),
            None if self.store.standing(subject).await?.suspended => Err(VoiceprintError::ErasedButSuspended),
            None => Err(VoiceprintError::NoVoiceprint),
        }
    }

    pub async fn erase(&self, who: &Principal, repository: &str, id: &str) -> Result<()> {
        let repository = self.named(repository).await?;
        let id = VoiceprintId::new(id).ok_or(VoiceprintError::NoVoiceprint)?;
        let existed = self.delete_as(who, repository.subject(id.as_str()), Eraser::Operator).await?;
        existed.then_some(()).ok_or(VoiceprintError::NoVoiceprint)
    }

    /// Resuming also frees an identifier whose suspension outlasted its voiceprint.
    pub async fn set_suspended(&self, who: &Principal, repository: &str, id: &str, suspended: bool) -> Result<()> {
        let (repository, id) = self.locate(repository, id).await?;
        let subject = repository.subject(&id);
        let mut change = self.store.change(&who.client.name).await?;
        if !suspended && change.end_kept_suspension(subject).await? {
            return Ok(change.commit(AuditKind::Resumed, subject, detail(who, json!({}))).await?);
        }
        write_suspension(&mut change, who, subject, suspended).await?;
        Ok(change.finish().await?)
    }

    pub async fn unlock(&self, who: &Principal, repository: &str, id: &str) -> Result<()> {
        let (repository, id) = self.locate(repository, id).await?;
        let mut change = self.store.change(&who.client.name).await?;
        let edit = |row: &mut StoredVoiceprint| (row.rejections, row.locked_until) = (0, 0);
        write_status(&mut change, who, repository.subject(&id), (AuditKind::Unlocked, json!({})), edit).await?;
        Ok(change.finish().await?)
    }
}

/// `entry` is the kind and the facts that the audit trail gets.
pub(super) async fn write_status(
    change: &mut Change,
    who: &Principal,
    subject: Subject<'_>,
    (kind, facts): (AuditKind, Value),
    edit: impl FnOnce(&mut StoredVoiceprint),
) -> Result<()> {
    let mut row = change.voiceprint(subject).await?.ok_or(VoiceprintError::NoVoiceprint)?;
    edit(&mut row);
    change.put_status(subject.repository, &row).await?;
    Ok(change.log(kind, subject, detail(who, facts)).await?)
}

pub(super) async fn write_suspension(
    change: &mut Change,
    who: &Principal,
    subject: Subject<'_>,
    suspended: bool,
) -> Result<()> {
    let kind = if suspended { AuditKind::Suspended } else { AuditKind::Resumed };
    write_status(change, who, subject, (kind, json!({})), |row| row.suspended = suspended).await
}
