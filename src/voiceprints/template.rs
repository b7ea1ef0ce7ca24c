//! What is remembered of a voice.

use std::time::Duration;

use bytes::{Buf, BufMut};

use crate::engine::{Embedding, Sample};

/// Beyond this many utterances the mean hardly moves.
pub(super) const MOST_ENROLLED: usize = 32;
/// Few, so that the voiceprint follows a changing voice while its enrolment keeps a say.
const MOST_ADAPTED: usize = 4;
const FORMAT: u8 = 1;

/// Each utterance's embedding is kept apart, so that scoring can change without enrolling anyone again.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Template {
    enrolled: Vec<(Embedding, Duration)>,
    adapted: Vec<(Embedding, Duration)>,
}

/// The mean of several utterances, each weighted by its speech.
pub fn centroid<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Option<Embedding> {
    Embedding::weighted_mean(samples.into_iter().map(|sample| (&sample.embedding, sample.speech.as_secs_f32())))
}

impl Template {
    pub fn enrol(&mut self, samples: &[Sample]) {
        append(&mut self.enrolled, samples, MOST_ENROLLED);
    }

    pub fn adapt(&mut self, samples: &[Sample]) {
        append(&mut self.adapted, samples, MOST_ADAPTED);
    }

    pub fn enrolled_speech(&self) -> Duration {
        self.enrolled.iter().map(|(_, speech)| *speech).sum()
    }

    pub fn centroid(&self) -> Option<Embedding> {
        let all = self.enrolled.iter().chain(&self.adapted);
        Embedding::weighted_mean(all.map(|(embedding, speech)| (embedding, speech.as_secs_f32())))
    }

    /// A format octet; then the enrolled and the adapted list, each a count and its utterances. An utterance is
    /// its speech in milliseconds, its dimension and its values. All are 32 bits, little-endian.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![FORMAT];
        for list in [&self.enrolled, &self.adapted] {
            out.put_u32_le(list.len() as u32);
            for (embedding, speech) in list {
                out.put_u32_le(speech.as_millis() as u32);
                out.put_u32_le(embedding.values().len() as u32);
                embedding.values().iter().for_each(|&value| out.put_f32_le(value));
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
        Some(Self { enrolled: list()?, adapted: list()? })
    }
}

fn append(list: &mut Vec<(Embedding, Duration)>, samples: &[Sample], most: usize) {
    list.extend(samples.iter().map(|sample| (sample.embedding.clone(), sample.speech)));
    list.drain(..list.len().saturating_sub(most));
}
