//! Carries a repository's contents to a server with another key, and perhaps another model.

use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use voxverify_access::Principal;

use super::ConsentState;
use super::consent::Replacing;
use super::voiceprints::identifier;
use crate::store::{AuditKind, ConsentListing, Key, Listing, StoredConsent, StoredTrace, StoredVoiceprint, Subject};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::rebuild::from_audio;
use crate::voiceprints::service::{Voiceprints, detail};
use crate::voiceprints::template::Template;

const PLACE: &[&str] = &["transfer-1"];
/// A page ends at this many records, or with the first that takes it past this size.
const PAGE: (usize, usize) = (500, 4 << 20);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Export {
    /// Each is encrypted under the transfer key, in base64.
    pub records: Vec<String>,
    /// Send it as `after` to get the next page. It is null on the last.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Imported {
    pub id: String,
    /// False for what was already there, and for what was refused whole.
    pub stored: bool,
    pub refused: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Record {
    Consent {
        id: String,
        state: ConsentState,
        note: String,
        at: i64,
        #[serde(default)]
        expires_at: i64,
    },
    Voiceprint(Box<Carried>),
    /// Of an identifier that has no voiceprint.
    Suspension {
        id: String,
    },
}

/// Binary parts are in base64.
#[derive(Serialize, Deserialize)]
struct Carried {
    id: String,
    model: String,
    template: String,
    audio: Vec<String>,
    /// Each with whether it is an enrolment's.
    traces: Vec<(String, bool)>,
    /// Each with whether it is a watchlist.
    groups: Vec<(String, bool)>,
    created_at: i64,
    used_at: i64,
    suspended: bool,
    locked_until: i64,
    #[serde(default)]
    retain_until: i64,
}

fn decode(text: &str) -> Result<Vec<u8>> {
    BASE64_STANDARD.decode(text).map_err(|_| VoiceprintError::Invalid("a record is damaged".into()))
}

impl Voiceprints {
    /// Consents and suspensions come first, so that an import that is cut short leaves no voiceprint without its own.
    pub async fn export(&self, who: &Principal, repository: &str, key: &Key, after: Option<&str>) -> Result<Export> {
        let name = self.named(repository).await?.name;
        let seal = |record: Record| {
            BASE64_STANDARD.encode(key.seal(PLACE, &serde_json::to_vec(&record).expect("it has only plain fields")))
        };
        let mut page = Export { records: Vec::new(), next: None };
        if let Some(after) = after.and_then(|cursor| cursor.strip_prefix("voiceprint:")) {
            for row in
                self.store.list_voiceprints(&name, Listing { after, limit: PAGE.0, ..Listing::default() }).await?
            {
                let began = Instant::now();
                page.next = Some(format!("voiceprint:{}", row.id));
                page.records.push(seal(Record::Voiceprint(self.carried(&name, row).await?.into())));
                if page.records.iter().map(String::len).sum::<usize>() > PAGE.1 {
                    break;
                }
                self.store.give_way(began).await;
            }
        } else if let Some(after) = after.and_then(|cursor| cursor.strip_prefix("suspension:")) {
            let ids = self.store.suspended_identifiers(&name, after, PAGE.0).await?;
            page.next = Some(ids.last().map_or("voiceprint:".into(), |last| format!("suspension:{last}")));
            page.records = ids.into_iter().map(|id| seal(Record::Suspension { id })).collect();
        } else {
            let after = after.and_then(|it| it.strip_prefix("consent:")).unwrap_or("");
            let listing = ConsentListing { after, limit: PAGE.0, ..ConsentListing::default() };
            let consents: Vec<_> = self.store.list_consents(&name, listing).await?.into_iter().map(|it| it.0).collect();
            page.next = Some(consents.last().map_or("suspension:".into(), |last| format!("consent:{}", last.id)));
            let record = |StoredConsent { id, state, note, at, expires_at }| {
                Some(Record::Consent { id, state: ConsentState::from_name(&state)?, note, at, expires_at })
            };
            page.records = consents.into_iter().filter_map(record).map(seal).collect();
        }
        if !page.records.is_empty() {
            let facts = json!({ "records": page.records.len() });
            self.audit(who, AuditKind::Exported, Subject { repository: &name, id: "" }, facts).await?;
        }
        Ok(page)
    }

    async fn carried(&self, repository: &str, row: StoredVoiceprint) -> Result<Carried> {
        let StoredVoiceprint {
            id, model, template, created_at, used_at, suspended, locked_until, retain_until, ..
        } = row;
        let subject = Subject { repository, id: &id };
        let own = self.store.groups_of(subject).await?;
        let mut groups = self.store.group_names(repository).await?;
        groups.retain(|(name, _)| own.contains(name));
        let audio = self.store.enrolment_audio(subject).await?.iter().map(|wav| BASE64_STANDARD.encode(wav)).collect();
        let traces = self
            .store
            .traces(subject)
            .await?
            .iter()
            .map(|it| (BASE64_STANDARD.encode(&it.bits), it.enrolment))
            .collect();
        Ok(Carried {
            id,
            model,
            template: BASE64_STANDARD.encode(template),
            audio,
            traces,
            groups,
            created_at,
            used_at,
            suspended,
            locked_until,
            retain_until,
        })
    }

    /// No voiceprint is replaced, and a consent only by a newer one, so it can safely be run again.
    pub async fn import(
        &self,
        who: &Principal,
        repository: &str,
        key: &Key,
        records: &[String],
    ) -> Result<Vec<Imported>> {
        self.named(repository).await?;
        let mut outcomes = Vec::new();
        for sealed in records {
            let began = Instant::now();
            let plain = key.open(PLACE, &decode(sealed)?).ok().and_then(|plain| serde_json::from_slice(&plain).ok());
            let damaged = || VoiceprintError::Invalid("a record is damaged, or the transfer key is not its own".into());
            let (id, outcome) = match plain.ok_or_else(damaged)? {
                Record::Consent { id, state, note, at, expires_at } => {
                    let consent = StoredConsent { id: id.clone(), state: state.name().into(), note, at, expires_at };
                    let recorded = self.record_consent(who, repository, &consent, Replacing::AnOlder).await;
                    (id, recorded.map(|it| (it.is_some(), it.and_then(|it| it.why_kept()))))
                }
                Record::Suspension { id } => {
                    (id.clone(), self.take_in_suspension(who, repository, &id).await.map(|it| (it, None)))
                }
                Record::Voiceprint(carried) => {
                    (carried.id.clone(), self.take_in(who, repository, *carried).await.map(|it| (it, None)))
                }
            };
            outcomes.push(match outcome {
                Ok((stored, refused)) => Imported { id, stored, refused },
                Err(
                    error @ (VoiceprintError::Invalid(_) | VoiceprintError::NoConsent(_) | VoiceprintError::Suspended),
                ) => Imported { id, stored: false, refused: Some(error.to_string()) },
                Err(error) => return Err(error),
            });
            self.store.give_way(began).await;
        }
        Ok(outcomes)
    }

    /// An identifier that has a voiceprint here keeps the standing that it has here.
    async fn take_in_suspension(&self, who: &Principal, repository: &str, id: &str) -> Result<bool> {
        let (repository, id) = self.locate(repository, identifier(id)?.as_str()).await?;
        let subject = repository.subject(&id);
        let mut change = self.store.change(&who.client.name).await?;
        let standing = self.standing(&change.standing(subject).await?);
        if standing.is_enrolled || standing.is_suspended {
            return Ok(false);
        }
        change.keep_suspension(subject).await?;
        change.commit(AuditKind::Suspended, subject, detail(who, json!({}))).await?;
        Ok(true)
    }

    async fn take_in(&self, who: &Principal, repository: &str, carried: Carried) -> Result<bool> {
        let repository = self.named(repository).await?;
        let id = identifier(&carried.id)?;
        let model = self.engine.fingerprint();
        let audio = carried.audio.iter().map(|wav| decode(wav)).collect::<Result<Vec<_>>>()?;
        let mut template = Template::decode(&decode(&carried.template)?)
            .ok_or_else(|| VoiceprintError::Invalid("its template is damaged".into()))?;
        if carried.model != model {
            template = from_audio(&self.engine, &template, audio.clone()).await?;
        }
        let mut change = self.store.change(&who.client.name).await?;
        let spelling = change.spelling(repository.subject(id.as_str())).await?;
        let subject = repository.subject(&spelling);
        let standing = self.standing(&change.standing(subject).await?);
        standing.admits_import(carried.groups.iter().any(|(_, watchlist)| *watchlist))?;
        if standing.is_enrolled && spelling != carried.id {
            return Err(VoiceprintError::Invalid("a voiceprint has another spelling of this identifier".into()));
        } else if standing.is_enrolled {
            return Ok(false);
        }
        change.put_template(subject, model, &template.encode()).await?;
        let Carried { created_at, used_at, suspended, locked_until, retain_until, .. } = carried;
        let row = change.voiceprint(subject).await?.ok_or(VoiceprintError::NoVoiceprint)?;
        change
            .put_status(
                &repository.name,
                &StoredVoiceprint { created_at, used_at, suspended, locked_until, retain_until, ..row },
            )
            .await?;
        for wav in audio.iter().filter(|_| repository.policy.keep_audio) {
            change.add_audio(subject, wav).await?;
        }
        let trace = |(index, (bits, enrolment)): (usize, &(String, bool))| {
            Ok(StoredTrace {
                utterance: format!("imported/{index}"),
                call: String::new(),
                enrolment: *enrolment,
                bits: decode(bits)?,
            })
        };
        change.remember(subject, &carried.traces.iter().enumerate().map(trace).collect::<Result<Vec<_>>>()?).await?;
        for (group, watchlist) in &carried.groups {
            if change.ensure_group(&repository.name, group, *watchlist).await? != *watchlist {
                return Err(VoiceprintError::Invalid(format!("{group} is a watchlist on only one of the two servers")));
            }
            change.set_membership(&repository.name, group, subject.id, true).await?;
        }
        let groups: Vec<_> = carried.groups.iter().map(|(group, _)| group).collect();
        change
            .commit(
                AuditKind::Imported,
                subject,
                detail(who, json!({ "model": model, "groups": groups, "until": retain_until })),
            )
            .await?;
        Ok(true)
    }
}
