//! Groups in memory, for identification and watchlists. Each follows the change feed before it is searched.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::RwLock;

use super::attempt::Voice;
use super::names::{VoiceprintId, WHOLE_REPOSITORY};
use super::repository::Repository;
use super::service::{Outcome, Voiceprints, heavy, template_of};
use crate::engine::{Calibration, Profile, Score};
use crate::store::{Listing, StoredVoiceprint};

/// Voiceprints read at a time. With more changed than this, reading the whole group again is quicker.
const PAGE: usize = 2000;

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

    pub fn forget(&self, repository: &str, group: &str) {
        self.0.lock().expect("nothing panics under this lock").remove(&(repository.into(), group.into()));
    }
}

#[derive(Default)]
struct Index {
    /// The calibration that the profiles were made with, and the last change that they reflect.
    basis: Option<(Arc<Calibration>, i64)>,
    members: Vec<(VoiceprintId, Profile)>,
    places: HashMap<VoiceprintId, usize>,
}

impl Index {
    /// The last change that it reflects, if it was made with this calibration.
    fn sequence(&self, calibration: &Arc<Calibration>) -> Option<i64> {
        self.basis.as_ref().filter(|(own, _)| Arc::ptr_eq(own, calibration)).map(|(_, sequence)| *sequence)
    }

    fn remove(&mut self, id: &VoiceprintId) {
        let Some(place) = self.places.remove(id) else { return };
        self.members.swap_remove(place);
        self.places.extend(self.members.get(place).map(|(moved, _)| (moved.clone(), place)));
    }

    async fn add(&mut self, calibration: &Arc<Calibration>, rows: Vec<StoredVoiceprint>) -> Outcome<()> {
        let calibration = calibration.clone();
        let member = move |row: StoredVoiceprint| {
            let centroid = template_of(&row).ok().filter(|_| row.model == calibration.model())?.centroid()?;
            Some((VoiceprintId::new(&row.id)?, calibration.backend.profile(&centroid)))
        };
        for (id, profile) in heavy(move || rows.into_iter().filter_map(member).collect::<Vec<_>>()).await? {
            self.remove(&id);
            self.places.insert(id.clone(), self.members.len());
            self.members.push((id, profile));
        }
        Ok(())
    }

    fn nearest(&self, calibration: &Calibration, voice: &Voice, count: usize) -> Vec<(VoiceprintId, Score)> {
        let mut best: Vec<(f32, usize)> = Vec::with_capacity(count + 1);
        for (place, (_, profile)) in self.members.iter().enumerate() {
            let similarity = profile.similarity(&voice.profile, calibration.weights());
            if best.len() < count || similarity > best[count - 1].0 {
                best.insert(best.partition_point(|(other, _)| *other >= similarity), (similarity, place));
                best.truncate(count);
            }
        }
        best.into_iter()
            .map(|(_, place)| &self.members[place])
            .map(|(id, it)| (id.clone(), voice.score(calibration, it)))
            .collect()
    }
}

impl Voiceprints {
    /// The best of the group first, and its size.
    pub(super) async fn nearest(
        &self,
        repository: &Repository,
        group: &str,
        voice: &Voice,
        count: usize,
    ) -> Outcome<(Vec<(VoiceprintId, Score)>, usize)> {
        let index = self.indexes.of(&repository.name, group);
        // A task of its own finishes the catching up even if this call hangs up, so a large group is read only once.
        let (this, owned, name, following) = (self.clone(), repository.clone(), group.to_string(), index.clone());
        let caught_up = tokio::spawn(async move { this.catch_up(&owned, &name, &following).await }).await;
        caught_up.map_err(|_| super::VoiceprintError::Engine("an internal error".into()))??;
        let (index, calibration, voice) = (index.read_owned().await, repository.calibration.clone(), voice.clone());
        heavy(move || (index.nearest(&calibration, &voice, count), index.members.len())).await
    }

    async fn catch_up(&self, repository: &Repository, group: &str, index: &RwLock<Index>) -> Outcome<()> {
        let (name, calibration, group) =
            (&repository.name, &repository.calibration, Some(group).filter(|it| *it != WHOLE_REPOSITORY));
        let mut index = index.write().await;
        let (head, _) = self.store.head().await?;
        let touched = match index.sequence(calibration) {
            Some(sequence) => Some(self.store.touched(name, sequence, head).await?),
            None => None,
        };
        if let Some(ids) = touched.filter(|ids| ids.len() <= PAGE && !ids.contains(&String::new())) {
            let mut rows = Vec::new();
            for row in self.store.voiceprints(name, &ids.iter().map(String::as_str).collect::<Vec<_>>()).await? {
                let groups = self.store.groups_of(repository.subject(&row.id)).await?;
                rows.extend(group.is_none_or(|group| groups.iter().any(|own| own == group)).then_some(row));
            }
            ids.iter().filter_map(|id| VoiceprintId::new(id)).for_each(|id| index.remove(&id));
            index.add(calibration, rows).await?;
        } else {
            let mut after = String::new();
            *index = Index::default();
            loop {
                let rows = self
                    .store
                    .list_voiceprints(name, Listing { containing: "", group, after: &after, limit: PAGE })
                    .await?;
                let Some(last) = rows.last() else { break };
                after = last.id.clone();
                index.add(calibration, rows).await?;
            }
        }
        index.basis = Some((calibration.clone(), head));
        Ok(())
    }
}
