//! Reads audio files as a stream, in bounded memory. A file is known by its content, or else by its `Label`.

mod channels;
mod container;
mod content;
mod error;
mod excerpt;
mod foreign;
mod headers;
mod label;
mod opus;
mod plain;
mod recording;
mod sieve;
mod wav;

use std::io::{self, Cursor};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use self::content::Content;
pub use self::error::AudioFileError;
pub use self::excerpt::{Excerpt, Excerpting};
pub use self::label::Label;
use crate::clip::Clip;
use crate::speech_model::SpeechModel;

/// How a file is to be read. The default takes all of a file of up to ten minutes.
#[derive(Clone)]
pub struct Reading {
    pub label: Label,
    /// Counted from 1. Without it, all channels with speech must hold the same sound.
    pub channel: Option<usize>,
    pub from: Duration,
    pub to: Option<Duration>,
    /// A longer file is refused.
    pub longest: Duration,
    /// With it, more than a minute of audio is reduced to its speech, and to at most this much.
    pub most_speech: Option<Duration>,
    pub model: SpeechModel,
}

impl Default for Reading {
    fn default() -> Self {
        Self {
            label: Label::default(),
            channel: None,
            from: Duration::ZERO,
            to: None,
            longest: Duration::from_secs(600),
            most_speech: None,
            model: SpeechModel::default(),
        }
    }
}

impl Reading {
    /// For a recorded call, of up to four hours.
    pub fn for_speech(self, most: Duration, model: SpeechModel) -> Self {
        Self { longest: Duration::from_secs(4 * 3600), most_speech: Some(most), model, ..self }
    }
}

pub fn read_excerpt(path: &Path, reading: Reading) -> Result<Excerpt, AudioFileError> {
    let label = Label::new("", &path.to_string_lossy());
    let file = std::fs::File::open(path)?;
    let content = if file.metadata()?.is_file() { Box::new(file) } else { content::piped(file)? };
    Excerpting::open(content, Reading { label, ..reading })?.finish()
}

pub fn read_file(path: &Path, channel: Option<usize>) -> Result<Clip, AudioFileError> {
    read_excerpt(path, Reading { channel, ..Reading::default() }).map(with_flaws_logged)
}

pub fn decode_file(content: Vec<u8>, reading: Reading) -> Result<Clip, AudioFileError> {
    Excerpting::open(Box::new(Cursor::new(content)), reading)?.finish().map(with_flaws_logged)
}

fn with_flaws_logged(excerpt: Excerpt) -> Clip {
    excerpt.flaws.iter().for_each(|flaw| tracing::warn!(flaw, "an audio file has a flaw"));
    excerpt.clip
}

/// In the folder and those within it, by name. Hidden files and usual kinds of text and table are passed over.
pub fn audio_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    const NOT_AUDIO: [&str; 11] = ["txt", "csv", "tsv", "xlsx", "xls", "ods", "json", "md", "db", "ini", "xml"];
    let mut files = Vec::new();
    for entry in
        folder.read_dir().map_err(|error| io::Error::other(format!("cannot read {}: {error}", folder.display())))?
    {
        let entry = entry?;
        let is_text =
            entry.path().extension().is_some_and(|own| NOT_AUDIO.iter().any(|it| own.eq_ignore_ascii_case(it)));
        match entry.file_type()?.is_dir() {
            _ if entry.file_name().as_encoded_bytes().starts_with(b".") => {}
            true => files.extend(audio_files(&entry.path())?),
            false => files.extend((!is_text).then(|| entry.path())),
        }
    }
    files.sort();
    Ok(files)
}

#[cfg(test)]
mod tests;
