//! Rewrites what symphonia does not read: the telephone world's formats, and loosely written WAV and AIFF.

use std::time::Duration;

use bytes::BufMut;
use oxideav_gsm::bitstream::UnpackedFrame;
use oxideav_gsm::decoder::DecoderState;

use super::file::AudioFileError;

const PCM: u16 = 1;
const FLOAT: u16 = 3;
const A_LAW: u16 = 6;
const MU_LAW: u16 = 7;
const GSM: u16 = 0x31;
/// Two frames, as Microsoft packs them.
const GSM_BLOCK: (usize, Duration) = (65, Duration::from_millis(40));

struct Raw {
    format: u16,
    /// In octets.
    width: u16,
    channels: u16,
    rate: u32,
    big_endian: bool,
}

pub(super) fn is_au(content: &[u8]) -> bool {
    content.starts_with(b".snd")
}

/// Any other file is returned as it is.
pub(super) fn modernise(content: Vec<u8>, longest: Duration) -> Result<Vec<u8>, AudioFileError> {
    let damaged = |what: &str| {
        AudioFileError::Damaged(format!("its {what} header is incomplete, or names a compressed encoding"))
    };
    let kinds = content.get(..4).zip(content.get(8..12));
    if is_au(&content) {
        au(&content).ok_or_else(|| damaged("AU"))
    } else if content.starts_with(b"NIST_1A") {
        sphere(&content).ok_or_else(|| damaged("SPHERE"))
    } else if matches!(kinds, Some((b"RIFF" | b"RF64", b"WAVE"))) {
        wav(&content, longest).ok_or_else(|| damaged("WAV"))?
    } else if matches!(kinds, Some((b"FORM", b"AIFF" | b"AIFC"))) {
        aiff(&content).ok_or_else(|| damaged("AIFF"))
    } else {
        Ok(content)
    }
}

fn au(content: &[u8]) -> Option<Vec<u8>> {
    let word = |index: usize| Some(u32::from_be_bytes(*content.get(4 * index..)?.first_chunk()?));
    let (format, width) = match word(3)? {
        1 => (MU_LAW, 1),
        encoding @ 2..=5 => (PCM, encoding as u16 - 1),
        6 => (FLOAT, 4),
        7 => (FLOAT, 8),
        27 => (A_LAW, 1),
        _ => return None,
    };
    let (data, stated) = (content.get(word(1)? as usize..)?, word(2).filter(|&length| length > 0).unwrap_or(u32::MAX));
    let raw = Raw { format, width, channels: word(5)?.try_into().ok()?, rate: word(4)?, big_endian: true };
    raw.as_wav(&data[..data.len().min(stated as usize)])
}

fn sphere(content: &[u8]) -> Option<Vec<u8>> {
    let (header, data) = content.split_at_checked(str::from_utf8(content.get(8..15)?).ok()?.trim().parse().ok()?)?;
    let header = String::from_utf8_lossy(header);
    let field = |name: &str| {
        header.lines().map(str::split_whitespace).find_map(|mut words| (words.next()? == name).then(|| words.nth(1))?)
    };
    let format = match field("sample_coding").unwrap_or("pcm") {
        "pcm" => PCM,
        "ulaw" | "mu-law" => MU_LAW,
        "alaw" => A_LAW,
        _ => return None,
    };
    let width = field("sample_n_bytes").map_or(Some(if format == PCM { 2 } else { 1 }), |width| width.parse().ok())?;
    let (channels, rate) =
        (field("channel_count").unwrap_or("1").parse().ok()?, field("sample_rate")?.parse::<f32>().ok()? as u32);
    Raw { format, width, channels, rate, big_endian: field("sample_byte_format") == Some("10") }.as_wav(data)
}

/// The chunks of a WAV or AIFF file. One of sound that was written before its length was known takes all the rest.
fn chunks(content: &[u8], length_of: fn([u8; 4]) -> u32) -> impl Iterator<Item = (&[u8; 4], &[u8])> {
    let mut rest = &content[12..];
    std::iter::from_fn(move || {
        let (name, after) = rest.split_first_chunk()?;
        let (length, after) = after.split_first_chunk()?;
        let length = match (name, length_of(*length) as usize) {
            (b"data" | b"SSND", 0) => after.len(),
            (_, stated) => stated.min(after.len()),
        };
        rest = after.get(length + length % 2..).unwrap_or_default();
        Some((name, &after[..length]))
    })
}

/// Only the format and the sound are passed on, since symphonia refuses a file for a flaw in any other chunk.
fn container(magic: &[u8], kind: &[u8], parts: [(&[u8; 4], &[u8]); 2], length: fn(u32) -> [u8; 4]) -> Vec<u8> {
    let mut file = [magic, &[0; 4], kind].concat();
    for (name, body) in parts {
        [name, &length(body.len() as u32), body, &[0][..body.len() % 2]].iter().for_each(|part| file.extend(*part));
    }
    let whole = length(file.len() as u32 - 8);
    file[4..8].copy_from_slice(&whole);
    file
}

fn aiff(content: &[u8]) -> Option<Vec<u8>> {
    let find = |wanted| chunks(content, u32::from_be_bytes).find(|(name, _)| *name == wanted);
    Some(container(b"FORM", &content[8..12], [find(b"COMM")?, find(b"SSND")?], u32::to_be_bytes))
}

fn wav(content: &[u8], longest: Duration) -> Option<Result<Vec<u8>, AudioFileError>> {
    let find = |wanted| chunks(content, u32::from_le_bytes).find(|(name, _)| *name == wanted);
    let ((name, format), data) = (find(b"fmt ")?, find(b"data")?);
    let format = match u16::from_le_bytes(*format.first_chunk()?) {
        GSM => return Some(gsm(data.1, u32::from_le_bytes(*format.get(4..)?.first_chunk()?), longest)),
        PCM | FLOAT | A_LAW | MU_LAW => [format.get(..16)?, &[0; 2]].concat(),
        _ => format.into(),
    };
    Some(Ok(container(b"RIFF", b"WAVE", [(name, &format), data], u32::to_le_bytes)))
}

fn gsm(data: &[u8], rate: u32, longest: Duration) -> Result<Vec<u8>, AudioFileError> {
    let (mut decoder, mut samples) = (DecoderState::new(), Vec::new());
    if GSM_BLOCK.1 * (data.len() / GSM_BLOCK.0) as u32 > longest {
        return Err(AudioFileError::TooLong(longest));
    }
    for block in data.chunks_exact(GSM_BLOCK.0) {
        let frames =
            UnpackedFrame::pair_from_msgsm_block(block).map_err(|error| AudioFileError::Damaged(error.to_string()))?;
        samples.extend(
            [frames.0, frames.1].iter().flat_map(|frame| decoder.decode_frame(frame)).flat_map(i16::to_le_bytes),
        );
    }
    Raw { format: PCM, width: 2, channels: 1, rate, big_endian: false }
        .as_wav(&samples)
        .ok_or(AudioFileError::Rate(rate as usize))
}

impl Raw {
    fn as_wav(&self, data: &[u8]) -> Option<Vec<u8>> {
        let frame =
            self.width.checked_mul(self.channels).filter(|_| (1..=8).contains(&self.width) && self.channels > 0)?;
        let (mut wav, length) = (b"RIFF".to_vec(), u32::try_from(data.len()).ok()?);
        wav.put_u32_le(length.checked_add(38)?);
        wav.extend(b"WAVEfmt \x12\0\0\0");
        [self.format, self.channels].into_iter().for_each(|field| wav.put_u16_le(field));
        [self.rate, self.rate.checked_mul(frame.into())?].into_iter().for_each(|field| wav.put_u32_le(field));
        [frame, 8 * self.width, 0].into_iter().for_each(|field| wav.put_u16_le(field));
        wav.extend(b"data");
        wav.put_u32_le(length);
        let start = wav.len();
        wav.extend(data);
        for sample in wav[start..].chunks_exact_mut(self.width.into()) {
            if self.big_endian {
                sample.reverse();
            }
            // WAV's 8-bit samples are unsigned, and everyone else's are signed.
            if self.format == PCM && self.width == 1 {
                sample[0] ^= 0x80;
            }
        }
        Some(wav)
    }
}
