//! What an operator should look at now.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{ThresholdMeaning, percent};
use crate::voiceprints::error::Result;
use crate::voiceprints::repository::Repository;
use crate::voiceprints::service::Voiceprints;

/// The gravest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ConcernKind {
    RecklessThreshold,
    FalseAccepts,
    OpenReviews,
    ReplayDetectionOff,
    Load,
    FailingWebhook,
    ProvisionalScale,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Concern {
    pub kind: ConcernKind,
    /// It is null for one of the whole server.
    pub repository: Option<String>,
    /// For a person.
    pub message: String,
}

impl Voiceprints {
    /// Of the repositories that `is_wanted` names.
    pub async fn concerns(&self, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<Concern>> {
        self.store.settle().await;
        let open = self.store.count_open_reviews().await?;
        let mut concerns = Vec::new();
        for stored in self.store.repositories().await?.into_iter().filter(|it| is_wanted(&it.name)) {
            let repository = self.opened(stored).await?;
            let reviews = open.iter().filter(|(name, ..)| *name == repository.name).map(|(.., count)| count).sum();
            let concern = |(kind, message)| Concern { kind, repository: Some(repository.name.clone()), message };
            concerns.extend(self.concerns_of(&repository, reviews).into_iter().map(concern));
        }
        Ok(concerns)
    }

    fn concerns_of(&self, repository: &Repository, reviews: i64) -> Vec<(ConcernKind, String)> {
        let Repository { name, policy, scale, .. } = repository;
        let mut found = Vec::new();
        let ThresholdMeaning { threshold, meaning, reckless, .. } = ThresholdMeaning::of(policy.threshold);
        if reckless {
            let message = format!("The threshold of {name}, {threshold}, is reckless. {meaning}");
            found.push((ConcernKind::RecklessThreshold, message));
        }
        if let Some(survey) = self.last_false_accepts().get(name).filter(|it| it.alarm) {
            let highest = percent(survey.estimates.iter().map(|it| it.at_threshold.rate).fold(0.0, f64::max));
            let promised = percent(survey.promised);
            let message = format!("In {name}, {highest} of impostors reach a threshold that promises {promised}.");
            found.push((ConcernKind::FalseAccepts, message));
        }
        if reviews > 0 {
            let items = if reviews == 1 { "item waits" } else { "items wait" };
            found.push((ConcernKind::OpenReviews, format!("In {name}, {reviews} {items} for review.")));
        }
        if !policy.detect_replay {
            let message = format!("Replay detection is off in {name}, so a recording of a customer is accepted.");
            found.push((ConcernKind::ReplayDetectionOff, message));
        }
        let scale = scale.info();
        if scale.provisional && scale.voices > 0 {
            let needed = scale.voices + scale.voices_needed;
            let message = format!("The scale of {name} errs toward rejecting until it has {needed} different voices.");
            found.push((ConcernKind::ProvisionalScale, message));
        }
        found
    }
}
