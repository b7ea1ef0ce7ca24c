//! A running engine and a second model, for tests; and the measuring of the built-in model's ranges.

mod ranges;
pub(crate) mod reference;

use std::path::Path;
use std::sync::LazyLock;

use tch::{CModule, Tensor};
use voxverify_testing::{models, whisper};

pub use self::ranges::measure_ranges;
use self::reference::CamPlusPlus;
use crate::weights::Weights;
use crate::{DigitEngine, Engine, ModelChoice, Precision};

/// One for all tests, since it takes a while to load.
pub fn engine() -> Engine {
    static ENGINE: LazyLock<Engine> =
        LazyLock::new(|| Engine::start(&ModelChoice::in_folder(models()), 2, 64).unwrap());
    ENGINE.clone()
}

/// The same for digits.
pub fn digit_engine() -> DigitEngine {
    static ENGINE: LazyLock<DigitEngine> =
        LazyLock::new(|| DigitEngine::start(&whisper(), Precision::best(), 2).unwrap());
    ENGINE.clone()
}

/// A second model from real weights: CAM++ as TorchScript, on windows of two seconds. Returns its choice, without
/// a calibration.
pub fn torchscript_model(folder: &Path) -> ModelChoice {
    let _no_gradients = tch::no_grad_guard();
    let network = CamPlusPlus::new(&Weights::new(Tensor::loadz_multi(models().join("campplus.pt")).unwrap())).unwrap();
    let example = Tensor::zeros([1, 200, 80], tch::kind::FLOAT_CPU);
    let mut forward = |inputs: &[Tensor]| vec![network.embed(&inputs[0].squeeze_dim(0))];
    CModule::create_by_tracing("Speaker", "forward", &[example], &mut forward)
        .unwrap()
        .save(folder.join("speaker.pt"))
        .unwrap();
    let manifest = "file = 'speaker.pt'\nfront_end = 'fbank'\nsample_rate = 16000\ndimension = 192\nwindow = 200\ncalibration = 'scale.json'";
    std::fs::write(folder.join("model.toml"), manifest).unwrap();
    ModelChoice { manifest: Some(folder.join("model.toml")), ..ModelChoice::in_folder(models()) }
}
