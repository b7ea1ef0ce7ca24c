//! The watchlists that a call has hit. They outlast its sessions, and each is audited once.

use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::json;
use voxverify_access::Principal;

use super::error::Result;
use super::evidence::NearestListed;
use super::report::decimal;
use super::repository::Repository;
use super::service::Voiceprints;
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

/// The watchlists on which a call's voice has been found.
///
/// Make one for each call or request, and give a clone to every `Voiceprints::begin` in it. Clones share their
/// hits, so neither a rollback nor a new session clears one.
#[derive(Clone, Debug, Default)]
pub struct CallFlags(Arc<Mutex<Vec<Hit>>>);

impl CallFlags {
    pub(super) fn watchlists(&self) -> Vec<String> {
        self.lock().iter().map(|hit| hit.watchlist.clone()).collect()
    }

    /// `compared` is what the speech was nearest to, on any of the repository's lists.
    pub(super) fn hold(&self, repository: &Repository, watchlist: &str, compared: &[NearestListed]) {
        let mut held = self.lock();
        if !held.iter().any(|hit| hit.watchlist == watchlist) {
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
        self.0.lock().expect("nothing panics under this lock")
    }
}

impl Voiceprints {
    /// The entry is about the member who matched.
    pub(super) async fn audit_hits(&self, who: &Principal, flags: &CallFlags) -> Result<()> {
        let hits = flags.lock().clone();
        for (place, hit) in hits.iter().enumerate().filter(|(_, hit)| !hit.is_audited) {
            let subject =
                Subject { repository: &hit.repository, id: hit.nearest.as_ref().map_or("", |it| it.member.as_str()) };
            let facts = json!({ "watchlist": hit.watchlist, "score": hit.nearest.as_ref().map(|it| decimal(it.score.value())) });
            self.audit(who, AuditKind::WatchlistHit, subject, facts).await?;
            flags.lock()[place].is_audited = true;
            METRICS.watchlist_hits.inc();
        }
        Ok(())
    }
}
