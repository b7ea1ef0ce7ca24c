//! Looks for a live call's voices in groups: on watchlists, and among the voices of announcements.

use voxverify_access::Right;
use voxverify_engine::Score;

use super::LiveCall;
use super::voices::Heard;
use crate::store::Subject;
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::evidence::Voice;
use crate::voiceprints::judge::{LEAST_SPEECH_TO_ACCEPT, watchlist_hits};
use crate::voiceprints::names::RepositoryUri;
use crate::voiceprints::repository::Repository;

/// Speech that passes for an announcer's is not checked, so an impostor must pass as rarely as this score lets him.
const ANNOUNCER: f32 = 0.7;
const RIGHTS: [Right; 2] = [Right::Verify, Right::Enrol];

impl LiveCall {
    /// Each voice is compared as a whole, so that a long call brings no more false hits than a short one.
    pub(super) async fn watch(&mut self) -> Result<()> {
        let presences = self.voices.presences();
        let scorable = self.voices.known.iter().zip(presences).filter(|(_, it)| it.speech >= LEAST_SPEECH_TO_ACCEPT);
        let voices: Vec<_> = scorable.map(|(voice, _)| &voice.samples).collect();
        if voices.is_empty() {
            return Ok(());
        }
        for repository in self.watching_repositories().await? {
            for samples in &voices {
                let nearest = self.service.nearest_listed(&repository, samples, samples.len()).await?;
                watchlist_hits(&nearest).for_each(|watchlist| self.flags.hold(&repository, watchlist, &nearest));
            }
        }
        let claimed = self.claim().map(|(repository, id, mode)| (Subject { repository, id }, mode));
        self.service.audit_hits(&self.who, &self.flags, claimed).await
    }

    /// Those with a watchlist among the claim's and the client's own; or, if it names none, among all that it may use.
    async fn watching_repositories(&self) -> Result<Vec<Repository>> {
        let client = &self.who.client;
        let mut names: Vec<&str> = match &client.stream_rules().repository {
            Some(own) => vec![own],
            None => client.rights.keys().map(String::as_str).collect(),
        };
        let mut found = Vec::new();
        if names.contains(&"*") && RIGHTS.iter().any(|&right| client.may(right, &[])) {
            for stored in self.service.store.repositories_with_watchlists().await? {
                found.push(self.service.opened(stored).await?);
            }
            return Ok(found);
        }
        names.extend(
            self.claimed
                .iter()
                .map(|it| it.claim.repository.as_str())
                .filter(|it| !names.contains(it))
                .collect::<Vec<_>>(),
        );
        for uri in names.into_iter().filter_map(RepositoryUri::new) {
            match self.service.repository(&self.who, &uri, &RIGHTS).await {
                Ok(repository) => found.push(repository),
                Err(failure @ (VoiceprintError::Store(_) | VoiceprintError::Engine(_))) => return Err(failure),
                Err(_) => {}
            }
        }
        Ok(found)
    }

    /// If the store fails it is not, which can only cost an acceptance.
    pub(super) async fn is_announcement(&self, heard: &Heard) -> bool {
        if self.voices.is_announcement(heard) {
            return true;
        }
        let rules = self.who.client.stream_rules();
        let Some((uri, group)) =
            rules.repository.as_deref().and_then(RepositoryUri::new).zip(rules.announcers.as_ref())
        else {
            return false;
        };
        let comparing = async {
            let repository = self.service.repository(&self.who, &uri, &RIGHTS).await?;
            let Some(voice) = Voice::of(&repository.scale.scorer, [&heard.sample]) else { return Ok(false) };
            let nearest = self.service.nearest_member(&repository, group, &voice).await?;
            Result::<bool>::Ok(
                nearest.is_some_and(|(_, score, members)| score.value() >= Score::threshold_among(ANNOUNCER, members)),
            )
        };
        self.service.store.while_reachable(comparing).await.unwrap_or(false)
    }
}
