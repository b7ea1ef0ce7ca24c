//! A caller's record as a whole, which the data service reads and changes in one transaction.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;
use voxverify_access::{Part, Principal};

use super::ConsentState;
use super::groups::write_membership;
use super::voiceprints::{identifier, write_status, write_suspension};
use crate::store::{AuditKind, Change, StoredConsent, Subject};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::judge::{Eraser, Erasure};
use crate::voiceprints::service::{Voiceprints, detail, template_of};

/// All that the data service can show of one caller, but for its history.
pub struct Record {
    pub enrolment: Option<Enrolled>,
    pub writable: Writable,
    /// The repository's, each with whether it is a watchlist.
    pub groups: Vec<(String, bool)>,
}

pub struct Enrolled {
    pub created_at: i64,
    pub utterances: usize,
    pub speech: Duration,
}

/// The part of a record that clients can change. Without a voiceprint there is only consent.
#[derive(Clone, Default, PartialEq)]
pub struct Writable {
    pub consent: Option<ConsentState>,
    pub purpose: Option<String>,
    pub consent_expires: Option<i64>,
    pub suspended: Option<bool>,
    pub retain_until: Option<i64>,
    /// Without watchlists, which a caller must neither learn of nor leave.
    pub groups: BTreeSet<String>,
}

impl Voiceprints {
    /// Returns the name by which the client knows the record, whether or not it has a voiceprint yet.
    pub async fn issue_resource(&self, who: &Principal, repository: &str, id: &str, client: &str) -> Result<String> {
        let repository = self.named(repository).await?;
        let id = identifier(id)?;
        let mut change = self.store.change(&who.client.name).await?;
        let id = change.spelling(repository.subject(id.as_str())).await?;
        let subject = repository.subject(&id);
        let new = format!("urn:voxverify:resource:{:032x}", rand::random::<u128>());
        let resource = change.issue_resource(subject, client, &new).await?;
        change.commit(AuditKind::ResourceIssued, subject, detail(who, json!({ "client": client }))).await?;
        Ok(resource)
    }

    /// Returns whether there was one.
    pub async fn revoke_resource(&self, who: &Principal, repository: &str, id: &str, client: &str) -> Result<bool> {
        let (repository, id) = self.locate(repository, id).await?;
        let mut change = self.store.change(&who.client.name).await?;
        let subject = repository.subject(&id);
        let existed = change.revoke_resources(subject, Some(client)).await?;
        if existed {
            change.commit(AuditKind::ResourceRevoked, subject, detail(who, json!({ "client": client }))).await?;
        }
        Ok(existed)
    }

    /// Before a record is read or amended: whatever of it has expired goes.
    pub async fn tidy_record(&self, subject: Subject<'_>) -> Result<()> {
        self.unexpired(&self.named(subject.repository).await?, &[subject.id]).await?;
        self.lapse_consent(subject).await
    }

    /// As it was last committed.
    pub async fn record(&self, subject: Subject<'_>) -> Result<Record> {
        let row = self.store.voiceprints(subject.repository, &[subject.id]).await?.pop();
        let consent = self.store.consent(subject).await?;
        let groups = self.store.group_names(subject.repository).await?;
        let is_open = |name: &String| groups.iter().any(|(own, watchlist)| own == name && !watchlist);
        let memberships = self.store.groups_of(subject).await?;
        let writable = Writable {
            consent: consent.as_ref().and_then(|it| ConsentState::from_name(it.state_now())),
            consent_expires: consent.as_ref().map(|it| it.expires_at).filter(|&at| at > 0),
            purpose: consent.map(|it| it.note).filter(|note| !note.trim().is_empty()),
            suspended: row.as_ref().map(|it| it.suspended),
            retain_until: row.as_ref().map(|it| it.retain_until).filter(|&at| at > 0),
            groups: memberships.iter().filter(|name| is_open(name)).cloned().collect(),
        };
        let enrolment = row.map(|row| {
            let template = template_of(&row)?;
            Result::<_>::Ok(Enrolled {
                created_at: row.created_at,
                utterances: template.enrolled(),
                speech: template.enrolled_speech(),
            })
        });
        Ok(Record { enrolment: enrolment.transpose()?, writable, groups })
    }

    /// Each part that differs is written as an operator's change of it is. Returns whether the voiceprint was erased.
    pub async fn amend(
        &self,
        change: &mut Change,
        who: &Principal,
        subject: Subject<'_>,
        old: &Writable,
        new: &Writable,
    ) -> Result<bool> {
        if new.suspended != old.suspended {
            write_suspension(change, who, subject, new.suspended == Some(true)).await?;
        }
        // To bring RetainUntil forward is to erase, only later.
        if new.retain_until.unwrap_or(i64::MAX) < old.retain_until.unwrap_or(i64::MAX)
            && self.rule_on_erasure(change, subject, eraser(who)).await? == Erasure::Refused
        {
            return Err(VoiceprintError::ErasureRefused);
        }
        if new.retain_until != old.retain_until {
            let until = new.retain_until.unwrap_or(0);
            write_status(change, who, subject, (AuditKind::RetentionSet, json!({ "until": until })), |row| {
                row.retain_until = until
            })
            .await?;
        }
        for group in new.groups.symmetric_difference(&old.groups) {
            write_membership(change, who, subject, group, new.groups.contains(group)).await?;
        }
        let consent = |it: &Writable| (it.consent, it.purpose.clone(), it.consent_expires);
        match consent(new) {
            same if same == consent(old) => Ok(false),
            (Some(state), note, expires_at) => {
                let note = note.unwrap_or_default();
                let expires_at = expires_at.unwrap_or(0);
                let stored = StoredConsent {
                    id: subject.id.into(),
                    state: state.name().into(),
                    note,
                    at: change.at,
                    expires_at,
                };
                Ok(self.write_consent(change, who, subject.repository, &stored, eraser(who)).await?.erased)
            }
            (None, None, None) => remove_consent(change, who, subject).await.map(|()| false),
            (None, ..) => Err(VoiceprintError::Invalid("a consent needs a state".into())),
        }
    }

    /// With every client's name for it. A refusal of consent stays, since it protects the caller.
    pub async fn delete_record(&self, change: &mut Change, who: &Principal, subject: Subject<'_>) -> Result<()> {
        match self.erase_within(change, subject, eraser(who)).await? {
            Erasure::Refused => return Err(VoiceprintError::ErasureRefused),
            Erasure::NothingToErase => {}
            Erasure::Allowed | Erasure::AllowedButStaysSuspended => {
                change.log(AuditKind::Deleted, subject, detail(who, json!({}))).await?
            }
        }
        if change.consent(subject).await?.is_some_and(|it| it.state == ConsentState::Given.name()) {
            remove_consent(change, who, subject).await?;
        }
        change.revoke_resources(subject, None).await?;
        Ok(change.log(AuditKind::RecordDeleted, subject, detail(who, json!({}))).await?)
    }
}

fn eraser(client: &Principal) -> Eraser {
    let may_lift_suspension = client.client.dst.as_ref().is_some_and(|grants| Part::covers(&grants.write, "Suspended"));
    Eraser::Client { may_lift_suspension }
}

async fn remove_consent(change: &mut Change, who: &Principal, subject: Subject<'_>) -> Result<()> {
    change.delete_consent(subject).await?;
    Ok(change.log(AuditKind::ConsentRemoved, subject, detail(who, json!({}))).await?)
}
