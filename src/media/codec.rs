//! The audio payload formats of RFC 3551 that we take.

use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::pcma::{PcmaDecoder, PcmaEncoder};
use audio_codec::pcmu::{PcmuDecoder, PcmuEncoder};
use audio_codec::{Decoder as _, Encoder as _};

use super::resample::Halver;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Pcmu,
    Pcma,
    G722,
    L16,
    L16Wide,
}

impl Codec {
    pub const ALL: [Self; 5] = [Self::Pcmu, Self::Pcma, Self::G722, Self::L16, Self::L16Wide];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
            Self::G722 => "G722",
            Self::L16 | Self::L16Wide => "L16",
        }
    }

    /// The rate of RTP timestamps. G.722's is half its sample rate (RFC 3551 section 4.5.2).
    pub fn clock_rate(self) -> u32 {
        if self == Self::L16Wide { 16000 } else { 8000 }
    }

    pub fn sample_rate(self) -> usize {
        if matches!(self, Self::G722 | Self::L16Wide) { 16000 } else { 8000 }
    }

    /// The static payload type, or the dynamic one that we use in offers of our own.
    pub fn usual_payload_type(self) -> u8 {
        match self {
            Self::Pcmu => 0,
            Self::Pcma => 8,
            Self::G722 => 9,
            Self::L16 => 96,
            Self::L16Wide => 97,
        }
    }

    /// How far a payload of this size moves the RTP timestamp.
    pub fn ticks_in(self, octets: usize) -> u32 {
        (if matches!(self, Self::L16 | Self::L16Wide) { octets / 2 } else { octets }) as u32
    }
}

/// Turns payloads into 8 kHz samples. The wideband state is made only for streams that need it.
#[derive(Default)]
pub(super) struct Decoder {
    g722: Option<Box<G722Decoder>>,
    halver: Option<Box<Halver>>,
}

impl Decoder {
    pub fn decode(&mut self, codec: Codec, payload: &[u8]) -> Vec<i16> {
        let samples = match codec {
            Codec::Pcmu => PcmuDecoder::new().decode(payload),
            Codec::Pcma => PcmaDecoder::new().decode(payload),
            Codec::G722 => self.g722.get_or_insert_default().decode(payload),
            Codec::L16 | Codec::L16Wide => payload.as_chunks().0.iter().map(|&pair| i16::from_be_bytes(pair)).collect(),
        };
        match codec.sample_rate() {
            8000 => samples,
            _ => self.halver.get_or_insert_with(|| Box::new(Halver::new())).convert(&samples),
        }
    }
}

/// Turns samples at the codec's own rate into payloads.
pub struct Encoder {
    codec: Codec,
    g722: G722Encoder,
}

impl Encoder {
    pub fn new(codec: Codec) -> Self {
        Self { codec, g722: G722Encoder::new() }
    }

    pub fn encode(&mut self, samples: &[i16]) -> Vec<u8> {
        match self.codec {
            Codec::Pcmu => PcmuEncoder::new().encode(samples),
            Codec::Pcma => PcmaEncoder::new().encode(samples),
            Codec::G722 => self.g722.encode(samples),
            Codec::L16 | Codec::L16Wide => samples.iter().flat_map(|sample| sample.to_be_bytes()).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::Clip;
    use crate::testing::{amplitude_at, sine};

    #[test]
    fn g711_decodes_to_the_values_in_the_recommendation() {
        let mut decoder = Decoder::default();
        assert_eq!(decoder.decode(Codec::Pcmu, &[0x00, 0x80, 0xff, 0xef]), [-32124, 32124, 0, 132]);
        assert_eq!(decoder.decode(Codec::Pcma, &[0x2a, 0xaa, 0xd5, 0x55]), [-32256, 32256, 8, -8]);
    }

    #[test]
    fn l16_is_big_endian_and_a_stray_octet_is_dropped() {
        assert_eq!(Decoder::default().decode(Codec::L16, &[0x01, 0x02, 0xff, 0xfe, 0x7f]), [258, -2]);
    }

    #[test]
    fn a_tone_keeps_its_pitch_level_and_length_through_every_codec() {
        for codec in Codec::ALL {
            let tone = Clip::from_floats(&sine(1000.0, codec.sample_rate(), codec.sample_rate()));
            let payload = Encoder::new(codec).encode(tone.samples());
            assert_eq!(codec.ticks_in(payload.len()), codec.clock_rate());
            let heard = Clip::new(Decoder::default().decode(codec, &payload)).floats();
            assert_eq!(heard.len(), 8000);
            assert!((amplitude_at(&heard[2000..6000], 1000.0, 8000) - 0.5).abs() < 0.02, "{codec:?}");
        }
    }
}
