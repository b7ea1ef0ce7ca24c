//! Spoken English digits: which were said, and whether they are those that a challenge asked for.

mod reader;
mod search;
mod spelling;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use voxverify_audio::{Clip, RATE, duration_of};

use self::reader::Reader;
pub(crate) use self::search::Hearing;
use crate::analyser::Sample;
use crate::libtorch::release_freed_memory;
use crate::linear::{Bf16, warming_every_shape};
use crate::metrics::DIGITS_SECONDS;
use crate::model::{ModelError, load};
use crate::pool::EngineError;
use crate::precision::Precision;
use crate::silero::CHUNK;
use crate::whisper::{WHISPER_FILE, read_weights};
use crate::workers::{Staffing, Workers, failed};

/// The longest card numbers have 19.
pub const MOST_DIGITS: usize = 20;
/// The most audio that Whisper takes.
pub const LONGEST_DIGITS: Duration = Duration::from_secs(30);
/// Below the workers that verify voices, which leaves these a quarter of a core that both want. With much less, a
/// challenge would take seconds on a busy host.
const NICENESS: i32 = 10;
/// About three seconds of work. Beyond that, a refusal serves a caller better than a wait.
const QUEUE_PER_WORKER: usize = 24;
/// In samples, around a digit's onset: the audio whose voice is scored, and that which may still be a slow digit.
const SCORED: (usize, usize) = (RATE * 12 / 100, RATE / 2);
const EXPLAINED: (usize, usize) = (RATE * 3 / 10, RATE * 9 / 10);
/// So little speech cannot lend its voice to the rest, and is not worth another analysis.
const NEGLIGIBLE: Duration = Duration::from_millis(100);
/// Room for a hesitation or a "thank you".
const MOST_OTHER_SPEECH: Duration = Duration::from_millis(1000);

/// One to `MOST_DIGITS` decimal digits. They may be an account number, so `Debug` shows only how many they are.
#[derive(Clone, PartialEq, Eq)]
pub struct Digits(String);

impl Digits {
    pub fn new(text: &str) -> Option<Self> {
        let is_valid = (1..=MOST_DIGITS).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_digit());
        is_valid.then(|| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    fn values(&self) -> impl Iterator<Item = usize> {
        self.0.bytes().map(|digit| usize::from(digit - b'0'))
    }
}

impl fmt::Debug for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Digits({})", self.count())
    }
}

/// One reading of an utterance.
#[derive(Clone, Debug)]
pub struct Transcript {
    pub digits: Digits,
    /// From 0 to 1.
    pub confidence: f32,
}

/// What an utterance is, as the answer to a challenge.
#[derive(Clone, Debug)]
pub enum Answer {
    Wrong,
    /// All its speech is those digits.
    Right,
    /// It has a little other speech too, perhaps another person's. This is the audio with that silenced.
    RightInPart(Clip),
}

/// A handle on the workers that run Whisper, cheap to clone. They have their own queue and a low priority, so a
/// verification without digits never waits for them.
#[derive(Clone)]
pub struct DigitEngine(Arc<Workers<Box<dyn Hearing>>>);

pub(crate) fn load_reader(folder: &Path, precision: Precision) -> Result<Box<dyn Hearing>, ModelError> {
    let _no_gradients = tch::no_grad_guard();
    load(&folder.join(WHISPER_FILE), |path| {
        let weights = read_weights(path)?;
        Ok(match precision.floating() {
            Precision::Bf16 => Box::new(Reader::<Bf16>::new(&weights)?) as Box<dyn Hearing>,
            _ => Box::new(Reader::<f32>::new(&weights)?),
        })
    })
}

impl DigitEngine {
    /// `folder` holds the model's file. It blocks until every worker has run the network once.
    pub fn start(folder: &Path, precision: Precision, workers: usize) -> Result<Self, ModelError> {
        tch::set_num_threads(1);
        let staffing =
            Staffing { name: "digits", count: workers, queue: QUEUE_PER_WORKER * workers, niceness: NICENESS };
        let reader = load_reader(folder, precision)?;
        release_freed_memory();
        Ok(Self(Workers::start(reader, |reader| warm_up(reader.as_ref()), staffing).into()))
    }

    /// How many utterances wait, and how many may.
    pub fn queue(&self) -> (usize, usize) {
        self.0.queue()
    }

    /// The likely readings of up to `most` digits, best first. There are none for other words, or for too much audio.
    pub async fn transcribe(&self, clip: Clip, most: usize) -> Result<Vec<Transcript>, EngineError> {
        self.run(move |reader| reader.transcribe(&clip, most.min(MOST_DIGITS))).await
    }

    /// What the utterance is as an answer to each of these challenges. Many cost little more than one.
    pub async fn check(&self, sample: Sample, candidates: Vec<Digits>) -> Result<Vec<Answer>, EngineError> {
        self.run(move |reader| check(reader, &sample, &candidates)).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Hearing) -> T + Send + 'static,
    ) -> Result<T, EngineError> {
        let pending = self.0.offer(|reader| {
            let started = Instant::now();
            let outcome = work(reader.as_ref());
            DIGITS_SECONDS.observe(started.elapsed().as_secs_f64());
            Ok(outcome)
        });
        pending
            .ok_or_else(|| failed("too many spoken digits are waiting; try again, or raise digit_workers"))?
            .finished()
            .await
    }
}

/// Each thread compiles its own kernels.
fn warm_up(reader: &dyn Hearing) {
    let buzz = Clip::new((0..RATE).map(|n| (n % 57) as i16 * 50).collect::<Vec<_>>());
    warming_every_shape(|| reader.transcribe(&buzz, 1));
}

fn answer(sample: &Sample, onsets: &[usize]) -> Answer {
    let length = sample.clip.samples().len();
    let spans = |(before, after): (usize, usize)| -> Vec<Range<usize>> {
        onsets.iter().map(|onset| onset.saturating_sub(before).min(length)..(onset + after).min(length)).collect()
    };
    let speech_outside = |spans: &[Range<usize>]| {
        let speech = (CHUNK / 2..).step_by(CHUNK).zip(&*sample.speaking).filter(|(_, is_speech)| **is_speech);
        duration_of(CHUNK * speech.filter(|(middle, _)| !spans.iter().any(|span| span.contains(middle))).count())
    };
    let scored = spans(SCORED);
    if speech_outside(&spans(EXPLAINED)) > MOST_OTHER_SPEECH {
        Answer::Wrong
    } else if speech_outside(&scored) > NEGLIGIBLE {
        Answer::RightInPart(sample.clip.silent_but_for(&scored))
    } else {
        Answer::Right
    }
}

pub(crate) fn check(reader: &dyn Hearing, sample: &Sample, candidates: &[Digits]) -> Vec<Answer> {
    let located = reader.locate(&sample.clip, candidates);
    located.into_iter().map(|onsets| onsets.map_or(Answer::Wrong, |onsets| answer(sample, &onsets))).collect()
}
