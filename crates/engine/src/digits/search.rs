//! Finds the likeliest strings of digits in an utterance, or follows one string through it.

use std::collections::HashMap;

use voxverify_audio::{Clip, RATE};

use super::reader::{Prefix, Reader, Reading};
use super::{Digits, Transcript};
use crate::linear::Number;
use crate::whisper;

/// Strings that are followed at once.
const BEAM: usize = 4;
/// One that is less likely than this is given up.
const HOPELESS: f32 = 0.002;
/// Strings of digits reach twice this, even in noise, and other words a third of it.
const LEAST_SHARE: f32 = 0.25;
/// The probabilities of all strings of one length add up to one, so at most ten of them can pass a challenge.
const LEAST_FOR_DIGITS: f32 = 0.1;
/// The model is less sure of where a string ends than of what it holds.
const LEAST_FOR_LENGTH: f32 = 0.02;
/// In frames: the attention is summed over this many, so that one stray frame does not count.
const FOCUS: usize = 9;

/// A `Reader` in either precision.
pub(crate) trait Hearing: Send + Sync {
    /// Best first.
    fn transcribe(&self, clip: &Clip, most: usize) -> Vec<Transcript>;
    /// For each candidate that the audio may well be, the sample at which each of its digits begins.
    fn locate(&self, clip: &Clip, candidates: &[Digits]) -> Vec<Option<Vec<usize>>>;
}

impl<N: Number> Hearing for Reader<N> {
    fn transcribe(&self, clip: &Clip, most: usize) -> Vec<Transcript> {
        let Some((mut reading, empty)) = self.begin(clip) else { return Vec::new() };
        // Each has the probability that the string goes on from it, or that it ends there.
        let mut open = vec![(empty, 1.0)];
        let mut ended: Vec<(Prefix, f32)> = Vec::new();
        for _ in 0..most {
            let each = open
                .iter()
                .flat_map(|(prefix, so_far)| (0..10).map(move |it| ((prefix, it), so_far * prefix.next[it])));
            let (choices, probabilities): (Vec<_>, Vec<f32>) = best(each.collect(), BEAM).into_iter().unzip();
            if choices.is_empty() {
                break;
            }
            let longer: Vec<_> = reading.extend(&choices).into_iter().zip(probabilities).collect();
            ended.extend(longer.iter().map(|(prefix, so_far)| (prefix.clone(), so_far * prefix.end)));
            open = longer;
            open.iter_mut().for_each(|(prefix, so_far)| *so_far *= 1.0 - prefix.end);
        }
        let ended = best(ended, usize::MAX);
        if ended.first().is_none_or(|(likeliest, _)| reading.share_of_digits(likeliest) < LEAST_SHARE) {
            return Vec::new();
        }
        // Whisper understates its chances. With the root, nearly all right strings pass the 0.5 that platforms ask for.
        let transcript = |(prefix, probability): (Prefix, f32)| Transcript {
            digits: Digits(prefix.digits),
            confidence: probability.sqrt(),
        };
        ended.into_iter().map(transcript).collect()
    }

    fn locate(&self, clip: &Clip, candidates: &[Digits]) -> Vec<Option<Vec<usize>>> {
        let Some((mut reading, empty)) = self.begin(clip) else { return vec![None; candidates.len()] };
        let mut prefixes = HashMap::from([("", empty)]);
        candidates.iter().map(|it| follow(&mut reading, &mut prefixes, it, clip.samples().len())).collect()
    }
}

/// `prefixes` are those that have been decoded so far, and `length` is that of the audio.
fn follow<'a, N: Number>(
    reading: &mut Reading<'_, N>,
    prefixes: &mut HashMap<&'a str, Prefix>,
    digits: &'a Digits,
    length: usize,
) -> Option<Vec<usize>> {
    let mut of_digits = 1.0;
    let mut of_length = 1.0;
    let mut onsets = Vec::new();
    for (place, digit) in digits.values().enumerate() {
        let prefix = &prefixes[&digits.0[..place]];
        of_digits *= prefix.next[digit];
        of_length *= if place == 0 { 1.0 } else { 1.0 - prefix.end };
        (of_digits >= LEAST_FOR_DIGITS).then_some(())?;
        onsets.push(onset(&prefix.attention, length));
        if !prefixes.contains_key(&digits.0[..=place]) {
            let longer = reading.extend(&[(prefix, digit)]).pop()?;
            prefixes.insert(&digits.0[..=place], longer);
        }
    }
    let whole = &prefixes[digits.as_str()];
    (of_length * whole.end >= LEAST_FOR_LENGTH && reading.share_of_digits(whole) >= LEAST_SHARE).then_some(onsets)
}

/// The likeliest, in order, that are not hopeless.
fn best<T>(mut all: Vec<(T, f32)>, count: usize) -> Vec<(T, f32)> {
    all.retain(|(_, probability)| *probability >= HOPELESS);
    all.sort_by(|a, b| b.1.total_cmp(&a.1));
    all.truncate(count);
    all
}

/// The sample that has the most attention, within audio of this length. Whisper looks where the next word begins.
fn onset(attention: &[f32], length: usize) -> usize {
    const FRAME: usize = whisper::FRAME * RATE / whisper::RATE;
    let sums = attention.windows(FOCUS).take(length.div_ceil(FRAME)).map(|frames| frames.iter().sum::<f32>());
    let first = sums.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(first, _)| first);
    (first + FOCUS / 2) * FRAME
}
