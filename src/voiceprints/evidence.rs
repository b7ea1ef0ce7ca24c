//! What was measured of a session's speech. It holds scores and lengths, and no opinion on them.

use std::time::Duration;

use voxverify_engine::{Embedding, Exposure, Profile, Sample, Score, Scorer};

use super::names::VoiceprintId;
use super::template::Template;

/// Some utterances together, each weighted by its speech, ready to be scored.
#[derive(Clone)]
pub struct Voice {
    pub profile: Profile,
    pub exposure: Exposure,
}

/// Their mean, and how much there is of them.
pub(super) fn together<'a>(samples: impl IntoIterator<Item = &'a Sample> + Clone) -> Option<(Embedding, Exposure)> {
    let weighted = samples.clone().into_iter().map(|it| (&it.embedding, it.speech.as_secs_f32()));
    let speech = samples.clone().into_iter().map(|it| it.speech).sum();
    Some((Embedding::weighted_mean(weighted)?, Exposure { speech, phrases: samples.into_iter().count() }))
}

impl Voice {
    /// `None` if there are no samples.
    pub fn of<'a>(scorer: &Scorer, samples: impl IntoIterator<Item = &'a Sample> + Clone) -> Option<Self> {
        together(samples).map(|(mean, exposure)| Self { profile: scorer.profile(&mean), exposure })
    }

    pub fn score(&self, scorer: &Scorer, voiceprint: &Profile) -> Score {
        scorer.score(voiceprint, &self.profile, self.exposure)
    }
}

/// All that the judge knows of the speech. `analyse` gathers it.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    /// Oldest first, and never empty.
    pub utterances: Vec<Utterance>,
    /// Those from this place on have not been judged before.
    pub first_new: usize,
    /// One for each voiceprint that the speech was compared with.
    pub likenesses: Vec<Likeness>,
    /// The size of the group, if one was searched.
    pub searched: Option<usize>,
    pub nearest_listed: Vec<NearestListed>,
    /// Whether the last utterance answers a challenge with other words.
    pub has_wrong_digits: bool,
    /// In training, the net speech that the voiceprint would then have.
    pub enrolled_speech: Duration,
    /// For a new voiceprint that is about to be stored.
    pub lookalikes: Lookalikes,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Utterance {
    pub speech: Duration,
    /// With its pauses.
    pub length: Duration,
    /// Whether a voiceprint that it resembles met the same audio in another call.
    pub is_replay: bool,
    /// In training, its score against the session's other utterances, if there are any.
    pub agreement: Option<Score>,
}

/// How like one voiceprint the speech is.
#[derive(Clone, Debug)]
pub(super) struct Likeness {
    pub id: VoiceprintId,
    /// Tells this voiceprint from another that has since taken its identifier.
    pub created_at: i64,
    /// Of all the utterances together, and of the last alone.
    pub whole: Score,
    pub last: Score,
    /// Of each utterance, against the first enrolment. It is empty unless the voiceprint may be changed.
    pub to_founding: Vec<Score>,
}

/// The member of one watchlist that some of the speech is most like.
#[derive(Clone, Debug)]
pub(super) struct NearestListed {
    pub watchlist: String,
    pub member: VoiceprintId,
    pub members: usize,
    pub score: Score,
    /// Of the part that was compared, if that was one utterance among several.
    pub part_speech: Option<Duration>,
}

/// The repository's voiceprints that are most like a new one.
#[derive(Clone, Debug, Default)]
pub(super) struct Lookalikes {
    pub scores: Vec<(VoiceprintId, Score)>,
    /// How many they were found among.
    pub among: usize,
}

/// A stored voiceprint, opened to be compared with.
pub(super) struct Candidate {
    pub id: VoiceprintId,
    pub created_at: i64,
    pub template: Template,
}

impl Evidence {
    /// The part that needs only the samples and the candidates. `may_change` is for training and adaptation.
    pub fn compare(scorer: &Scorer, samples: &[Sample], candidates: &[Candidate], may_change: bool) -> Self {
        let whole = Voice::of(scorer, samples);
        let alone = |sample| if samples.len() == 1 { whole.clone() } else { Voice::of(scorer, [sample]) };
        let last = samples.last().and_then(alone);
        let each: Vec<_> = samples.iter().filter(|_| may_change).map(alone).collect();
        let score = |voice: &Option<Voice>, voiceprint: &Option<Profile>| match (voice, voiceprint) {
            (Some(voice), Some(voiceprint)) => voice.score(scorer, voiceprint),
            _ => Score::NO_UTTERANCE,
        };
        let likeness = |Candidate { id, created_at, template }: &Candidate| {
            let centroid = template.centroid().map(|it| scorer.profile(&it));
            let founding = template.anchor().filter(|_| may_change).map(|it| scorer.profile(&it));
            Likeness {
                id: id.clone(),
                created_at: *created_at,
                whole: score(&whole, &centroid),
                last: score(&last, &centroid),
                to_founding: each.iter().map(|voice| score(voice, &founding)).collect(),
            }
        };
        let utterance = |sample: &Sample| Utterance {
            speech: sample.speech,
            length: sample.clip.duration(),
            ..Utterance::default()
        };
        Self {
            utterances: samples.iter().map(utterance).collect(),
            likenesses: candidates.iter().map(likeness).collect(),
            ..Self::default()
        }
    }

    /// The same for training, with how well the utterances agree and what they would add up to.
    pub fn compare_for_training(scorer: &Scorer, samples: &[Sample], existing: Option<&Candidate>) -> Self {
        let mut evidence = Self::compare(scorer, samples, existing.map_or(&[], std::slice::from_ref), true);
        for (index, utterance) in evidence.utterances.iter_mut().enumerate() {
            let others = Voice::of(scorer, samples[..index].iter().chain(&samples[index + 1..]));
            let own = Voice::of(scorer, [&samples[index]]);
            utterance.agreement = own.zip(others).map(|(own, others)| own.score(scorer, &others.profile));
        }
        let mut template = existing.map(|it| it.template.clone()).unwrap_or_default();
        template.enrol(samples);
        Self { enrolled_speech: template.enrolled_speech(), ..evidence }
    }

    pub fn speech(&self) -> Duration {
        self.utterances.iter().map(|it| it.speech).sum()
    }

    pub fn length(&self) -> Duration {
        self.utterances.iter().map(|it| it.length).sum()
    }

    pub fn last_length(&self) -> Duration {
        self.utterances.last().map_or(Duration::ZERO, |it| it.length)
    }
}

impl Likeness {
    /// The best of its scores, so that no other speech can hide an utterance that matches.
    pub fn resemblance(&self) -> f32 {
        self.to_founding.iter().chain([&self.whole, &self.last]).map(|it| it.value()).fold(-1.0, f32::max)
    }
}
