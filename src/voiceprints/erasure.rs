//! The one guard through which every erasure passes, and a client's way to it.

use serde_json::json;
use voxverify_access::{Principal, Right};

use super::error::{Result, VoiceprintError};
use super::judge::{Eraser, Erasure, judge_erasure};
use super::names::{RepositoryUri, VoiceprintId};
use super::service::{Voiceprints, detail};
use crate::store::{AuditKind, Change, Subject};

impl Voiceprints {
    /// What `erase_within` would do.
    pub(super) async fn rule_on_erasure(
        &self,
        change: &mut Change,
        subject: Subject<'_>,
        eraser: Eraser,
    ) -> Result<Erasure> {
        Ok(judge_erasure(&self.standing(&change.standing(subject).await?), eraser))
    }

    /// Erases the voiceprint if the judge allows it. The caller writes the audit entry, commits, and then calls `scrub`.
    pub(super) async fn erase_within(
        &self,
        change: &mut Change,
        subject: Subject<'_>,
        eraser: Eraser,
    ) -> Result<Erasure> {
        let ruling = self.rule_on_erasure(change, subject, eraser).await?;
        if ruling.erases() {
            change.delete_voiceprint(subject).await?;
        }
        if ruling == Erasure::AllowedButStaysSuspended {
            change.keep_suspension(subject).await?;
        }
        Ok(ruling)
    }

    /// For a client's DELETE-VOICEPRINT. Returns whether it existed.
    pub async fn delete(&self, who: &Principal, uri: &RepositoryUri, id: &VoiceprintId) -> Result<bool> {
        let repository = self.repository(who, uri, &[Right::Delete]).await?;
        self.delete_as(who, repository.subject(id.as_str()), Eraser::Client { may_lift_suspension: false }).await
    }

    /// Returns whether it existed. A refusal is audited, since whoever asks may be the reason for the bar.
    pub(super) async fn delete_as(&self, who: &Principal, typed: Subject<'_>, eraser: Eraser) -> Result<bool> {
        let mut change = self.store.change(&who.client.name).await?;
        let id = change.spelling(typed).await?;
        let subject = Subject { id: &id, ..typed };
        let watchlists = change.watchlists_of(subject).await?;
        let facts = detail(who, if watchlists.is_empty() { json!({}) } else { json!({ "watchlists": watchlists }) });
        match self.erase_within(&mut change, subject, eraser).await? {
            Erasure::NothingToErase => Ok(false),
            Erasure::Refused => {
                change.commit(AuditKind::DeletionRefused, subject, facts).await?;
                Err(VoiceprintError::ErasureRefused)
            }
            Erasure::Allowed | Erasure::AllowedButStaysSuspended => {
                change.commit(AuditKind::Deleted, subject, facts).await?;
                self.scrub().await;
                Ok(true)
            }
        }
    }

    /// Completes erasures in the database's files. They hold in any case, and the next sweep tries again.
    pub async fn scrub(&self) {
        if let Err(error) = self.store.scrub().await {
            tracing::warn!(%error, "erasure is not yet complete");
        }
    }
}
