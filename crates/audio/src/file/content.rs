//! A file's octets, wherever they are kept.

use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::ops::Range;

use symphonia::core::io::MediaSource;

/// Of a pipe, which must be held in memory.
const LARGEST_PIPED: u64 = 256 << 20;

pub trait Content: Read + Seek + Send + Sync {}

impl<T: Read + Seek + Send + Sync> Content for T {}

pub(super) fn piped(pipe: impl Read) -> io::Result<Box<dyn Content>> {
    let mut content = Vec::new();
    if pipe.take(LARGEST_PIPED + 1).read_to_end(&mut content)? as u64 > LARGEST_PIPED {
        return Err(io::Error::other(format!("a pipe may bring at most {} MiB; give a file", LARGEST_PIPED >> 20)));
    }
    Ok(Box::new(Cursor::new(content)))
}

/// A range of some content, as a file of its own.
pub(super) struct Window {
    content: Box<dyn Content>,
    range: Range<u64>,
    position: u64,
}

impl Window {
    pub fn new(mut content: Box<dyn Content>) -> io::Result<Self> {
        let length = content.seek(SeekFrom::End(0))?;
        Ok(Self { content, range: 0..length, position: 0 })
    }

    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// As much of that range as there is.
    pub fn narrowed(self, to: Range<u64>) -> Self {
        let end = self.range.start + to.end.min(self.length());
        Self { range: self.range.start.saturating_add(to.start).min(end)..end, position: 0, ..self }
    }

    /// Fewer than `count` only at the end.
    pub fn next_octets(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut octets = Vec::with_capacity(count);
        self.take(count as u64).read_to_end(&mut octets)?;
        Ok(octets)
    }

    pub fn octets_at(&mut self, position: u64, count: usize) -> io::Result<Vec<u8>> {
        self.position = position;
        self.next_octets(count)
    }
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.length().saturating_sub(self.position).min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        self.content.seek(SeekFrom::Start(self.range.start + self.position))?;
        let count = self.content.read(&mut buffer[..wanted])?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Window {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = voxverify_common::files::position_after(to, self.position, self.length())?;
        Ok(self.position)
    }
}

impl MediaSource for Window {
    fn is_seekable(&self) -> bool {
        true
    }

    fn byte_len(&self) -> Option<u64> {
        Some(self.length())
    }
}

/// The whole number in `width` octets at a place in a header.
pub(super) fn number(header: &[u8], at: usize, width: usize, big_endian: bool) -> Option<u64> {
    let octets = header.get(at..at + width)?.iter();
    let append = |number: u64, &octet: &u8| number << 8 | u64::from(octet);
    Some(if big_endian { octets.fold(0, append) } else { octets.rev().fold(0, append) })
}
