//! Passes a trial set through a simulated call and the server's own audio path.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::io::AsyncWriteExt;

use super::lists::{Trial, TrialSet};
use crate::engine::{Calibration, Comparison, Engine, EngineError, Sample, Trace};
use crate::media::{Clip, Format, Line, RATE, Reading, decode_file, read_file};
use crate::voiceprints::Voice;

/// What happens to test audio, before G.711. Enrolments meet G.711 alone.
#[derive(Clone, Default, clap::Args, Serialize)]
pub struct Channel {
    /// A shell command that alters each test, from WAV on its input to an audio file on its output
    #[arg(long, value_name = "COMMAND")]
    pub through: Option<String>,
    /// Add white noise at this signal-to-noise ratio
    #[arg(long, value_name = "DB")]
    pub noise: Option<i8>,
    /// Lose this share of the packets
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=90))]
    pub loss: u8,
}

/// The first `seconds` of a test, and of as many more by its speaker as make up `phrases`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Shape {
    pub seconds: u64,
    pub phrases: usize,
}

impl Shape {
    /// One phrase at each length; and two and three at 3 s, if that is among them.
    pub fn all(seconds: &[u64]) -> Vec<Self> {
        let several = [2, 3].into_iter().filter(|_| seconds.contains(&3)).map(|phrases| Self { seconds: 3, phrases });
        BTreeSet::from_iter(seconds).into_iter().map(|&seconds| Self { seconds, phrases: 1 }).chain(several).collect()
    }
}

/// Without its audio, of which a large set has more than memory holds.
type Samples = HashMap<PathBuf, Sample>;

pub struct Hearing<'a> {
    pub set: &'a TrialSet,
    engine: &'a Engine,
    channel: &'a Channel,
    enrolments: Samples,
    tests: BTreeMap<u64, Samples>,
}

/// The voiceprints and the test voices of one shape, under one calibration.
pub struct Profiles<'a> {
    voiceprints: HashMap<&'a str, Voice>,
    /// Each trial that has enough phrases, with its place in `voices`.
    trials: Vec<(&'a Trial, usize)>,
    voices: Vec<Option<Voice>>,
}

impl<'a> Profiles<'a> {
    /// A trial whose enrolment or test was refused has no comparison.
    pub fn trials(&self) -> impl Iterator<Item = (&'a Trial, Option<Comparison<'_>>)> {
        self.trials.iter().map(|&(trial, voice)| {
            let both = self.voiceprints.get(trial.voiceprint.as_str()).zip(self.voices[voice].as_ref());
            let comparison = both.map(|(print, voice)| Comparison {
                voiceprint: &print.profile,
                voice: &voice.profile,
                exposure: voice.exposure,
                is_target: trial.is_target,
            });
            (trial, comparison)
        })
    }
}

#[derive(Serialize)]
pub struct Replays {
    pub replayed: usize,
    pub caught: usize,
    pub fresh: usize,
    pub false_alarms: usize,
}

impl<'a> Hearing<'a> {
    pub async fn new(set: &'a TrialSet, engine: &'a Engine, channel: &'a Channel, shapes: &[Shape]) -> Result<Self> {
        let enrolments =
            Self::analyse(engine, "enrolments", set.enrolments.values().flatten(), &Channel::default(), |clip| clip)
                .await?;
        let mut hearing = Self { set, engine, channel, enrolments, tests: BTreeMap::new() };
        for seconds in shapes.iter().map(|shape| shape.seconds).collect::<BTreeSet<_>>() {
            let (files, label) = (set.trials.iter().map(|trial| &trial.file), format!("tests of {seconds} s"));
            hearing.tests.insert(
                seconds,
                Self::analyse(engine, &label, files, channel, |clip| clip.first(Duration::from_secs(seconds))).await?,
            );
        }
        Ok(hearing)
    }

    /// A file that holds no usable speech is left out, with a note.
    pub async fn analyse(
        engine: &Engine,
        label: &str,
        files: impl IntoIterator<Item = &PathBuf>,
        channel: &Channel,
        cut: impl Fn(Clip) -> Clip,
    ) -> Result<Samples> {
        let files: BTreeSet<&PathBuf> = files.into_iter().collect();
        let style = ProgressStyle::with_template("{msg:16} {wide_bar} {pos}/{len} {eta}")?;
        let progress = ProgressBar::new(files.len() as u64).with_style(style).with_message(label.to_string());
        let one = async |file: &PathBuf| {
            let clip = cut(read_file(file, None).with_context(|| format!("cannot read {}", file.display()))?);
            let line = Line { snr: channel.noise.map(f32::from), loss: f64::from(channel.loss) / 100.0 };
            let heard = line.carry(&through(channel.through.as_deref(), clip, file).await?).unwrap_or(Clip::new([]));
            let outcome = engine.analyse(heard).await;
            progress.inc(1);
            if let Err(EngineError::Unusable(why)) = &outcome {
                progress.suspend(|| eprintln!("{}: {why}", file.display()));
                return anyhow::Ok(None);
            }
            Ok(Some((file.clone(), Sample { clip: Clip::new([]), ..outcome? })))
        };
        stream::iter(files)
            .map(one)
            .buffer_unordered(engine.queue().1)
            .try_filter_map(async |found| Ok(found))
            .try_collect()
            .await
    }

    pub fn profiles(&self, calibration: &Calibration, Shape { seconds, phrases }: Shape) -> Profiles<'a> {
        let enrolled =
            |files: &Vec<PathBuf>| Voice::of(calibration, files.iter().filter_map(|file| self.enrolments.get(file)));
        let voiceprints =
            self.set.enrolments.iter().filter_map(|(name, files)| Some((name.as_str(), enrolled(files)?))).collect();
        // A target's further phrases are targets of the same voiceprint, so none is from its enrolment's sitting.
        let pool_of = |trial: &'a Trial| (trial.speakers.1, trial.is_target.then_some(&trial.voiceprint));
        let mut pools = HashMap::<_, BTreeSet<&PathBuf>>::new();
        self.set.trials.iter().for_each(|trial| _ = pools.entry(pool_of(trial)).or_default().insert(&trial.file));
        let (mut profiles, mut places) =
            (Profiles { voiceprints, trials: Vec::new(), voices: Vec::new() }, HashMap::new());
        for (trial, pool) in self
            .set
            .trials
            .iter()
            .map(|trial| (trial, &pools[&pool_of(trial)]))
            .filter(|(_, pool)| pool.len() >= phrases)
        {
            let files: Vec<&PathBuf> =
                pool.range::<&PathBuf, _>(&trial.file..).chain(pool).take(phrases).copied().collect();
            let place = *places.entry(files).or_insert_with_key(|files| {
                let samples: Option<Vec<&Sample>> = files.iter().map(|file| self.tests[&seconds].get(*file)).collect();
                profiles.voices.push(samples.and_then(|samples| Voice::of(calibration, samples)));
                profiles.voices.len() - 1
            });
            profiles.trials.push((trial, place));
        }
        profiles
    }

    /// Each target file is remembered whole. Its replay is a quieter 2 s from within it, through the channel. As
    /// fresh speech, it meets its voiceprint's enrolment and all that voiceprint's other targets.
    pub async fn replays(&self) -> Result<Replays> {
        let targets = || self.set.trials.iter().filter(|trial| trial.is_target);
        let originals =
            Self::analyse(self.engine, "originals", targets().map(|it| &it.file), &Channel::default(), |clip| clip)
                .await?;
        let cut = |clip: Clip| {
            let start = clip.samples().iter().take(RATE).map(|it| usize::from(it.unsigned_abs())).sum::<usize>()
                % (1 + clip.samples().len().saturating_sub(2 * RATE));
            Clip::from_floats(
                &clip.floats().iter().skip(start).take(2 * RATE).map(|sample| sample * 0.4).collect::<Vec<_>>(),
            )
        };
        let replays = Self::analyse(self.engine, "replays", originals.keys(), self.channel, cut).await?;
        let caught =
            replays.iter().filter(|(file, replay)| replay.trace.repeats(&originals[*file].trace.remembered())).count();
        let alarm = |trial: &Trial, trace: &Trace| {
            let others = targets()
                .filter(|it| it.voiceprint == trial.voiceprint && it.file != trial.file)
                .filter_map(|it| originals.get(&it.file));
            let enrolled = self.set.enrolments[&trial.voiceprint].iter().filter_map(|file| self.enrolments.get(file));
            others.chain(enrolled).any(|earlier| trace.repeats(&earlier.trace.remembered()))
        };
        let alarms: Vec<bool> =
            targets().filter_map(|trial| Some(alarm(trial, &originals.get(&trial.file)?.trace))).collect();
        Ok(Replays {
            replayed: replays.len(),
            caught,
            fresh: alarms.len(),
            false_alarms: alarms.iter().filter(|&&it| it).count(),
        })
    }
}

async fn through(command: Option<&str>, clip: Clip, file: &Path) -> Result<Clip> {
    let Some(command) = command else { return Ok(clip) };
    let mut child = tokio::process::Command::new("sh")
        .args(["-c", command])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut input = child.stdin.take().expect("it is piped");
    let (_, output) =
        tokio::join!(async move { input.write_all(&Format::Wav.encode(&clip)).await }, child.wait_with_output());
    let output = output?;
    ensure!(output.status.success(), "--through failed on {}", file.display());
    decode_file(output.stdout, Reading::default())
        .with_context(|| format!("cannot read what --through made of {}", file.display()))
}
