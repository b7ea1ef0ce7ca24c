//! What turns a comparison into a score, for one model and one kind of call.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use crate::backend::{Backend, Profile, Weights};
use crate::embedding::Embedding;
use crate::fitting::HEADROOM;

/// Each voiceprint of a list is compared with the whole cohort, so its size is a cost of every call.
const LARGEST_COHORT: usize = 2 << 20;

/// The built-in model, which was measured on several populations.
const CAMPPLUS: &str = "campplus-92f29b94e6948786-telephone-1";
/// The plain cosine that under 3% of impostors reached in each of them, with the net speech of a phrase of 3 s.
const CAUTIOUS_COSINE: f32 = 0.73;
const USUAL_SPEECH: f32 = 2.7;
/// For any other model, how far beyond that cosine's 1% the cautious scale starts, as a rarity.
const CAUTION: f32 = 0.5;

/// How much of the caller has been heard.
#[derive(Clone, Copy, Debug)]
pub struct Exposure {
    pub speech: Duration,
    pub phrases: usize,
}

/// The similarities that 1% and 0.1% of impostors reach, at one value of what they depend on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub at: f32,
    pub one_in_100: f32,
    pub one_in_1000: f32,
}

/// The similarities that impostors reach, by how much speech there is.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scale {
    /// For one phrase, by its seconds of net speech.
    pub(crate) by_seconds: Vec<Anchor>,
    /// What is added to those, by the number of phrases.
    pub(crate) by_phrases: Vec<Anchor>,
    /// The slope and offset that make a rarity a log-likelihood ratio.
    pub(crate) likelihood: (f32, f32),
}

impl Scale {
    pub(crate) fn rarity(&self, similarity: f32, Exposure { speech, phrases }: Exposure) -> f32 {
        // A phrase that is longer than any measured counts as several.
        let longest = self.by_seconds.last().map_or(f32::MAX, |anchor| anchor.at);
        let seconds = (speech.as_secs_f32() / phrases as f32).clamp(0.1, longest);
        let single = between(&self.by_seconds, seconds);
        let more = between(&self.by_phrases, speech.as_secs_f32() / seconds);
        let (low, high) = (single.0 + more.0, single.1 + more.1);
        (similarity - low) / (high - low).max(1e-3)
    }
}

/// Level beyond the first and the last.
pub(crate) fn between(anchors: &[Anchor], at: f32) -> (f32, f32) {
    let above = anchors.partition_point(|anchor| anchor.at < at);
    let Some(high) = anchors.get(above).or(anchors.last()) else { return (0.0, 0.0) };
    let low = &anchors[above.saturating_sub(1)];
    let share = if high.at > low.at { (at - low.at) / (high.at - low.at) } else { 0.0 };
    (
        low.one_in_100 + share * (high.one_in_100 - low.one_in_100),
        low.one_in_1000 + share * (high.one_in_1000 - low.one_in_1000),
    )
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    model: String,
    weights: Weights,
    scale: Scale,
    /// Each is a direction: signed octets in base64, scaled to fill their range.
    cohort: Vec<String>,
}

/// A model's cohort, weights and scale, as `voxverify calibrate` fits them to labelled trials. A `Scorer` applies it.
#[derive(Clone)]
pub struct Calibration {
    file: File,
    backend: Backend,
}

impl Calibration {
    pub fn built_in() -> Self {
        Self::from_json(include_str!("../../../models/calibration.json")).expect("`voxverify calibrate` wrote it")
    }

    /// It has no weights and no scale yet.
    pub fn with_cohort(model: &str, cohort: &[Embedding]) -> Result<Self, String> {
        let encode = |voice: &Embedding| {
            let peak = voice.direction().iter().fold(0.0, |peak: f32, value| peak.max(value.abs()));
            BASE64_STANDARD
                .encode(voice.direction().iter().map(|it| (it / peak * 127.0).round() as i8 as u8).collect::<Vec<_>>())
        };
        let (weights, scale) = Default::default();
        Self::new(File { model: model.into(), weights, scale, cohort: cohort.iter().map(encode).collect() })
    }

    pub fn from_json(text: &str) -> Result<Self, String> {
        let file: File = serde_json::from_str(text).map_err(|error| format!("not a calibration: {error}"))?;
        let rising = |anchors: &[Anchor]| anchors.is_sorted_by(|a, b| a.at < b.at);
        let Scale { by_seconds, by_phrases, .. } = &file.scale;
        let usable = by_seconds.iter().all(|anchor| anchor.at >= 0.1 && anchor.one_in_100 < anchor.one_in_1000);
        if by_seconds.is_empty() || !usable || !rising(by_seconds) || !rising(by_phrases) {
            return Err("the calibration's scale does not rise".into());
        }
        Self::new(file)
    }

    fn new(file: File) -> Result<Self, String> {
        let decode = |text: &String| {
            let values: Vec<f32> =
                BASE64_STANDARD.decode(text).ok()?.into_iter().map(|octet| (octet as i8).into()).collect();
            Some(Embedding::new(&values)?.direction().to_vec())
        };
        let cohort: Vec<Vec<f32>> =
            file.cohort.iter().map(decode).collect::<Option<_>>().ok_or("the cohort is damaged")?;
        let dimension = cohort.first().map_or(0, Vec::len);
        if cohort.iter().any(|voice| voice.len() != dimension)
            || dimension * cohort.len().max(dimension) > LARGEST_COHORT
        {
            return Err(format!("a cohort has embeddings of one dimension, and at most {LARGEST_COHORT} values"));
        }
        Ok(Self { backend: Backend::new(&cohort), file })
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&self.file).expect("it has only numbers and text") + "\n"
    }

    /// The fingerprint of the model that it was fitted to.
    pub fn model(&self) -> &str {
        &self.file.model
    }

    pub fn weights(&self) -> Weights {
        self.file.weights
    }

    pub fn refit(&mut self, weights: Weights, scale: Scale) {
        (self.file.weights, self.file.scale) = (weights, scale);
    }

    pub fn profile(&self, embedding: &Embedding) -> Profile {
        self.backend.profile(embedding)
    }

    pub(crate) fn rarity_of(&self, similarity: f32, exposure: Exposure) -> f32 {
        self.file.scale.rarity(similarity, exposure)
    }

    pub(crate) fn rarity(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        self.rarity_of(voiceprint.similarity(voice, self.file.weights), exposure)
    }

    /// What the plain cosine allows, whatever any cohort says.
    pub(crate) fn highest_rarity(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        self.rarity_of(voiceprint.plain_cosine(voice) - self.file.weights.ceiling, exposure)
    }

    /// For callers of whom nothing is known. It rests on the plain cosine, which varies least between populations.
    pub(crate) fn cautious_rarity(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        let cosine = voiceprint.plain_cosine(voice);
        match self.model() {
            CAMPPLUS => self
                .rarity_of(cosine - CAUTIOUS_COSINE + between(&self.file.scale.by_seconds, USUAL_SPEECH).0, exposure),
            _ => self.rarity_of(cosine - self.file.weights.ceiling - HEADROOM, exposure) - CAUTION,
        }
    }

    pub(crate) fn log_likelihood_ratio_of(&self, rarity: f32) -> f32 {
        let (slope, offset) = self.file.scale.likelihood;
        slope * rarity + offset
    }
}
