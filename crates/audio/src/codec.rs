//! The audio payload formats that we take: those of RFC 3551, and Opus (RFC 7587).

use audio_codec::g722::{G722Decoder, G722Encoder};
use audio_codec::pcma::{PcmaDecoder, PcmaEncoder};
use audio_codec::pcmu::{PcmuDecoder, PcmuEncoder};
use audio_codec::{Decoder as _, Encoder as _};

use opus_pure::{Application, MAX_PACKET_BYTES, MAX_PACKET_SAMPLES, OpusDecoder, OpusEncoder};

use crate::clip::{RATE, to_float};
use crate::resample::Narrower;

/// Opus is always decoded at this rate. At lower ones the decoder strays from libopus.
pub(crate) const OPUS_RATE: usize = 48_000;
const OPUS_TAKES: &str = "Opus takes this rate, one channel and frames of 20 ms";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Pcmu,
    Pcma,
    G722,
    L16,
    L16Wide,
    Opus,
}

impl Codec {
    pub const ALL: [Self; 6] = [Self::Pcmu, Self::Pcma, Self::G722, Self::L16, Self::L16Wide, Self::Opus];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
            Self::G722 => "G722",
            Self::L16 | Self::L16Wide => "L16",
            Self::Opus => "opus",
        }
    }

    /// The rate of RTP timestamps. G.722's is half its sample rate (RFC 3551 section 4.5.2).
    pub fn clock_rate(self) -> u32 {
        if self == Self::G722 { 8000 } else { self.sample_rate() as u32 }
    }

    pub fn sample_rate(self) -> usize {
        match self {
            Self::Pcmu | Self::Pcma | Self::L16 => 8000,
            Self::G722 | Self::L16Wide => 16000,
            Self::Opus => OPUS_RATE,
        }
    }

    /// The static payload type, or the dynamic one that we use in offers of our own.
    pub fn usual_payload_type(self) -> u8 {
        match self {
            Self::Pcmu => 0,
            Self::Pcma => 8,
            Self::G722 => 9,
            Self::L16 => 96,
            Self::L16Wide => 97,
            Self::Opus => 111,
        }
    }

    /// How far the payload moves the RTP timestamp.
    pub fn ticks_in(self, payload: &[u8]) -> u32 {
        let ticks = match self {
            Self::Pcmu | Self::Pcma | Self::G722 => payload.len(),
            Self::L16 | Self::L16Wide => payload.len() / 2,
            Self::Opus => opus_pure::packet::samples_48k(payload).unwrap_or(0).min(MAX_PACKET_SAMPLES),
        };
        ticks as u32
    }
}

/// Turns payloads into 8 kHz samples. The wideband state is made only for streams that need it.
#[derive(Default)]
pub(crate) struct Decoder {
    g722: Option<Box<G722Decoder>>,
    opus: Option<Box<OpusDecoder>>,
    narrower: Option<Box<Narrower>>,
}

impl Decoder {
    pub fn decode(&mut self, codec: Codec, payload: &[u8]) -> Vec<i16> {
        let samples = match codec {
            Codec::Pcmu => PcmuDecoder::new().decode(payload),
            Codec::Pcma => PcmaDecoder::new().decode(payload),
            Codec::G722 => self.g722.get_or_insert_default().decode(payload),
            Codec::L16 | Codec::L16Wide => payload.as_chunks().0.iter().map(|&pair| i16::from_be_bytes(pair)).collect(),
            Codec::Opus => self.decode_opus(payload),
        };
        let rate = codec.sample_rate();
        if rate == RATE {
            return samples;
        }
        self.narrower.take_if(|narrower| narrower.rate() != rate);
        let narrower = self.narrower.get_or_insert_with(|| Narrower::live(rate).into());
        narrower.convert(&samples.into_iter().map(to_float).collect::<Vec<_>>())
    }

    /// Stereo is mixed down, and a packet that cannot be decoded is silence.
    fn decode_opus(&mut self, payload: &[u8]) -> Vec<i16> {
        let opus = self.opus.get_or_insert_with(|| OpusDecoder::new(OPUS_RATE as i32, 1).expect(OPUS_TAKES).into());
        let mut samples = vec![0; Codec::Opus.ticks_in(payload) as usize];
        if !samples.is_empty() && opus.decode_s16(payload, samples.len(), &mut samples).is_err() {
            samples.fill(0);
        }
        samples
    }
}

/// Turns samples at the codec's own rate into payloads. Opus must be given 20 ms at a time.
pub struct Encoder {
    codec: Codec,
    g722: G722Encoder,
    opus: Option<Box<OpusEncoder>>,
}

impl Encoder {
    pub fn new(codec: Codec) -> Self {
        Self { codec, g722: G722Encoder::new(), opus: None }
    }

    pub fn encode(&mut self, samples: &[i16]) -> Vec<u8> {
        match self.codec {
            Codec::Pcmu => PcmuEncoder::new().encode(samples),
            Codec::Pcma => PcmaEncoder::new().encode(samples),
            Codec::G722 => self.g722.encode(samples),
            Codec::L16 | Codec::L16Wide => samples.iter().flat_map(|sample| sample.to_be_bytes()).collect(),
            Codec::Opus => {
                let new = || OpusEncoder::new(OPUS_RATE as i32, 1, Application::Voip).expect(OPUS_TAKES).into();
                let mut payload = vec![0; MAX_PACKET_BYTES];
                let length = self.opus.get_or_insert_with(new).encode_s16(samples, samples.len(), &mut payload);
                payload.truncate(length.expect(OPUS_TAKES));
                payload
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::{amplitude_at, sine};

    use super::*;
    use crate::Clip;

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
            let mut encoder = Encoder::new(codec);
            let payloads: Vec<_> =
                tone.samples().chunks(codec.sample_rate() / 50).map(|it| encoder.encode(it)).collect();
            let mut decoder = Decoder::default();
            assert_eq!(payloads.iter().map(|it| codec.ticks_in(it)).sum::<u32>(), codec.clock_rate());
            let heard =
                Clip::new(payloads.iter().flat_map(|it| decoder.decode(codec, it)).collect::<Vec<_>>()).floats();
            assert_eq!(heard.len(), 8000);
            assert!((amplitude_at(&heard[2000..6000], 1000.0, 8000) - 0.5).abs() < 0.02, "{codec:?}");
        }
    }
}
