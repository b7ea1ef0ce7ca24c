//! `voxverify calibrate`

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;

use super::trials::{read_enrolments, read_trials};
use crate::config::{Config, Sources};
use crate::engine::{Calibration, Embedding, Engine, EngineError, Sample, Trials};
use crate::media::{read_file, through_g711};
use crate::voiceprints::centroid;

/// With fewer, not one impostor is expected at the scale's rate of 0.1%.
const FEWEST_IMPOSTORS: usize = 1000;

/// All audio goes through G.711 and the server's own front end.
#[derive(clap::Args)]
pub struct Arguments {
    /// A table with the columns voiceprint and file
    #[arg(long, value_name = "FILE")]
    enrol: PathBuf,
    /// A table with the columns voiceprint, file and label (target or nontarget)
    #[arg(long, value_name = "FILE")]
    trials: PathBuf,
    /// A folder of WAV or FLAC files by other speakers, whose mean voice is subtracted
    #[arg(long, value_name = "DIR")]
    cohort: PathBuf,
    /// How much of each test file is used
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// Where the calibration is written
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let enrolments = read_enrolments(&arguments.enrol)?;
    let trials = read_trials(&arguments.trials, &enrolments)?;
    let cohort =
        audio_files(&arguments.cohort).with_context(|| format!("cannot read {}", arguments.cohort.display()))?;
    ensure!(!cohort.is_empty(), "{} holds no WAV or FLAC file", arguments.cohort.display());
    let mut sources = Sources::default();
    sources.add_variables(super::variables());
    let config = Config::load(&sources)?;
    let engine = Engine::start(&config.models_dir(), config.engine_workers(), config.engine_queue())?;

    let analyse = |files, length| analyse(&engine, files, length, 2 * config.engine_workers());
    let enrolled = analyse(enrolments.values().flatten().chain(&cohort).collect(), None).await?;
    let tests =
        analyse(trials.iter().map(|trial| &trial.file).collect(), Some(Duration::from_secs(arguments.seconds))).await?;
    let voiceprint = |files: &Vec<PathBuf>| centroid(files.iter().filter_map(|file| enrolled.get(file)));
    let voiceprints: BTreeMap<_, _> =
        enrolments.iter().filter_map(|(name, files)| Some((name, voiceprint(files)?))).collect();
    let pairs = |is_target| -> Vec<(Embedding, Embedding)> {
        let chosen = trials.iter().filter(|trial| trial.is_target == is_target);
        chosen
            .filter_map(|it| Some((voiceprints.get(&it.voiceprint)?.clone(), tests.get(&it.file)?.embedding.clone())))
            .collect()
    };
    let (targets, impostors) = (pairs(true), pairs(false));
    ensure!(
        impostors.len() >= FEWEST_IMPOSTORS,
        "{} nontarget trials were scored, and {FEWEST_IMPOSTORS} are needed",
        impostors.len()
    );

    let cohort: Vec<_> = cohort.iter().filter_map(|file| Some(enrolled.get(file)?.embedding.clone())).collect();
    let calibration = Calibration::fit(engine.fingerprint(), &cohort, &impostors)
        .context("the nontarget trials are too much alike")?;
    let written = std::fs::write(&arguments.output, serde_json::to_string_pretty(&calibration)? + "\n");
    written.with_context(|| format!("cannot write {}", arguments.output.display()))?;
    println!(
        "{} target and {} nontarget trials; {} unscored",
        targets.len(),
        impostors.len(),
        trials.len() - targets.len() - impostors.len()
    );
    print_error_rates(&calibration, &targets, &impostors);
    Ok(())
}

/// A file that holds no usable speech is left out, with a note.
async fn analyse<'a>(
    engine: &Engine,
    files: BTreeSet<&'a PathBuf>,
    length: Option<Duration>,
    at_once: usize,
) -> Result<HashMap<&'a PathBuf, Sample>> {
    let progress = &ProgressBar::new(files.len() as u64);
    let one = |file: &'a PathBuf| async move {
        let clip = read_file(file).with_context(|| format!("cannot read {}", file.display()))?;
        let outcome = engine.analyse(through_g711(&clip.first(length.unwrap_or(clip.duration())))).await;
        progress.inc(1);
        if let Err(EngineError::Unusable(why)) = &outcome {
            progress.suspend(|| eprintln!("{}: {why}", file.display()));
            return anyhow::Ok(None);
        }
        Ok(Some((file, outcome?)))
    };
    stream::iter(files).map(one).buffer_unordered(at_once).try_filter_map(async |found| Ok(found)).try_collect().await
}

/// In the folder and its subfolders, by name.
fn audio_files(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let is_audio = entry
            .path()
            .extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("wav") || it.eq_ignore_ascii_case("flac"));
        if entry.file_type()?.is_dir() {
            files.extend(audio_files(&entry.path())?);
        } else if is_audio {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

fn print_error_rates(calibration: &Calibration, targets: &Trials, impostors: &Trials) {
    let scores = |trials: &Trials| trials.iter().map(|(a, b)| calibration.score(a, b).value()).collect::<Vec<_>>();
    let (targets, impostors) = (scores(targets), scores(impostors));
    let reaching = |scores: &[f32], threshold| {
        100.0 * scores.iter().filter(|&&it| it >= threshold).count() as f64 / scores.len() as f64
    };
    let rates = |threshold| (reaching(&impostors, threshold), 100.0 - reaching(&targets, threshold));
    let Some((accepts, rejects)) =
        targets.iter().map(|&it| rates(it)).min_by(|a, b| (a.0 - a.1).abs().total_cmp(&(b.0 - b.1).abs()))
    else {
        return;
    };
    println!("equal error rate {:.2}%", (accepts + rejects) / 2.0);
    for threshold in [0.5, 0.7] {
        let (accepts, rejects) = rates(threshold);
        println!("at {threshold}: false accepts {accepts:.2}%, false rejects {rejects:.2}%");
    }
}
