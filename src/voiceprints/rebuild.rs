//! Rebuilds every voiceprint for another model, from its enrolment audio.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use serde_json::json;
use voxverify_audio::{Reading, decode_file};
use voxverify_engine::{Engine, EngineError};

use super::error::{Result, VoiceprintError};
use super::service::{heavy, template_of};
use super::tasks::carry_out;
use super::template::Template;
use crate::store::{AuditKind, Store, Subject, Task, TaskKind};

const PAGE: usize = 200;
/// Each further round takes in what a running server enrolled during the one before.
const MOST_ROUNDS: usize = 20;

pub struct Rebuilt {
    /// How many voiceprints were switched, or `None` if the old model is still the active one.
    pub switched: Option<u64>,
    /// By repository and identifier, why each of these cannot be rebuilt.
    pub impossible: BTreeMap<(String, String), String>,
}

/// New templates are staged beside the old, so it can be interrupted and run again, and beside a server. It switches
/// only if no voiceprint would be left behind, or if `leave_behind` allows that. The switch itself is one small change; the
/// next server to run then moves the templates into place.
pub async fn rebuild(
    store: &Store,
    engine: &Engine,
    at_once: usize,
    leave_behind: bool,
    progress: impl Fn(),
) -> Result<Rebuilt> {
    let model = engine.fingerprint();
    let switch = Task::new(TaskKind::ModelSwitch, "", "");
    // A switch that was cut short still has its templates where the new ones are to go.
    carry_out(store, None, &switch).await?;
    let mut impossible = BTreeMap::new();
    let stage_all = async |page: Vec<(String, String, i64)>, impossible: &mut BTreeMap<_, _>| {
        let stage = async |(repository, id, revision): (String, String, i64)| {
            let outcome = stage(store, engine, Subject { repository: &repository, id: &id }, revision).await;
            ((repository, id), outcome)
        };
        let mut outcomes = stream::iter(page).map(stage).buffer_unordered(at_once);
        while let Some((name, outcome)) = outcomes.next().await {
            match outcome {
                Err(VoiceprintError::Invalid(reason)) => impossible.insert(name, reason),
                other => other.map(|()| impossible.remove(&name))?,
            };
            progress();
        }
        Result::<()>::Ok(())
    };
    let (mut seen, _) = store.head().await?;
    let mut page = store.unrebuilt(model, Subject::default(), PAGE).await?;
    while let Some((repository, id, _)) = page.last().cloned() {
        stage_all(page, &mut impossible).await?;
        page = store.unrebuilt(model, Subject { repository: &repository, id: &id }, PAGE).await?;
    }
    for _ in 0..MOST_ROUNDS {
        if !impossible.is_empty() && !leave_behind {
            return Ok(Rebuilt { switched: None, impossible });
        }
        let switched = store.count_staged(model).await?;
        let mut change = store.change("rebuild").await?;
        let late = change.unrebuilt_since(model, seen).await?;
        seen = change.last_sequence();
        if !late.is_empty() {
            drop(change);
            stage_all(late, &mut impossible).await?;
            continue;
        } else if let Some((repository, id)) = change.watched_without_model(model).await? {
            return Err(VoiceprintError::Conflict(format!(
                "{id} in {repository} is on a watchlist and cannot be rebuilt, so it would no longer be watched for; \
                 take it off the watchlist first"
            )));
        }
        change.switch_model(model).await?;
        change.start_task(&switch, switched).await?;
        let facts = json!({ "model": model, "rebuilt": switched, "left_behind": impossible.len() });
        change.commit(AuditKind::ModelSwitched, Subject::default(), facts).await?;
        return Ok(Rebuilt { switched: Some(switched as u64), impossible });
    }
    Err(VoiceprintError::Conflict(
        "voiceprints change faster than they can be rebuilt; stop the server and run this again".into(),
    ))
}

async fn stage(store: &Store, engine: &Engine, subject: Subject<'_>, revision: i64) -> Result<()> {
    let Some(row) = store.voiceprints(subject.repository, &[subject.id]).await?.pop() else { return Ok(()) };
    let template = from_audio(engine, &template_of(&row)?, store.enrolment_audio(subject).await?).await?;
    Ok(store.stage_template(subject, revision, engine.fingerprint(), &template.encode()).await?)
}

/// What adaptation added is lost, since its audio is never kept.
pub(super) async fn from_audio(engine: &Engine, old: &Template, audio: Vec<Vec<u8>>) -> Result<Template> {
    if audio.len() < old.enrolled() {
        return Err(VoiceprintError::Invalid("its enrolment audio was not kept".into()));
    }
    let mut samples = Vec::new();
    let mut template = Template::default();
    for wav in audio {
        let clip = heavy(|| decode_file(wav, Reading::default()))
            .await?
            .map_err(|error| VoiceprintError::Invalid(error.to_string()))?;
        samples.push(engine.analyse(clip).await.map_err(|error| match error {
            EngineError::Unusable(why) => VoiceprintError::Invalid(why.to_string()),
            failure => failure.into(),
        })?);
    }
    let (founding, added) = samples.split_at(old.founding().len());
    template.enrol(founding);
    template.enrol(added);
    Ok(template)
}
