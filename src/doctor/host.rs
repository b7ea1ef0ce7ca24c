//! libtorch, the processor and the models.

use voxverify_engine::{Engine, LIBTORCH, Precision, libtorch_version};

use super::Finding;
use crate::config::Config;

/// If libtorch were missing, the loader would have said so before this program began.
pub(super) fn libraries() -> Finding {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let line = maps.lines().find(|line| line.ends_with("/libtorch_cpu.so"));
    let path = line.and_then(|line| Some(&line[line.find('/')?..])).unwrap_or("libtorch_cpu.so");
    match libtorch_version() {
        version if version == LIBTORCH => Finding::ok(format!("libtorch {version}, from {path}")),
        version => Finding::fault(
            format!("{path} is libtorch {version}, and this program needs {LIBTORCH}"),
            "install the package again; or unset LIBTORCH and run `make build`",
        ),
    }
}

#[cfg(target_arch = "x86_64")]
fn vector_instructions() -> Option<&'static str> {
    let avx2 = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
    if is_x86_feature_detected!("avx512bw") { Some("AVX-512") } else { avx2.then_some("AVX2") }
}

#[cfg(not(target_arch = "x86_64"))]
fn vector_instructions() -> Option<&'static str> {
    None
}

pub(super) fn processor(config: &Config) -> Finding {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = config.engine_workers();
    let Some(instructions) = vector_instructions() else {
        return Finding::warning(
            "it has no AVX2, so analyses are many times slower",
            "use a newer processor; in a virtual machine, pass the host's CPU features through",
        );
    };
    let found = format!("{cores} cores with {instructions}; the engine multiplies in {}", config.model().precision);
    if workers > cores {
        Finding::warning(format!("{found}, on {workers} workers"), format!("lower engine_workers to {cores}"))
    } else if config.model().precision == Precision::Fp32 && Precision::best() != Precision::Fp32 {
        Finding::warning(
            format!("{found}, though it has {}", Precision::best()),
            "remove engine_precision, and calls will cost less",
        )
    } else {
        Finding::ok(found)
    }
}

/// The model's fingerprint comes too, if it runs.
pub(super) fn models(config: &Config) -> (Finding, Option<String>) {
    let choice = config.model();
    let calibrated = |engine: Engine| choice.calibration(engine.fingerprint()).map(|_| engine.fingerprint().into());
    match Engine::start(&choice, 1, 1).and_then(calibrated) {
        Ok(fingerprint) => {
            let source = choice.manifest.as_ref().unwrap_or(&choice.folder).display();
            (Finding::ok(format!("{fingerprint} runs, from {source}")), Some(fingerprint))
        }
        Err(error) if choice.manifest.is_some() => {
            (Finding::fault(error, "correct the manifest that `model` names, or remove that setting"), None)
        }
        Err(error) => {
            let mend = "run `voxverify models fetch`, or set models_dir to a folder that has the models";
            (Finding::fault(error, mend), None)
        }
    }
}

pub(super) fn digits(config: &Config) -> Finding {
    let folder = config.whisper_dir();
    let fetch = "run `voxverify models fetch --digits`";
    match config.start_digit_engine() {
        Ok(Some(_)) => Finding::ok(format!("Whisper runs, from {}", folder.display())),
        Ok(None) if !config.spoken_digits => Finding::ok("spoken_digits is off"),
        Ok(None) => Finding::warning(
            format!("{} has no model, so spoken digits and challenges are refused", folder.display()),
            format!("{fetch}; or set spoken_digits = false"),
        ),
        Err(error) => Finding::fault(error, format!("remove that file, and {fetch}")),
    }
}
