//! Named tensors from a checkpoint, and batch normalisation folded into its neighbours.

use std::collections::HashMap;

use tch::{TchError, Tensor};

pub(crate) struct Weights(HashMap<String, Tensor>);

/// What a trained batch normalisation amounts to: `x * scale + shift` for each channel.
pub(crate) struct Affine {
    pub scale: Tensor,
    pub shift: Tensor,
}

impl Weights {
    const BATCH_NORM_EPSILON: f64 = 1e-5;

    pub fn new(tensors: Vec<(String, Tensor)>) -> Self {
        Self(tensors.into_iter().map(|(name, tensor)| (name, tensor.detach())).collect())
    }

    pub fn get(&self, name: &str) -> Result<Tensor, TchError> {
        let missing = || TchError::FileFormat(format!("it has no tensor named {name}"));
        self.0.get(name).map(Tensor::shallow_clone).ok_or_else(missing)
    }

    pub fn batch_norm(&self, name: &str) -> Result<Affine, TchError> {
        let part = |part: &str| self.get(&format!("{name}.{part}"));
        let spread = (part("running_var")? + Self::BATCH_NORM_EPSILON).sqrt();
        let scale = part("weight").unwrap_or_else(|_| spread.ones_like()) / &spread;
        let shift = part("bias").unwrap_or_else(|_| spread.zeros_like()) - part("running_mean")? * &scale;
        Ok(Affine { scale, shift })
    }

    /// The weight and bias of one convolution that equals `convolution` followed by `batch_norm`.
    pub fn folded(&self, convolution: &str, batch_norm: &str) -> Result<(Tensor, Tensor), TchError> {
        let weight = self.get(&format!("{convolution}.weight"))?;
        let Affine { scale, shift } = self.batch_norm(batch_norm)?;
        let mut per_output = vec![1; weight.dim()];
        per_output[0] = -1;
        Ok((weight * scale.view(&per_output[..]), shift))
    }
}
