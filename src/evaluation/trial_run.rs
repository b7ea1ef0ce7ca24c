//! Passes a trial set through a simulated call and the server's own audio path.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tokio::io::AsyncWriteExt;
use voxverify_audio::{Clip, Format, Reading, SimulatedChannel, decode_file};
use voxverify_engine::{Calibration, Comparison, Engine, EngineError, Member, Population, Sample, Scorer, Unusable};

use super::recording::Recording;
use super::trial_set::{Trial, TrialSet};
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
    pub fn label(self) -> String {
        match self {
            Self { seconds, phrases: 1 } => format!("{seconds} s"),
            Self { seconds, phrases } => format!("{phrases} x {seconds} s"),
        }
    }

    /// One phrase at each length; and two and three at 3 s, if that is among them.
    pub fn all(seconds: &[u64]) -> Vec<Self> {
        let several = [2, 3].into_iter().filter(|_| seconds.contains(&3)).map(|phrases| Self { seconds: 3, phrases });
        BTreeSet::from_iter(seconds).into_iter().map(|&seconds| Self { seconds, phrases: 1 }).chain(several).collect()
    }
}

/// Without its audio, of which a large set has more than memory holds.
type Samples = HashMap<Recording, Sample>;

/// A trial set, as the engine heard it.
///
/// `new` does the slow work once. `profiles` then prepares the trials of one shape for any scorer.
pub struct TrialRun<'a> {
    pub set: &'a TrialSet,
    pub engine: &'a Engine,
    pub channel: &'a Channel,
    enrolments: Samples,
    tests: BTreeMap<u64, Samples>,
}

/// The voiceprints and the test voices of one shape, for one scorer.
pub struct Profiles<'a> {
    pub voiceprints: HashMap<&'a str, Voice>,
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

impl<'a> TrialRun<'a> {
    pub async fn new(set: &'a TrialSet, engine: &'a Engine, channel: &'a Channel, shapes: &[Shape]) -> Result<Self> {
        let enrolments =
            Self::analyse(engine, "enrolments", set.enrolments.values().flatten(), &Channel::default(), |clip| clip)
                .await?;
        let mut run = Self { set, engine, channel, enrolments, tests: BTreeMap::new() };
        for seconds in shapes.iter().map(|shape| shape.seconds).collect::<BTreeSet<_>>() {
            let files = set.trials.iter().map(|trial| &trial.file);
            let label = format!("tests of {seconds} s");
            run.tests.insert(
                seconds,
                Self::analyse(engine, &label, files, channel, |clip| clip.first(Duration::from_secs(seconds))).await?,
            );
        }
        Ok(run)
    }

    /// A file that holds no usable speech is left out, with a note.
    pub async fn analyse(
        engine: &Engine,
        label: &str,
        files: impl IntoIterator<Item = &Recording>,
        channel: &Channel,
        cut: impl Fn(Clip) -> Clip,
    ) -> Result<Samples> {
        let files: BTreeSet<&Recording> = files.into_iter().collect();
        let progress = progress(label, files.len())?;
        let one = async |file: &Recording| {
            let outcome = Self::hear(engine, file, channel, &cut).await?;
            progress.inc(1);
            let sample = outcome.inspect_err(|why| progress.suspend(|| eprintln!("{file}: {why}")));
            anyhow::Ok(sample.ok().map(|sample| (file.clone(), Sample { clip: Clip::new([]), ..sample })))
        };
        stream::iter(files)
            .map(one)
            .buffer_unordered(engine.queue().1)
            .try_filter_map(async |found| Ok(found))
            .try_collect()
            .await
    }

    /// The scale that a repository would learn, were these voiceprints enrolled in this order.
    pub fn learn<'v>(&self, calibration: &Arc<Calibration>, voiceprints: impl IntoIterator<Item = &'v str>) -> Scorer {
        let mut population = Population::new(calibration.clone());
        for name in voiceprints {
            let utterances: Vec<_> = self.enrolled(name).map(|it| (it.embedding.clone(), it.speech)).collect();
            if let Some(member) = Member::new(calibration, &utterances) {
                population.admit(member);
            }
        }
        let tails = population.tails();
        Scorer::learned(population, tails)
    }

    pub fn profiles(&self, scorer: &Scorer, Shape { seconds, phrases }: Shape) -> Profiles<'a> {
        let enrolled = |name: &'a String| Some((name.as_str(), Voice::of(scorer, self.enrolled(name))?));
        let voiceprints = self.set.enrolments.keys().filter_map(enrolled).collect();
        // A target's further phrases are targets of the same voiceprint, so none is from its enrolment's sitting.
        let pool_of = |trial: &'a Trial| (trial.speakers.1, trial.is_target.then_some(&trial.voiceprint));
        let mut pools = HashMap::<_, BTreeSet<&Recording>>::new();
        self.set.trials.iter().for_each(|trial| _ = pools.entry(pool_of(trial)).or_default().insert(&trial.file));
        let mut profiles = Profiles { voiceprints, trials: Vec::new(), voices: Vec::new() };
        let mut places = HashMap::new();
        for (trial, pool) in self
            .set
            .trials
            .iter()
            .map(|trial| (trial, &pools[&pool_of(trial)]))
            .filter(|(_, pool)| pool.len() >= phrases)
        {
            let files: Vec<&Recording> =
                pool.range::<&Recording, _>(&trial.file..).chain(pool).take(phrases).copied().collect();
            let place = *places.entry(files).or_insert_with_key(|files| {
                let samples: Option<Vec<&Sample>> = files.iter().map(|file| self.tests[&seconds].get(*file)).collect();
                profiles.voices.push(samples.and_then(|samples| Voice::of(scorer, samples)));
                profiles.voices.len() - 1
            });
            profiles.trials.push((trial, place));
        }
        profiles
    }

    /// The file as an utterance that the channel has brought.
    pub async fn hear(
        engine: &Engine,
        file: &Recording,
        channel: &Channel,
        cut: impl Fn(Clip) -> Clip,
    ) -> Result<Result<Sample, Unusable>> {
        match engine.analyse(Self::carry(engine, file, channel, cut).await?).await {
            Err(EngineError::Unusable(why)) => Ok(Err(why)),
            outcome => Ok(Ok(outcome?)),
        }
    }

    /// What the channel and the endpointer leave of the file.
    pub async fn carry(
        engine: &Engine,
        file: &Recording,
        channel: &Channel,
        cut: impl Fn(Clip) -> Clip,
    ) -> Result<Clip> {
        let line = SimulatedChannel { snr: channel.noise.map(f32::from), loss: f64::from(channel.loss) / 100.0 };
        let altered = through(channel.through.as_deref(), cut(file.read()?), file).await?;
        Ok(line.carry(engine.speech_model(), &altered).unwrap_or(Clip::new([])))
    }

    /// The utterances of a voiceprint's enrolment that were usable.
    pub fn enrolled(&self, voiceprint: &str) -> impl Iterator<Item = &Sample> + Clone {
        self.set.enrolments[voiceprint].iter().filter_map(|file| self.enrolments.get(file))
    }
}

pub(super) fn progress(label: &str, count: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg:16} {wide_bar} {pos}/{len} {eta}")?;
    Ok(ProgressBar::new(count as u64).with_style(style).with_message(label.to_string()))
}

async fn through(command: Option<&str>, clip: Clip, file: &Recording) -> Result<Clip> {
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
    ensure!(output.status.success(), "--through failed on {file}");
    decode_file(output.stdout, Reading::default()).with_context(|| format!("cannot read what --through made of {file}"))
}
