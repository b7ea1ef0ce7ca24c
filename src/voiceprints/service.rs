//! The service, and how it finds a repository and its voiceprints under the caller's rights.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use voxverify_access::{Principal, Right};
use voxverify_engine::{Calibration, DigitEngine, Engine};

use super::activity::Tally;
use super::error::{Result, VoiceprintError};
use super::index::Indexes;
use super::judge::Standing;
use super::names::{RepositoryUri, VoiceprintId, WHOLE_REPOSITORY};
use super::repository::{Repository, RepositoryPolicy};
use super::rivals::Rivals;
use super::scale::{CallerNotes, Findings, Scales};
use super::session::{Claim, Mode};
use super::template::Template;
use crate::store::{
    AuditKind, NewEntry, Store, StoreError, StoredRepository, StoredStanding, StoredVoiceprint, Subject, now,
};

/// The server's own settings for voiceprints, which hold in every repository.
#[derive(Clone, Copy)]
pub struct Policy {
    pub create_repositories: bool,
    pub lockout_rejections: usize,
    pub lockout: Duration,
}

/// The service that owns every voiceprint, cheap to clone.
///
/// A caller's voice goes through `begin`, `evaluate` for each utterance, and `commit`. What operators do is in
/// `manage`.
#[derive(Clone)]
pub struct Voiceprints {
    pub engine: Engine,
    pub store: Store,
    /// Absent on a server that has no model for spoken digits.
    pub(super) digits: Option<DigitEngine>,
    pub(super) policy: Policy,
    pub(super) indexes: Arc<Indexes>,
    pub(super) scales: Arc<Scales>,
    pub(super) callers: Arc<CallerNotes>,
    pub(super) findings: Arc<Findings>,
    pub(super) rivals: Arc<Rivals>,
    pub(super) tally: Arc<Tally>,
    /// Held for each batch of a bulk change and the pause after it, so that many tasks take no more time than one.
    pub(super) batch_turn: Arc<tokio::sync::Mutex<()>>,
}

/// An audit entry's detail, with what names the call that brought it about.
pub(super) fn detail(who: &Principal, mut detail: Value) -> Value {
    detail["call"] = json!(*who.call);
    who.tag.iter().for_each(|tag| detail["tag"] = json!(**tag));
    if who.is_stream {
        detail["stream"] = true.into();
    }
    detail
}

impl Voiceprints {
    /// `calibration` is the engine's model's, and every scale but an operator's starts from it.
    pub fn new(engine: Engine, store: Store, calibration: Calibration, policy: Policy) -> Self {
        Self {
            engine,
            store,
            digits: None,
            policy,
            indexes: Arc::default(),
            scales: Scales::new(calibration.into()).into(),
            callers: Arc::default(),
            findings: Arc::default(),
            rivals: Arc::default(),
            tally: Arc::default(),
            batch_turn: Arc::default(),
        }
    }

    /// The same service, on connections that calls do not depend on.
    pub fn for_operators(&self) -> Self {
        let engine = self.engine.clone();
        Self { store: self.store.for_operators(move || engine.is_busy()), ..self.clone() }
    }

    /// For what changes nothing else in the store.
    pub async fn audit(&self, who: &Principal, kind: AuditKind, subject: Subject<'_>, facts: Value) -> Result<()> {
        let entry = NewEntry::new(&who.client.name, kind, subject, &detail(who, facts));
        Ok(self.store.while_reachable(self.store.log(vec![entry])).await?)
    }

    pub async fn exists(&self, who: &Principal, uri: &RepositoryUri, id: &VoiceprintId) -> Result<bool> {
        let repository = self.repository(who, uri, &[Right::Verify, Right::Enrol, Right::Delete]).await?;
        match id.group() {
            Some(group) => self.has_group(&repository, group).await,
            None => Ok(self.look_up(&repository, std::slice::from_ref(id)).await?.1.values().any(|it| it.is_enrolled)),
        }
    }

    /// Any node may have deleted one, and what is kept of it in memory must go too.
    pub(super) fn forget_repositories_but(&self, exists: impl Fn(&str) -> bool) {
        self.indexes.retain(|repository, _| exists(repository));
        self.scales.retain(exists);
    }

    pub(super) async fn repository_for(&self, who: &Principal, claim: &Claim) -> Result<Repository> {
        self.repository(who, &claim.repository, &[if claim.mode == Mode::Train { Right::Enrol } else { Right::Verify }])
            .await
    }

    /// The caller needs one of `rights` there. Its absence is told only to such a caller.
    pub(super) async fn repository(
        &self,
        who: &Principal,
        uri: &RepositoryUri,
        rights: &[Right],
    ) -> Result<Repository> {
        let stored = self.store.repository(uri.as_str()).await?;
        let retired_from = if stored.is_none() { self.store.retired_from(uri.as_str()).await? } else { None };
        let known = stored.as_ref().map(|stored| &stored.name).or(retired_from.as_ref());
        let name = known.cloned().unwrap_or_else(|| uri.new_name());
        if !rights.iter().any(|&right| who.client.may(right, &[&name, uri.as_str()])) {
            return Err(VoiceprintError::Forbidden(rights[0]));
        }
        match stored {
            Some(stored) => self.opened(stored).await,
            None if retired_from.is_some() => Err(VoiceprintError::RetiredUri),
            None if self.policy.create_repositories => Ok(Repository {
                name,
                exists: false,
                policy: RepositoryPolicy::default(),
                scale: self.scales.cautious.clone(),
                watchlists: Vec::new(),
                head: self.store.head().await?.0,
            }),
            None => Err(VoiceprintError::NoRepository),
        }
    }

    pub(super) async fn opened(&self, stored: StoredRepository) -> Result<Repository> {
        let policy = RepositoryPolicy::parse(&stored.policy)?;
        let scale = self.scale_of(&stored, &policy).await?;
        Ok(Repository {
            name: stored.name,
            exists: true,
            policy,
            scale,
            watchlists: stored.watchlists,
            head: stored.head,
        })
    }

    pub(super) async fn parse_calibration(&self, text: String) -> Result<Calibration> {
        let calibration = heavy(move || Calibration::from_json(&text)).await?.map_err(VoiceprintError::Invalid)?;
        match (calibration.model(), self.engine.fingerprint()) {
            (fitted, ours) if fitted != ours => {
                Err(VoiceprintError::Invalid(format!("the calibration is for the model {fitted}, not {ours}")))
            }
            _ => Ok(calibration),
        }
    }

    pub(super) async fn has_group(&self, repository: &Repository, group: &str) -> Result<bool> {
        Ok(group == WHOLE_REPOSITORY
            || self.store.group_names(&repository.name).await?.iter().any(|(name, _)| name == group))
    }

    pub(super) fn standing(&self, stored: &StoredStanding) -> Standing {
        Standing::at(now(), self.engine.fingerprint(), stored)
    }

    pub(super) fn may_use(&self, repository: &Repository, row: &StoredVoiceprint) -> bool {
        self.standing(&row.standing()).admits_use(&repository.policy).is_ok()
    }

    /// How each of the identifiers is stored, in their order; and its standing, once whatever has expired is gone.
    pub(super) async fn look_up(
        &self,
        repository: &Repository,
        typed: &[VoiceprintId],
    ) -> Result<(Vec<VoiceprintId>, HashMap<VoiceprintId, Standing>)> {
        let mut standings = self.standings_of_voiceprints(repository, typed).await?;
        let mut stored = typed.to_vec();
        let mut respelt = Vec::new();
        for id in stored.iter_mut().filter(|id| !standings.contains_key(id)) {
            let spelling = self.store.spelling(repository.subject(id.as_str())).await?;
            if spelling != id.as_str() {
                *id = VoiceprintId::stored(&spelling);
                respelt.push(id.clone());
            }
        }
        standings.extend(self.standings_of_voiceprints(repository, &respelt).await?);
        self.add_absent(repository, &stored, &mut standings).await?;
        Ok((stored, standings))
    }

    /// Adds the standing of each of the identifiers that has none yet.
    pub(super) async fn add_absent(
        &self,
        repository: &Repository,
        ids: &[VoiceprintId],
        standings: &mut HashMap<VoiceprintId, Standing>,
    ) -> Result<()> {
        let absent: Vec<&str> = ids.iter().filter(|id| !standings.contains_key(id)).map(|id| id.as_str()).collect();
        let others = self.store.standings(&repository.name, &absent).await?;
        standings.extend(others.iter().map(|(id, stored)| (VoiceprintId::stored(id), self.standing(stored))));
        Ok(())
    }

    async fn standings_of_voiceprints(
        &self,
        repository: &Repository,
        ids: &[VoiceprintId],
    ) -> Result<HashMap<VoiceprintId, Standing>> {
        let rows = self.unexpired(repository, &ids.iter().map(VoiceprintId::as_str).collect::<Vec<_>>()).await?;
        Ok(rows.iter().map(|row| (VoiceprintId::stored(&row.id), self.standing(&row.standing()))).collect())
    }
}

pub(super) fn template_of(row: &StoredVoiceprint) -> Result<Template> {
    Ok(Template::decode(&row.template).ok_or(StoreError::Damaged)?)
}

/// For work that would hold up a network thread.
pub(super) async fn heavy<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    voxverify_common::offload(work).await.ok_or_else(VoiceprintError::internal)
}

/// For heavy work that is long, and that calls must not wait behind.
pub(super) async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    voxverify_common::offload_to_background(work).await.ok_or_else(VoiceprintError::internal)
}
