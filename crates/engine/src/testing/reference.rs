//! CAM++ in plain tensor operations: what the fast network is checked against, and a model that can be traced.

use tch::{Kind, TchError, Tensor};

use crate::weights::{Affine, Weights};

/// Layers and dilation of each dense block.
const BLOCKS: [(usize, i64); 3] = [(12, 1), (24, 2), (16, 2)];
/// Channels that each dense layer adds.
const GROWTH: i64 = 32;
/// Frames over which the context-aware mask pools.
const SEGMENT: i64 = 100;

type Observer<'a> = &'a mut dyn FnMut(&Tensor, Tensor);

pub(crate) struct CamPlusPlus {
    stem: Convolution,
    residuals: Vec<Residual>,
    reduce: Convolution,
    tdnn: Linear,
    blocks: Vec<DenseBlock>,
    closing: Affine,
    projection: Linear,
}

impl CamPlusPlus {
    pub fn new(weights: &Weights) -> Result<Self, TchError> {
        let residuals = [("layer1.0", 2), ("layer1.1", 1), ("layer2.0", 2), ("layer2.1", 1)];
        let residual = |(name, stride)| Residual::new(weights, &format!("head.{name}"), stride);
        let block = |(index, &(layers, dilation))| DenseBlock::new(weights, index + 1, layers, dilation);
        Ok(Self {
            stem: Convolution::new(weights.folded("head.conv1", "head.bn1")?, 1),
            residuals: residuals.into_iter().map(residual).collect::<Result<_, _>>()?,
            reduce: Convolution::new(weights.folded("head.conv2", "head.bn2")?, 2),
            tdnn: Linear::new(weights.folded("xvector.tdnn.linear", "xvector.tdnn.nonlinear.batchnorm")?),
            blocks: BLOCKS.iter().enumerate().map(block).collect::<Result<_, _>>()?,
            closing: weights.batch_norm("xvector.out_nonlinear.batchnorm")?,
            projection: Linear::new(weights.folded("xvector.dense.linear", "xvector.dense.nonlinear.batchnorm")?),
        })
    }

    /// From `[frames, bins]` to `[dimension]`.
    pub fn embed(&self, features: &Tensor) -> Tensor {
        self.observe(features, &mut |_, _| {})
    }

    /// The same, while `seen` is shown each activation that the fast network may hold in 8 bits, with the weights that
    /// take it. In both, the channels are the second dimension.
    pub fn observe(&self, features: &Tensor, seen: Observer<'_>) -> Tensor {
        let frames = features.size()[0];
        let image = features.tr();
        let mut maps = self.stem.apply(&image.unsqueeze(0).unsqueeze(0)).relu_();
        for residual in &self.residuals {
            maps = residual.apply(&maps, seen);
        }
        seen(&maps, self.reduce.weight.shallow_clone());
        let maps = self.reduce.apply(&maps).relu_();
        seen(&maps, self.tdnn.weight.tr().unflatten(1, [maps.size()[1], -1]));
        let maps = maps.reshape([-1, frames]);
        let windows = maps.constant_pad_nd([2, 2]).unfold(1, 5, 2).permute([1, 0, 2]).flatten(1, 2);
        let mut hidden = self.tdnn.apply(&windows).relu_();
        let pooling = Pooling::new(hidden.size()[0]);
        for block in &self.blocks {
            hidden = block.apply(&hidden, &pooling, seen);
        }
        let hidden = activate(&self.closing, &hidden);
        let statistics = Tensor::cat(&[hidden.mean_dim(0, true, Kind::Float), hidden.std_dim(0, true, true)], 1);
        self.projection.apply(&statistics).view([-1])
    }
}

fn activate(batch_norm: &Affine, input: &Tensor) -> Tensor {
    batch_norm.shift.addcmul(input, &batch_norm.scale).relu_()
}

/// Over frequency and time; it strides over frequency only.
struct Convolution {
    weight: Tensor,
    bias: Tensor,
    stride: i64,
}

impl Convolution {
    fn new((weight, bias): (Tensor, Tensor), stride: i64) -> Self {
        Self { weight, bias, stride }
    }

    fn apply(&self, input: &Tensor) -> Tensor {
        let padding = self.weight.size()[2] / 2;
        input.conv2d(&self.weight, Some(&self.bias), [self.stride, 1], [padding, padding], [1, 1], 1)
    }
}

struct Residual {
    first: Convolution,
    second: Convolution,
    shortcut: Option<Convolution>,
}

impl Residual {
    fn new(weights: &Weights, name: &str, stride: i64) -> Result<Self, TchError> {
        let convolution = |convolution: &str, batch_norm: &str, stride| {
            let folded = weights.folded(&format!("{name}.{convolution}"), &format!("{name}.{batch_norm}"));
            folded.map(|folded| Convolution::new(folded, stride))
        };
        Ok(Self {
            first: convolution("conv1", "bn1", stride)?,
            second: convolution("conv2", "bn2", 1)?,
            shortcut: (stride > 1).then(|| convolution("shortcut.0", "shortcut.1", stride)).transpose()?,
        })
    }

    fn apply(&self, input: &Tensor, seen: Observer<'_>) -> Tensor {
        let inner = self.first.apply(input).relu_();
        seen(input, self.first.weight.shallow_clone());
        seen(&inner, self.second.weight.shallow_clone());
        let mut output = self.second.apply(&inner);
        output += self.shortcut.as_ref().map_or_else(|| input.shallow_clone(), |shortcut| shortcut.apply(input));
        output.relu_()
    }
}

struct Linear {
    /// `[input, output]`
    weight: Tensor,
    bias: Tensor,
}

impl Linear {
    fn new((weight, bias): (Tensor, Tensor)) -> Self {
        Self { weight: weight.flatten(1, -1).tr().contiguous(), bias }
    }

    fn apply(&self, input: &Tensor) -> Tensor {
        self.bias.addmm(input, &self.weight)
    }
}

/// The mask's context is the same for all frames of a segment, so it is worked out once for each segment.
struct Pooling {
    /// `[segment, time]`: gives the mean of the segment plus the mean of the utterance.
    context: Tensor,
    segment_of_frame: Tensor,
}

impl Pooling {
    fn new(frames: i64) -> Self {
        let segment_of_frame: Vec<i64> = (0..frames).map(|frame| frame / SEGMENT).collect();
        let segment_of_frame = Tensor::from_slice(&segment_of_frame);
        let members = segment_of_frame.one_hot(-1).tr().to_kind(Kind::Float);
        let context = &members / members.sum_dim_intlist(1, true, Kind::Float) + 1.0 / frames as f64;
        Self { context: context.contiguous(), segment_of_frame }
    }
}

struct DenseLayer {
    input_norm: Affine,
    bottleneck: Linear,
    /// `[channel, tap * GROWTH]`: one product gives all three taps, which are then shifted and added.
    taps: Tensor,
    mask_hidden: Linear,
    mask_output: Linear,
}

impl DenseLayer {
    fn new(weights: &Weights, name: &str) -> Result<Self, TchError> {
        let mask = |part: &str| weights.get(&format!("{name}.cam_layer.{part}"));
        Ok(Self {
            input_norm: weights.batch_norm(&format!("{name}.nonlinear1.batchnorm"))?,
            bottleneck: Linear::new(
                weights.folded(&format!("{name}.linear1"), &format!("{name}.nonlinear2.batchnorm"))?,
            ),
            taps: mask("linear_local.weight")?.permute([1, 2, 0]).flatten(1, 2).contiguous(),
            mask_hidden: Linear::new((mask("linear1.weight")?, mask("linear1.bias")?)),
            mask_output: Linear::new((mask("linear2.weight")?, mask("linear2.bias")?)),
        })
    }

    fn apply(&self, input: &Tensor, dilation: i64, pooling: &Pooling, seen: Observer<'_>) -> Tensor {
        let input = activate(&self.input_norm, input);
        let hidden = self.bottleneck.apply(&input).relu_();
        seen(&input, self.bottleneck.weight.tr());
        seen(&hidden, self.taps.unflatten(1, [-1, GROWTH]).permute([2, 0, 1]));
        let frames = hidden.size()[0];
        let taps = hidden.mm(&self.taps).constant_pad_nd([0, 0, dilation, dilation]);
        let tap = |index: i64| taps.narrow(0, index * dilation, frames).narrow(1, index * GROWTH, GROWTH);
        let mask = self.mask_output.apply(&self.mask_hidden.apply(&pooling.context.mm(&hidden)).relu_()).sigmoid_();
        (tap(0) + tap(1) + tap(2)) * mask.index_select(0, &pooling.segment_of_frame)
    }
}

struct DenseBlock {
    layers: Vec<DenseLayer>,
    dilation: i64,
    transit_norm: Affine,
    /// `[input, output]`
    transit: Tensor,
}

impl DenseBlock {
    fn new(weights: &Weights, number: usize, layers: usize, dilation: i64) -> Result<Self, TchError> {
        let layer = |layer| DenseLayer::new(weights, &format!("xvector.block{number}.tdnnd{layer}"));
        Ok(Self {
            layers: (1..=layers).map(layer).collect::<Result<_, _>>()?,
            dilation,
            transit_norm: weights.batch_norm(&format!("xvector.transit{number}.nonlinear.batchnorm"))?,
            transit: weights.get(&format!("xvector.transit{number}.linear.weight"))?.squeeze_dim(2).tr().contiguous(),
        })
    }

    fn apply(&self, input: &Tensor, pooling: &Pooling, seen: Observer<'_>) -> Tensor {
        let mut filled = input.size()[1];
        let all = input.constant_pad_nd([0, GROWTH * self.layers.len() as i64]);
        for layer in &self.layers {
            all.narrow(1, filled, GROWTH).copy_(&layer.apply(&all.narrow(1, 0, filled), self.dilation, pooling, seen));
            filled += GROWTH;
        }
        let all = activate(&self.transit_norm, &all);
        seen(&all, self.transit.tr());
        all.mm(&self.transit)
    }
}
