//! What is remembered of a voice.

use std::time::Duration;

use bytes::{Buf, BufMut};
use voxverify_engine::{Embedding, Sample};

/// Beyond this many utterances the mean hardly moves.
pub(super) const MOST_ENROLLED: usize = 32;
const MOST_ADAPTED: usize = 4;
/// The weight that later training and adaptation can each reach, as a share of what came before them.
const ADDED_SHARE: f32 = 1.0;
const ADAPTED_SHARE: f32 = 0.5;
const FORMAT: u8 = 1;

type Utterances = Vec<(Embedding, Duration)>;

/// The voice in a voiceprint. `enrol` and `adapt` add to it, `centroid` is what callers are scored against, and
/// `encode` is what is stored.
///
/// Each utterance's embedding is kept apart, so that scoring can change without enrolling anyone again.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Template {
    /// The first enrolment. It never changes and all later speech must match it, so a voiceprint cannot be walked
    /// toward another person step by step.
    founding: Utterances,
    added: Utterances,
    adapted: Utterances,
}

fn utterances(samples: &[Sample]) -> impl Iterator<Item = (Embedding, Duration)> {
    samples.iter().map(|sample| (sample.embedding.clone(), sample.speech))
}

fn seconds(list: &Utterances) -> f32 {
    list.iter().map(|(_, speech)| speech.as_secs_f32()).sum()
}

fn weighted(list: &Utterances, most: f32) -> impl Iterator<Item = (&Embedding, f32)> {
    let scale = (most / seconds(list)).min(1.0);
    list.iter().map(move |(embedding, speech)| (embedding, scale * speech.as_secs_f32()))
}

impl Template {
    /// Returns how many of the samples there was room for.
    pub fn enrol(&mut self, samples: &[Sample]) -> usize {
        let taken = &samples[..samples.len().min(MOST_ENROLLED.saturating_sub(self.enrolled()))];
        if self.founding.is_empty() { &mut self.founding } else { &mut self.added }.extend(utterances(taken));
        taken.len()
    }

    pub fn adapt(&mut self, samples: &[Sample]) {
        self.adapted.extend(utterances(samples));
        self.adapted.drain(..self.adapted.len().saturating_sub(MOST_ADAPTED));
    }

    pub fn founding(&self) -> &[(Embedding, Duration)] {
        &self.founding
    }

    pub fn enrolled(&self) -> usize {
        self.founding.len() + self.added.len()
    }

    pub fn adaptations(&self) -> usize {
        self.adapted.len()
    }

    pub fn enrolled_speech(&self) -> Duration {
        self.founding.iter().chain(&self.added).map(|(_, speech)| *speech).sum()
    }

    pub fn anchor(&self) -> Option<Embedding> {
        Embedding::weighted_mean(weighted(&self.founding, f32::MAX))
    }

    pub fn centroid(&self) -> Option<Embedding> {
        let founding = seconds(&self.founding);
        let added = seconds(&self.added).min(ADDED_SHARE * founding);
        let later = weighted(&self.added, added).chain(weighted(&self.adapted, ADAPTED_SHARE * (founding + added)));
        Embedding::weighted_mean(weighted(&self.founding, founding).chain(later))
    }

    /// A format octet; then the founding, the added and the adapted list, each a count and its utterances. An
    /// utterance is its speech in milliseconds, its dimension and its values. All are 32 bits, little-endian.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![FORMAT];
        for list in [&self.founding, &self.added, &self.adapted] {
            out.put_u32_le(list.len() as u32);
            for (embedding, speech) in list {
                out.put_u32_le(speech.as_millis() as u32);
                out.put_u32_le(embedding.direction().len() as u32);
                embedding.direction().iter().for_each(|value| out.put_f32_le(value * embedding.length()));
            }
        }
        out
    }

    pub fn decode(encoded: &[u8]) -> Option<Self> {
        fn utterance(input: &mut &[u8]) -> Option<(Embedding, Duration)> {
            let speech = Duration::from_millis(input.try_get_u32_le().ok()?.into());
            let values: Option<Vec<f32>> =
                (0..input.try_get_u32_le().ok()?).map(|_| input.try_get_f32_le().ok()).collect();
            Some((Embedding::new(&values?)?, speech))
        }
        let mut input = encoded.strip_prefix(&[FORMAT])?;
        let mut list = || (0..input.try_get_u32_le().ok()?).map(|_| utterance(&mut input)).collect::<Option<Vec<_>>>();
        Some(Self { founding: list()?, added: list()?, adapted: list()? })
    }
}
