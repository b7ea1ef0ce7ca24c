use voxverify_audio::testing::digits;

use super::*;
use crate::Precision;
use crate::linear::Bf16;

/// The opening of an English transcript, and then ` seven` and ` two`.
const TEXT: [Token; 6] = [50_258, 50_259, 50_359, 50_363, 3407, 732];
/// ` seven`, ` two`, ` one`, ` 7`, a full stop and the end.
const WATCHED: [Token; 6] = [3407, 732, 472, 1614, 13, 50_257];
/// After each of the last three tokens, from `WhisperForConditionalGeneration` of transformers 5.27 in fp32.
const PUBLISHED: [[f32; 6]; 3] = [
    [12.759, 7.67, 7.074, 15.153, 5.2, 8.36],
    [29.623, 41.074, 30.829, 27.668, 37.601, 36.344],
    [45.144, 46.552, 46.834, 43.568, 53.111, 54.54],
];

/// The most that any logit differs by, each being taken from its row's mean as a softmax would.
fn difference<N: Number>(weights: &Weights) -> f32 {
    // Each sample twice, so that no resampler's ripple comes into it.
    let signal: Vec<f32> = digits("72").floats().into_iter().flat_map(|sample| [sample; 2]).collect();
    let whisper = Whisper::<N>::new(weights, &TEXT).unwrap();
    let space = &mut Workspace::new();
    let audio = whisper.listen(space, &signal, WINDOWS[2]);
    let mut context = Context::default();
    let states = TEXT.map(|token| whisper.decoder.step(space, &audio, &mut [(&mut context, token)])[0].state);
    let projection = Decoder::<N>::projection(weights, &WATCHED).unwrap();
    let ours = Decoder::logits(&projection, space, &states[3..].iter().collect::<Vec<_>>());
    let of_row = |(ours, theirs): (&Vec<f32>, [f32; 6])| {
        let differences: Vec<f32> = ours.iter().zip(theirs).map(|(a, b)| a - b).collect();
        let mean = differences.iter().sum::<f32>() / differences.len() as f32;
        differences.into_iter().map(move |it| (it - mean).abs())
    };
    ours.iter().zip(PUBLISHED).flat_map(of_row).fold(0.0, f32::max)
}

#[test]
fn the_logits_are_those_of_the_published_implementation() {
    let weights = read_weights(&voxverify_testing::whisper().join(WHISPER_FILE)).unwrap();
    let in_fp32 = difference::<f32>(&weights);
    let in_bf16 = Precision::available().any(|it| it == Precision::Bf16).then(|| difference::<Bf16>(&weights));
    assert!(in_fp32 < 0.005 && in_bf16.is_none_or(|it| it < 0.2), "{in_fp32} {in_bf16:?}");
}

#[test]
fn the_window_leaves_a_second_of_silence_until_it_can_grow_no_more() {
    let windows = [0.1, 9.2, 9.3, 19.4, 19.5, 30.0, 30.1].map(|seconds| window_for((seconds * RATE as f32) as usize));
    assert_eq!(windows, [Some(512), Some(512), Some(1024), Some(1024), Some(1500), Some(1500), None]);
}

#[test]
fn another_file_is_refused_by_name() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let refusal = || read_weights(file.path()).err().unwrap().to_string();
    assert!(refusal().contains("not a whole safetensors file"));
    Tensor::write_safetensors(&[(decoder::TOKENS, Tensor::zeros([3, 384], tch::kind::FLOAT_CPU))], file.path())
        .unwrap();
    assert!(refusal().contains("not openai/whisper-base"));
}
