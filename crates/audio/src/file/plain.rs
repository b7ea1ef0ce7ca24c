//! Decodes audio that lies in blocks of one size: all that has no header, and what WAV, AIFF, AU and SPHERE hold.

use audio_codec::Decoder as _;
use audio_codec::g722::G722Decoder;
use oxideav_gsm::bitstream::UnpackedFrame;
use oxideav_gsm::decoder::DecoderState;
use symphonia::core::audio::Channels;
use symphonia::core::codecs::audio::well_known::*;
use symphonia::core::codecs::audio::{AudioCodecId, AudioCodecParameters, AudioDecoder};
use symphonia::core::packet::PacketRef;
use symphonia::core::units::{Duration, Timestamp};

use super::content::Window;
use super::error::AudioFileError;
use super::recording::{Block, Blocks, check_channels};
use crate::clip::to_float;

/// About this many octets are decoded at once.
const BATCH: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Encoding {
    /// With the octets of a sample.
    Pcm(AudioCodecId, usize),
    /// A block has this many octets, and this many samples of each channel.
    Adpcm {
        codec: AudioCodecId,
        octets: usize,
        samples: usize,
    },
    Gsm,
    /// Two frames in 65 octets, as WAV has them.
    MicrosoftGsm,
    G722,
}

impl Encoding {
    pub const MU_LAW: Self = Self::Pcm(CODEC_ID_PCM_MULAW, 1);
    pub const A_LAW: Self = Self::Pcm(CODEC_ID_PCM_ALAW, 1);
    pub const UNSIGNED_OCTET: Self = Self::Pcm(CODEC_ID_PCM_U8, 1);

    /// `width` is in octets.
    pub fn signed(width: u64, big_endian: bool) -> Option<Self> {
        let orders = match width {
            1 => [CODEC_ID_PCM_S8; 2],
            2 => [CODEC_ID_PCM_S16LE, CODEC_ID_PCM_S16BE],
            3 => [CODEC_ID_PCM_S24LE, CODEC_ID_PCM_S24BE],
            4 => [CODEC_ID_PCM_S32LE, CODEC_ID_PCM_S32BE],
            _ => return None,
        };
        Some(Self::Pcm(orders[usize::from(big_endian)], width as usize))
    }

    pub fn float(width: u64, big_endian: bool) -> Option<Self> {
        let orders = match width {
            4 => [CODEC_ID_PCM_F32LE, CODEC_ID_PCM_F32BE],
            8 => [CODEC_ID_PCM_F64LE, CODEC_ID_PCM_F64BE],
            _ => return None,
        };
        Some(Self::Pcm(orders[usize::from(big_endian)], width as usize))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub encoding: Encoding,
    pub rate: usize,
    pub channels: usize,
}

impl Layout {
    pub fn mono(encoding: Encoding, rate: usize) -> Self {
        Self { encoding, rate, channels: 1 }
    }
}

enum Decoder {
    /// With the samples of each channel in a block.
    Symphonia(Box<dyn AudioDecoder>, usize),
    Gsm(Box<DecoderState>),
    G722(Box<G722Decoder>),
}

pub(super) struct Plain {
    data: Window,
    layout: Layout,
    /// In octets.
    block: usize,
    decoder: Decoder,
}

impl Plain {
    pub fn new(data: Window, layout: Layout) -> Result<Self, AudioFileError> {
        check_channels(layout.channels)?;
        let symphonia = |codec, block: usize, samples: usize| {
            let mut parameters = AudioCodecParameters::new();
            parameters.for_codec(codec).with_sample_rate(layout.rate as u32);
            parameters.with_channels(Channels::Discrete(layout.channels as u16));
            parameters.with_frames_per_block(samples as u64);
            parameters.with_max_frames_per_packet((BATCH.div_ceil(block) * samples) as u64);
            let decoder = symphonia::default::get_codecs().make_audio_decoder(&parameters, &Default::default());
            decoder.map(|decoder| (block, Decoder::Symphonia(decoder, samples)))
        };
        let (block, decoder) = match layout.encoding {
            Encoding::Pcm(codec, width) => symphonia(codec, width * layout.channels, 1)?,
            Encoding::Adpcm { codec, octets, samples } => symphonia(codec, octets, samples)?,
            _ if layout.channels > 1 => return Err(AudioFileError::foreign("GSM or G.722 of several channels")),
            Encoding::Gsm => (33, Decoder::Gsm(DecoderState::new().into())),
            Encoding::MicrosoftGsm => (65, Decoder::Gsm(DecoderState::new().into())),
            Encoding::G722 => (1, Decoder::G722(Box::default())),
        };
        Ok(Self { data, layout, block, decoder })
    }
}

impl Blocks for Plain {
    fn next_block(&mut self) -> Result<Option<Block>, AudioFileError> {
        let octets = self.data.next_octets(BATCH.next_multiple_of(self.block))?;
        let count = octets.len() / self.block;
        let octets = &octets[..count * self.block];
        if count == 0 {
            return Ok(None);
        }
        let mut channels = Vec::new();
        match &mut self.decoder {
            Decoder::Symphonia(decoder, samples) => {
                let packet = PacketRef::new(0, Timestamp::ZERO, Duration::new((count * *samples) as u64), octets);
                decoder.decode_ref(&packet)?.copy_to_vecs_planar(&mut channels);
            }
            Decoder::Gsm(decoder) => {
                let frames = gsm_frames(octets, self.layout.encoding)?;
                channels.push(frames.iter().flat_map(|frame| decoder.decode_frame(frame)).map(to_float).collect());
            }
            Decoder::G722(decoder) => channels.push(decoder.decode(octets).into_iter().map(to_float).collect()),
        }
        Ok(Some(Block { rate: self.layout.rate, channels }))
    }
}

fn gsm_frames(octets: &[u8], encoding: Encoding) -> Result<Vec<UnpackedFrame>, AudioFileError> {
    let frames: Result<Vec<_>, _> = if encoding == Encoding::Gsm {
        octets.chunks(33).map(UnpackedFrame::from_gsm_byte_frame).collect()
    } else {
        let pairs: Result<Vec<_>, _> = octets.chunks(65).map(UnpackedFrame::pair_from_msgsm_block).collect();
        pairs.map(|pairs| pairs.into_iter().flat_map(|(first, second)| [first, second]).collect())
    };
    frames.map_err(|error| AudioFileError::Damaged(format!("it is not GSM 06.10 ({error})")))
}
