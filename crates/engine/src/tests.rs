//! With the real networks and real voices.

mod speakers;
mod turns;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tch::{CModule, Tensor};
use voxverify_audio::testing::voice;
use voxverify_audio::{Clip, SimulatedChannel, read_file};
use voxverify_testing::{models, ms, sine};

use super::weights::Weights;
use super::*;
use crate::testing::engine;
use crate::testing::reference::CamPlusPlus;
use crate::testing::torchscript_model;

async fn analyse(signal: &[f32]) -> Result<Sample, EngineError> {
    engine().analyse(Clip::from_floats(signal)).await
}

#[tokio::test]
async fn a_torchscript_model_tells_speakers_apart_and_is_held_to_its_manifest() {
    let folder = tempfile::tempdir().unwrap();
    let choice = torchscript_model(folder.path());
    let other = Engine::start(&choice, 1, 1).unwrap();
    assert!(other.fingerprint().starts_with("torchscript-"));
    let embed = async |clip| other.analyse(clip).await.unwrap().embedding;
    let first = embed(voice("en", 0)).await;
    let same = embed(voice("en", 1).first(ms(1500))).await;
    let different = embed(voice("it", 1)).await;
    assert!(dot(first.direction(), same.direction()) > 0.2 + dot(first.direction(), different.direction()));

    assert!(choice.calibration(other.fingerprint()).err().unwrap().to_string().contains("voxverify calibrate"));
    let path = choice.manifest.as_ref().unwrap();
    let manifest = std::fs::read_to_string(path).unwrap();
    for (from, to, cause) in [
        ("192", "256", "gives 192 values"),
        ("16000", "8000", "needs a sample_rate"),
        ("window", "windows", "unknown field `windows`"),
        ("'fbank'", "'waveform'", "speaker.pt: "),
        ("speaker.pt", "model.toml", "model.toml: "),
    ] {
        std::fs::write(path, manifest.replace(from, to)).unwrap();
        let error = Engine::start(&choice, 1, 1).err().unwrap().to_string();
        assert!(error.contains(cause) && error.len() < 400, "{error}");
    }
}

#[tokio::test]
async fn a_waveform_model_is_given_samples_at_its_own_rate() {
    let folder = tempfile::tempdir().unwrap();
    let example = Tensor::zeros([1, 3200], tch::kind::FLOAT_CPU);
    let mut energy_by_quarter_of_the_band = |inputs: &[Tensor]| {
        let power = inputs[0].fft_rfft(None, 1, "backward").abs().square();
        vec![power.narrow(1, 0, 1600).view([4, 400]).sum_dim_intlist(1, false, None)]
    };
    let traced = CModule::create_by_tracing("Bands", "forward", &[example], &mut energy_by_quarter_of_the_band);
    traced.unwrap().save(folder.path().join("bands.pt")).unwrap();
    let manifest = "file = 'bands.pt'\nfront_end = 'waveform'\nsample_rate = 32000\ndimension = 4\nwindow = 3200\ncalibration = 'a'";
    std::fs::write(folder.path().join("model.toml"), manifest).unwrap();
    let engine = Engine::start(
        &ModelChoice { manifest: Some(folder.path().join("model.toml")), ..ModelChoice::in_folder(models()) },
        1,
        1,
    );
    let bands = engine.unwrap().analyse(voice("en", 0)).await.unwrap().embedding;
    // At 32 kHz, all of the telephone band lies in the first quarter.
    assert!(bands.direction()[0] > 0.9999, "{:?}", bands.direction());
}

#[tokio::test]
async fn silence_noise_and_every_telephone_tone_are_refused() {
    let mut random = StdRng::seed_from_u64(1);
    let pulsed = |hertz: &[f64], on_ms: usize, off_ms: usize| -> Vec<f32> {
        let tones: Vec<_> = hertz.iter().map(|&hertz| sine(hertz, 8000, 64_000)).collect();
        (0..64_000)
            .map(|n| if n / 8 % (on_ms + off_ms) < on_ms { tones.iter().map(|tone| tone[n] / 3.0).sum() } else { 0.0 })
            .collect()
    };
    let hiss: Vec<f32> = (0..64_000).map(|_| random.random_range(-0.2..0.2)).collect();
    let keys = [(697.0, 1209.0), (770.0, 1336.0), (852.0, 1477.0), (941.0, 1336.0)];
    let sounds = [
        ("gusts", hiss.iter().zip(sine(3.0, 8000, 64_000)).map(|(noise, swell)| noise * (0.6 + swell)).collect()),
        ("hiss", hiss),
        ("hum", pulsed(&[100.0, 200.0, 300.0], 1, 0)),
        ("dial tone", pulsed(&[350.0, 440.0], 1, 0)),
        ("American ringback", pulsed(&[440.0, 480.0], 2000, 4000)),
        ("British ringback", pulsed(&[400.0, 450.0], 400, 200)),
        ("European ringback", pulsed(&[425.0], 1000, 4000)),
        ("American busy", pulsed(&[480.0, 620.0], 500, 500)),
        ("European congestion", pulsed(&[425.0], 200, 200)),
        (
            "keys",
            keys.repeat(8)
                .iter()
                .flat_map(|&(low, high)| pulsed(&[low, high], 120, 80).into_iter().take(1600))
                .collect(),
        ),
    ];
    for (name, signal) in sounds {
        assert!(
            matches!(analyse(&signal).await, Err(EngineError::Unusable(Unusable::NoSpeech | Unusable::TooShort(_)))),
            "{name}"
        );
    }
    for signal in [&[][..], &[0.0; 8000], &[0.25; 1]] {
        assert!(matches!(analyse(signal).await, Err(EngineError::Unusable(Unusable::Silent | Unusable::NoSpeech))));
    }
}

#[tokio::test]
async fn hold_music_is_refused() {
    let mut pieces = 0;
    let mut passed = Vec::new();
    for file in models().join("../voices/music").read_dir().unwrap().map(|file| file.unwrap().path()) {
        for (index, piece) in read_file(&file, None).unwrap().floats().chunks_exact(64_000).enumerate() {
            pieces += 1;
            passed.extend(
                analyse(piece)
                    .await
                    .ok()
                    .map(|sample| (file.file_name().map(|it| it.to_owned()), index, sample.speech)),
            );
        }
    }
    assert!(pieces > 100 && passed.is_empty(), "{passed:?}");
}

#[tokio::test]
async fn heavy_clipping_is_refused_at_any_level_and_light_clipping_is_not() {
    let speech = voice("en", 0).floats();
    let clipped = |gain: f32, level: f32| {
        speech.iter().map(|sample| (sample * gain).clamp(-1.0, 1.0) * level).collect::<Vec<_>>()
    };
    for level in [1.0, 0.05] {
        assert_eq!(analyse(&clipped(12.0, level)).await.err(), Some(Unusable::Clipped.into()));
        assert!(analyse(&clipped(2.0, level)).await.is_ok());
    }
}

#[tokio::test]
async fn a_replay_is_known_shifted_cut_and_noisy_and_fresh_speech_is_not() {
    for speaker in ["en", "it"] {
        let remembered = engine().analyse(voice(speaker, 0)).await.unwrap().trace.remembered();
        assert!(remembered.len() <= 200 * (1 + voice(speaker, 0).duration().as_secs() as usize));
        let part: Vec<f32> = voice(speaker, 0).floats()[9037..23_000].iter().map(|sample| sample / 5.0).collect();
        let degraded = SimulatedChannel { snr: Some(20.0), loss: 0.03 }
            .carry(engine().speech_model(), &Clip::from_floats(&part))
            .unwrap();
        let spliced = Clip::new([voice(speaker, 1).samples(), degraded.samples()].concat());
        for replay in [degraded, spliced] {
            assert!(engine().analyse(replay).await.unwrap().trace.repeats(&remembered));
        }
        for phrase in [1, 3, 4, 5, 6, 7] {
            assert!(
                !engine().analyse(voice(speaker, phrase)).await.unwrap().trace.repeats(&remembered),
                "{speaker} {phrase}"
            );
        }
    }
}

#[test]
fn the_fast_network_agrees_with_plain_tensors_at_every_kind_of_length() {
    let _no_gradients = tch::no_grad_guard();
    let path = models().join("campplus.pt");
    let reference = CamPlusPlus::new(&Weights::new(Tensor::loadz_multi(&path).unwrap())).unwrap();
    let speech = voxverify_audio::resample::Resampler::new(8000, 16_000).convert(&voice("en", 0).floats());
    let features = fbank::FilterBank::new().features(&speech);
    for precision in Precision::testable() {
        let network = model::Checkpoint::read(&path).unwrap().built_in(precision).unwrap();
        // Odd and even; a segment that is partial, whole, or one frame; more rows than are multiplied at once.
        for frames in [23, 97, 200, 201, 390] {
            let part = &features[40..][..frames];
            let expected = reference.embed(&Tensor::from_slice(part.as_flattened()).view([-1, 80]));
            let [expected, found] =
                [Vec::try_from(expected).unwrap(), network(part)].map(|it| Embedding::new(&it).unwrap());
            let cosine = dot(expected.direction(), found.direction());
            let ratio = found.length() / expected.length();
            let allowed = match precision {
                Precision::Fp32 => 1e-5,
                Precision::Bf16 => 2e-3,
                Precision::Int8 => 1e-2,
            };
            assert!(1.0 - cosine < allowed && (ratio - 1.0).abs() < 10.0 * allowed, "{frames}: {cosine} {ratio}");
        }
    }
}

#[test]
fn the_shipped_ranges_are_the_checkpoints_and_cover_voices_that_they_were_not_measured_on() {
    let shipped = include_bytes!("../../../models/ranges.bin");
    let clips = ["en", "fr", "it", "ru"].into_iter().map(|speaker| voice(speaker, 0));
    let fresh = testing::measure_ranges(&models().join("campplus.pt"), clips).unwrap();
    assert!(fresh.len() == shipped.len() && campplus::ranges::are_measured_on(&fresh[..32]));
    // Eight codes are a doubling.
    let peaks = fresh.iter().zip(shipped).skip(32).step_by(2);
    let far_above = peaks.clone().filter(|(fresh, shipped)| fresh.saturating_sub(**shipped) > 4).count();
    assert!(far_above < peaks.count() / 100, "{far_above}");
}

#[tokio::test]
async fn a_voiceprint_from_32_bits_is_compared_alike_in_every_precision() {
    let embeddings = async |precision| {
        let engine = Engine::start(&ModelChoice { precision, ..ModelChoice::in_folder(models()) }, 1, 1).unwrap();
        let mut all = Vec::new();
        for (speaker, take) in ["en", "fr", "it", "ru"].into_iter().flat_map(|it| [(it, 0), (it, 1)]) {
            let line = SimulatedChannel { snr: (take == 1).then_some(15.0), loss: 0.0 };
            let clip = line.carry(engine.speech_model(), &voice(speaker, take)).unwrap();
            all.push(engine.analyse(clip).await.unwrap().embedding);
        }
        all
    };
    let stored = embeddings(Precision::Fp32).await;
    for precision in Precision::testable().filter(|it| *it != Precision::Fp32) {
        for (heard, exact) in embeddings(precision).await.iter().zip(&stored) {
            for voiceprint in stored.iter().map(Embedding::direction) {
                let moved = dot(voiceprint, heard.direction()) - dot(voiceprint, exact.direction());
                assert!(moved.abs() < 0.025, "{precision}: {moved}");
            }
        }
    }
}

#[tokio::test]
async fn an_anticipated_clip_is_analysed_once() {
    let engine = Engine::start(&ModelChoice::in_folder(models()), 1, 1).unwrap();
    let clip = voice("en", 0);
    let _anticipation = engine.anticipate(clip.clone()).unwrap();
    while engine.pace().is_zero() {
        tokio::time::sleep(ms(5)).await;
    }
    let at_once = futures_util::FutureExt::now_or_never(engine.analyse(clip.clone())).unwrap().unwrap();
    assert_eq!(at_once.embedding, engine.analyse(clip).await.unwrap().embedding);
}
