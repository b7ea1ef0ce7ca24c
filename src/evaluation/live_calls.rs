//! Measures verdicts on live calls, which are made from a trial set's tests and heard as a stream hears them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use serde::Serialize;
use voxverify_audio::{Clip, Conversation, Framer, RATE, Side, duration_of};
use voxverify_engine::Scorer;

use super::figures::THRESHOLDS;
use super::recording::Recording;
use super::trial_run::{TrialRun, progress};
use crate::voiceprints::live::{Analysed, Backlog, Voices};
use crate::voiceprints::{LiveCase, Step, Voice, judge_live};

/// Between two tests of a call.
const PAUSE: usize = RATE / 2;
/// Each true caller's call is made so many times, and another impostor takes each over.
const TAKEOVERS: usize = 2;
/// What is promised: a verdict within the first, and a withdrawal within the second.
const PROMPT: Duration = Duration::from_secs(10);
const WITHDRAWN_WITHIN: Duration = Duration::from_secs(15);
/// Of a takeover, so many tests are played.
const TESTS_OF_A_TAKEOVER: usize = 5;

/// The figures at one threshold. Times are seconds of that speaker's audio.
#[derive(Default, Serialize)]
pub struct LiveCalls {
    pub threshold: f32,
    /// Each is all of one speaker's tests, against a voiceprint that the trials pair them with.
    pub impostor_calls: usize,
    /// At any moment of the call.
    pub false_accepts: usize,
    pub true_calls: usize,
    pub accepted_within_10_s: usize,
    pub accepted: usize,
    /// The median, and the ninth decile.
    pub seconds_to_accept: Option<[f32; 2]>,
    /// Of true callers, while they were still the ones to speak.
    pub falsely_withdrawn: usize,
    /// Of accepted calls, by impostors with 15 s of audio at least.
    pub takeovers: usize,
    pub withdrawn_within_15_s: usize,
    /// The median, and the longest.
    pub seconds_to_withdraw: Option<[f32; 2]>,
}

/// What became of a true caller's call.
#[derive(Default)]
struct Course {
    accepted_at: Option<Duration>,
    is_falsely_withdrawn: bool,
    /// Whether an acceptance stood when an impostor with enough to say took over.
    is_taken_over: bool,
    withdrawn_after: Option<Duration>,
}

struct Exchange<'a> {
    run: &'a TrialRun<'a>,
    scorer: &'a Scorer,
    voiceprints: HashMap<&'a str, Voice>,
    /// Each speaker's tests, and the voiceprints that she is an impostor of.
    speakers: BTreeMap<usize, (BTreeSet<&'a Recording>, BTreeSet<&'a str>)>,
}

impl LiveCalls {
    pub async fn measure(run: &TrialRun<'_>, scorer: &Scorer) -> Result<Vec<Self>> {
        let enrolled = |name| Some((name, Voice::of(scorer, run.enrolled(name))?));
        let voiceprints: HashMap<_, _> = run.set.enrolments.keys().map(String::as_str).filter_map(enrolled).collect();
        let mut speakers = BTreeMap::<_, (BTreeSet<_>, BTreeSet<_>)>::new();
        let mut targets_of = BTreeMap::<_, BTreeSet<_>>::new();
        for trial in run.set.trials.iter().filter(|trial| voiceprints.contains_key(trial.voiceprint.as_str())) {
            let (files, victims) = speakers.entry(trial.speakers.1).or_default();
            files.insert(&trial.file);
            if trial.is_target { targets_of.entry(&trial.file).or_default() } else { victims }
                .insert(&*trial.voiceprint);
        }
        // Tests that are targets of the same voiceprints are of one sitting, as far as the lists tell.
        let mut sittings = BTreeMap::<_, Vec<_>>::new();
        targets_of.into_iter().for_each(|(file, targets)| sittings.entry(targets).or_default().push(file));
        let true_calls: Vec<_> =
            sittings.iter().flat_map(|(all, files)| all.iter().map(move |it| (*it, files))).collect();

        let exchange = Exchange { run, scorer, voiceprints, speakers };
        let at_once = run.engine.queue().1;
        let progress =
            progress("live calls", exchange.speakers.len() + THRESHOLDS.len() * TAKEOVERS * true_calls.len())?;
        let impostor = async |(files, victims): &(BTreeSet<&Recording>, BTreeSet<&str>)| {
            exchange.false_accepts(files, victims).await.inspect(|_| progress.inc(1))
        };
        let accepts: Vec<_> =
            stream::iter(exchange.speakers.values()).map(impostor).buffered(at_once).try_collect().await?;
        let mut measured = Vec::new();
        for (place, threshold) in THRESHOLDS.into_iter().enumerate() {
            let one = async |(seed, &(voiceprint, files)): (usize, &(&str, &Vec<&Recording>))| {
                exchange
                    .course(voiceprint, files, threshold, (2 * seed + place) as u64)
                    .await
                    .inspect(|_| progress.inc(1))
            };
            let calls = std::iter::repeat_n(&true_calls, TAKEOVERS).flatten().enumerate();
            let courses: Vec<Course> = stream::iter(calls).map(one).buffered(at_once).try_collect().await?;
            measured.push(Self {
                threshold,
                impostor_calls: exchange.speakers.values().map(|(_, victims)| victims.len()).sum(),
                false_accepts: accepts.iter().map(|counts| counts[place]).sum(),
                ..Self::of_courses(&courses, true_calls.len())
            });
        }
        Ok(measured)
    }

    /// The calls come again after the first `distinct`, with other takeovers.
    fn of_courses(courses: &[Course], distinct: usize) -> Self {
        let to_accept: Vec<Duration> = courses[..distinct].iter().filter_map(|it| it.accepted_at).collect();
        let takeovers = || courses.iter().filter(|it| it.is_taken_over);
        let to_withdraw: Vec<Duration> = takeovers().filter_map(|it| it.withdrawn_after).collect();
        Self {
            true_calls: distinct,
            accepted_within_10_s: to_accept.iter().filter(|&&it| it <= PROMPT).count(),
            accepted: to_accept.len(),
            falsely_withdrawn: courses[..distinct].iter().filter(|it| it.is_falsely_withdrawn).count(),
            takeovers: takeovers().count(),
            withdrawn_within_15_s: to_withdraw.iter().filter(|&&it| it <= WITHDRAWN_WITHIN).count(),
            seconds_to_accept: quantiles(to_accept, [0.5, 0.9]),
            seconds_to_withdraw: quantiles(to_withdraw, [0.5, 1.0]),
            ..Self::default()
        }
    }
}

fn quantiles(mut times: Vec<Duration>, shares: [f32; 2]) -> Option<[f32; 2]> {
    times.sort();
    let last = times.len().checked_sub(1)?;
    Some(shares.map(|share| (10.0 * times[(share * last as f32).round() as usize].as_secs_f32()).round() / 10.0))
}

impl Exchange<'_> {
    /// At each threshold, how many of the voiceprints accept this speaker at some time.
    async fn false_accepts(&self, files: &BTreeSet<&Recording>, victims: &BTreeSet<&str>) -> Result<[usize; 2]> {
        let mut accepted = [BTreeSet::new(), BTreeSet::new()];
        let judge = |voices: &mut Voices, _| {
            let heard = self.heard(voices);
            for (threshold, accepted) in THRESHOLDS.into_iter().zip(&mut accepted) {
                let accepts = |it: &&&str| matches!(self.step(voices, &heard, it, threshold, false), Step::Accept(..));
                accepted.extend(victims.iter().filter(accepts).copied());
            }
            false
        };
        self.listen(&self.carried(files.iter().copied()).await?, judge).await?;
        Ok(accepted.map(|it| it.len()))
    }

    async fn course(&self, voiceprint: &str, files: &[&Recording], threshold: f32, seed: u64) -> Result<Course> {
        let mut clips = self.carried(files.iter().copied()).await?;
        let length = |clips: &[Clip]| clips.iter().map(Clip::duration).sum::<Duration>();
        let own = length(&clips);
        // A test lasts some seconds, so one who has fewer cannot say enough.
        let impostors =
            self.speakers.values().filter(|(files, victims)| files.len() > 3 && victims.contains(voiceprint));
        let impostor = impostors.choose(&mut StdRng::seed_from_u64(seed));
        clips.extend(
            self.carried(impostor.iter().flat_map(|(files, _)| files).copied().take(TESTS_OF_A_TAKEOVER)).await?,
        );
        let mut course = Course::default();
        let mut stands = false;
        let mut stood_at_takeover = false;
        let judge = |voices: &mut Voices, at: Duration| {
            let step = self.step(voices, &self.heard(voices), voiceprint, threshold, stands);
            let stood = std::mem::replace(&mut stands, matches!(step, Step::Keep(_) | Step::Accept(..)));
            if let Step::Accept(place, _) = step {
                voices.known[place].was_accepted = true;
            }
            if at <= own {
                course.accepted_at = course.accepted_at.or(stands.then_some(at));
                course.is_falsely_withdrawn |= stood && !stands;
                stood_at_takeover = stands;
            } else if stood != stands {
                // An acceptance that comes back has not been withdrawn.
                course.withdrawn_after = stood.then(|| at - own);
            }
            !matches!(step, Step::Wait(_))
        };
        let pause = Clip::new([]);
        clips.insert(files.len(), pause);
        self.listen(&clips, judge).await?;
        Ok(Course { is_taken_over: stood_at_takeover && length(&clips) >= own + WITHDRAWN_WITHIN, ..course })
    }

    async fn carried(&self, files: impl Iterator<Item = &Recording>) -> Result<Vec<Clip>> {
        let carry = |file| TrialRun::carry(self.run.engine, file, self.run.channel, |clip| clip);
        stream::iter(files).then(carry).try_collect().await
    }

    fn heard(&self, voices: &Voices) -> Vec<Voice> {
        voices.known.iter().filter_map(|voice| Voice::of(self.scorer, &voice.samples)).collect()
    }

    fn step(&self, voices: &Voices, heard: &[Voice], voiceprint: &str, threshold: f32, is_accepted: bool) -> Step {
        let scores = heard.iter().map(|voice| voice.score(self.scorer, &self.voiceprints[voiceprint].profile));
        let scored: Vec<_> = voices.presences().into_iter().zip(scores).collect();
        judge_live(LiveCase { voices: &scored, forgotten: voices.forgotten, threshold, is_accepted })
    }

    /// Plays the clips on the customer's side of a call whose agent is silent. An empty one is a longer pause. `judge`
    /// gets the voices after each look, with how much has been played; it says whether there is a verdict.
    async fn listen(&self, clips: &[Clip], mut judge: impl FnMut(&mut Voices, Duration) -> bool) -> Result<()> {
        let engine = self.run.engine;
        let mut conversation = Conversation::new(&engine.speech_model());
        let mut voices = Voices::new(self.scorer.calibration().clone());
        let mut backlog = Backlog::default();
        let mut framer = Framer::default();
        let silence = Framer::default().cut(&[0; PAUSE]).remove(0);
        let mut place = 0;
        let mut played = Duration::ZERO;
        for clip in clips.iter().chain([&Clip::new([])]) {
            let end = played + clip.duration();
            let pause = vec![0; if clip.samples().is_empty() { 4 * PAUSE } else { PAUSE }];
            for frame in framer.cut(&[clip.samples(), &pause].concat()) {
                place += 1;
                played = end.min(played + duration_of(frame.samples().len()));
                conversation.handle_frame(Side::Agent, place, &silence);
                conversation.handle_frame(Side::Customer, place, &frame);
                conversation
                    .poll_piece()
                    .into_iter()
                    .for_each(|piece| _ = backlog.push(Instant::now(), piece, &voices));
                while backlog.is_due(&voices) {
                    for analysed in backlog.analyse(engine, &voices).await? {
                        match analysed {
                            Analysed::Speech(heard) => voices.add(heard),
                            Analysed::Distorted(length, level_db) => voices.add_unknown(length, level_db),
                        }
                    }
                    backlog.is_decided = judge(&mut voices, played);
                }
            }
        }
        Ok(())
    }
}
