//! Enrolments and trials, with who speaks in each.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::{Result, ensure};
use voxverify_engine::{Calibration, Engine};

use super::recording::Recording;
use super::trial_run::progress;

pub struct Trial {
    pub voiceprint: String,
    pub file: Recording,
    pub is_target: bool,
    /// Who is claimed, and who speaks.
    pub speakers: (usize, usize),
}

/// `spk1-a` is a voiceprint of `spk1`, but `spk10` is not.
pub(super) fn is_named_after(voiceprint: &str, speaker: &str) -> bool {
    voiceprint.strip_prefix(speaker).is_some_and(|rest| !rest.starts_with(char::is_alphanumeric))
}

pub struct TrialSet {
    pub enrolments: BTreeMap<String, Vec<Recording>>,
    pub trials: Vec<Trial>,
    /// For each speaker; empty where it is not known.
    pub sexes: Vec<String>,
}

/// Reads each recording once before the slow work, so that a bad file is left out and ends nothing.
pub struct Screening<'a> {
    engine: &'a Engine,
    calibration: Arc<Calibration>,
    usual_channel: Option<usize>,
    /// What was left out, and why.
    pub notes: Vec<String>,
}

impl<'a> Screening<'a> {
    pub fn new(engine: &'a Engine, calibration: &Calibration, usual_channel: Option<usize>) -> Self {
        Self { engine, calibration: calibration.clone().into(), usual_channel, notes: Vec::new() }
    }

    /// Those that can be read, each with its prepared form.
    pub async fn readable<'r>(
        &mut self,
        recordings: impl IntoIterator<Item = &'r Recording>,
    ) -> Result<HashMap<Recording, Recording>> {
        let recordings: BTreeSet<&Recording> = recordings.into_iter().collect();
        let progress = progress("files", recordings.len())?;
        let mut readable = HashMap::new();
        for recording in recordings {
            match recording.prepare(self.usual_channel, self.engine, &self.calibration).await {
                Ok(prepared) => _ = readable.insert(recording.clone(), prepared),
                Err(error) => progress.suspend(|| self.note(format!("Left out: {error:#}."))),
            }
            progress.inc(1);
        }
        progress.finish_and_clear();
        Ok(readable)
    }

    /// A trial without its file, or without any of its enrolment's, is no error of the server's, and is not counted.
    pub async fn trials(&mut self, set: TrialSet) -> Result<TrialSet> {
        let TrialSet { mut enrolments, trials, sexes } = set;
        let readable = self.readable(enrolments.values().flatten().chain(trials.iter().map(|it| &it.file))).await?;
        enrolments.values_mut().for_each(|own| *own = own.iter().filter_map(|it| readable.get(it).cloned()).collect());
        enrolments.retain(|_, own| !own.is_empty());
        let listed = trials.len();
        let possible = trials.into_iter().filter(|trial| enrolments.contains_key(&trial.voiceprint));
        let trials: Vec<Trial> =
            possible.filter_map(|trial| Some(Trial { file: readable.get(&trial.file)?.clone(), ..trial })).collect();
        if trials.len() < listed {
            self.note(format!("{} of the {listed} trials were left out with those files.", listed - trials.len()));
        }
        let set = TrialSet { enrolments, trials, sexes };
        ensure!(set.has_both_kinds(), "the files that can be read leave no target trial, or no nontarget");
        Ok(set)
    }

    fn note(&mut self, note: String) {
        eprintln!("{}", self.notes.push_mut(note));
    }
}

impl TrialSet {
    pub(super) fn has_both_kinds(&self) -> bool {
        [true, false].iter().all(|&kind| self.trials.iter().any(|it| it.is_target == kind))
    }
}
