//! Kaldi's lists: words with spaces between them, and no header.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use voxverify_common::files::read_text_file;

use super::recording::Recording;
use crate::table::{FileFinder, without_invisibles};

/// The words of each line that has any, with the line's place.
fn lines(path: &Path) -> Result<Vec<(String, Vec<String>)>> {
    let text = read_text_file(path).with_context(|| format!("cannot read {}", path.display()))?;
    let words = |line: &str| line.split_whitespace().map(without_invisibles).filter(|it| !it.is_empty()).collect();
    let lines = (1..).zip(text.lines().map(words)).filter(|(_, words): &(usize, Vec<_>)| !words.is_empty());
    Ok(lines.map(|(line, words)| (format!("{}, line {line}", path.display()), words)).collect())
}

pub(super) fn rows<const N: usize>(path: &Path) -> Result<Vec<(String, [String; N])>> {
    let row = |(place, words): (String, Vec<String>)| match words.try_into() {
        Ok(cells) => Ok((place, cells)),
        Err(_) => bail!("{place}: expected {N} words"),
    };
    lines(path)?.into_iter().map(row).collect()
}

/// The files of one wav.scp or several, by their utterances' names.
pub(super) struct Utterances(HashMap<String, PathBuf>);

impl Utterances {
    /// As in Kaldi, a relative path is relative to the working folder, unless the file is only beside the list.
    pub fn read(lists: &[PathBuf]) -> Result<Self> {
        let mut finder = FileFinder::default();
        let mut files = HashMap::new();
        for list in lists {
            for (place, words) in lines(list)? {
                let path = words[1..].join(" ");
                ensure!(
                    !path.is_empty() && !path.ends_with('|'),
                    "{place}: expected a name and a file; commands are not run"
                );
                let here = Some(finder.beside(Path::new(""), &path)).filter(|path| path.exists());
                files.insert(words[0].clone(), here.unwrap_or_else(|| finder.beside(list, &path)));
            }
        }
        Ok(Self(files))
    }

    pub fn recording(&self, place: &str, name: &str) -> Result<Recording> {
        Ok(self.0.get(name).with_context(|| format!("{place}: {name:?} is in no wav.scp"))?.clone().into())
    }

    /// From spk2utt or utt2spk: each voiceprint's name, with one of its recordings.
    pub fn enrolments(&self, list: &Path) -> Result<Vec<(String, Recording)>> {
        let mut enrolments = Vec::new();
        for (place, mut words) in lines(list)? {
            if matches!(&words[..], [utterance, speaker] if !self.0.contains_key(speaker) && self.0.contains_key(utterance))
            {
                words.reverse();
            }
            for utterance in &words[1..] {
                enrolments.push((words[0].clone(), self.recording(&place, utterance)?));
            }
        }
        Ok(enrolments)
    }
}
