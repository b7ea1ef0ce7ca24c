//! Real voices, for tests.

use crate::{Clip, read_file};

pub fn voice(speaker: &str, phrase: usize) -> Clip {
    read_file(&voxverify_testing::prompt(speaker, phrase), None).expect("`make voices` fetches it")
}

/// The English voice, saying one digit after another.
pub fn digits(digits: &str) -> Clip {
    let each = digits.chars().map(|digit| read_file(&voxverify_testing::spoken_digit(digit), None).unwrap());
    joined(&each.collect::<Vec<_>>())
}

pub fn joined(clips: &[Clip]) -> Clip {
    Clip::new(clips.iter().flat_map(Clip::samples).copied().collect::<Vec<_>>())
}
