//! Signals, files and seeded randomness that the tests of every crate share.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Each lasts 4 to 7 s in every voice.
const PROMPTS: [&str; 8] =
    ["agent-user", "vm-intro", "agent-alreadyon", "vm-forward", "dir-instr", "vm-newuser", "vm-rec-unv", "vm-saveoper"];

fn project() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

pub fn models() -> PathBuf {
    project().join(".assets/test-models")
}

pub fn whisper() -> PathBuf {
    models().join("whisper-base")
}

/// A WAV file of the English voice saying one digit, or with `o` saying "oh".
pub fn spoken_digit(digit: char) -> PathBuf {
    let name = if digit == 'o' { "oh".into() } else { digit.to_string() };
    project().join(format!(".assets/voices/en/digits/{name}.wav"))
}

/// A WAV file of a real voice.
pub fn prompt(speaker: &str, phrase: usize) -> PathBuf {
    project().join(format!(".assets/voices/{speaker}/{}.wav", PROMPTS[phrase]))
}

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// At half of full scale.
pub fn sine(hertz: f64, rate: usize, length: usize) -> Vec<f32> {
    (0..length).map(|n| (0.5 * (TAU * hertz * n as f64 / rate as f64).sin()) as f32).collect()
}

pub fn amplitude_at(signal: &[f32], hertz: f64, rate: usize) -> f64 {
    let phase = |n: usize| TAU * hertz * n as f64 / rate as f64;
    let sum =
        |wave: fn(f64) -> f64| signal.iter().enumerate().map(|(n, &x)| f64::from(x) * wave(phase(n))).sum::<f64>();
    2.0 * sum(f64::cos).hypot(sum(f64::sin)) / signal.len() as f64
}

/// A buzz that swells five times a second. It passes the endpointer, and never meets the engine.
pub fn syllables(length: Duration) -> Vec<i16> {
    (0..length.as_millis() as usize * 8)
        .map(|n| ((n % 50) as i16 - 25) * (10 + (n % 1600 / 50).pow(2) as i16))
        .collect()
}

pub fn rtp_packet(payload_type: u8, sequence: u16, timestamp: u32, ssrc: u32, payload: &[u8]) -> Vec<u8> {
    [&[0x80, payload_type], &sequence.to_be_bytes()[..], &timestamp.to_be_bytes(), &ssrc.to_be_bytes(), payload]
        .concat()
}

pub fn big_endian(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_be_bytes()).collect()
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(6787);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}

/// Runs the target on each input that is kept for it, and on seeded mutations of them.
pub fn replay(name: &str, target: fn(&[u8]), mutations: usize) {
    let folder = project().join("fuzz/inputs").join(name);
    let inputs: Vec<Vec<u8>> =
        folder.read_dir().unwrap().map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
    assert!(!inputs.is_empty());
    for input in inputs {
        target(&input);
        let mut random = StdRng::seed_from_u64(input.len() as u64);
        for _ in 0..mutations {
            let mut mutated = input.clone();
            for _ in 0..3 {
                mutated[random.random_range(0..input.len())] = input[random.random_range(0..input.len())];
            }
            target(&mutated);
        }
    }
}
