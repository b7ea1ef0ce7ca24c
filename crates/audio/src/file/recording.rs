//! A file of any format, as channels at 8 kHz.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::container::{self, Container};
use super::content::{Content, Window};
use super::error::AudioFileError;
use super::foreign;
use super::headers::Header;
use super::label::Label;
use super::plain::Plain;
use crate::resample::Narrower;

/// From half the telephone's rate to the highest that recorders use.
const RATES: RangeInclusive<usize> = 4000..=192_000;
const MOST_CHANNELS: usize = 8;
/// Each change needs a new filter.
const MOST_RATES: usize = 100;

/// Some samples of each channel, at the file's own rate.
pub(super) struct Block {
    pub rate: usize,
    pub channels: Vec<Vec<f32>>,
}

impl Block {
    pub fn samples(&self) -> usize {
        self.channels.first().map_or(0, Vec::len)
    }
}

pub(super) trait Blocks: Send {
    fn next_block(&mut self) -> Result<Option<Block>, AudioFileError>;

    /// What was wrong with the file, though it could be read. It is complete after the last block.
    fn flaws(&self) -> Vec<String> {
        Vec::new()
    }
}

pub(super) fn check_channels(count: usize) -> Result<(), AudioFileError> {
    let wrong = || AudioFileError::Damaged(format!("it has {count} channels, and from 1 to {MOST_CHANNELS} are read"));
    if (1..=MOST_CHANNELS).contains(&count) { Ok(()) } else { Err(wrong()) }
}

/// Call `next_samples` until it gives nothing.
pub(super) struct Recording {
    blocks: Box<dyn Blocks>,
    header_flaw: Option<&'static str>,
    /// Counted from 1. The others are not converted.
    only: Option<usize>,
    /// Those that the rate has had, the present one last.
    rates: Vec<usize>,
    narrowers: Vec<Narrower>,
    /// The file's own number, once a block has been read.
    pub channels: usize,
    seconds: f64,
}

impl Recording {
    pub fn open(content: Box<dyn Content>, label: &Label, only: Option<usize>) -> Result<Self, AudioFileError> {
        let (blocks, header_flaw) = recognise(Window::new(content)?, label)?;
        Ok(Self { blocks, header_flaw, only, rates: Vec::new(), narrowers: Vec::new(), channels: 0, seconds: 0.0 })
    }

    /// Of what has been read so far.
    pub fn length(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }

    pub fn flaws(&self) -> Vec<String> {
        self.header_flaw.map(String::from).into_iter().chain(self.blocks.flaws()).collect()
    }

    /// Passes over a block, which then counts only toward the length. Returns false at the end.
    pub fn skip(&mut self) -> Result<bool, AudioFileError> {
        Ok(self.next_block()?.is_some())
    }

    /// Equally many of each channel.
    pub fn next_samples(&mut self) -> Result<Option<Vec<Vec<i16>>>, AudioFileError> {
        let block = self.next_block()?;
        let mut converted = Vec::new();
        if block.as_ref().map(|it| &it.rate) != self.rates.last() {
            converted = self.narrowers.drain(..).map(Narrower::finish).collect();
        }
        let Some(Block { rate, mut channels }) = block else { return Ok(Some(converted).filter(|it| !it.is_empty())) };
        if let Some(number) = self.only {
            let absent = AudioFileError::NoChannel(number, channels.len());
            channels = vec![channels.into_iter().nth(number.wrapping_sub(1)).ok_or(absent)?];
        }
        if self.narrowers.is_empty() {
            self.narrowers = channels.iter().map(|_| Narrower::new(rate)).collect();
            self.rates.push(rate);
            if self.rates.len() > MOST_RATES {
                return Err(AudioFileError::Damaged(format!("its sample rate changes more than {MOST_RATES} times")));
            }
        }
        converted.resize(channels.len(), Vec::new());
        for ((narrower, samples), converted) in self.narrowers.iter_mut().zip(&channels).zip(&mut converted) {
            converted.extend(narrower.convert(samples));
        }
        Ok(Some(converted))
    }

    fn next_block(&mut self) -> Result<Option<Block>, AudioFileError> {
        let Some(block) = self.blocks.next_block()? else { return Ok(None) };
        check_channels(block.channels.len())?;
        if !RATES.contains(&block.rate) {
            return Err(AudioFileError::Rate(block.rate));
        } else if ![0, block.channels.len()].contains(&self.channels) {
            return Err(AudioFileError::foreign("joined from parts with different numbers of channels"));
        }
        self.channels = block.channels.len();
        self.seconds += block.samples() as f64 / block.rate as f64;
        Ok(Some(block))
    }
}

/// With a flaw of the header. MP3 comes last, since it has no signature and silence in mu-law looks like it.
fn recognise(mut file: Window, label: &Label) -> Result<(Box<dyn Blocks>, Option<&'static str>), AudioFileError> {
    let tag = id3_length(&file.octets_at(0, 10)?);
    let mut file = file.narrowed(tag..u64::MAX);
    let start = file.octets_at(0, 64)?;
    if let Some(Header { data, layout, flaw }) = Header::read(&mut file, &start)? {
        return match layout {
            Some(layout) => Ok((Box::new(Plain::new(file.narrowed(data), layout)?), flaw)),
            None => Ok((Box::new(Container::new(file.narrowed(data), true)?), flaw)),
        };
    } else if let Some(codec) = foreign::by_signature(&start) {
        return Err(AudioFileError::foreign(codec));
    }
    let is_signed = tag > 0 || container::has_signature(&start);
    match label.layout() {
        Some(layout) if !is_signed => Ok((Box::new(Plain::new(file.narrowed(0..u64::MAX), layout?)?), None)),
        _ => Ok((Box::new(Container::new(file, is_signed)?), None)),
    }
}

/// Of the tag that a file begins with, or 0. Taggers put one before any format.
fn id3_length(start: &[u8]) -> u64 {
    match start {
        [b'I', b'D', b'3', 2..=4, _, flags, size @ ..] if size.iter().all(u8::is_ascii) => {
            let footer = if flags & 0x10 == 0 { 0 } else { 10 };
            10 + footer + size.iter().fold(0, |length, &digit| length << 7 | u64::from(digit))
        }
        _ => 0,
    }
}
