//! Finds where a file's sound lies and how it is written, for the formats whose headers we read ourselves.

use std::ops::Range;

use super::content::{Window, number};
use super::error::{AudioFileError, CUT_SHORT};
use super::plain::{Encoding, Layout};
use super::wav::{self, Chunks};

/// A writer that cannot go back to correct a length leaves zero, or one of the largest numbers.
const LEAST_PLACEHOLDER: u64 = 0x7f00_0000;
const LARGEST_SPHERE_HEADER: usize = 64 << 10;

pub(super) struct Header {
    pub data: Range<u64>,
    /// `None` for MP3, whose frames describe themselves.
    pub layout: Option<Layout>,
    pub flaw: Option<&'static str>,
}

/// Where a header says that the sound is, in octets.
pub(super) struct Sound {
    pub start: u64,
    pub length: Option<u64>,
}

impl Header {
    /// `start` is the file's first octets. `None` if the format is not one of these.
    pub fn read(file: &mut Window, start: &[u8]) -> Result<Option<Self>, AudioFileError> {
        let header = match (start.get(..4).unwrap_or_default(), start.get(8..12).unwrap_or_default()) {
            (b"RIFF" | b"RF64" | b"BW64", b"WAVE") => wav::wav(file, Chunks { big_endian: false, wide: false }),
            (b"RIFX", b"WAVE") => wav::wav(file, Chunks { big_endian: true, wide: false }),
            (b"riff", b"\xa5\xd6\x28\xdb") => wav::wav(file, Chunks { big_endian: false, wide: true }),
            (b"FORM", b"AIFF" | b"AIFC") => wav::aiff(file),
            (b".snd", _) => au(file, start),
            (b"NIST", _) => sphere(file, start),
            _ => return Ok(None),
        };
        header.map(Some)
    }

    pub fn new(file: &Window, Sound { start, length }: Sound, layout: Option<Layout>) -> Self {
        let end = length.map_or(file.length(), |length| start.saturating_add(length));
        let is_cut_short = end > file.length() && length.is_some_and(|it| it < LEAST_PLACEHOLDER);
        let flaw = is_cut_short.then_some(CUT_SHORT);
        Self { data: start..end, layout, flaw }
    }

    /// For a length that is too small to be true.
    pub fn extended_to_the_end(self, file: &Window) -> Self {
        let is_belied = !self.data.is_empty() && self.data.end < file.length();
        let flaw = is_belied.then_some("the file is longer than its header says; all of it was read");
        Self { data: self.data.start..file.length(), flaw: flaw.or(self.flaw), ..self }
    }
}

fn au(file: &Window, start: &[u8]) -> Result<Header, AudioFileError> {
    let word = |index: usize| number(start, 4 * index, 4, true).ok_or_else(|| AudioFileError::incomplete("AU"));
    let encoding = match word(3)? {
        1 => Some(Encoding::MU_LAW),
        code @ 2..=5 => Encoding::signed(code - 1, true),
        6 => Encoding::float(4, true),
        7 => Encoding::float(8, true),
        23 | 25 | 26 => return Err(AudioFileError::foreign("G.726 in AU")),
        24 => Some(Encoding::G722),
        27 => Some(Encoding::A_LAW),
        _ => None,
    };
    let encoding = encoding.ok_or(AudioFileError::foreign(format!("AU of encoding {}", word(3)?)))?;
    let layout = Layout { encoding, rate: word(4)? as usize, channels: word(5)? as usize };
    Ok(Header::new(file, Sound { start: word(1)?, length: Some(word(2)?) }, Some(layout)).extended_to_the_end(file))
}

fn sphere(file: &mut Window, start: &[u8]) -> Result<Header, AudioFileError> {
    let incomplete = || AudioFileError::incomplete("SPHERE");
    let length = start.get(8..15).and_then(|digits| str::from_utf8(digits).ok()?.trim().parse().ok());
    let length = length.filter(|&it| it <= LARGEST_SPHERE_HEADER).ok_or_else(incomplete)?;
    let header = file.octets_at(0, length)?;
    let header = String::from_utf8_lossy(&header);
    let field = |name: &str| {
        header.lines().map(str::split_whitespace).find_map(|mut words| (words.next()? == name).then(|| words.nth(1))?)
    };
    let count = |name: &str, usual: &str| field(name).unwrap_or(usual).parse::<f32>().map_err(|_| incomplete());
    let encoding = match field("sample_coding").unwrap_or("pcm") {
        "pcm" => Encoding::signed(count("sample_n_bytes", "2")? as u64, field("sample_byte_format") == Some("10"))
            .ok_or_else(incomplete)?,
        "ulaw" | "mu-law" => Encoding::MU_LAW,
        "alaw" => Encoding::A_LAW,
        _ => return Err(AudioFileError::foreign("SPHERE compressed with Shorten or the like")),
    };
    let layout =
        Layout { encoding, rate: count("sample_rate", "")? as usize, channels: count("channel_count", "1")? as usize };
    Ok(Header::new(file, Sound { start: length as u64, length: None }, Some(layout)))
}
