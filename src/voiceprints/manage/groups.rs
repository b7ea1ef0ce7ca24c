//! Groups and watchlists.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use voxverify_access::Principal;

use super::{ConsentState, check_short_name};
use crate::store::{AuditKind, Change, Subject, Task, TaskKind};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::judge::Eraser;
use crate::voiceprints::repository::Repository;
use crate::voiceprints::service::{Voiceprints, detail};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Group {
    pub name: String,
    /// Whether every enrolment and verification in the repository is compared with it.
    pub watchlist: bool,
    pub members: i64,
}

impl Voiceprints {
    pub async fn groups(&self, repository: &str) -> Result<Vec<Group>> {
        let stored = self.store.groups(&self.named(repository).await?.name).await?;
        Ok(stored.into_iter().map(|it| Group { name: it.name, watchlist: it.watchlist, members: it.members }).collect())
    }

    /// With no word on `watchlist`, it makes an ordinary group, and never turns a watchlist into one.
    pub async fn put_group(
        &self,
        who: &Principal,
        repository: &str,
        group: &str,
        watchlist: Option<bool>,
    ) -> Result<()> {
        let repository = self.named(repository).await?;
        check_short_name("group", group)?;
        let mut change = self.store.change(&who.client.name).await?;
        if watchlist.is_none() && change.ensure_group(&repository.name, group, false).await? {
            return Err(VoiceprintError::Conflict(format!(
                "{group} exists, and is a watchlist; to make it an ordinary group, set `watchlist` to false"
            )));
        }
        let watchlist = watchlist.unwrap_or(false);
        change.put_group(&repository.name, group, watchlist).await?;
        let facts = detail(who, json!({ "group": group, "watchlist": watchlist }));
        change.log(AuditKind::GroupSet, repository.subject(""), facts).await?;
        let opted_out = change.members_who_opted_out(&repository.name, group).await?;
        self.finish_opt_outs(change, who, &repository, &opted_out).await
    }

    /// Its voiceprints stay, but for those that it alone kept from an opt-out.
    pub async fn delete_group(&self, who: &Principal, repository: &str, group: &str) -> Result<()> {
        let repository = self.named(repository).await?;
        let task = Task::new(TaskKind::GroupDeletion, &repository.name, group);
        let members = self.store.size_of(&task).await?;
        let mut change = self.store.change(&who.client.name).await?;
        let opted_out = change.members_who_opted_out(&repository.name, group).await?;
        let watchlist = change.delete_group(&repository.name, group).await?.ok_or(VoiceprintError::NoGroup)?;
        self.indexes.retain(|own, name| (own, name) != (&repository.name, group));
        let facts = detail(who, json!({ "group": group, "watchlist": watchlist }));
        change.log(AuditKind::GroupDeleted, repository.subject(""), facts).await?;
        change.start_task(&task, members).await?;
        self.finish_opt_outs(change, who, &repository, &opted_out).await?;
        self.finish_task(task).await
    }

    pub async fn set_membership(
        &self,
        who: &Principal,
        repository: &str,
        group: &str,
        id: &str,
        member: bool,
    ) -> Result<()> {
        let (repository, id) = self.locate(repository, id).await?;
        if !voxverify_common::text::is_short_name(group) || !self.has_group(&repository, group).await? {
            return Err(VoiceprintError::NoGroup);
        }
        let mut change = self.store.change(&who.client.name).await?;
        write_membership(&mut change, who, repository.subject(&id), group, member).await?;
        let standing = self.standing(&change.standing(repository.subject(&id)).await?);
        let opted_out = Some(id).filter(|_| !member && standing.consent == Some(ConsentState::OptedOut));
        self.finish_opt_outs(change, who, &repository, opted_out.as_slice()).await
    }

    /// Commits the change, with the erasure of those who have opted out and whom no watchlist now keeps.
    async fn finish_opt_outs(
        &self,
        mut change: Change,
        who: &Principal,
        repository: &Repository,
        ids: &[String],
    ) -> Result<()> {
        for subject in ids.iter().map(|id| repository.subject(id)) {
            if self.erase_within(&mut change, subject, Eraser::OptOut).await?.erases() {
                change
                    .log(AuditKind::Deleted, subject, detail(who, json!({ "reason": "the caller had opted out" })))
                    .await?;
            }
        }
        change.finish().await?;
        if !ids.is_empty() {
            self.scrub().await;
        }
        Ok(())
    }
}

pub(super) async fn write_membership(
    change: &mut Change,
    who: &Principal,
    subject: Subject<'_>,
    group: &str,
    member: bool,
) -> Result<()> {
    change.voiceprint(subject).await?.ok_or(VoiceprintError::NoVoiceprint)?;
    change.set_membership(subject.repository, group, subject.id, member).await?;
    let kind = if member { AuditKind::GroupJoined } else { AuditKind::GroupLeft };
    Ok(change.log(kind, subject, detail(who, json!({ "group": group }))).await?)
}
