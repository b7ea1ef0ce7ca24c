//! Measures how well replays are caught, and how often new speech is taken for one.

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use voxverify_audio::{Clip, RATE};
use voxverify_engine::{Sample, Scorer};

use super::trial_run::{Channel, TrialRun, progress};
use super::trial_set::Trial;
use crate::voiceprints::{Novelty, Voice, novelty_of};

#[derive(Default, Serialize)]
pub struct Replays {
    pub replayed: usize,
    pub caught: usize,
    pub fresh: usize,
    pub false_alarms: usize,
}

/// Two seconds from somewhere within it, quieter.
fn excerpt(clip: Clip) -> Clip {
    let luck: usize = clip.samples().iter().take(RATE).map(|it| usize::from(it.unsigned_abs())).sum();
    let start = luck % (1 + clip.samples().len().saturating_sub(2 * RATE));
    Clip::from_floats(&clip.floats().iter().skip(start).take(2 * RATE).map(|sample| sample * 0.4).collect::<Vec<_>>())
}

impl Replays {
    /// Each target file is remembered whole, and an excerpt of it is replayed through the channel. As fresh speech, it
    /// meets its voiceprint's enrolment and all that voiceprint's other targets.
    pub async fn measure(run: &TrialRun<'_>, scorer: &Scorer) -> Result<Self> {
        let mut targets: Vec<&Trial> = run.set.trials.iter().filter(|trial| trial.is_target).collect();
        targets.sort_by_key(|trial| &trial.voiceprint);
        let progress = progress("replays", targets.len())?;
        let one = async |trials: &[&Trial]| {
            Self::of_voiceprint(run, scorer, trials).await.inspect(|_| progress.inc(trials.len() as u64))
        };
        let each = stream::iter(targets.chunk_by(|a, b| a.voiceprint == b.voiceprint)).map(one);
        let add = async |sum: Self, more: Self| {
            Ok(Self {
                replayed: sum.replayed + more.replayed,
                caught: sum.caught + more.caught,
                fresh: sum.fresh + more.fresh,
                false_alarms: sum.false_alarms + more.false_alarms,
            })
        };
        each.buffer_unordered(run.engine.queue().1).try_fold(Self::default(), add).await
    }

    async fn of_voiceprint(run: &TrialRun<'_>, scorer: &Scorer, trials: &[&Trial]) -> Result<Self> {
        let enrolled: Vec<&Sample> = run.enrolled(&trials[0].voiceprint).collect();
        let mut counts = Self::default();
        let Some(voiceprint) = Voice::of(scorer, enrolled.clone()) else { return Ok(counts) };
        let mut originals = Vec::new();
        for Trial { file, .. } in trials {
            originals
                .extend(TrialRun::hear(run.engine, file, &Channel::default(), |clip| clip).await?.map(|it| (file, it)));
        }
        let is_flagged = async |heard: &Sample, earlier: Vec<&Sample>| {
            let remembered = earlier.iter().map(|it| it.trace.remembered()).collect();
            let novelty = novelty_of(run.engine, heard, remembered, (scorer, &voiceprint.profile)).await?;
            anyhow::Ok(usize::from(matches!(novelty, Novelty::Replay)))
        };
        for (file, original) in &originals {
            let others = originals.iter().filter(|(other, _)| other != file).map(|(_, sample)| sample);
            counts.fresh += 1;
            counts.false_alarms += is_flagged(original, others.chain(enrolled.clone()).collect()).await?;
            if let Ok(replay) = TrialRun::hear(run.engine, file, run.channel, excerpt).await? {
                counts.replayed += 1;
                counts.caught += is_flagged(&replay, vec![original]).await?;
            }
        }
        Ok(counts)
    }
}
