//! Real voices, and codecs as sox has them.

use std::path::PathBuf;
use std::process::Command;

use super::{project, run};

/// Each lasts 4 to 7 s in every voice.
const PROMPTS: [&str; 8] =
    ["agent-user", "vm-intro", "agent-alreadyon", "vm-forward", "dir-instr", "vm-newuser", "vm-rec-unv", "vm-saveoper"];

pub fn prompt(speaker: &str, phrase: usize) -> PathBuf {
    project(&format!(".assets/voices/{speaker}/{}.wav", PROMPTS[phrase]))
}

pub fn voice(speaker: &str, phrase: usize) -> Vec<i16> {
    wav_samples(&std::fs::read(prompt(speaker, phrase)).unwrap())
}

/// The English voice, saying one digit after another.
pub fn spoken(digits: &str) -> Vec<i16> {
    digits
        .chars()
        .flat_map(|digit| wav_samples(&std::fs::read(voxverify_testing::spoken_digit(digit)).unwrap()))
        .collect()
}

/// The English voice, counting from 11 to 19. She says lone words in another manner than sentences, so a voiceprint
/// needs some to know her digits by.
pub fn counting() -> Vec<i16> {
    let read =
        |number| wav_samples(&std::fs::read(project(&format!(".assets/voices/en/digits/{number}.wav"))).unwrap());
    (11..20).flat_map(read).collect()
}

pub fn wav_samples(file: &[u8]) -> Vec<i16> {
    let reader = hound::WavReader::new(file).unwrap();
    assert_eq!((reader.spec().sample_rate, reader.spec().channels), (8000, 1));
    reader.into_samples().map(Result::unwrap).collect()
}

/// `output` is sox's description of the format.
pub fn convert(samples: &[i16], output: &str) -> Vec<u8> {
    let arguments = format!("-R -D -V1 -t raw -r 8000 -e signed -b 16 -c 1 -L - {output} -");
    run(
        Command::new("sox").args(arguments.split(' ')),
        &samples.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>(),
    )
}

#[derive(Clone, Copy, Debug)]
pub struct Codec {
    pub number: u8,
    pub encoding: &'static str,
    pub octets_per_ms: usize,
    pub ticks_per_ms: usize,
}

pub const PCMU: Codec = Codec { number: 0, encoding: "PCMU/8000", octets_per_ms: 8, ticks_per_ms: 8 };
pub const PCMA: Codec = Codec { number: 8, encoding: "PCMA/8000", ..PCMU };
pub const G722: Codec = Codec { number: 9, encoding: "G722/8000", ..PCMU };
pub const L16: Codec = Codec { number: 110, encoding: "L16/8000", octets_per_ms: 16, ticks_per_ms: 8 };
pub const L16_WIDE: Codec = Codec { number: 96, encoding: "L16/16000", octets_per_ms: 32, ticks_per_ms: 16 };

impl Codec {
    pub fn encode(&self, samples: &[i16]) -> Vec<u8> {
        match self.encoding {
            "L16/8000" => samples.iter().flat_map(|sample| sample.to_be_bytes()).collect(),
            "L16/16000" => convert(samples, "-t raw -B -r 16000"),
            "PCMU/8000" => convert(samples, "-t ul"),
            "PCMA/8000" => convert(samples, "-t al"),
            _ => {
                let wide: Vec<i16> =
                    L16_WIDE.encode(samples).as_chunks().0.iter().map(|&pair| i16::from_be_bytes(pair)).collect();
                audio_codec::Encoder::encode(&mut audio_codec::g722::G722Encoder::new(), &wide)
            }
        }
    }
}
