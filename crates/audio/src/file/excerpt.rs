//! Takes from a recording what a `Reading` asks for, and tells where that was.

use std::ops::Range;
use std::time::Duration;

use super::Reading;
use super::channels::Correlations;
use super::content::Content;
use super::error::AudioFileError;
use super::recording::Recording;
use super::sieve::Sieve;
use crate::clip::{Clip, RATE, duration_of, samples_in};
use crate::endpointer::FRAME;

/// In samples. So much audio is taken whole, with its pauses.
const SHORT: usize = 60 * RATE;
const STEP: Duration = Duration::from_secs(60);

/// What was taken from a file. Times count from the file's start.
pub struct Excerpt {
    pub clip: Clip,
    /// Of the whole file.
    pub length: Duration,
    /// As much of the time range that was asked for as the file has.
    pub asked: Range<Duration>,
    /// Where there was speech enough, if that was before the range's end.
    pub filled_at: Option<Duration>,
    /// The one that was taken, counted from 1, if the file has several.
    pub channel: Option<usize>,
    /// What is wrong with the file, though it could be read.
    pub flaws: Vec<String>,
    /// The samples that make up the clip, counted from the start of the range.
    parts: Vec<Range<usize>>,
}

impl Excerpt {
    /// Where these samples of the clip were in the file.
    pub fn times_of(&self, samples: Range<usize>) -> Vec<Range<Duration>> {
        let time = |sample| self.asked.start + duration_of(sample);
        self.parts_of(samples).into_iter().map(|part| time(part.start)..time(part.end)).collect()
    }

    /// Keeps only these samples of the clip.
    pub fn narrow(&mut self, to: &[Range<usize>]) {
        self.parts = to.iter().flat_map(|samples| self.parts_of(samples.clone())).collect();
        self.clip = self.clip.parts(to.iter().cloned());
    }

    fn parts_of(&self, samples: Range<usize>) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        let mut passed = 0;
        for part in &self.parts {
            let [start, end] = [samples.start, samples.end].map(|it| it.saturating_sub(passed).min(part.len()));
            found.extend((start < end).then(|| part.start + start..part.start + end));
            passed += part.len();
        }
        found
    }
}

/// Reads a file. `finish` does all that is left; to be able to stop between, first call `step` until it gives false.
pub struct Excerpting {
    recording: Recording,
    reading: Reading,
    /// The samples of each channel that have been read.
    position: usize,
    /// Each channel whole, until there is too much of it. From then on, what the sieves have not had yet.
    unsifted: Vec<Vec<i16>>,
    sifting: Option<Sifting>,
    has_ended: bool,
}

struct Sifting {
    sieves: Vec<Sieve>,
    correlations: Correlations,
}

impl Sifting {
    fn new(reading: &Reading, channels: usize) -> Self {
        let room = samples_in(reading.most_speech.unwrap_or(reading.longest));
        let sieves = (0..channels).map(|_| Sieve::new(&reading.model, room)).collect();
        Self { sieves, correlations: Correlations::new(channels) }
    }

    /// Returns how many samples of each channel it took.
    fn sift(&mut self, channels: &[Vec<i16>]) -> usize {
        let count = channels.first().map_or(0, |samples| samples.len() / FRAME);
        for index in 0..count {
            let frames: Vec<_> = channels.iter().map(|samples| &samples.as_chunks().0[index]).collect();
            self.correlations.note(&frames);
            self.sieves.iter_mut().zip(frames).for_each(|(sieve, frame)| sieve.pass(frame));
        }
        count * FRAME
    }
}

impl Excerpting {
    pub fn open(content: Box<dyn Content>, reading: Reading) -> Result<Self, AudioFileError> {
        let recording = Recording::open(content, &reading.label, reading.channel)?;
        Ok(Self { recording, reading, position: 0, unsifted: Vec::new(), sifting: None, has_ended: false })
    }

    /// Reads about a minute of audio. Returns whether there is more.
    pub fn step(&mut self) -> Result<bool, AudioFileError> {
        let until = self.recording.length() + STEP;
        while !self.has_ended && self.recording.length() < until {
            self.has_ended = !self.read_block()?;
            // The length is a sum of fractions, and a file of exactly the limit is within it.
            if self.recording.length() > self.reading.longest + Duration::from_micros(10) {
                return Err(AudioFileError::TooLong(self.reading.longest));
            }
        }
        Ok(!self.has_ended)
    }

    fn read_block(&mut self) -> Result<bool, AudioFileError> {
        let wanted = samples_in(self.reading.from)..self.reading.to.map_or(usize::MAX, samples_in);
        if self.position >= wanted.end || self.sifting.as_ref().is_some_and(|it| it.sieves.iter().all(Sieve::is_full)) {
            return self.recording.skip();
        }
        let Some(channels) = self.recording.next_samples()? else { return Ok(false) };
        let count = channels[0].len();
        let [start, end] = [wanted.start, wanted.end].map(|it| it.saturating_sub(self.position).min(count));
        self.position += count;
        self.unsifted.resize(channels.len(), Vec::new());
        self.unsifted.iter_mut().zip(&channels).for_each(|(all, new)| all.extend(&new[start.min(end)..end]));
        if self.reading.most_speech.is_some() && self.unsifted[0].len() > SHORT {
            self.sifting.get_or_insert_with(|| Sifting::new(&self.reading, channels.len()));
        }
        if let Some(taken) = self.sifting.as_mut().map(|sifting| sifting.sift(&self.unsifted)) {
            self.unsifted.iter_mut().for_each(|samples| drop(samples.drain(..taken)));
        }
        Ok(true)
    }

    pub fn finish(mut self) -> Result<Excerpt, AudioFileError> {
        while self.step()? {}
        let Self { recording, reading, mut unsifted, sifting, .. } = self;
        let length = recording.length();
        if !reading.from.is_zero() && reading.from >= length {
            return Err(AudioFileError::EndsEarlier(length));
        }
        let asked = reading.from..reading.to.map_or(length, |to| to.min(length));
        let mut filled_at = None;
        let (chosen, samples, parts) = match sifting {
            Some(Sifting { mut sieves, correlations }) => {
                let chosen = correlations.choose(&sieves)?;
                let sieve = sieves.swap_remove(chosen);
                filled_at = sieve.parts.last().filter(|_| sieve.is_full()).map(|it| asked.start + duration_of(it.end));
                (chosen, sieve.kept, sieve.parts)
            }
            None => {
                let chosen = channel_with_speech(&reading, &unsifted)?;
                let samples = unsifted.get_mut(chosen).map(std::mem::take).unwrap_or_default();
                let whole = 0..samples.len();
                (chosen, samples, vec![whole])
            }
        };
        let channel = (recording.channels > 1).then_some(reading.channel.unwrap_or(chosen + 1));
        Ok(Excerpt { clip: Clip::new(samples), length, asked, filled_at, channel, flaws: recording.flaws(), parts })
    }
}

fn channel_with_speech(reading: &Reading, channels: &[Vec<i16>]) -> Result<usize, AudioFileError> {
    if channels.len() <= 1 {
        return Ok(0);
    }
    let mut sifting = Sifting::new(reading, channels.len());
    sifting.sift(channels);
    sifting.correlations.choose(&sifting.sieves)
}
