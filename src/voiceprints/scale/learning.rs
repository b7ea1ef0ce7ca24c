//! Follows the change feed, and learns each repository's scale anew when its voices change.
//!
//! Every node does this. The first to store a revision wins, and the others then find nothing left to do.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use voxverify_engine::{MOST_VOICES, Population, RUN};

use super::{Learned, Scale, member_of};
use crate::metrics::METRICS;
use crate::store::{AuditKind, Listing, StoredVoiceprint, now};
use crate::voiceprints::error::Result;
use crate::voiceprints::report::decimal;
use crate::voiceprints::repository::{Repository, RepositoryPolicy};
use crate::voiceprints::service::{Voiceprints, in_background};

const PAUSE: Duration = Duration::from_millis(500);
/// What one round reads at most: changes, repositories, and voiceprints of each.
const CHANGES_AT_ONCE: i64 = 10_000;
const REPOSITORIES_AT_ONCE: usize = 16;
const PAGE: usize = 250;
/// A search for more voices gives up after this many voiceprints. Later enrolments are still looked at.
const LONGEST_SEARCH: usize = 20_000;
/// A full population takes one new voice this often, to follow its callers slowly.
const TURNOVER_MS: i64 = 3_600_000;

/// What this node has yet to look at.
#[derive(Default)]
pub(in crate::voiceprints) struct Learner {
    /// The store's generation, and the last change that has been read.
    seen: Option<(u64, i64)>,
    backlogs: BTreeMap<String, Backlog>,
    /// Repositories take turns, so that none can starve another.
    last_served: String,
}

#[derive(Clone, Default)]
struct Backlog {
    /// Voiceprints that have changed, oldest first.
    changed: Vec<String>,
    /// Whether all that is stored must be checked, as after a start or a change of policy.
    in_doubt: bool,
    search: Option<Search>,
}

/// A walk through a repository's voiceprints, for voices that its population lacks.
#[derive(Clone, Default)]
struct Search {
    after: String,
    read: usize,
}

/// A population that is being changed, with the voiceprint of each member.
struct Draft {
    population: Population,
    voices: Vec<(String, i64)>,
}

impl Draft {
    fn is_full(&self) -> bool {
        self.voices.len() == MOST_VOICES
    }

    fn remove(&mut self, place: usize) {
        self.population.remove(place);
        self.voices.remove(place);
    }

    /// With `may_replace`, a full population makes room for one. Its first run of members stays, as a check on the rest.
    fn consider(&mut self, rows: Vec<StoredVoiceprint>, mut may_replace: bool) {
        for row in rows {
            if self.is_full() && !may_replace {
                return;
            }
            let member = member_of(self.population.calibration(), &row);
            let Some(member) = member.filter(|it| !self.population.knows(it)) else { continue };
            if self.is_full() {
                self.remove(RUN);
                may_replace = false;
            }
            if self.population.admit(member) {
                self.voices.push((row.id, row.created_at));
            }
        }
    }
}

impl Backlog {
    fn note(&mut self, id: String) {
        if id.is_empty() || self.changed.len() == PAGE {
            self.in_doubt = true;
        } else if !self.changed.contains(&id) {
            self.changed.push(id);
        }
    }
}

impl Voiceprints {
    pub(super) async fn learn(&self) {
        let mut learner = Learner::default();
        let mut was_well = true;
        loop {
            let outcome = self.store.while_reachable(self.learn_once(&mut learner)).await;
            if let (Err(error), true) = (&outcome, was_well) {
                tracing::warn!(%error, "cannot bring the repositories' scales up to date");
            }
            was_well = outcome.is_ok();
            tokio::time::sleep(if was_well { PAUSE } else { 4 * PAUSE }).await;
        }
    }

    /// One round, of bounded work.
    pub(in crate::voiceprints) async fn learn_once(&self, learner: &mut Learner) -> Result<()> {
        self.read_feed(learner).await?;
        let (served, waiting): (Vec<_>, Vec<_>) =
            learner.backlogs.keys().cloned().partition(|name| *name <= learner.last_served);
        for name in waiting.into_iter().chain(served).take(REPOSITORIES_AT_ONCE) {
            learner.last_served.clone_from(&name);
            match self.work_on(&name, learner.backlogs[&name].clone()).await? {
                Some(rest) => learner.backlogs.insert(name, rest),
                None => learner.backlogs.remove(&name),
            };
        }
        Ok(())
    }

    async fn read_feed(&self, learner: &mut Learner) -> Result<()> {
        let generation = self.store.generation();
        let (mut head, _) = self.store.head().await?;
        let news = match learner.seen.filter(|&(then, seen)| then == generation && seen <= head) {
            Some((_, seen)) if seen == head => return Ok(()),
            Some((_, seen)) => {
                head = head.min(seen + CHANGES_AT_ONCE);
                self.store.changes_of_voices(seen, head).await?
            }
            None => self.store.repositories().await?.into_iter().map(|it| (it.name, String::new())).collect(),
        };
        news.into_iter().for_each(|(repository, id)| learner.backlogs.entry(repository).or_default().note(id));
        learner.seen = Some((generation, head));
        Ok(())
    }

    /// Returns what is left to do.
    async fn work_on(&self, name: &str, backlog: Backlog) -> Result<Option<Backlog>> {
        let Some(stored) = self.store.repository(name).await?.filter(|it| it.name == name) else { return Ok(None) };
        let repository = self.opened(stored).await?;
        let old = repository.scale.clone();
        let Some(population) = old.scorer.population() else {
            return Ok(None);
        };
        let mut draft = Draft { population: population.clone(), voices: old.learned.voices.clone() };
        let is_member = |id: &String| old.learned.voices.iter().any(|(own, _)| own == id);
        let in_doubt = backlog.in_doubt || old.has_lost_voices;
        if in_doubt || backlog.changed.iter().any(is_member) {
            self.drop_barred(&repository, &mut draft).await?;
        }
        let has_shrunk = draft.voices.len() < old.learned.voices.len();
        let mut search = if in_doubt || has_shrunk { Some(Search::default()) } else { backlog.search.clone() };
        search.take_if(|_| draft.is_full());

        let may_replace = draft.is_full() && now() - old.learned.changed_at >= TURNOVER_MS;
        let changed = if draft.is_full() && !may_replace { &[] } else { &backlog.changed[..] };
        let rows = self.newcomers(&repository, &draft, changed, &mut search).await?;
        let before = old.clone();
        let refitting = in_background(move || {
            draft.consider(rows, may_replace);
            let is_same = draft.voices == before.learned.voices && !before.has_lost_voices;
            if is_same && !in_doubt {
                return None;
            }
            let tails = draft.population.tails();
            let has_same_tails = match (&tails, &before.learned.tails) {
                (Some(new), Some(old)) => new.are_like(old),
                (new, old) => new == old,
            };
            (!is_same || !has_same_tails).then_some((draft, tails))
        });
        if let Some((Draft { population, voices }, tails)) = refitting.await? {
            let learned = Learned { model: self.engine.fingerprint().into(), voices, tails, changed_at: now() };
            if !self.put_in_force(&repository, learned, population).await? {
                return Ok(Some(backlog));
            }
        }
        Ok(search.map(|search| Backlog { search: Some(search), ..Backlog::default() }))
    }

    /// Those who were erased or suspended, or whose consent has ended.
    async fn drop_barred(&self, repository: &Repository, draft: &mut Draft) -> Result<()> {
        for (place, row) in self.rows_of(&repository.name, &draft.voices).await?.iter().enumerate().rev() {
            if !row.as_ref().is_some_and(|row| self.may_use(repository, row)) {
                draft.remove(place);
            }
        }
        Ok(())
    }

    /// Of the changed voiceprints and the search's next page, those that may be used and are no members yet.
    async fn newcomers(
        &self,
        repository: &Repository,
        draft: &Draft,
        changed: &[String],
        search: &mut Option<Search>,
    ) -> Result<Vec<StoredVoiceprint>> {
        let ids: Vec<&str> = changed.iter().map(String::as_str).collect();
        let mut rows = self.store.voiceprints(&repository.name, &ids).await?;
        if let Some(Search { after, read }) = search.take() {
            let listing = Listing { after: &after, limit: PAGE, ..Listing::default() };
            let page = self.store.list_voiceprints(&repository.name, listing).await?;
            let last = page.last().filter(|_| page.len() == PAGE && read + PAGE < LONGEST_SEARCH);
            *search = last.map(|last| Search { after: last.id.clone(), read: read + PAGE });
            rows.extend(page);
        }
        let mut met: HashSet<String> = draft.voices.iter().map(|(id, _)| id.clone()).collect();
        rows.retain(|row| self.may_use(repository, row) && met.insert(row.id.clone()));
        rows.sort_by_key(|row| row.created_at);
        Ok(rows)
    }

    /// Returns false if another node has changed the scale meanwhile, or an operator the policy.
    async fn put_in_force(&self, repository: &Repository, learned: Learned, population: Population) -> Result<bool> {
        let generation = self.store.generation();
        let mut change = self.store.change("self-calibration").await?;
        change.require_model(&learned.model).await?;
        let policy = change.policy(&repository.name).await?.as_deref().map(RepositoryPolicy::parse).transpose()?;
        if !policy.is_some_and(|it| it.self_calibrate) {
            return Ok(false);
        }
        let json = serde_json::to_vec(&learned).expect("it has only numbers and text");
        let old = &repository.scale;
        let Some(revision) = change.put_learned_scale(&repository.name, old.revision, &json).await? else {
            return Ok(false);
        };
        let scale = Arc::new(Scale::learned(revision, learned, population));
        let info = scale.info();
        // One or two voices leave the cautious scale as it is.
        let has_moved = info.name != old.info().name;
        if has_moved {
            let tail =
                scale.learned.tails.as_ref().map(|it| [it.of_all.one_in_100, it.of_all.one_in_1000].map(decimal));
            let facts =
                json!({ "scale": info.name, "voices": info.voices, "provisional": info.provisional, "tail": tail });
            change.log(AuditKind::ScaleChanged, repository.subject(""), facts).await?;
        }
        change.finish().await?;
        METRICS.scale_changes.inc_by(has_moved.into());
        self.scales.own().insert(repository.name.clone(), (generation, scale));
        Ok(true)
    }
}
