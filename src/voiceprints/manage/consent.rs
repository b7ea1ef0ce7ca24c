//! Recording consent, its withdrawal, its expiry and opt-outs.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use voxverify_access::{Principal, Right};

use super::voiceprints::identifier;
use super::{ConsentState, Time};
use crate::store::{AuditKind, Change, StoredConsent, Subject, now};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::judge::{Eraser, Erasure};
use crate::voiceprints::service::{Voiceprints, detail};

pub const LONGEST_NOTE: usize = 1000;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Consent {
    pub id: String,
    pub state: ConsentState,
    pub note: String,
    pub at: Time,
    /// Set through the data service.
    pub expires_at: Option<Time>,
}

/// What recording a consent came to.
#[derive(Default)]
pub struct ConsentRecorded {
    /// Whether an opt-out erased a voiceprint.
    pub erased: bool,
    /// The watchlists that kept it from doing so.
    pub kept_by: Vec<String>,
    /// The other repositories, of those that the operator reaches, in which the identifier has a voiceprint.
    pub enrolled_elsewhere: Vec<String>,
}

impl ConsentRecorded {
    /// What the operator must be told, if the voiceprint stays in spite of an opt-out.
    pub fn why_kept(&self) -> Option<String> {
        (!self.kept_by.is_empty()).then(|| {
            format!(
                "the opt-out is recorded, but the voiceprint was not erased, because it is on the watchlist {}; it is used for \
                 nothing else, and is erased when it is taken off",
                self.kept_by.join(" and ")
            )
        })
    }
}

impl Voiceprints {
    pub async fn consent(&self, repository: &str, id: &str) -> Result<Option<Consent>> {
        let (repository, id) = self.locate(repository, id).await?;
        let stored = self.store.consent(repository.subject(&id)).await?;
        Ok(stored.and_then(|it| {
            Some(Consent {
                state: ConsentState::from_name(it.state_now())?,
                expires_at: (it.expires_at > 0).then(|| Time::from_millis(it.expires_at)),
                id: it.id,
                note: it.note,
                at: Time::from_millis(it.at),
            })
        }))
    }

    pub async fn set_consent(
        &self,
        who: &Principal,
        repository: &str,
        id: &str,
        state: ConsentState,
        note: &str,
    ) -> Result<ConsentRecorded> {
        if note.chars().count() > LONGEST_NOTE || note.contains('\0') {
            return Err(VoiceprintError::Invalid(format!("a note has at most {LONGEST_NOTE} characters, and no NUL")));
        }
        let consent =
            StoredConsent { id: id.into(), state: state.name().into(), note: note.into(), at: now(), expires_at: 0 };
        let recorded = self.record_consent(who, repository, &consent, false).await?.unwrap_or_default();
        let mut enrolled_elsewhere = self.store.repositories_with(id).await?;
        enrolled_elsewhere.retain(|name| name != repository && who.client.may(Right::Verify, &[name]));
        Ok(ConsentRecorded { enrolled_elsewhere, ..recorded })
    }

    /// An imported record gives way to one that is no older, and then there is `None`.
    pub(super) async fn record_consent(
        &self,
        who: &Principal,
        repository: &str,
        consent: &StoredConsent,
        imported: bool,
    ) -> Result<Option<ConsentRecorded>> {
        let repository = self.named(repository).await?;
        let typed = identifier(&consent.id)?;
        let mut change = self.store.change(&who.client.name).await?;
        let id = change.spelling(repository.subject(typed.as_str())).await?;
        if change.consent(repository.subject(&id)).await?.is_some_and(|old| imported && old.at >= consent.at) {
            return Ok(None);
        }
        let recorded = self.write_consent(&mut change, who, &repository.name, consent, Eraser::OptOut).await?;
        change.finish().await?;
        if recorded.erased {
            self.scrub().await;
        }
        Ok(Some(recorded))
    }

    /// It is the caller's wish, so it holds for every spelling of the identifier that is stored.
    pub(super) async fn write_consent(
        &self,
        change: &mut Change,
        who: &Principal,
        repository: &str,
        consent: &StoredConsent,
        eraser: Eraser,
    ) -> Result<ConsentRecorded> {
        let mut recorded = ConsentRecorded::default();
        for id in change.spellings(Subject { repository, id: &consent.id }).await? {
            let subject = Subject { repository, id: &id };
            change.set_consent(repository, &StoredConsent { id: id.clone(), ..consent.clone() }).await?;
            let erasure = match consent.state == ConsentState::OptedOut.name() {
                true => self.erase_within(change, subject, eraser).await?,
                false => Erasure::NothingToErase,
            };
            let mut facts = consent_facts(consent, erasure.erases());
            if erasure == Erasure::Refused {
                let Eraser::OptOut = eraser else { return Err(VoiceprintError::ErasureRefused) };
                let watchlists = change.watchlists_of(subject).await?;
                facts["kept_by"] = json!(watchlists);
                recorded.kept_by.extend(watchlists);
            }
            recorded.erased |= erasure.erases();
            change.log(AuditKind::Consent, subject, detail(who, facts)).await?;
        }
        Ok(recorded)
    }

    /// Writes down that a consent has expired, if it has.
    pub(in crate::voiceprints) async fn lapse_consent(&self, subject: Subject<'_>) -> Result<()> {
        let lapsed = |it: Option<StoredConsent>| it.filter(|it| it.state_now() != it.state);
        if lapsed(self.store.consent(subject).await?).is_none() {
            return Ok(());
        }
        let mut change = self.store.change("retention").await?;
        let Some(old) = lapsed(change.consent(subject).await?) else { return Ok(()) };
        let consent = StoredConsent { state: old.state_now().into(), at: change.at, expires_at: 0, ..old };
        change.set_consent(subject.repository, &consent).await?;
        Ok(change.commit(AuditKind::Consent, subject, consent_facts(&consent, false)).await?)
    }
}

fn consent_facts(StoredConsent { state, note, expires_at, .. }: &StoredConsent, erased: bool) -> Value {
    json!({ "state": state, "note": note, "expires_at": expires_at, "erased": erased })
}
