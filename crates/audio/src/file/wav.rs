//! The headers of WAV, with RF64, RIFX and Wave64, and of AIFF.
//!
//! Symphonia refuses such a file for a flaw in any chunk, and believes a length that a recorder never corrected.

use symphonia::core::codecs::audio::well_known::{CODEC_ID_ADPCM_IMA_QT, CODEC_ID_ADPCM_IMA_WAV, CODEC_ID_ADPCM_MS};

use super::content::{Window, number};
use super::error::AudioFileError;
use super::foreign;
use super::headers::{Header, Sound};
use super::plain::{Encoding, Layout};

const MOST_CHUNKS: usize = 1000;
const EXTENSIBLE: u64 = 0xfffe;
/// So few octets after the sound are padding or a tag, whatever they look like.
const LONGEST_TRAILER: u64 = 512;

/// How a file's chunks are written.
#[derive(Clone, Copy)]
pub(super) struct Chunks {
    pub big_endian: bool,
    /// Wave64's have longer names and lengths.
    pub wide: bool,
}

struct Chunk {
    name: [u8; 4],
    start: u64,
    length: u64,
}

impl Chunks {
    fn at(self, file: &mut Window, position: u64) -> Result<Option<Chunk>, AudioFileError> {
        let (name_width, width) = if self.wide { (16, 8) } else { (4, 4) };
        let header = file.octets_at(position, name_width + width)?;
        let start = position.saturating_add(header.len() as u64);
        let length = number(&header, name_width, width, self.big_endian);
        let length = length.map(|stated| if self.wide { stated.saturating_sub(24) } else { stated });
        Ok(header.first_chunk().zip(length).map(|(&name, length)| Chunk { name, start, length }))
    }

    fn after(self, chunk: &Chunk) -> u64 {
        let alignment = if self.wide { 8 } else { 2 };
        chunk.start.saturating_add(chunk.length).checked_next_multiple_of(alignment).unwrap_or(u64::MAX)
    }

    fn find(self, file: &mut Window, name: &[u8; 4]) -> Result<Option<Chunk>, AudioFileError> {
        let mut position = if self.wide { 40 } else { 12 };
        for _ in 0..MOST_CHUNKS {
            match self.at(file, position)? {
                Some(other) if other.name != *name => position = self.after(&other),
                found => return Ok(found),
            }
        }
        Ok(None)
    }

    /// The first octets of a chunk, which hold all that we need of it. Empty if there is no such chunk.
    fn start_of(self, file: &mut Window, name: &[u8; 4]) -> Result<Vec<u8>, AudioFileError> {
        let Some(chunk) = self.find(file, name)? else { return Ok(Vec::new()) };
        Ok(file.octets_at(chunk.start, chunk.length.min(64) as usize)?)
    }

    /// The sound goes on to the file's end, unless other chunks follow where its header says that it ends.
    fn sound(self, file: &mut Window, data: Chunk, layout: Option<Layout>) -> Result<Header, AudioFileError> {
        let end = data.start.saturating_add(data.length);
        let mut is_followed = data.length > 0 && file.length().saturating_sub(end) <= LONGEST_TRAILER;
        // Some writers leave out the padding after a chunk of odd length.
        for position in [self.after(&data), end] {
            let Some(next) = self.at(file, position)? else { continue };
            if [b"RIFF", b"RF64", b"riff", b"FORM"].contains(&&next.name) {
                return Err(AudioFileError::Joined);
            }
            let is_named = next.name.iter().all(|octet| octet.is_ascii_graphic() || *octet == b' ');
            is_followed |= next.name.starts_with(b"ID3") || (is_named && next.length <= file.length() - next.start);
        }
        let header = Header::new(file, Sound { start: data.start, length: Some(data.length) }, layout);
        Ok(if is_followed { header } else { header.extended_to_the_end(file) })
    }
}

pub(super) fn wav(file: &mut Window, chunks: Chunks) -> Result<Header, AudioFileError> {
    let incomplete = || AudioFileError::incomplete("WAV");
    let format = chunks.start_of(file, b"fmt ")?;
    let mut data = chunks.find(file, b"data")?.ok_or_else(incomplete)?;
    if data.length == u64::from(u32::MAX) {
        data.length = number(&chunks.start_of(file, b"ds64")?, 8, 8, false).unwrap_or(data.length);
    }
    let field = |at, width| number(&format, at, width, chunks.big_endian).ok_or_else(incomplete);
    let tag = if field(0, 2)? == EXTENSIBLE { field(24, 2)? } else { field(0, 2)? };
    let channels = field(2, 2)? as usize;
    let block = field(12, 2)? as usize;
    let bits = field(14, 2)?;
    let width = if bits == 24 && block == 4 * channels { 4 } else { bits.div_ceil(8) };
    // Each channel's part of a block begins with a header, which holds its first samples.
    let adpcm = |codec, header: usize, first: usize| {
        let coded = block.checked_div(channels)?.checked_sub(header)?;
        Some(Encoding::Adpcm { codec, octets: block, samples: first + 2 * coded })
    };
    let encoding = match tag {
        0x01 if width == 1 => Some(Encoding::UNSIGNED_OCTET),
        0x01 => Encoding::signed(width, chunks.big_endian),
        0x02 => adpcm(CODEC_ID_ADPCM_MS, 7, 2),
        0x03 => Encoding::float(width, chunks.big_endian),
        0x06 | 0x102 => Some(Encoding::A_LAW),
        0x07 | 0x101 => Some(Encoding::MU_LAW),
        0x11 if bits == 4 => adpcm(CODEC_ID_ADPCM_IMA_WAV, 4, 1).filter(|_| block.is_multiple_of(4 * channels)),
        0x31 => Some(Encoding::MicrosoftGsm),
        0x55 => return chunks.sound(file, data, None),
        0x65 | 0x28f => Some(Encoding::G722),
        _ => return Err(AudioFileError::foreign(foreign::by_wav_tag(tag))),
    };
    let odd = || AudioFileError::foreign(format!("WAV of {bits} bits, in blocks of {block} octets"));
    let encoding = encoding.ok_or_else(odd)?;
    let rate = if encoding == Encoding::G722 { 16000 } else { field(4, 4)? as usize };
    chunks.sound(file, data, Some(Layout { encoding, rate, channels }))
}

pub(super) fn aiff(file: &mut Window) -> Result<Header, AudioFileError> {
    let chunks = Chunks { big_endian: true, wide: false };
    let incomplete = || AudioFileError::incomplete("AIFF");
    let common = chunks.start_of(file, b"COMM")?;
    let field = |at, width| number(&common, at, width, true).ok_or_else(incomplete);
    let channels = field(0, 2)? as usize;
    let width = field(6, 2)?.div_ceil(8);
    // An 80-bit float.
    let rate = (field(10, 8)? as f64 * 2_f64.powi(field(8, 2)? as i32 - 16383 - 63)).round() as usize;
    let compression = common.get(18..22).unwrap_or(b"NONE").to_ascii_lowercase();
    let encoding = match &compression[..] {
        b"none" | b"twos" | b"in24" | b"in32" => Encoding::signed(width, true),
        b"sowt" => Encoding::signed(width, false),
        b"raw " => Some(Encoding::UNSIGNED_OCTET),
        b"fl32" => Encoding::float(4, true),
        b"fl64" => Encoding::float(8, true),
        b"ulaw" => Some(Encoding::MU_LAW),
        b"alaw" => Some(Encoding::A_LAW),
        b"gsm " => Some(Encoding::Gsm),
        b"ima4" => Some(Encoding::Adpcm { codec: CODEC_ID_ADPCM_IMA_QT, octets: 34 * channels, samples: 64 }),
        _ => None,
    };
    let unread = || AudioFileError::foreign(format!("AIFF compressed as \"{}\"", compression.escape_ascii()));
    let encoding = encoding.ok_or_else(unread)?;
    let data = chunks.find(file, b"SSND")?.ok_or_else(incomplete)?;
    let skipped = 8 + number(&file.octets_at(data.start, 4)?, 0, 4, true).ok_or_else(incomplete)?;
    let data = Chunk { start: data.start + skipped, length: data.length.saturating_sub(skipped), ..data };
    chunks.sound(file, data, Some(Layout { encoding, rate, channels }))
}
