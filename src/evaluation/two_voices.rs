//! Measures enrolment from calls with an agent in them, on mixes of a trial set's own speakers.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use voxverify_audio::{Clip, Format, Label, RATE, Reading, decode_file};
use voxverify_engine::{Scorer, Speaker};

use super::figures::{Estimate, Figures};
use super::recording::Recording;
use super::report::scored;
use super::trial_run::{Profiles, Shape, TrialRun, progress};
use crate::voiceprints::{Asked, LEAST_ENROLMENT, PIECE, Party, Voice, choose_speaker, is_agent, usable, voice_of};

/// In samples.
const TURNS: std::ops::Range<usize> = 2 * RATE..10 * RATE;
const LONGEST_PAUSE: usize = RATE / 2;
/// The size of the agents' group, if the set has so many.
const AGENTS: usize = 20;

#[derive(Serialize)]
pub struct TwoVoices {
    pub mixes: usize,
    /// Those in which more than one voice was found.
    pub found: usize,
    pub one_voice_files: usize,
    pub one_voice_refused: usize,
    /// The mixes from which a voiceprint was made, given the agents' group.
    pub enrolled: usize,
    /// The length of the tests for the rates below.
    pub seconds: u64,
    /// Of those same voiceprints: from their own files, and from the mixes. Null if there are too few.
    pub clean_eer: Option<Estimate>,
    pub mixed_eer: Option<Estimate>,
}

/// One voiceprint of the set.
struct Person<'a> {
    speaker: usize,
    /// The files of its target trials.
    tests: BTreeSet<&'a Recording>,
    /// The speakers of its other trials, who are of its own sex in most sets.
    impostors: BTreeSet<usize>,
}

struct Outcome {
    is_found: bool,
    /// Of each side of the call alone.
    false_alarms: usize,
    voiceprint: Option<Voice>,
}

struct Mixer<'a> {
    run: &'a TrialRun<'a>,
    scorer: &'a Scorer,
    people: BTreeMap<&'a str, Person<'a>>,
    clean: &'a HashMap<&'a str, Voice>,
}

impl TwoVoices {
    /// Each voiceprint's enrolment is mixed with the test files of one of its impostors, as its agent.
    pub async fn measure(run: &TrialRun<'_>, scorer: &Scorer, shape: Shape) -> Result<Self> {
        let mut profiles = run.profiles(scorer, shape);
        let clean = profiles.voiceprints.clone();
        let mut people = BTreeMap::new();
        for trial in run.set.trials.iter().filter(|trial| clean.contains_key(trial.voiceprint.as_str())) {
            let new = Person { speaker: trial.speakers.0, tests: BTreeSet::new(), impostors: BTreeSet::new() };
            let person = people.entry(trial.voiceprint.as_str()).or_insert(new);
            match trial.is_target {
                true => person.tests.insert(&trial.file),
                false => person.impostors.insert(trial.speakers.1),
            };
        }
        let mixer = Mixer { run, scorer, people, clean: &clean };
        let progress = progress("two voices", mixer.people.len())?;
        let one = async |(seed, name)| {
            mixer.try_customer(name, seed).await.map(|it| it.map(|it| (name, it))).inspect(|_| progress.inc(1))
        };
        let tried = stream::iter((0..).zip(mixer.people.keys().copied())).map(one).buffered(run.engine.queue().1);
        let outcomes: Vec<(&str, Outcome)> = tried.try_filter_map(async |it| Ok(it)).try_collect().await?;

        let mixed: HashMap<_, _> =
            outcomes.iter().filter_map(|(name, it)| Some((*name, it.voiceprint.clone()?))).collect();
        profiles.voiceprints.retain(|name, _| mixed.contains_key(name));
        let clean_eer = equal_error_rate(&profiles, scorer);
        profiles.voiceprints.iter_mut().for_each(|(name, voiceprint)| *voiceprint = mixed[name].clone());
        Ok(Self {
            mixes: outcomes.len(),
            found: outcomes.iter().filter(|(_, it)| it.is_found).count(),
            one_voice_files: 2 * outcomes.len(),
            one_voice_refused: outcomes.iter().map(|(_, it)| it.false_alarms).sum(),
            enrolled: mixed.len(),
            seconds: shape.seconds,
            clean_eer,
            mixed_eer: equal_error_rate(&profiles, scorer),
        })
    }
}

impl Mixer<'_> {
    /// `None` if the set has nobody to be this customer's agent.
    async fn try_customer(&self, name: &str, seed: u64) -> Result<Option<Outcome>> {
        let mut random = StdRng::seed_from_u64(seed);
        let customer = &self.people[name];
        let others = || self.people.iter().filter(|(_, it)| it.speaker != customer.speaker && !it.tests.is_empty());
        let possible: Vec<_> = others().filter(|(_, it)| customer.impostors.contains(&it.speaker)).collect();
        let Some(&(agent_name, agent)) = possible.choose(&mut random) else { return Ok(None) };
        let colleagues = others().map(|(name, _)| name).filter(|it| *it != agent_name).sample(&mut random, AGENTS - 1);
        let group: Vec<&Voice> = colleagues.into_iter().chain([agent_name]).map(|name| &self.clean[name]).collect();

        let own = joined(&self.run.set.enrolments[name])?;
        let agents = joined(agent.tests.iter().copied())?;
        let (call, agents_side) = mix(&own, &agents, &mut random);
        let speakers = self.speakers(&call).await?;
        let mut false_alarms = 0;
        for alone in [own, agents_side] {
            false_alarms += usize::from(self.speakers(&alone).await?.len() > 1);
        }
        let voiceprint = self.enrol(call, &speakers, &group).await?;
        Ok(Some(Outcome { is_found: speakers.len() > 1, false_alarms, voiceprint }))
    }

    async fn speakers(&self, clip: &Clip) -> Result<Vec<Speaker>> {
        Ok(self.run.engine.speakers(clip, self.scorer.calibration()).await?)
    }

    /// As the server would. `None` if it would refuse.
    async fn enrol(&self, call: Clip, speakers: &[Speaker], agents: &[&Voice]) -> Result<Option<Voice>> {
        let Self { run, scorer, .. } = self;
        let mut parties = Vec::new();
        for speaker in speakers {
            let is_one_of_them = |voice: Voice| {
                let score = |agent: &&Voice| scorer.score_for_alarm(&agent.profile, &voice.profile, voice.exposure);
                agents.iter().map(score).any(|score| is_agent(score, agents.len()))
            };
            let is_agent = voice_of(run.engine, scorer, &call, speaker).await?.is_some_and(is_one_of_them);
            parties.push(Party { is_agent, level_db: speaker.level_db });
        }
        let Ok(chosen) = choose_speaker(&parties, Asked::Nothing) else { return Ok(None) };
        let mut samples = Vec::new();
        for piece in call.parts(speakers[chosen].alone.iter().cloned()).pieces(PIECE) {
            samples.extend(usable(run.engine, piece).await?);
        }
        let is_enough = samples.iter().map(|it| it.speech).sum::<Duration>() >= LEAST_ENROLMENT;
        Ok(Voice::of(scorer, &samples).filter(|_| is_enough))
    }
}

/// One after another, through G.711.
fn joined<'a>(files: impl IntoIterator<Item = &'a Recording>) -> Result<Clip> {
    let coded: Result<Vec<_>> = files.into_iter().map(|file| Ok(Format::Basic.encode(&file.read()?))).collect();
    let reading = Reading { label: Label::new(Format::Basic.media_type(), ""), ..Reading::default() };
    decode_file(coded?.concat(), reading).context("a voiceprint has too much audio to be mixed")
}

/// All of the customer's audio, in turns with the agent's. The agent speaks first and last, while there is audio left.
/// Returns the call, and what the agent says in it.
fn mix(customer: &Clip, agent: &Clip, random: &mut StdRng) -> (Clip, Clip) {
    let mut rests = [agent.samples(), customer.samples()];
    let mut call = Vec::new();
    for who in [0, 1].into_iter().cycle() {
        let length = random.random_range(TURNS);
        let turn;
        (turn, rests[who]) =
            rests[who].split_at(if rests[who].len() < length + TURNS.start { rests[who].len() } else { length });
        call.extend(turn);
        call.resize(call.len() + random.random_range(0..LONGEST_PAUSE), 0);
        if who == 0 && rests[1].is_empty() {
            break;
        }
    }
    (Clip::new(call), Clip::new(&agent.samples()[..agent.samples().len() - rests[0].len()]))
}

fn equal_error_rate(profiles: &Profiles<'_>, scorer: &Scorer) -> Option<Estimate> {
    let compared = profiles.trials().filter(|(_, comparison)| comparison.is_some());
    let mut trials: Vec<_> = compared.filter_map(|(trial, comparison)| scored(scorer, trial, comparison)).collect();
    trials.sort_by(|a, b| b.score.total_cmp(&a.score));
    Figures::of(&trials).map(|figures| figures.eer)
}
