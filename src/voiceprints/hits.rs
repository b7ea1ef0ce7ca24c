//! The watchlists that a call has hit. They outlast its sessions, and each is audited once.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard};

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use voxverify_access::Principal;

use super::activity::OutcomeSoFar;
use super::error::{Result, VoiceprintError};
use super::evidence::NearestListed;
use super::report::decimal;
use super::repository::Repository;
use super::service::Voiceprints;
use super::session::Mode;
use crate::metrics::METRICS;
use crate::store::{AuditKind, Subject};

#[derive(Clone, Debug)]
struct Hit {
    repository: String,
    watchlist: String,
    /// It is `None` only if the list was changed while the speech was compared.
    nearest: Option<NearestListed>,
    is_audited: bool,
}

/// A hit, as an operator is told of it. A client of MRCP learns only the list.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct WatchlistHit {
    pub watchlist: String,
    /// Both are null only if the list was changed while the speech was compared.
    pub member: Option<String>,
    pub score: Option<f64>,
}

impl fmt::Display for WatchlistHit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let member = self.member.as_deref().unwrap_or("a member");
        write!(f, "it matches {member} on the watchlist {}", self.watchlist)?;
        self.score.map_or(Ok(()), |score| write!(f, ", with a score of {score:.2}"))
    }
}

impl From<&Hit> for WatchlistHit {
    fn from(Hit { watchlist, nearest, .. }: &Hit) -> Self {
        Self {
            watchlist: watchlist.clone(),
            member: nearest.as_ref().map(|it| it.member.as_str().into()),
            score: nearest.as_ref().map(|it| decimal(it.score.value())),
        }
    }
}

/// What belongs to a whole call: the watchlists on which its voice has been found, and its outcome so far.
///
/// Make one for each call or request, and give a clone to every `Voiceprints::begin` in it. Clones share their
/// hits, so neither a rollback nor a new session clears one.
#[derive(Clone, Debug, Default)]
pub struct CallFlags {
    hits: Arc<Mutex<Vec<Hit>>>,
    pub(super) outcome: Arc<OutcomeSoFar>,
}

impl CallFlags {
    /// Each name once, though several repositories may have a list of that name.
    pub(super) fn watchlists(&self) -> Vec<String> {
        let mut names = Vec::new();
        for Hit { watchlist, .. } in self.lock().iter() {
            if !names.contains(watchlist) {
                names.push(watchlist.clone());
            }
        }
        names
    }

    pub(super) fn hits(&self) -> Vec<WatchlistHit> {
        self.lock().iter().map(WatchlistHit::from).collect()
    }

    /// So that a call which we failed is not counted as one in which too little was said.
    pub fn note_failure(&self, error: &VoiceprintError) {
        if matches!(error, VoiceprintError::Store(_) | VoiceprintError::Engine(_)) {
            self.outcome.note_fault();
        }
    }

    /// `compared` is what the speech was nearest to, on any of the repository's lists.
    pub(super) fn hold(&self, repository: &Repository, watchlist: &str, compared: &[NearestListed]) {
        let mut held = self.lock();
        if !held.iter().any(|hit| hit.repository == repository.name && hit.watchlist == watchlist) {
            let own = compared.iter().filter(|it| it.watchlist == watchlist);
            let nearest = own.max_by(|a, b| a.score.value().total_cmp(&b.score.value())).cloned();
            held.push(Hit {
                repository: repository.name.clone(),
                watchlist: watchlist.into(),
                nearest,
                is_audited: false,
            });
        }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Hit>> {
        self.hits.lock().expect("nothing panics under this lock")
    }
}

impl Voiceprints {
    /// The entry is about the member who matched. It also names who was claimed, if that is in the same repository.
    pub(super) async fn audit_hits(
        &self,
        who: &Principal,
        flags: &CallFlags,
        claim: Option<(Subject<'_>, Mode)>,
    ) -> Result<()> {
        let hits = flags.lock().clone();
        for (place, hit) in hits.iter().enumerate().filter(|(_, hit)| !hit.is_audited) {
            let WatchlistHit { watchlist, member, score } = hit.into();
            let subject = Subject { repository: &hit.repository, id: member.as_deref().unwrap_or_default() };
            let mut facts = json!({ "watchlist": watchlist, "score": score });
            if let Some((claimed, mode)) = claim.filter(|(it, _)| it.repository == hit.repository) {
                facts["claimed"] = claimed.id.into();
                if mode == Mode::Train {
                    facts["mode"] = "enrol".into();
                }
            }
            self.audit(who, AuditKind::WatchlistHit, subject, facts).await?;
            flags.lock()[place].is_audited = true;
            METRICS.watchlist_hits.inc();
        }
        Ok(())
    }
}
