//! Continues texts about some audio, a token at a time.

use std::collections::HashMap;
use std::sync::Arc;

use tch::{TchError, Tensor};

use super::layers::{Attention, FeedForward, HEAD, HEADS, Memory, Norm, Vector, WIDTH, add, narrow, soften, vectors};
use super::{Audio, LAYERS};
use crate::embedding::dot;
use crate::linear::{Linear, Number, Workspace};
use crate::weights::Weights;

pub(super) const TOKENS: &str = "model.decoder.embed_tokens.weight";
/// The layers and heads that follow the speech in time, as the model's publisher lists them.
const ALIGNING: [(usize, usize); 8] = [(3, 1), (4, 2), (4, 3), (4, 7), (5, 1), (5, 2), (5, 4), (5, 6)];

/// A place in the vocabulary.
pub(crate) type Token = u16;

pub(crate) struct Decoder<N: Number> {
    embeddings: HashMap<Token, Vector>,
    positions: Vec<Vector>,
    layers: Vec<Layer<N>>,
    closing: Norm,
}

struct Layer<N: Number> {
    to_text: Attention<N>,
    to_audio: Attention<N>,
    feed_forward: FeedForward<N>,
}

/// A text so far: for each layer, each token's key and value. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Context([Vec<Arc<[Vector; 2]>>; LAYERS]);

/// What the decoder makes of one text.
pub(crate) struct Decoded {
    /// Its product with a token's embedding is that token's logit.
    pub state: Vector,
    /// The share of attention that each frame had, in choosing the next token.
    pub attention: Vec<f32>,
}

impl<N: Number> Decoder<N> {
    pub(super) fn new(weights: &Weights, tokens: &[Token]) -> Result<Self, TchError> {
        let layer = |number| {
            let name = format!("model.decoder.layers.{number}");
            Ok(Layer {
                to_text: Attention::new(weights, &format!("{name}.self_attn"))?,
                to_audio: Attention::new(weights, &format!("{name}.encoder_attn"))?,
                feed_forward: FeedForward::new(weights, &name)?,
            })
        };
        Ok(Self {
            embeddings: tokens.iter().copied().zip(vectors(&embeddings(weights, tokens)?)?).collect(),
            positions: vectors(&weights.get("model.decoder.embed_positions.weight")?)?,
            layers: (0..LAYERS).map(layer).collect::<Result<_, TchError>>()?,
            closing: Norm::new(weights, "model.decoder.layer_norm")?,
        })
    }

    /// From a state to the logits of these tokens.
    pub fn projection(weights: &Weights, tokens: &[Token]) -> Result<Linear<N>, TchError> {
        Linear::new(&embeddings(weights, tokens)?, None)
    }

    pub fn logits(projection: &Linear<N>, space: &mut Workspace<N>, states: &[&Vector]) -> Vec<Vec<f32>> {
        let mut logits = Vec::new();
        projection.apply(space, states.len(), |row, into| narrow(states[row], into), |_, it| logits.push(it.to_vec()));
        logits
    }

    pub(super) fn remember(&self, space: &mut Workspace<N>, encoded: &[Vector]) -> Audio<N> {
        Audio(self.layers.iter().map(|layer| Memory::new(layer.to_audio.keys_and_values(space, encoded))).collect())
    }

    /// Adds a token to each text. Many cost little more than one, since the time goes in reading the weights.
    pub fn step(
        &self,
        space: &mut Workspace<N>,
        audio: &Audio<N>,
        texts: &mut [(&mut Context, Token)],
    ) -> Vec<Decoded> {
        let embed = |(context, token): &(&mut Context, Token)| {
            let mut row = self.embeddings[token];
            add(&self.positions[context.0[0].len()], &mut row);
            row
        };
        let mut rows: Vec<Vector> = texts.iter().map(embed).collect();
        let mut attention = vec![Vec::new(); rows.len()];
        for (number, (layer, memory)) in self.layers.iter().zip(&audio.0).enumerate() {
            let normalised = layer.to_text.normalised(&rows);
            let queries = layer.to_text.queries(space, &normalised);
            let [keys, values] = layer.to_text.keys_and_values(space, &normalised);
            let mut attended = Vec::new();
            for (row, (context, _)) in texts.iter_mut().enumerate() {
                context.0[number].push(Arc::new([keys[row], values[row]]));
                attended.push(attend_to_text(&queries[row], &context.0[number]));
            }
            layer.to_text.add_output(space, &attended, &mut rows);

            let queries = layer.to_audio.queries(space, &layer.to_audio.normalised(&rows));
            let attended = memory.attend(space, &queries, |head, row, weights, sum| {
                if ALIGNING.contains(&(number, head)) {
                    attention[row].resize(weights.len(), 0.0);
                    for (share, weight) in attention[row].iter_mut().zip(weights) {
                        *share += weight / sum / ALIGNING.len() as f32;
                    }
                }
            });
            layer.to_audio.add_output(space, &attended, &mut rows);
            layer.feed_forward.add_to(space, &mut rows);
        }
        self.closing
            .all(&rows)
            .into_iter()
            .zip(attention)
            .map(|(state, attention)| Decoded { state, attention })
            .collect()
    }
}

fn embeddings(weights: &Weights, tokens: &[Token]) -> Result<Tensor, TchError> {
    let places: Vec<i64> = tokens.iter().copied().map(i64::from).collect();
    weights.get(TOKENS)?.f_index_select(0, &Tensor::from_slice(&places))
}

fn attend_to_text(query: &Vector, text: &[Arc<[Vector; 2]>]) -> Vector {
    let mut attended = [0.0; WIDTH];
    let mut weights = vec![0.0; text.len()];
    for own in (0..HEADS).map(|head| head * HEAD..(head + 1) * HEAD) {
        let scores: Vec<f32> = text.iter().map(|token| dot(&query[own.clone()], &token[0][own.clone()])).collect();
        let sum = soften(&scores, &mut weights);
        for (token, weight) in text.iter().zip(&weights) {
            for (mean, value) in attended[own.clone()].iter_mut().zip(&token[1][own.clone()]) {
                *mean += value * weight / sum;
            }
        }
    }
    attended
}
