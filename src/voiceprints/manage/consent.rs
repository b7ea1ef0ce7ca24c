//! Recording consent, its withdrawal, its expiry and opt-outs.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use voxverify_access::{Principal, Right};

use super::voiceprints::identifier;
use super::{ConsentState, Page, Time, check_note};
use crate::store::{AuditKind, Change, ConsentListing, StoredConsent, Subject, now};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::judge::{Eraser, Erasure};
use crate::voiceprints::service::{Voiceprints, detail};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Consent {
    pub id: String,
    pub state: ConsentState,
    pub note: String,
    pub at: Time,
    /// Set through the data service.
    pub expires_at: Option<Time>,
}

impl Consent {
    fn of(stored: StoredConsent) -> Option<Self> {
        Some(Self {
            state: ConsentState::from_name(stored.state_now())?,
            expires_at: (stored.expires_at > 0).then(|| Time::from_millis(stored.expires_at)),
            id: stored.id,
            note: stored.note,
            at: Time::from_millis(stored.at),
        })
    }
}

#[derive(Serialize, ToSchema)]
pub struct ListedConsent {
    #[serde(flatten)]
    consent: Consent,
    /// Whether the identifier has a voiceprint.
    enrolled: bool,
}

/// Which consent on record a new one takes the place of.
#[derive(Clone, Copy)]
pub(super) enum Replacing {
    Any,
    AnOlder,
    Nothing,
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
        Ok(self.store.consent(repository.subject(&id)).await?.and_then(Consent::of))
    }

    pub async fn consents(&self, repository: &str, listing: ConsentListing<'_>) -> Result<Page<ListedConsent>> {
        let name = self.named(repository).await?.name;
        let rows = self.store.list_consents(&name, ConsentListing { limit: listing.limit + 1, ..listing }).await?;
        let listed = |(stored, enrolled)| Some(ListedConsent { consent: Consent::of(stored)?, enrolled });
        Ok(Page::new(rows.into_iter().filter_map(listed).collect(), listing.limit, |it| it.consent.id.clone()))
    }

    /// Records that a caller consents, unless anything is on record: an old list must not undo an opt-out.
    pub async fn give_first_consent(&self, who: &Principal, repository: &str, id: &str, note: &str) -> Result<()> {
        let consent = new_consent(id, ConsentState::Given, note)?;
        let recorded = self.record_consent(who, repository, &consent, Replacing::Nothing).await?;
        recorded.map(drop).ok_or_else(|| VoiceprintError::Conflict("this caller's wish is already on record".into()))
    }

    pub async fn set_consent(
        &self,
        who: &Principal,
        repository: &str,
        id: &str,
        state: ConsentState,
        note: &str,
    ) -> Result<ConsentRecorded> {
        let consent = new_consent(id, state, note)?;
        let recorded = self.record_consent(who, repository, &consent, Replacing::Any).await?.unwrap_or_default();
        let mut enrolled_elsewhere = self.store.repositories_with(id).await?;
        enrolled_elsewhere.retain(|name| name != repository && who.client.may(Right::Verify, &[name]));
        Ok(ConsentRecorded { enrolled_elsewhere, ..recorded })
    }

    /// `None` if it gave way to the one on record.
    pub(super) async fn record_consent(
        &self,
        who: &Principal,
        repository: &str,
        consent: &StoredConsent,
        replacing: Replacing,
    ) -> Result<Option<ConsentRecorded>> {
        let repository = self.named(repository).await?;
        let typed = identifier(&consent.id)?;
        let mut change = self.store.change(&who.client.name).await?;
        let id = change.spelling(repository.subject(typed.as_str())).await?;
        let outranks = |old: StoredConsent| match replacing {
            Replacing::Any => false,
            Replacing::AnOlder => old.at >= consent.at,
            Replacing::Nothing => true,
        };
        if change.consent(repository.subject(&id)).await?.is_some_and(outranks) {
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

fn new_consent(id: &str, state: ConsentState, note: &str) -> Result<StoredConsent> {
    check_note(note)?;
    Ok(StoredConsent { id: id.into(), state: state.name().into(), note: note.into(), at: now(), expires_at: 0 })
}

fn consent_facts(StoredConsent { state, note, expires_at, .. }: &StoredConsent, erased: bool) -> Value {
    json!({ "state": state, "note": note, "expires_at": expires_at, "erased": erased })
}
