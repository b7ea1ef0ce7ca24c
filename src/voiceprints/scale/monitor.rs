//! The false-accept rate that a repository really has: its recent callers, against other people's voiceprints.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_engine::{Person, Score, Survey};

use super::callers::decode_voice;
use crate::store::{Listing, StoredVoiceprint};
use crate::voiceprints::error::Result;
use crate::voiceprints::manage::Time;
use crate::voiceprints::report::{decimal, significant};
use crate::voiceprints::repository::Repository;
use crate::voiceprints::service::{Voiceprints, in_background, template_of};

/// Voiceprints that the callers meet, besides each other's.
const OTHER_VOICEPRINTS: usize = 200;
/// The pause between two rounds is at least this, and so many times the last round's length.
const PAUSE: Duration = Duration::from_secs(2);
const REST_FACTOR: u32 = 50;
const EXAMPLES: usize = 3;

/// Rates are shares of one.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FalseAccepts {
    pub threshold: f64,
    /// The name of the scale in force.
    pub scale: String,
    /// What the scale promises at the threshold, for impostors of the same sex.
    pub promised: f64,
    /// Whether the whole interval of all voices, or of a group, lies above the promise.
    pub alarm: bool,
    pub callers: usize,
    /// The time of the earliest of their calls.
    pub since: Option<Time>,
    /// Comparisons that were left out, because the two voiceprints seem to be one person's.
    pub same_voice_trials: usize,
    /// First all voices; then each group, if they fall into two. It is empty if there is no trial yet.
    pub estimates: Vec<GroupEstimate>,
    /// Why there is no estimate.
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct GroupEstimate {
    /// `all`, `1` or `2`. Groups are found from the voices alone, and are usually the sexes.
    pub group: String,
    pub voiceprints: usize,
    /// A few of their identifiers, by which to tell who they are.
    pub examples: Vec<String>,
    pub trials: usize,
    pub accepted: usize,
    #[serde(flatten)]
    pub at_threshold: RatePoint,
    /// At thresholds from 0.2 to 0.9.
    pub curve: Vec<RatePoint>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct RatePoint {
    pub threshold: f64,
    pub promised: f64,
    pub rate: f64,
    /// The ends of its 95% interval.
    pub low: f64,
    pub high: f64,
}

/// The last estimate for each repository that has callers, for the metrics.
#[derive(Default)]
pub(in crate::voiceprints) struct Findings(Mutex<BTreeMap<String, Arc<FalseAccepts>>>);

impl Findings {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Arc<FalseAccepts>>> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

fn estimate(survey: &Survey, ids: &[String], threshold: f32, group: Option<usize>) -> Option<GroupEstimate> {
    let point = |threshold: f32| {
        let rate = survey.rate(threshold, group)?;
        let [promised, rate, low, high] =
            [Score::promised_rate(threshold), rate.value, rate.low, rate.high].map(significant);
        Some(RatePoint { threshold: decimal(threshold), promised, rate, low, high })
    };
    let members = || ids.iter().enumerate().filter(|(person, _)| survey.is_in(*person, group)).map(|(_, id)| id);
    let rate = survey.rate(threshold, group)?;
    Some(GroupEstimate {
        group: group.map_or("all".into(), |group| (group + 1).to_string()),
        voiceprints: members().count(),
        examples: members().take(group.map_or(0, |_| EXAMPLES)).cloned().collect(),
        trials: rate.trials,
        accepted: rate.accepted,
        at_threshold: point(threshold)?,
        curve: (4..=18).filter_map(|twentieths| point(twentieths as f32 / 20.0)).collect(),
    })
}

impl Voiceprints {
    /// As it stands now.
    pub async fn false_accepts(&self, repository: &str) -> Result<FalseAccepts> {
        self.store_callers().await?;
        self.survey(&self.named(repository).await?).await
    }

    /// As this node last found them, by repository.
    pub fn last_false_accepts(&self) -> BTreeMap<String, Arc<FalseAccepts>> {
        self.findings.lock().clone()
    }

    pub(super) async fn watch_false_accepts(&self) {
        let mut surveyed = HashMap::new();
        loop {
            let began = Instant::now();
            let rest = match self.store.while_reachable(self.survey_changed(&mut surveyed)).await {
                Ok(()) => PAUSE.max(REST_FACTOR * began.elapsed()),
                Err(_) => PAUSE,
            };
            tokio::time::sleep(rest).await;
        }
    }

    /// `surveyed` tells, for each repository, what its last estimate rested on.
    async fn survey_changed(&self, surveyed: &mut HashMap<String, String>) -> Result<()> {
        let tallies = self.store.tally_callers().await?;
        let has_callers = |name: &String| tallies.iter().any(|(own, ..)| own == name);
        surveyed.retain(|name, _| has_callers(name));
        self.findings.lock().retain(|name, _| has_callers(name));
        for (name, count, latest) in tallies {
            let repository = self.named(&name).await?;
            let basis = format!("{count} {latest} {} {}", repository.scale.info().name, repository.policy.threshold);
            if surveyed.get(&name) != Some(&basis) {
                self.survey(&repository).await?;
                surveyed.insert(name, basis);
            }
        }
        Ok(())
    }

    async fn survey(&self, repository: &Repository) -> Result<FalseAccepts> {
        let name = &repository.name;
        let callers = self.store.recent_callers(name, self.engine.fingerprint()).await?;
        let mut rows =
            self.store.voiceprints(name, &callers.iter().map(|it| it.0.as_str()).collect::<Vec<_>>()).await?;
        rows.extend(
            self.store.list_voiceprints(name, Listing { limit: OTHER_VOICEPRINTS, ..Listing::default() }).await?,
        );
        rows.retain(|row| self.may_use(repository, row));
        rows.sort_by(|a, b| a.id.cmp(&b.id));
        rows.dedup_by(|a, b| a.id == b.id);

        let scale = repository.scale.clone();
        let threshold = repository.policy.threshold;
        let surveying = in_background(move || {
            let calls: HashMap<_, _> = callers.into_iter().map(|(id, at, voice)| (id, (at, voice))).collect();
            let times: Vec<i64> = rows.iter().filter_map(|row| Some(calls.get(&row.id)?.0)).collect();
            let person = |row: &StoredVoiceprint| {
                let call = calls.get(&row.id).and_then(|(_, voice)| decode_voice(voice));
                Some((row.id.clone(), Person { voiceprint: template_of(row).ok()?.centroid()?, call }))
            };
            let (ids, people): (Vec<_>, Vec<_>) = rows.iter().filter_map(person).unzip();
            let survey = Survey::new(&scale.scorer, &people);
            let estimates: Vec<_> =
                [None, Some(0), Some(1)].into_iter().filter_map(|it| estimate(&survey, &ids, threshold, it)).collect();
            let reason = match times.is_empty() {
                true => "no caller has been accepted in the last 30 days",
                false => "there is no other person's voiceprint to compare the callers with",
            };
            FalseAccepts {
                threshold: decimal(threshold),
                scale: scale.info().name,
                promised: significant(Score::promised_rate(threshold)),
                alarm: estimates.iter().any(|it| it.at_threshold.low > it.at_threshold.promised),
                callers: times.len(),
                since: times.into_iter().min().map(Time::from_millis),
                same_voice_trials: survey.of_one_voice,
                reason: estimates.is_empty().then(|| reason.into()),
                estimates,
            }
        });
        let found = surveying.await?;
        let earlier = self.findings.lock().insert(name.clone(), found.clone().into());
        if found.alarm && !earlier.is_some_and(|it| it.alarm) {
            tracing::warn!(repository = name, "more impostors reach the threshold than the scale promises");
        }
        Ok(found)
    }
}
