//! The telephone world's formats that symphonia does not read, rewritten as WAV that it does.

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
    if is_au(&content) {
        au(&content).ok_or_else(|| damaged("AU"))
    } else if content.starts_with(b"NIST_1A") {
        sphere(&content).ok_or_else(|| damaged("SPHERE"))
    } else if content.starts_with(b"RIFF") && content.get(8..12) == Some(b"WAVE") {
        wav(content, longest)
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

/// Decodes GSM, and gives lengths to a header that was written before they were known.
fn wav(mut content: Vec<u8>, longest: Duration) -> Result<Vec<u8>, AudioFileError> {
    let word = |content: &[u8], at: usize| Some(u32::from_le_bytes(*content.get(at..)?.first_chunk()?));
    let (mut at, mut gsm_rate) = (12, None);
    while let Some(stated) = word(&content, at + 4).map(|length| length as usize) {
        let body = at + 8;
        if &content[at..at + 4] == b"data" {
            let length = Some(stated)
                .filter(|length| (1..=content.len() - body).contains(length))
                .unwrap_or(content.len() - body);
            if let Some(rate) = gsm_rate {
                return gsm(&content[body..body + length], rate, longest);
            }
            content.truncate(body + length);
            content[4..8].copy_from_slice(&((body + length - 8) as u32).to_le_bytes());
            content[at + 4..body].copy_from_slice(&(length as u32).to_le_bytes());
            break;
        }
        if &content[at..at + 4] == b"fmt " && word(&content, body).is_some_and(|it| it as u16 == GSM) {
            gsm_rate = word(&content, body + 4);
        }
        at = body + stated + stated % 2;
    }
    Ok(content)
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
