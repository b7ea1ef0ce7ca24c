//! Tells apart the voices on the customer's side of a live call, whoever they are claimed to be.

use std::sync::Arc;
use std::time::Duration;

use voxverify_audio::Clip;
use voxverify_engine::{Calibration, Sample, Scorer};

use crate::voiceprints::evidence::Voice;
use crate::voiceprints::judge::live::{Presence, RECENT, TAKEOVER};

/// A voice is its first so many pieces, about 25 s. So however long the call, a claim gets only so many looks; and a
/// voice cannot be walked toward another.
const MOST_SAMPLES: usize = 10;
const MOST_VOICES: usize = 4;

/// On the model's scale. Within one call the line and the mood are the same, so one person scores high; the higher, once
/// so much of her is known.
const SAME_VOICE: f32 = 0.55;
const SAME_AS_A_KNOWN_VOICE: (Duration, f32) = (Duration::from_secs(5), 0.73);
/// Speech this far below a voice is echo or a bystander's; but the agent's side, if there is one, has ruled echo out.
const FAINT_DB: f32 = 14.0;
const FAINT_IF_NO_ECHO_DB: f32 = 24.0;
/// What is faint is reckoned from this level, in dBFS, until a louder voice has been heard.
const USUAL_DB: f32 = -24.0;
/// Faint speech counts toward a takeover for this much, so that 30 s of it are one.
const FAINT_WEIGHT: f32 = 0.3;
/// A piece that is this much a copy of an earlier one is a recording.
const REPEATED: f32 = 0.6;

/// A piece of the call that the engine has analysed.
#[derive(Clone)]
pub struct Heard {
    pub sample: Sample,
    /// With those before it that were passed over, and are taken to be the same voice.
    pub length: Duration,
    pub level_db: f32,
    pub is_echo_checked: bool,
    pub follows_music: bool,
}

/// One voice of a call.
#[derive(Clone)]
pub struct CallVoice {
    /// From 1, in the order in which they were first heard.
    pub number: u32,
    pub samples: Vec<Sample>,
    pub was_accepted: bool,
    /// On the model's scale.
    together: Voice,
    level_db: f32,
    spoken: Duration,
    others_since: Duration,
}

/// The voices so far. Give it each piece that is analysed, in order, with `add`.
pub struct Voices {
    scorer: Scorer,
    pub known: Vec<CallVoice>,
    /// The number of the voice that spoke last.
    last: u32,
    numbered: u32,
    /// Those that made room for others, and what they had said.
    pub forgotten: usize,
    forgotten_speech: Duration,
    keeps_audio: bool,
    is_echo_checked: bool,
}

impl Voices {
    pub fn new(calibration: Arc<Calibration>) -> Self {
        Self {
            scorer: Scorer::fixed(calibration),
            known: Vec::new(),
            last: 0,
            numbered: 0,
            forgotten: 0,
            forgotten_speech: Duration::ZERO,
            keeps_audio: true,
            is_echo_checked: false,
        }
    }

    /// Forgets every voice, but not how much has been said.
    pub fn start_again(&mut self) {
        self.forgotten_speech = self.speech();
        self.known.clear();
        self.forgotten = 0;
    }

    /// The one that spoke last.
    pub fn present(&self) -> Option<&CallVoice> {
        self.known.iter().find(|voice| voice.number == self.last)
    }

    /// Whether the present voice has said this much, and nobody else anything of late.
    pub fn is_settled(&self, enough: Duration) -> bool {
        self.present().is_some_and(|it| {
            it.others_since.is_zero() && (it.together.exposure.speech >= enough || it.samples.len() == MOST_SAMPLES)
        })
    }

    pub fn is_present(&self, sample: &Sample) -> bool {
        let likeliest = Voice::of(&self.scorer, [sample]).and_then(|voice| self.likeliest(&voice, None));
        likeliest.is_some_and(|place| self.known[place].number == self.last)
    }

    /// An announcement comes round again between stretches of music. Nobody can hold a conversation so.
    pub fn is_announcement(&self, heard: &Heard) -> bool {
        let earlier =
            || self.known.iter().flat_map(|it| &it.samples).map(|it| it.trace.remembered()).collect::<Vec<_>>();
        heard.follows_music
            && heard
                .sample
                .trace
                .repetition(earlier().iter().map(Vec::as_slice))
                .is_some_and(|it| it.share() >= REPEATED)
    }

    pub fn add(&mut self, Heard { sample, length, level_db, is_echo_checked, .. }: Heard) {
        let Some(together) = Voice::of(&self.scorer, [&sample]) else { return };
        self.is_echo_checked = is_echo_checked;
        let spoken = length.mul_f32(sample.speech.div_duration_f32(sample.clip.duration()));
        let likeliest = self.likeliest(&together, None);
        self.add_to_all_but(likeliest, length, level_db);
        self.numbered += 1;
        let samples = vec![sample];
        let others_since = Duration::ZERO;
        let piece =
            CallVoice { number: self.numbered, samples, was_accepted: false, together, level_db, spoken, others_since };
        let mut place = match likeliest {
            Some(place) => {
                self.known[place].others_since = self.known[place].others_since.saturating_sub(length);
                self.known[place].absorb(piece, &self.scorer);
                place
            }
            None => self.admit(piece),
        };
        // Two noisy pieces of one person can each seem a new voice, until there is more of one.
        if let Some(twin) = self.likeliest(&self.known[place].together, Some(place)) {
            let later = self.known.remove(place.max(twin));
            place = place.min(twin);
            self.known[place].others_since = self.known[place].others_since.min(later.others_since);
            self.known[place].absorb(later, &self.scorer);
        }
        self.last = self.known[place].number;
        self.keep_audio(self.keeps_audio);
    }

    /// For speech that cannot be put down to anyone, such as what is badly clipped.
    pub fn add_unknown(&mut self, length: Duration, level_db: f32) {
        self.add_to_all_but(None, length, level_db);
    }

    /// Nobody is taken to be speaking until another piece has been hers.
    pub fn doubt(&mut self) {
        self.known
            .iter_mut()
            .for_each(|voice| voice.others_since = voice.others_since.max(RECENT + Duration::from_secs(1)));
    }

    pub fn keep_audio(&mut self, keeps: bool) {
        self.keeps_audio = keeps;
        let unwanted = self.known.iter_mut().flat_map(|voice| &mut voice.samples).filter(|_| !keeps);
        unwanted.filter(|it| !it.clip.samples().is_empty()).for_each(|it| it.clip = Clip::new([]));
    }

    pub fn has_audio(&self) -> bool {
        self.known.iter().all(|voice| !voice.samples[0].clip.samples().is_empty())
    }

    /// In the order of `known`.
    pub fn presences(&self) -> Vec<Presence> {
        let faintest_db = self.loudest_db().max(USUAL_DB) - self.faint_db();
        let presence = |voice: &CallVoice| Presence {
            speech: voice.together.exposure.speech,
            spoken: voice.spoken,
            others_since: voice.others_since,
            is_faint: voice.level_db < faintest_db,
            was_accepted: voice.was_accepted,
        };
        self.known.iter().map(presence).collect()
    }

    /// Net of pauses, and without what is much fainter than the rest.
    pub fn speech(&self) -> Duration {
        let clear = self.known.iter().filter(|voice| voice.level_db >= self.loudest_db() - self.faint_db());
        self.forgotten_speech + clear.map(|voice| voice.spoken).sum::<Duration>()
    }

    fn loudest_db(&self) -> f32 {
        self.known.iter().map(|voice| voice.level_db).fold(f32::MIN, f32::max)
    }

    fn faint_db(&self) -> f32 {
        if self.is_echo_checked { FAINT_IF_NO_ECHO_DB } else { FAINT_DB }
    }

    /// The place of the known voice that this is, if it is any but `itself`.
    fn likeliest(&self, voice: &Voice, itself: Option<usize>) -> Option<usize> {
        let others = self.known.iter().enumerate().filter(|(place, _)| Some(*place) != itself);
        let scores = others.map(|(place, known)| (place, voice.score(&self.scorer, &known.together.profile).value()));
        let (enough, higher) = SAME_AS_A_KNOWN_VOICE;
        let least =
            |place: usize| if self.known[place].together.exposure.speech >= enough { higher } else { SAME_VOICE };
        scores
            .filter(|&(place, score)| score >= least(place))
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .map(|(place, _)| place)
    }

    fn add_to_all_but(&mut self, speaker: Option<usize>, length: Duration, level_db: f32) {
        let faint_db = self.faint_db();
        for (_, voice) in self.known.iter_mut().enumerate().filter(|(place, _)| Some(*place) != speaker) {
            let counted = if level_db < voice.level_db - faint_db { length.mul_f32(FAINT_WEIGHT) } else { length };
            voice.others_since = TAKEOVER.min(voice.others_since + counted);
        }
    }

    /// The voice that has said least makes room, unless it was accepted.
    fn admit(&mut self, voice: CallVoice) -> usize {
        if self.known.len() == MOST_VOICES {
            let least = (0..MOST_VOICES).min_by_key(|&it| (self.known[it].was_accepted, self.known[it].spoken));
            self.forgotten_speech += self.known.remove(least.unwrap_or_default()).spoken;
            self.forgotten += 1;
        }
        self.known.push(voice);
        self.known.len() - 1
    }
}

impl CallVoice {
    fn absorb(&mut self, other: Self, scorer: &Scorer) {
        let share = other.spoken.div_duration_f32(self.spoken + other.spoken);
        self.level_db += share * (other.level_db - self.level_db);
        self.spoken += other.spoken;
        self.was_accepted |= other.was_accepted;
        if self.samples.len() < MOST_SAMPLES {
            self.samples.extend(other.samples.into_iter().take(MOST_SAMPLES - self.samples.len()));
            self.together = Voice::of(scorer, &self.samples).unwrap_or_else(|| self.together.clone());
        }
    }
}
