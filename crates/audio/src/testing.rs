//! Real voices, for tests.

use crate::{Clip, read_file};

pub fn voice(speaker: &str, phrase: usize) -> Clip {
    read_file(&voxverify_testing::prompt(speaker, phrase), None).expect("`make voices` fetches it")
}
