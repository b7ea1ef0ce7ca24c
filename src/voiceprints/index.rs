//! Groups in memory, for identification and watchlists. Each follows the change feed before it is searched.

use std::collections::HashMap;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::RwLock;
use voxverify_engine::{Calibration, Embedding, Gallery, Profile, Score};

use super::error::Result;
use super::evidence::Voice;
use super::names::{VoiceprintId, WHOLE_REPOSITORY};
use super::repository::Repository;
use super::service::{Voiceprints, heavy, in_background, template_of};
use crate::store::{Listing, StoredVoiceprint};

/// Voiceprints read at a time.
const PAGE: usize = 250;
/// A larger group is read as work in the background is, so that other calls are not slowed for minutes.
const READ_AT_ONCE: usize = 20_000;
/// Of a group whose members are to be kept out, these are scored on the repository's scale.
const SUSPECTS: usize = 5;

/// By repository and group.
type Key = (String, String);

#[derive(Default)]
pub(super) struct Indexes(Mutex<HashMap<Key, Arc<RwLock<Index>>>>);

impl Indexes {
    fn of(&self, repository: &str, group: &str) -> Arc<RwLock<Index>> {
        self.0
            .lock()
            .expect("nothing panics under this lock")
            .entry((repository.into(), group.into()))
            .or_default()
            .clone()
    }

    /// One that is not kept is read again when it is next searched.
    pub fn retain(&self, keep: impl Fn(&str, &str) -> bool) {
        self.0.lock().expect("nothing panics under this lock").retain(|(repository, group), _| keep(repository, group));
    }
}

#[derive(Default)]
struct Index {
    /// The one that the gallery was made with.
    calibration: Option<Arc<Calibration>>,
    /// The store's, when the group was read.
    generation: u64,
    /// The last change that it reflects. Most changes leave a group as it is, and pass without the write lock.
    sequence: AtomicI64,
    gallery: Gallery,
    /// In the gallery's order.
    members: Vec<VoiceprintId>,
    places: HashMap<VoiceprintId, usize>,
}

impl Index {
    fn remove(&mut self, id: &VoiceprintId) {
        let Some(place) = self.places.remove(id) else { return };
        self.gallery.swap_remove(place);
        self.members.swap_remove(place);
        self.places.extend(self.members.get(place).map(|moved| (moved.clone(), place)));
    }

    fn add(&mut self, calibration: &Calibration, members: Vec<(VoiceprintId, Profile)>) {
        for (id, profile) in members {
            self.remove(&id);
            self.places.insert(id.clone(), self.members.len());
            self.members.push(id);
            self.gallery.push(&profile, calibration.weights());
        }
    }

    fn nearest(&self, calibration: &Calibration, voice: &Voice, count: usize) -> Vec<(VoiceprintId, Embedding)> {
        let found = self.gallery.nearest(&voice.profile, calibration.weights(), count).into_iter();
        found.filter_map(|(place, _)| Some((self.members[place].clone(), self.gallery.embedding(place)?))).collect()
    }
}

impl Voiceprints {
    /// The group's nearest voiceprints, rounded; and its size. They are found by the calibration alone, so that a
    /// learned scale can move without any group being read again.
    pub(super) async fn nearest(
        &self,
        repository: &Repository,
        group: &str,
        voice: &Voice,
        count: usize,
    ) -> Result<(Vec<(VoiceprintId, Embedding)>, usize)> {
        let index = self.indexes.of(&repository.name, group);
        // A task of its own finishes the catching up even if this call hangs up, so a large group is read only once.
        let this = self.clone();
        let owned = repository.clone();
        let name = group.to_string();
        let following = index.clone();
        let caught_up =
            tokio::spawn(async move { this.store.while_reachable(this.catch_up(&owned, &name, &following)).await })
                .await;
        caught_up.map_err(|_| super::VoiceprintError::internal())??;
        let index = index.read_owned().await;
        let calibration = repository.scale.scorer.calibration().clone();
        let voice = voice.clone();
        heavy(move || (index.nearest(&calibration, &voice, count), index.members.len())).await
    }

    /// The member that the voice is most like, on the scale for alarms; and the size of the group.
    pub(super) async fn nearest_member(
        &self,
        repository: &Repository,
        group: &str,
        voice: &Voice,
    ) -> Result<Option<(VoiceprintId, Score, usize)>> {
        let scorer = &repository.scale.scorer;
        let (nearest, members) = self.nearest(repository, group, voice, SUSPECTS).await?;
        let score =
            |(id, it)| (id, scorer.score_for_alarm(&scorer.profile(&it), &voice.profile, voice.exposure), members);
        Ok(nearest.into_iter().map(score).max_by(|a, b| a.1.value().total_cmp(&b.1.value())))
    }

    /// The last change, and the voiceprints that have changed since the index's own. `None` if it must be read anew.
    async fn news(&self, repository: &Repository, group: &str, index: &Index) -> Result<(i64, Option<Vec<String>>)> {
        let is_usable = index.generation == self.store.generation()
            && index.calibration.as_ref().is_some_and(|own| Arc::ptr_eq(own, repository.scale.scorer.calibration()));
        let seen = index.sequence.load(Relaxed);
        if is_usable && seen == repository.head {
            return Ok((seen, Some(Vec::new())));
        }
        let head = if seen < repository.head { repository.head } else { self.store.head().await?.0 };
        if !is_usable || head < seen {
            return Ok((head, None));
        }
        Ok((head, self.store.touched((&repository.name, group), seen, head).await?))
    }

    async fn catch_up(&self, repository: &Repository, group: &str, index: &RwLock<Index>) -> Result<()> {
        let name = &repository.name;
        let calibration = repository.scale.scorer.calibration();
        let unchanged = index.read().await;
        if let (head, Some(ids)) = self.news(repository, group, &unchanged).await?
            && ids.is_empty()
        {
            unchanged.sequence.fetch_max(head, Relaxed);
            return Ok(());
        }
        drop(unchanged);
        let mut index = index.write().await;
        let generation = self.store.generation();
        let (head, touched) = self.news(repository, group, &index).await?;
        let group = Some(group).filter(|it| *it != WHOLE_REPOSITORY);
        if let Some(touched) = touched {
            for touched in touched.chunks(PAGE) {
                let ids = match group {
                    Some(group) => self.store.members_among(name, group, &as_strs(touched)).await?,
                    None => touched.to_vec(),
                };
                let rows = self.store.voiceprints(name, &as_strs(&ids)).await?;
                touched.iter().filter_map(|id| VoiceprintId::new(id)).for_each(|id| index.remove(&id));
                let owned = calibration.clone();
                index.add(calibration, heavy(move || profiles(&owned, rows)).await?);
            }
        } else {
            // Searches that are already waiting must never meet half a watchlist, should this fail.
            *index = self.read_whole(repository, group).await?;
        }
        (index.calibration, index.sequence, index.generation) = (Some(calibration.clone()), head.into(), generation);
        Ok(())
    }

    async fn read_whole(&self, repository: &Repository, group: Option<&str>) -> Result<Index> {
        let is_large = self.store.has_more_voiceprints_than(READ_AT_ONCE, &repository.name, group).await?;
        let patient = self.for_operators().store;
        let mut whole = Index::default();
        let mut after = String::new();
        loop {
            let began = Instant::now();
            let listing = Listing { containing: "", group, after: &after, limit: PAGE };
            let rows = self.store.list_voiceprints(&repository.name, listing).await?;
            let Some(last) = rows.last() else { return Ok(whole) };
            after = last.id.clone();
            let calibration = repository.scale.scorer.calibration().clone();
            // Adding is heavy too, whenever the tables have to grow.
            let add = move || {
                whole.add(&calibration, profiles(&calibration, rows));
                whole
            };
            if is_large {
                whole = in_background(add).await?;
                patient.give_way(began).await;
            } else {
                whole = heavy(add).await?;
            }
        }
    }
}

/// Of those that the calibration's model made.
fn profiles(calibration: &Calibration, rows: Vec<StoredVoiceprint>) -> Vec<(VoiceprintId, Profile)> {
    let member = |row: StoredVoiceprint| {
        let centroid = template_of(&row).ok().filter(|_| row.model == calibration.model())?.centroid()?;
        Some((VoiceprintId::new(&row.id)?, calibration.profile(&centroid)))
    };
    rows.into_iter().filter_map(member).collect()
}

fn as_strs(texts: &[String]) -> Vec<&str> {
    texts.iter().map(String::as_str).collect()
}
