//! The parts of a transformer's layer. Their small functions are inlined into `Linear::apply`, and so are vectorised.

use tch::{TchError, Tensor};

use crate::linear::{Linear, Number, Workspace, exp, floats, larger};
use crate::weights::Weights;

pub(crate) const WIDTH: usize = 512;
/// The values of one head of attention.
pub(super) const HEAD: usize = 64;
pub(super) const HEADS: usize = WIDTH / HEAD;
const LANES: usize = 16;
const NORM_EPSILON: f32 = 1e-5;

/// What the network holds for one frame or one token.
pub(crate) type Vector = [f32; WIDTH];

/// A fold in independent lanes, since the compiler may not reorder one of floats.
#[inline(always)]
fn fold(values: &[f32], start: f32, map: impl Fn(f32) -> f32, join: impl Fn(f32, f32) -> f32) -> f32 {
    let (whole, rest) = values.as_chunks::<LANES>();
    let mut lanes = [start; LANES];
    for chunk in whole {
        for lane in 0..LANES {
            lanes[lane] = join(lanes[lane], map(chunk[lane]));
        }
    }
    lanes.into_iter().chain(rest.iter().map(|&value| map(value))).fold(start, &join)
}

/// With the error function of Abramowitz and Stegun, 7.1.26.
#[inline(always)]
pub(super) fn gelu(value: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.231_641_9 * value.abs());
    let series = t * (0.254_829_6 + t * (-0.284_496_74 + t * (1.421_413_7 + t * (-1.453_152 + t * 1.061_405_4))));
    larger(value, 0.0) - 0.5 * value.abs() * series * exp(-0.5 * value * value)
}

/// Writes weights that are in proportion to the softmax, and returns their sum.
#[inline(always)]
pub(super) fn soften(scores: &[f32], weights: &mut [f32]) -> f32 {
    let highest = fold(scores, f32::MIN, |it| it, larger);
    for (weight, score) in weights.iter_mut().zip(scores) {
        *weight = exp(score - highest);
    }
    fold(weights, 0.0, |it| it, |a, b| a + b)
}

#[inline(always)]
pub(super) fn narrow<N: Number>(values: &[f32], into: &mut [N]) {
    for (place, &value) in into.iter_mut().zip(values) {
        *place = N::narrow(value);
    }
}

#[inline(always)]
pub(super) fn add(values: &[f32], to: &mut [f32]) {
    for (sum, value) in to.iter_mut().zip(values) {
        *sum += value;
    }
}

pub(super) fn vectors(tensor: &Tensor) -> Result<Vec<Vector>, TchError> {
    Ok(floats(tensor)?.as_chunks().0.to_vec())
}

fn linear<N: Number>(weights: &Weights, name: &str) -> Result<Linear<N>, TchError> {
    Linear::new(&weights.get(&format!("{name}.weight"))?, Some(&weights.get(&format!("{name}.bias"))?))
}

/// Layer normalisation.
pub(super) struct Norm {
    scale: Vec<f32>,
    shift: Vec<f32>,
}

impl Norm {
    pub fn new(weights: &Weights, name: &str) -> Result<Self, TchError> {
        let part = |part| floats(&weights.get(&format!("{name}.{part}"))?);
        Ok(Self { scale: part("weight")?, shift: part("bias")? })
    }

    #[inline(always)]
    pub fn apply<N: Number>(&self, values: &Vector, into: &mut [N]) {
        let mean = fold(values, 0.0, |it| it, |a, b| a + b) / WIDTH as f32;
        let variance = fold(values, 0.0, |it| (it - mean) * (it - mean), |a, b| a + b) / WIDTH as f32;
        let gain = 1.0 / (variance + NORM_EPSILON).sqrt();
        for (((place, value), scale), shift) in into.iter_mut().zip(values).zip(&self.scale).zip(&self.shift) {
            *place = N::narrow((value - mean) * gain * scale + shift);
        }
    }

    pub fn all(&self, rows: &[Vector]) -> Vec<Vector> {
        let mut normalised = vec![[0.0; WIDTH]; rows.len()];
        rows.iter().zip(&mut normalised).for_each(|(row, into)| self.apply(row, into));
        normalised
    }
}

/// The projections of one attention block.
pub(super) struct Attention<N: Number> {
    norm: Norm,
    /// It includes the scaling of the scores.
    query: Linear<N>,
    key: Linear<N>,
    value: Linear<N>,
    output: Linear<N>,
}

impl<N: Number> Attention<N> {
    pub fn new(weights: &Weights, name: &str) -> Result<Self, TchError> {
        let scaled = |part| Ok::<_, TchError>(weights.get(&format!("{name}.q_proj.{part}"))? / (HEAD as f64).sqrt());
        Ok(Self {
            norm: Norm::new(weights, &format!("{name}_layer_norm"))?,
            query: Linear::new(&scaled("weight")?, Some(&scaled("bias")?))?,
            key: Linear::new(&weights.get(&format!("{name}.k_proj.weight"))?, None)?,
            value: linear(weights, &format!("{name}.v_proj"))?,
            output: linear(weights, &format!("{name}.out_proj"))?,
        })
    }

    pub fn normalised(&self, rows: &[Vector]) -> Vec<Vector> {
        self.norm.all(rows)
    }

    pub fn queries(&self, space: &mut Workspace<N>, normalised: &[Vector]) -> Vec<Vector> {
        project(&self.query, space, normalised)
    }

    pub fn keys_and_values(&self, space: &mut Workspace<N>, normalised: &[Vector]) -> [Vec<Vector>; 2] {
        [&self.key, &self.value].map(|linear| project(linear, space, normalised))
    }

    pub fn add_output(&self, space: &mut Workspace<N>, attended: &[Vector], rows: &mut [Vector]) {
        self.output.apply(
            space,
            rows.len(),
            |row, into| narrow(&attended[row], into),
            |row, it| add(it, &mut rows[row]),
        );
    }
}

fn project<N: Number>(linear: &Linear<N>, space: &mut Workspace<N>, rows: &[Vector]) -> Vec<Vector> {
    let mut projected = Vec::with_capacity(rows.len());
    let keep = |_, values: &[f32]| projected.extend_from_slice(values.as_chunks().0);
    linear.apply(space, rows.len(), |row, into| narrow(&rows[row], into), keep);
    projected
}

/// The keys and values of all frames, laid out head by head as the weights of products.
pub(super) struct Memory<N: Number>(Vec<[Linear<N>; 2]>);

impl<N: Number> Memory<N> {
    pub fn new([keys, values]: [Vec<Vector>; 2]) -> Self {
        let head = |first: usize| {
            // Rows that are a whole `Vector` apart would crowd each other out of the cache.
            let own: Vec<[f32; HEAD]> = keys.iter().map(|key| key.as_chunks().0[first / HEAD]).collect();
            [
                Linear::from_fn(own.len(), HEAD, |frame, place| own[frame][place]),
                Linear::from_fn(HEAD, values.len(), |place, frame| values[frame][first + place]),
            ]
        };
        Self((0..WIDTH).step_by(HEAD).map(head).collect())
    }

    /// `watch` is given a head, a row, and that row's weight on each frame with their sum.
    pub fn attend(
        &self,
        space: &mut Workspace<N>,
        queries: &[Vector],
        mut watch: impl FnMut(usize, usize, &[f32], f32),
    ) -> Vec<Vector> {
        let frames = self.0[0][0].outputs();
        let mut attended = vec![[0.0; WIDTH]; queries.len()];
        let mut weights = vec![0.0; frames];
        let mut narrowed = vec![N::default(); queries.len() * frames];
        let mut sums = vec![0.0; queries.len()];
        for (head, [keys, values]) in self.0.iter().enumerate() {
            let own = head * HEAD..(head + 1) * HEAD;
            keys.apply(
                space,
                queries.len(),
                |row, into| narrow(&queries[row][own.clone()], into),
                #[inline(always)]
                |row, scores| {
                    sums[row] = soften(scores, &mut weights);
                    narrow(&weights, &mut narrowed[row * frames..]);
                    watch(head, row, &weights, sums[row]);
                },
            );
            let gather = |row: usize, into: &mut [N]| into.copy_from_slice(&narrowed[row * frames..][..frames]);
            values.apply(space, queries.len(), gather, |row, weighted| {
                attended[row][own.clone()].iter_mut().zip(weighted).for_each(|(mean, sum)| *mean = sum / sums[row]);
            });
        }
        attended
    }
}

pub(super) struct FeedForward<N: Number> {
    norm: Norm,
    widening: Linear<N>,
    narrowing: Linear<N>,
}

impl<N: Number> FeedForward<N> {
    pub fn new(weights: &Weights, layer: &str) -> Result<Self, TchError> {
        Ok(Self {
            norm: Norm::new(weights, &format!("{layer}.final_layer_norm"))?,
            widening: linear(weights, &format!("{layer}.fc1"))?,
            narrowing: linear(weights, &format!("{layer}.fc2"))?,
        })
    }

    pub fn add_to(&self, space: &mut Workspace<N>, rows: &mut [Vector]) {
        let width = self.widening.outputs();
        let mut hidden = vec![N::default(); rows.len() * width];
        self.widening.apply(
            space,
            rows.len(),
            #[inline(always)]
            |row, into| self.norm.apply(&rows[row], into),
            #[inline(always)]
            |row, values| {
                for (place, &value) in hidden[row * width..].iter_mut().zip(values) {
                    *place = N::narrow(gelu(value));
                }
            },
        );
        let gather = |row: usize, into: &mut [N]| into.copy_from_slice(&hidden[row * width..][..width]);
        self.narrowing.apply(space, rows.len(), gather, |row, values| add(values, &mut rows[row]));
    }
}
