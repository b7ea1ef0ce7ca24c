//! `voxverify evaluate` and `voxverify calibrate`

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use voxverify_audio::audio_files;
use voxverify_common::files::read_text_file;
use voxverify_engine::{Calibration, DigitEngine, Engine, ModelChoice, Scorer};

use super::Location;
use super::output::print;
use crate::evaluation::{
    Channel, DigitReport, Lists, LiveCalls, Recording, Replays, Report, Screening, Shape, Spoken, TrialRun, TwoVoices,
    calibrate, det_plot, read_digit_list, score_plot,
};

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    lists: Lists,
    /// The lengths to which each test is cut. With 3 among them, two and three such phrases are measured too
    #[arg(long, value_delimiter = ',', default_value = "2,3,5", value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: Vec<u64>,
    /// A model's manifest [default: the setting, or the built-in model]
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    #[command(flatten)]
    location: Location,
}

impl Common {
    fn engine(&self) -> Result<(ModelChoice, Engine)> {
        let config = self.location.config()?;
        let model = ModelChoice { manifest: self.model.clone().or(config.model.clone()), ..config.model() };
        Ok((model.clone(), Engine::start(&model, config.engine_workers(), 2 * config.engine_workers())?))
    }

    fn digits(&self, list: &Path) -> Result<(Vec<Spoken>, DigitEngine)> {
        let list = read_digit_list(list)?;
        let engine = self.location.config()?.start_digit_engine()?;
        Ok((
            list,
            engine
                .context("--digits needs Whisper; run `voxverify models fetch --digits`, and leave spoken_digits on")?,
        ))
    }
}

fn write(path: &Path, content: &str) -> Result<()> {
    std::fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
}

#[derive(clap::Args)]
#[command(after_help = "All audio goes through G.711 and the server's own receiver, endpointer and engine.")]
pub struct Evaluate {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    channel: Channel,
    /// An operator's calibration, in place of the model's own
    #[arg(long, value_name = "FILE")]
    calibration: Option<PathBuf>,
    /// Learn the scale from the enrolments, as a repository does [default: true, unless --calibration is given]
    #[arg(long)]
    self_calibrate: Option<bool>,
    /// Also measure repositories in which only so many speakers have enrolled, such as 1,10,30
    #[arg(long, value_delimiter = ',', value_name = "COUNTS", value_parser = clap::value_parser!(u32).range(1..))]
    enrolled: Vec<u32>,
    /// How many times those speakers are drawn
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=1000))]
    draws: u64,
    /// Also measure how well replays are caught
    #[arg(long)]
    replay: bool,
    /// Also measure enrolment from calls with an agent, on mixes of the set's speakers
    #[arg(long)]
    two_voices: bool,
    /// Also measure live calls, made from the set's tests: whole-call error rates, the speech needed, and takeovers
    #[arg(long)]
    live_calls: bool,
    /// Also measure spoken digits and challenges, on a table with the columns file, speaker and digits
    #[arg(long, value_name = "FILE")]
    digits: Option<PathBuf>,
    /// The folder for report.json, det.svg and scores.svg
    #[arg(long, value_name = "DIR", default_value = "evaluation")]
    output: PathBuf,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

impl Evaluate {
    pub async fn run(self) -> Result<()> {
        let set = self.common.lists.read()?;
        let shapes = Shape::all(&self.common.seconds);
        std::fs::create_dir_all(&self.output).with_context(|| format!("cannot make {}", self.output.display()))?;
        let digits = self.digits.as_deref().map(|list| self.common.digits(list)).transpose()?;
        let (model, engine) = self.common.engine()?;
        let read = |path: &PathBuf| Calibration::from_json(&read_text_file(path)?).map_err(|why| anyhow!(why));
        let calibration = match &self.calibration {
            Some(path) => read(path).with_context(|| format!("cannot use {}", path.display()))?,
            None => model.calibration(engine.fingerprint())?,
        };
        ensure!(
            calibration.model() == engine.fingerprint(),
            "the calibration is for the model {}, not {}",
            calibration.model(),
            engine.fingerprint()
        );

        let mut screening = Screening::new(&engine, &calibration, self.common.lists.channel);
        let set = screening.trials(set).await?;
        let run = TrialRun::new(&set, &engine, &self.channel, &shapes).await?;
        let calibration = Arc::new(calibration);
        let scorer_for = |voiceprints: &[&str]| match self.self_calibrate.unwrap_or(self.calibration.is_none()) {
            true => run.learn(&calibration, voiceprints.iter().copied()),
            false => Scorer::fixed(calibration.clone()),
        };
        let all: Vec<&str> = set.enrolments.keys().map(String::as_str).collect();
        let scorer = scorer_for(&all);
        let mut report = Report::measure(&run, &scorer, &self.channel, &shapes);
        for &shape in shapes.iter().filter(|it| it.phrases == 1) {
            for &enrolled in &self.enrolled {
                report.add_by_enrolled(&run, shape, enrolled as usize, self.draws, scorer_for);
            }
        }
        if self.replay {
            report.replays = Some(Replays::measure(&run, &scorer).await?);
        }
        if let Some(&shape) =
            shapes.iter().min_by_key(|it| (it.seconds.abs_diff(3), it.phrases)).filter(|_| self.two_voices)
        {
            report.two_voices = Some(TwoVoices::measure(&run, &scorer, shape).await?);
        }
        if self.live_calls {
            report.live_calls = LiveCalls::measure(&run, &scorer).await?;
        }
        if let Some((list, digit_engine)) = digits {
            let list = screening.spoken(list).await?;
            report.digits = Some(DigitReport::measure(&run, &digit_engine, &scorer, &list).await?);
        }
        report.notes.extend(screening.notes);
        let json = serde_json::to_string(&report)?;
        write(&self.output.join("scores.svg"), &score_plot(&report).context("no nontarget trial could be scored")?)?;
        write(&self.output.join("det.svg"), &det_plot(&report))?;
        write(&self.output.join("report.json"), &format!("{json}\n"))?;
        print(if self.json {
            json
        } else {
            format!("{report}The report and the plots are in {}", self.output.display())
        })
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Use recordings of your own calls. Then give the file to a repository with `voxverify repository \
        calibrate`."
)]
pub struct Calibrate {
    #[command(flatten)]
    common: Common,
    /// A folder of recordings by a few hundred other speakers, in place of the model's own cohort
    #[arg(long, value_name = "DIR")]
    cohort: Option<PathBuf>,
    /// Where the calibration is written
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
}

impl Calibrate {
    pub async fn run(self) -> Result<()> {
        let set = self.common.lists.read()?;
        let shapes = Shape::all(&self.common.seconds);
        let channel = Channel::default();
        let usual_channel = self.common.lists.channel;
        let (model, engine) = self.common.engine()?;
        let with_cohort =
            |voices: &[_]| Calibration::with_cohort(engine.fingerprint(), voices).map_err(|why| anyhow!(why));
        let mut calibration = match (&self.cohort, model.calibration(engine.fingerprint())) {
            (Some(folder), _) => {
                let files: Vec<Recording> = audio_files(folder)?.into_iter().map(Recording::from).collect();
                let readable = Screening::new(&engine, &with_cohort(&[])?, usual_channel).readable(&files).await?;
                let files: Vec<Recording> = files.iter().filter_map(|file| readable.get(file).cloned()).collect();
                let samples = TrialRun::analyse(&engine, "cohort", &files, &channel, |clip| clip).await?;
                ensure!(samples.len() >= 2, "{} holds too little usable speech", folder.display());
                with_cohort(
                    &files.iter().filter_map(|file| Some(samples.get(file)?.embedding.clone())).collect::<Vec<_>>(),
                )?
            }
            (None, Ok(existing)) => existing,
            (None, Err(_)) => {
                eprintln!(
                    "note: this model has no cohort yet, so voices are compared by plain cosine; --cohort does better"
                );
                with_cohort(&[])?
            }
        };
        let set = Screening::new(&engine, &calibration, usual_channel).trials(set).await?;
        let fit = calibrate(
            &TrialRun::new(&set, &engine, &channel, &shapes).await?,
            &mut calibration,
            &shapes,
            self.cohort.is_some(),
        )?;
        write(&self.output, &calibration.to_json())?;
        fit.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        if !fit.cross_validated.conditions.is_empty() {
            print(format!("Each trial here is scored by a fit to other speakers:\n{}", fit.cross_validated))?;
        }
        print(format!("The calibration is in {}", self.output.display()))
    }
}
