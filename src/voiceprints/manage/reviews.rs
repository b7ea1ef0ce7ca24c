//! Reviewing what may be fraud: watchlist hits, replays, failed challenges, duplicate voices and lock-outs.

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use voxverify_access::Principal;

use super::groups::write_membership;
use super::sentences::summary;
use super::voiceprints::write_suspension;
use super::{Page, Time, check_note};
use crate::metrics::METRICS;
use crate::store::{AuditKind, Change, ReviewKind, ReviewQuery, ReviewState, StoredReview, Subject, composed};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::replays::ReplayOrigin;
use crate::voiceprints::service::{Voiceprints, detail};

/// A voiceprint that a caller's voice was like.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Matched {
    pub id: String,
    /// The true one, which a flag hides from the client.
    pub score: Option<f64>,
}

/// What an operator made of an item.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Resolution {
    pub by: String,
    pub at: Time,
    pub note: String,
    /// The voiceprints that were suspended, or put on the watchlist, or both.
    pub voiceprints: Vec<String>,
    pub suspended: bool,
    pub watchlist: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Review {
    /// The number of its audit entry.
    pub id: i64,
    pub kind: ReviewKind,
    pub at: Time,
    pub state: ReviewState,
    /// What happened, for a person.
    pub summary: String,
    pub repository: String,
    /// The identifier that was claimed, or was being enrolled. It is null for a watchlist hit with no single claim.
    pub voiceprint: Option<String>,
    /// What the voice matched, best first: a watchlist's member, the same voice's other identifiers, or the claimed one.
    pub matches: Vec<Matched>,
    /// What the score had to reach, where the decision had one.
    pub threshold: Option<f64>,
    pub watchlist: Option<String>,
    pub replay_of: Option<ReplayOrigin>,
    /// A client's name, or `token:` and a token's.
    pub client: String,
    /// As in the log and the audit trail. For a live call it is the stream's identifier.
    pub call: String,
    /// The platform's name for the call, or its Logging-Tag.
    pub call_id: Option<String>,
    pub live: bool,
    /// It is null while the item is open.
    pub resolution: Option<Resolution>,
}

impl From<StoredReview> for Review {
    fn from(stored: StoredReview) -> Self {
        let summary = summary(&stored);
        let StoredReview { sequence, at, kind, actor, repository, voiceprint, claimed, detail, state, resolution } =
            stored;
        let text = |name: &str| detail[name].as_str().map(String::from);
        let own = |score: &str| vec![Matched { id: voiceprint.clone(), score: detail[score].as_f64() }];
        let mut matches = match kind {
            ReviewKind::DuplicateVoice => Vec::deserialize(&detail["others"]).unwrap_or_default(),
            ReviewKind::LockOut => own("last_score"),
            _ => own("score"),
        };
        matches.retain(|it| !it.id.is_empty());
        let claimed = if kind == ReviewKind::WatchlistHit { claimed } else { voiceprint };
        Self {
            id: sequence,
            kind,
            at: Time::from_millis(at),
            state,
            summary,
            repository,
            voiceprint: Some(claimed).filter(|id| !id.is_empty()),
            matches,
            threshold: detail["threshold"].as_f64(),
            watchlist: text("watchlist"),
            replay_of: ReplayOrigin::deserialize(&detail["replay_of"]).ok(),
            client: actor,
            call: text("call").unwrap_or_default(),
            call_id: text("tag"),
            live: detail["stream"] == true,
            resolution: serde_json::from_str(&resolution).ok(),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReviewChange {
    /// `open` reopens an item. That undoes no suspension or watchlisting.
    pub state: ReviewState,
    /// It is needed to confirm.
    #[serde(default)]
    #[schema(max_length = 1000)]
    pub note: String,
    /// With `confirmed`: suspend the voiceprints.
    #[serde(default)]
    pub suspend: bool,
    /// With `confirmed`: put the voiceprints on this watchlist, which must exist.
    pub watchlist: Option<String>,
    /// Those to act on, of the ones that the item names. By default it is the item's `voiceprint`.
    #[serde(default)]
    #[schema(max_items = 11)]
    pub voiceprints: Vec<String>,
}

impl ReviewChange {
    fn check(&self) -> Result<()> {
        check_note(&self.note)?;
        let is_confirmed = self.state == ReviewState::Confirmed;
        let acts = self.suspend || self.watchlist.is_some();
        let rule = if is_confirmed && self.note.trim().is_empty() {
            "an item is confirmed with a note that says why"
        } else if acts && !is_confirmed {
            "only a confirmation can suspend or watchlist"
        } else if !acts && !self.voiceprints.is_empty() {
            "voiceprints were named, but neither a suspension nor a watchlist"
        } else {
            return Ok(());
        };
        Err(VoiceprintError::Invalid(rule.into()))
    }

    /// As they are stored. A slip of the keyboard must not reach a customer who has nothing to do with the item.
    fn targets(&self, review: &Review) -> Result<Vec<String>> {
        if !self.suspend && self.watchlist.is_none() {
            return Ok(Vec::new());
        }
        let mut named: Vec<&str> =
            review.voiceprint.iter().chain(review.matches.iter().map(|it| &it.id)).map(String::as_str).collect();
        named.dedup();
        let invalid = |fault: String| VoiceprintError::Invalid(format!("{fault}; the item names {}", named.join(", ")));
        let asked = if self.voiceprints.is_empty() { review.voiceprint.as_slice() } else { &self.voiceprints };
        if let Some(stranger) = asked.iter().find(|id| named.iter().all(|own| composed(own) != composed(id))) {
            return Err(invalid(format!("{stranger:?} has no part in this item")));
        } else if asked.is_empty() {
            return Err(invalid("nobody was claimed in this call, so say which voiceprint to act on".into()));
        }
        let is_asked = |own: &&&str| asked.iter().any(|id| composed(own) == composed(id));
        Ok(named.iter().filter(is_asked).map(|id| id.to_string()).collect())
    }
}

impl Voiceprints {
    pub async fn reviews(&self, wanted: &ReviewQuery, limit: usize) -> Result<Page<Review>> {
        self.store.settle().await;
        let stored = self.store.reviews(wanted, limit + 1).await?;
        Ok(Page::new(stored.into_iter().map(Review::from).collect(), limit, |it| it.id.to_string()))
    }

    pub async fn review(&self, id: i64) -> Result<Option<Review>> {
        Ok(self.store.review(id).await?.map(Review::from))
    }

    /// The item, its measures and their audit entries are stored together, or not at all. `None` if there is no item.
    pub async fn change_review(&self, who: &Principal, id: i64, asked: ReviewChange) -> Result<Option<Review>> {
        asked.check()?;
        let Some(review) = self.review(id).await? else { return Ok(None) };
        let repository = self.named(&review.repository).await?;
        let voiceprints = asked.targets(&review)?;
        let ReviewChange { state, note, suspend: suspended, watchlist, .. } = asked;
        if let Some(name) = watchlist.as_ref().filter(|name| !repository.watchlists.contains(name)) {
            let others =
                if repository.watchlists.is_empty() { "none".into() } else { repository.watchlists.join(", ") };
            let fault = format!("the repository {} has no watchlist {name:?}; it has {others}", repository.name);
            return Err(VoiceprintError::Invalid(fault));
        }

        let mut change = self.store.change(&who.client.name).await?;
        let Some(mut stored) = change.review(id).await? else { return Ok(None) };
        if (stored.state == ReviewState::Open) == (state == ReviewState::Open) {
            return Err(VoiceprintError::Conflict(format!("item {id} is already {}", stored.state.name())));
        }
        let kind = match state {
            ReviewState::Open => AuditKind::ReviewReopened,
            ReviewState::Confirmed => AuditKind::ReviewConfirmed,
            ReviewState::Dismissed => AuditKind::ReviewDismissed,
        };
        let facts = json!({
            "review": id, "of": review.kind, "of_call": review.call, "note": note,
            "voiceprints": voiceprints, "suspended": suspended, "watchlist": watchlist,
        });
        let subject = repository.subject(review.voiceprint.as_ref().unwrap_or(&stored.voiceprint));
        change.log(kind, subject, detail(who, facts)).await?;
        for id in &voiceprints {
            take_measures(&mut change, who, repository.subject(id), suspended, watchlist.as_deref()).await?;
        }
        let at = Time::from_millis(change.at);
        let resolution = Resolution { by: who.client.name.clone(), at, note, voiceprints, suspended, watchlist };
        stored.resolution = if state == ReviewState::Open { String::new() } else { json!(resolution).to_string() };
        stored.state = state;
        change.put_review(&stored).await?;
        change.finish().await?;
        // The item is stored, whatever becomes of its gauge.
        let _ = self.gauge_open_reviews().await;
        Ok(Some(stored.into()))
    }

    pub(in crate::voiceprints) async fn gauge_open_reviews(&self) -> Result<()> {
        let open = self.store.count_open_reviews().await?;
        for kind in ReviewKind::ALL.map(ReviewKind::name) {
            let count = open.iter().filter(|(_, own, _)| own == kind).map(|(.., count)| count).sum();
            METRICS.reviews_open.get_or_create(&[("kind", kind)]).set(count);
        }
        Ok(())
    }
}

async fn take_measures(
    change: &mut Change,
    who: &Principal,
    subject: Subject<'_>,
    suspend: bool,
    watchlist: Option<&str>,
) -> Result<()> {
    if change.voiceprint(subject).await?.is_none() {
        let Subject { repository, id } = subject;
        return Err(VoiceprintError::Conflict(format!(
            "{id:?} has no voiceprint in the repository {repository}, so it cannot be suspended or watchlisted"
        )));
    }
    if suspend {
        write_suspension(change, who, subject, true).await?;
    }
    if let Some(watchlist) = watchlist {
        write_membership(change, who, subject, watchlist, true).await?;
    }
    Ok(())
}
