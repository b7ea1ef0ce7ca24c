//! The speaker model: the built-in CAM++, or an operator's TorchScript file with its manifest.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use sha2::{Digest, Sha256};
use tch::{CModule, TchError, Tensor};
use voxverify_audio::RATE;
use voxverify_audio::resample::Resampler;
use voxverify_common::files::read_text_file;

use crate::calibration::Calibration;
use crate::campplus::{CamPlusPlus, ranges};
use crate::embedding::Embedding;
use crate::fbank::{self, BINS, FilterBank};
use crate::linear::{Bf16, Number};
use crate::precision::Precision;
use crate::weights::Weights;

/// Part of every model's fingerprint: change it with any change to the analyser that moves embeddings.
const FRONT_END: &str = "telephone-1";

#[derive(Debug, thiserror::Error)]
#[error("cannot load {path}: {cause}")]
pub struct ModelError {
    path: PathBuf,
    cause: String,
}

impl ModelError {
    pub(crate) fn of_kernels(refusal: impl std::fmt::Display) -> Self {
        let cause = format!(
            "it compiles them, and this process may not make memory executable ({refusal}); switch off systemd's \
             MemoryDenyWriteExecute, or allow SELinux's execmem"
        );
        Self { path: "libtorch's kernels".into(), cause }
    }
}

pub(crate) fn load<T>(path: &Path, read: impl FnOnce(&Path) -> Result<T, TchError>) -> Result<T, ModelError> {
    let cause = |error: TchError| match error {
        TchError::FileFormat(cause) => cause,
        TchError::Io(error) => error.to_string(),
        // libtorch adds a stack trace, with the cause first or, from TorchScript, last.
        other => {
            let text = other.to_string();
            text.lines().rfind(|line| line.contains("Error: ")).or(text.lines().next()).unwrap_or_default().into()
        }
    };
    let loaded = path.metadata().map_err(TchError::from).and_then(|_| read(path));
    loaded.map_err(|error| ModelError { path: path.into(), cause: cause(error) })
}

/// Which models an engine is to load, and from where.
#[derive(Clone)]
pub struct ModelChoice {
    /// Holds the built-in models. The speech detector comes from here in any case.
    pub folder: PathBuf,
    pub manifest: Option<PathBuf>,
    /// For the built-in model.
    pub precision: Precision,
}

impl ModelChoice {
    /// The built-in models, in the default precision.
    pub fn in_folder(folder: PathBuf) -> Self {
        Self { folder, manifest: None, precision: Precision::best() }
    }

    /// The one that goes with the model, whose fingerprint is given.
    pub fn calibration(&self, model: &str) -> Result<Calibration, ModelError> {
        let check = |calibration: Calibration| match calibration.model() {
            fitted if fitted == model => Ok(calibration),
            fitted => Err(TchError::FileFormat(format!("the calibration is for the model {fitted}, not {model}"))),
        };
        let Some(path) = &self.manifest else { return load(&self.folder, |_| check(Calibration::built_in())) };
        let file = path.with_file_name("").join(load(path, Manifest::read)?.calibration);
        load(&file, |file| check(Calibration::from_json(&read_text_file(file)?).map_err(TchError::FileFormat)?))
            .map_err(|error| ModelError {
                cause: format!("{}; `voxverify calibrate --model` makes it", error.cause),
                ..error
            })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum FrontEnd {
    /// `[1, frames, 80]`, as CAM++ takes.
    Fbank,
    /// `[1, samples]`, from -1 to 1.
    Waveform,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    file: PathBuf,
    front_end: FrontEnd,
    sample_rate: usize,
    dimension: usize,
    /// Frames or samples, for a model that takes only one length.
    window: Option<usize>,
    calibration: PathBuf,
}

impl Manifest {
    fn read(path: &Path) -> Result<Self, TchError> {
        let manifest: Self = toml::from_str(&read_text_file(path)?).map_err(|error| {
            TchError::FileFormat(error.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
        })?;
        let faults = [
            (!(8000..=48_000).contains(&manifest.sample_rate), "sample_rate must be from 8000 to 48000"),
            (
                manifest.front_end == FrontEnd::Fbank && manifest.sample_rate != fbank::RATE,
                "fbank needs a sample_rate of 16000",
            ),
            (!(2..=1024).contains(&manifest.dimension), "dimension must be from 2 to 1024"),
            (manifest.window.is_some_and(|it| !(20..=1_000_000).contains(&it)), "window must be from 20 to 1000000"),
        ];
        faults
            .iter()
            .find(|(found, _)| *found)
            .map_or(Ok(manifest), |(_, fault)| Err(TchError::FileFormat(fault.to_string())))
    }
}

pub(crate) type BuiltIn = Box<dyn Fn(&[[f32; BINS]]) -> Vec<f32> + Send + Sync>;

/// A file of weights, with the hash of its content.
pub(crate) struct Checkpoint<'a> {
    path: &'a Path,
    digest: Sha256,
}

impl<'a> Checkpoint<'a> {
    pub fn read(path: &'a Path) -> Result<Self, TchError> {
        Ok(Self { path, digest: Sha256::new_with_prefix(std::fs::read(path)?) })
    }

    pub fn built_in(&self, precision: Precision) -> Result<BuiltIn, TchError> {
        fn with<N: Number>(weights: &Weights) -> Result<BuiltIn, TchError> {
            let network = CamPlusPlus::<N>::new(weights)?;
            Ok(Box::new(move |features| network.embed(features)))
        }
        let weights = Weights::new(Tensor::loadz_multi(self.path)?);
        let fits_8_bits = precision == Precision::Int8 && ranges::are_measured_on(&self.digest.clone().finalize());
        match precision.floating() {
            _ if fits_8_bits => with::<u8>(&weights),
            Precision::Bf16 => with::<Bf16>(&weights),
            _ => with::<f32>(&weights),
        }
    }
}

enum Network {
    CamPlusPlus(BuiltIn),
    TorchScript(CModule, Manifest),
}

/// A loaded speaker network with its front end. `embed` takes telephone speech.
pub(crate) struct Model {
    network: Network,
    filter_bank: FilterBank,
    pub fingerprint: String,
}

impl Model {
    /// The model is run once, so that one which does not fit its manifest fails here.
    pub fn load(choice: &ModelChoice) -> Result<Self, ModelError> {
        let manifest = choice
            .manifest
            .as_ref()
            .map(|path| Ok((path.with_file_name(""), load(path, Manifest::read)?)))
            .transpose()?;
        let path = manifest
            .as_ref()
            .map_or(choice.folder.join("campplus.pt"), |(folder, manifest)| folder.join(&manifest.file));
        load(&path, |path| {
            let checkpoint = Checkpoint::read(path)?;
            let digest = checkpoint.digest.clone();
            let (kind, digest, network) = match manifest {
                None => ("campplus", digest, Network::CamPlusPlus(checkpoint.built_in(choice.precision)?)),
                Some((_, manifest)) => {
                    let mut module = CModule::load(path)?;
                    module.f_set_eval()?;
                    let input = format!(
                        "{} {} {}",
                        manifest.front_end as u8,
                        manifest.sample_rate,
                        manifest.window.unwrap_or(0)
                    );
                    ("torchscript", digest.chain_update(input), Network::TorchScript(module, manifest))
                }
            };
            let fingerprint = format!("{kind}-{}-{FRONT_END}", hex::encode(&digest.finalize()[..8]));
            let model = Self { network, filter_bank: FilterBank::new(), fingerprint };
            model.warm_up().map(|()| model)
        })
    }

    /// On a short signal that is no speech.
    pub fn warm_up(&self) -> Result<(), TchError> {
        self.embed(&(0..RATE * 133 / 100).map(|n| (n % 57) as f32 / 570.0).collect::<Vec<_>>()).map(drop)
    }

    pub fn embed(&self, signal: &[f32]) -> Result<Option<Embedding>, TchError> {
        let features = || self.filter_bank.of_telephone(signal);
        let (module, manifest) = match &self.network {
            Network::CamPlusPlus(network) => return Ok(Embedding::new(&network(&features()))),
            Network::TorchScript(module, manifest) => (module, manifest),
        };
        let input = if manifest.front_end == FrontEnd::Fbank {
            Tensor::from_slice(features().as_flattened()).view([-1, BINS as i64])
        } else if manifest.sample_rate == RATE {
            Tensor::from_slice(signal)
        } else {
            Tensor::from_slice(&Resampler::new(RATE, manifest.sample_rate).convert(signal))
        };
        let length = input.size()[0];
        let mut embeddings = Vec::new();
        let window = manifest.window.map_or(length, |window| window as i64);
        // The last window ends with the input, and an input shorter than one is repeated.
        for start in (0..length).step_by(window as usize).map(|start| start.min(length - window).max(0)) {
            let places = Tensor::from_slice(&(start..start + window).map(|place| place % length).collect::<Vec<_>>());
            let output = Vec::<f32>::try_from(
                module.forward_ts(&[input.index_select(0, &places).unsqueeze(0)])?.flatten(0, -1),
            )?;
            if output.len() != manifest.dimension {
                return Err(TchError::FileFormat(format!(
                    "it gives {} values, but dimension is {}",
                    output.len(),
                    manifest.dimension
                )));
            }
            embeddings.extend(Embedding::new(&output));
        }
        Ok(Embedding::weighted_mean(embeddings.iter().map(|embedding| (embedding, 1.0))))
    }
}
