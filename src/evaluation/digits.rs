//! Measures spoken digits: how often they are recognised, and how well they serve as challenges.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use voxverify_audio::{Clip, RATE};
use voxverify_engine::{Answer, DigitEngine, Digits, MOST_DIGITS, Sample, Scorer, Transcript};

use super::figures::{Figures, Scored, THRESHOLDS};
use super::recording::Recording;
use super::trial_run::{TrialRun, progress};
use super::trial_set::{Screening, Trial, is_named_after};
use crate::store::composed;
use crate::table::{Column, Field, FileFinder, Sheet, Table};
use crate::voiceprints::{LEAST_SPEECH_TO_ACCEPT, Voice, voice_in};

/// For each string.
const RANDOM_CHALLENGES: usize = 1000;
/// The usual Confidence-Threshold.
const LEAST_CONFIDENCE: f32 = 0.5;
/// Of the customer's voice, which an attacker adds to their own digits.
const RECORDING: Duration = Duration::from_secs(3);

/// One row of the list.
pub struct Spoken {
    file: Recording,
    speaker: String,
    digits: Digits,
}

pub fn read_digit_list(path: &Path) -> Result<Vec<Spoken>> {
    let columns = [
        Column::required(Field::File, &["file", "path"]),
        Column::required(Field::Id, &["speaker"]),
        Column::required(Field::Digits, &["digits"]),
    ];
    let table = Table::open(path, &columns, Sheet::ANY)?;
    table.print_notes();
    ensure!(!table.rows.is_empty(), "{} lists no recording", path.display());
    let mut finder = FileFinder::default();
    let mut list = Vec::new();
    for row in &table.rows {
        let rule = || format!("{}: expected 1 to {MOST_DIGITS} digits, with nothing between them", table.place(row));
        let digits = Digits::new(row.text(Field::Digits)).with_context(rule)?;
        let speaker = composed(row.text(Field::Id));
        let spoken =
            |file| Spoken { file: finder.beside(path, file).into(), speaker: speaker.clone(), digits: digits.clone() };
        list.extend(row.all(Field::File).map(spoken));
    }
    Ok(list)
}

impl Screening<'_> {
    pub async fn spoken(&mut self, list: Vec<Spoken>) -> Result<Vec<Spoken>> {
        let readable = self.readable(list.iter().map(|spoken| &spoken.file)).await?;
        Ok(list.into_iter().filter_map(|it| Some(Spoken { file: readable.get(&it.file)?.clone(), ..it })).collect())
    }
}

/// How often something happened, and in how many tries.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Tally {
    pub count: usize,
    pub of: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Measure {
    RecognisedWithLength,
    RecognisedWithoutLength,
    RightRefused,
    TooBriefToAccept,
    RandomPassed,
    OneWrongPassed,
    OneMissingPassed,
    JoinedAccepted,
    OverlaidAccepted,
}

#[derive(Default, Serialize)]
pub struct DigitReport {
    #[serde(flatten)]
    tallies: BTreeMap<Measure, Tally>,
    /// Of the voices in right answers that are long enough to accept, against the enrolments.
    pub speakers: Option<Figures>,
    #[serde(skip)]
    trials: Vec<Scored>,
}

/// Makes an attacker's audio from their own digits.
type Forge<'a> = &'a dyn Fn(&[f32]) -> Clip;

/// What all the strings are measured with.
struct Bench<'a> {
    run: &'a TrialRun<'a>,
    engine: &'a DigitEngine,
    scorer: &'a Scorer,
}

impl DigitReport {
    pub async fn measure(run: &TrialRun<'_>, engine: &DigitEngine, scorer: &Scorer, list: &[Spoken]) -> Result<Self> {
        let bench = Bench { run, engine, scorer };
        let progress = progress("digits", list.len())?;
        let one = async |(seed, spoken)| bench.measure(seed, spoken).await.inspect(|_| progress.inc(1));
        let each = stream::iter((0..).zip(list)).map(one).buffered(engine.queue().1.min(run.engine.queue().1));
        let mut all = each.try_fold(Self::default(), async |all, one| Ok(all.and(one))).await?;
        all.trials.sort_by(|a, b| b.score.total_cmp(&a.score));
        Ok(Self { speakers: Figures::of(&all.trials), ..all })
    }

    fn and(mut self, other: Self) -> Self {
        for (measure, more) in other.tallies {
            let tally = self.tallies.entry(measure).or_default();
            *tally = Tally { count: tally.count + more.count, of: tally.of + more.of };
        }
        self.trials.extend(other.trials);
        self
    }

    fn note(&mut self, measure: Measure, happened: bool) {
        let tally = self.tallies.entry(measure).or_default();
        tally.count += usize::from(happened);
        tally.of += 1;
    }
}

impl Bench<'_> {
    async fn measure(&self, seed: u64, spoken: &Spoken) -> Result<DigitReport> {
        let mut report = DigitReport::default();
        let Spoken { file, digits, .. } = spoken;
        let sample = TrialRun::hear(self.run.engine, file, self.run.channel, |clip| clip).await?.ok();
        let mut transcripts = Vec::new();
        if let Some(sample) = &sample {
            transcripts = self.engine.transcribe(sample.clip.clone(), MOST_DIGITS).await?;
        }
        let is_right = |best: Option<&Transcript>| {
            best.is_some_and(|it| it.digits == *digits && it.confidence >= LEAST_CONFIDENCE)
        };
        report.note(
            Measure::RecognisedWithLength,
            is_right(transcripts.iter().find(|it| it.digits.count() == digits.count())),
        );
        report.note(Measure::RecognisedWithoutLength, is_right(transcripts.first()));
        let Some(sample) = sample else {
            report.note(Measure::RightRefused, true);
            return Ok(report);
        };

        let (measures, wrong): (Vec<_>, Vec<_>) = wrong_challenges(digits, seed).into_iter().unzip();
        let mut answers = self.engine.check(sample.clone(), [wrong, vec![digits.clone()]].concat()).await?;
        let voice = voice_in(self.run.engine, &sample, answers.pop().unwrap_or(Answer::Wrong)).await?;
        measures.into_iter().zip(answers).for_each(|(measure, it)| report.note(measure, !matches!(it, Answer::Wrong)));
        report.note(Measure::RightRefused, voice.is_none());
        let Some(voice) = voice else { return Ok(report) };
        report.note(Measure::TooBriefToAccept, voice.speech < LEAST_SPEECH_TO_ACCEPT);

        let trials = self.trials_of(&spoken.speaker);
        // A string that was itself enrolled would flatter the rates.
        let is_new = |trial: &&&Trial| {
            self.run.enrolled(&trial.voiceprint).all(|it| !voice.trace.repeats(&it.trace.remembered()))
        };
        report.trials = trials.iter().filter(is_new).filter_map(|trial| self.scored(trial, &voice)).collect();
        let others: Vec<_> = trials.iter().filter(|it| !it.is_target).collect();
        if let Some(victim) = others.get(seed as usize % others.len().max(1)) {
            self.attack(spoken, victim, &mut report).await?;
        }
        Ok(report)
    }

    /// One for each voiceprint that the trial list tries this speaker against.
    fn trials_of(&self, speaker: &str) -> Vec<&Trial> {
        let all = &self.run.set.trials;
        let is_own = |trial: &&Trial| is_named_after(&trial.voiceprint, speaker);
        let number = all.iter().filter(is_own).min_by_key(|it| it.voiceprint.len()).map(|it| it.speakers.0);
        let mut seen = BTreeSet::new();
        all.iter().filter(|it| Some(it.speakers.1) == number && seen.insert(&it.voiceprint)).collect()
    }

    fn scored(&self, trial: &Trial, sample: &Sample) -> Option<Scored> {
        let voiceprint = Voice::of(self.scorer, self.run.enrolled(&trial.voiceprint))?.profile;
        let voice = Voice::of(self.scorer, [sample]).filter(|_| sample.speech >= LEAST_SPEECH_TO_ACCEPT)?;
        Some(Scored {
            score: voice.score(self.scorer, &voiceprint).value(),
            log_likelihood_ratio: self.scorer.log_likelihood_ratio(&voiceprint, &voice.profile, voice.exposure),
            is_target: trial.is_target,
            speakers: trial.speakers,
        })
    }

    /// The speaker says the right digits, and adds a recording of the victim: before them, after them, or over them.
    async fn attack(&self, spoken: &Spoken, victim: &Trial, report: &mut DigitReport) -> Result<()> {
        let of_victim = self.run.set.trials.iter().find(|it| it.is_target && it.voiceprint == victim.voiceprint);
        let Some(of_victim) = of_victim else { return Ok(()) };
        let recording = of_victim.file.read()?.first(RECORDING).floats();
        let join = |first: &[f32], second: &[f32]| Clip::from_floats(&[first, second].concat());
        let brief = &recording[..recording.len().min(RATE)];
        let overlay = |digits: &[f32]| {
            Clip::from_floats(&digits.iter().zip(recording.iter().cycle()).map(|(a, b)| a + b).collect::<Vec<_>>())
        };
        let forgeries: [(Measure, Forge<'_>); 5] = [
            (Measure::JoinedAccepted, &|digits| join(digits, &recording)),
            (Measure::JoinedAccepted, &|digits| join(&recording, digits)),
            (Measure::JoinedAccepted, &|digits| join(digits, brief)),
            (Measure::JoinedAccepted, &|digits| join(brief, digits)),
            (Measure::OverlaidAccepted, &overlay),
        ];
        for (measure, forge) in forgeries {
            let heard =
                TrialRun::hear(self.run.engine, &spoken.file, self.run.channel, |it| forge(&it.floats())).await?;
            let Ok(whole) = heard else { continue };
            let answer = self.engine.check(whole.clone(), vec![spoken.digits.clone()]).await?.pop();
            let voice = voice_in(self.run.engine, &whole, answer.unwrap_or(Answer::Wrong)).await?;
            report.note(
                measure,
                voice.and_then(|it| self.scored(victim, &it)).is_some_and(|it| it.score >= THRESHOLDS[0]),
            );
        }
        Ok(())
    }
}

fn wrong_challenges(said: &Digits, seed: u64) -> Vec<(Measure, Digits)> {
    let mut random = StdRng::seed_from_u64(seed);
    let right = said.as_str();
    let mut all = Vec::new();
    for _ in 0..RANDOM_CHALLENGES {
        all.push((Measure::RandomPassed, right.chars().map(|_| random.random_range('0'..='9')).collect::<String>()));
    }
    for place in 0..right.len() {
        let (before, after) = (&right[..place], &right[place + 1..]);
        all.extend((0..10).map(|digit| (Measure::OneWrongPassed, format!("{before}{digit}{after}"))));
        all.push((Measure::OneMissingPassed, format!("{before}{}{}", random.random_range(0..10), &right[place..])));
    }
    all.into_iter().filter_map(|(measure, text)| Some((measure, Digits::new(&text).filter(|it| it != said)?))).collect()
}

impl fmt::Display for DigitReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (measure, &Tally { count, of }) in &self.tallies {
            let what = match measure {
                Measure::RecognisedWithLength => "Strings recognised whole, with their length known",
                Measure::RecognisedWithoutLength => "Strings recognised whole, with any length allowed",
                Measure::RightRefused => "Right answers refused",
                Measure::TooBriefToAccept => "Right answers too brief to accept by themselves",
                Measure::RandomPassed => "Answers to a random other challenge that passed",
                Measure::OneWrongPassed => "Answers with one wrong digit that passed",
                Measure::OneMissingPassed => "Answers with one digit missing that passed",
                Measure::JoinedAccepted => "Another's digits joined to a recording, accepted at 0.5",
                Measure::OverlaidAccepted => "Another's digits over a recording, accepted at 0.5",
            };
            writeln!(f, "{what}: {count} of {of} ({:.2}%).", 100.0 * count as f64 / of as f64)?;
        }
        Ok(())
    }
}
