//! Whisper, held to digits: for a string so far, how likely each next digit is, and how likely the end.

use tch::TchError;
use voxverify_audio::resample::Resampler;
use voxverify_audio::{Clip, RATE};

use super::spelling::{OPENING, Spelling, TEXT, all_tokens, usual_tokens};
use crate::analyser::conditioned;
use crate::linear::{Linear, Number, Workspace, sigmoid};
use crate::weights::Weights;
use crate::whisper::{self, Audio, Context, Decoded, Decoder, Token, Vector, Whisper, window_for};

const SPELLINGS: usize = Spelling::ALL.len();
/// Of the choices at a step, the one after the ten digits.
const END: usize = 10;

pub(super) struct Reader<N: Number> {
    whisper: Whisper<N>,
    tokens: Vec<Token>,
    to_tokens: Linear<N>,
    to_any_text: Linear<N>,
}

/// One utterance, being read.
pub(super) struct Reading<'a, N: Number> {
    reader: &'a Reader<N>,
    audio: Audio<N>,
    space: Workspace<N>,
}

/// A string of digits so far, and what may follow it.
#[derive(Clone)]
pub(super) struct Prefix {
    pub digits: String,
    contexts: [Context; SPELLINGS],
    /// For each spelling, how it would write each next digit.
    next_tokens: [[Token; 10]; SPELLINGS],
    /// The probability of each digit, given that there is another.
    pub next: [f32; 10],
    /// The probability that there is none.
    pub end: f32,
    /// The share of attention that each frame has, in choosing what follows.
    pub attention: Vec<f32>,
    /// The first spelling's, before each digit and after the last.
    states: Vec<Vector>,
}

impl<N: Number> Reader<N> {
    pub fn new(weights: &Weights) -> Result<Self, TchError> {
        let tokens = all_tokens();
        Ok(Self {
            whisper: Whisper::new(weights, &tokens)?,
            to_tokens: Decoder::projection(weights, &tokens)?,
            to_any_text: Decoder::projection(weights, &TEXT.collect::<Vec<_>>())?,
            tokens,
        })
    }

    /// With the empty string. `None` for silence, and for more audio than the network takes.
    pub fn begin(&self, clip: &Clip) -> Option<(Reading<'_, N>, Prefix)> {
        let window = window_for(clip.samples().len() * whisper::RATE / RATE)?;
        let signal = Resampler::new(RATE, whisper::RATE).convert(&conditioned(clip)?);
        let mut space = Workspace::new();
        let audio = self.whisper.listen(&mut space, &signal, window);
        let mut opened = Context::default();
        for token in OPENING {
            self.whisper.decoder.step(&mut space, &audio, &mut [(&mut opened, token)]);
        }
        let mut empty = [Prefix {
            digits: String::new(),
            contexts: Spelling::ALL.map(|_| opened.clone()),
            next_tokens: Default::default(),
            next: Default::default(),
            end: 0.0,
            attention: Vec::new(),
            states: Vec::new(),
        }];
        let mut reading = Reading { reader: self, audio, space };
        reading.advance(&mut empty, &Spelling::ALL.map(Spelling::first_token));
        let [empty] = empty;
        Some((reading, empty))
    }
}

impl<N: Number> Reading<'_, N> {
    /// Each prefix with its digit added.
    pub fn extend(&mut self, choices: &[(&Prefix, usize)]) -> Vec<Prefix> {
        let tokens = choices.iter().flat_map(|(prefix, digit)| prefix.next_tokens.map(|tokens| tokens[*digit]));
        let longer = |&(prefix, digit): &(&Prefix, usize)| Prefix {
            digits: format!("{}{digit}", prefix.digits),
            ..prefix.clone()
        };
        let mut prefixes: Vec<Prefix> = choices.iter().map(longer).collect();
        self.advance(&mut prefixes, &tokens.collect::<Vec<_>>());
        prefixes
    }

    /// How much of its probability Whisper gives to digits, were it free to write anything: the geometric mean over
    /// the string and its end.
    pub fn share_of_digits(&mut self, prefix: &Prefix) -> f32 {
        let states: Vec<&Vector> = prefix.states.iter().collect();
        let usual = usual_tokens();
        let log_share = |logits: Vec<f32>| {
            log_sum(usual.iter().map(|&token| logits[usize::from(token)])) - log_sum(logits.iter().copied())
        };
        let all = Decoder::logits(&self.reader.to_any_text, &mut self.space, &states);
        (all.into_iter().map(log_share).sum::<f32>() / states.len() as f32).exp()
    }

    /// `tokens` has one for each spelling of each prefix.
    fn advance(&mut self, prefixes: &mut [Prefix], tokens: &[Token]) {
        let Reader { whisper, tokens: known, to_tokens, .. } = self.reader;
        let mut texts: Vec<_> =
            prefixes.iter_mut().flat_map(|it| &mut it.contexts).zip(tokens.iter().copied()).collect();
        let decoded = whisper.decoder.step(&mut self.space, &self.audio, &mut texts);
        let logits =
            Decoder::logits(to_tokens, &mut self.space, &decoded.iter().map(|it| &it.state).collect::<Vec<_>>());
        for ((prefix, decoded), logits) in
            prefixes.iter_mut().zip(decoded.chunks(SPELLINGS)).zip(logits.chunks(SPELLINGS))
        {
            // The spellings' opinions are joined by their geometric mean.
            let mut joined = [0.0; END + 1];
            for ((spelling, logits), next_tokens) in Spelling::ALL.into_iter().zip(logits).zip(&mut prefix.next_tokens)
            {
                let logit =
                    |token: Token| logits[known.binary_search(&token).expect("every spelling's tokens are known")];
                for (digit, next) in next_tokens.iter_mut().enumerate() {
                    let likeliest = spelling.tokens_for(digit).max_by(|&a, &b| logit(a).total_cmp(&logit(b)));
                    *next = likeliest.expect("each digit has a token");
                    joined[digit] += log_sum(spelling.tokens_for(digit).map(logit)) / SPELLINGS as f32;
                }
                joined[END] += log_sum(spelling.endings().map(logit)) / SPELLINGS as f32;
            }
            let any_digit = log_sum(joined[..END].iter().copied());
            let Decoded { state, attention } = &decoded[0];
            prefix.next = std::array::from_fn(|digit| (joined[digit] - any_digit).exp());
            prefix.end = sigmoid(joined[END] - any_digit);
            prefix.attention.clone_from(attention);
            prefix.states.push(*state);
        }
    }
}

/// The logarithm of the sum of their exponentials.
fn log_sum(logits: impl Iterator<Item = f32>) -> f32 {
    let logits: Vec<f32> = logits.collect();
    let highest = logits.iter().copied().fold(f32::MIN, f32::max);
    highest + logits.iter().map(|logit| (logit - highest).exp()).sum::<f32>().ln()
}
