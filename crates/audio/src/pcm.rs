//! Raw audio as WebSocket senders give it: in order, in messages of any length, and with no packets.

use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::clip::{RATE, duration_of, to_float};
use crate::codec::{Codec, Decoder};
use crate::endpointer::{FRAME, Frame, NoiseFloor};
use crate::resample::Narrower;

const RATES: RangeInclusive<usize> = 8000..=48_000;

/// How one sample is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    MuLaw,
    ALaw,
    LittleEndian,
    BigEndian,
}

impl FromStr for Encoding {
    type Err = String;

    /// By any of the names that senders have for it. Those who say L16 on a WebSocket mean little-endian.
    fn from_str(name: &str) -> Result<Self, String> {
        match name.to_ascii_lowercase().trim_start_matches("audio/").trim_start_matches("x-").trim_start_matches("pcm_")
        {
            "mulaw" | "mu-law" | "ulaw" | "pcmu" => Ok(Self::MuLaw),
            "alaw" | "a-law" | "pcma" => Ok(Self::ALaw),
            "s16le" | "pcm" | "pcm16" | "l16" | "linear16" | "slin" => Ok(Self::LittleEndian),
            "s16be" => Ok(Self::BigEndian),
            _ => Err(format!("the encoding {name:?} is none of s16le, s16be, mulaw and alaw")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PcmFormat {
    encoding: Encoding,
    rate: usize,
    channels: usize,
}

impl PcmFormat {
    pub fn new(encoding: Encoding, rate: usize, channels: usize) -> Result<Self, String> {
        if !RATES.contains(&rate) || !rate.is_multiple_of(50) {
            Err(format!("the rate is {rate}; it must be from 8000 to 48000, and a multiple of 50"))
        } else if !(1..=2).contains(&channels) {
            Err(format!("there are {channels} channels; there must be 1 or 2"))
        } else {
            Ok(Self { encoding, rate, channels })
        }
    }

    pub fn channels(self) -> usize {
        self.channels
    }

    /// The octets of one sample on every channel.
    fn stride(self) -> usize {
        self.channels * if matches!(self.encoding, Encoding::MuLaw | Encoding::ALaw) { 1 } else { 2 }
    }
}

/// Cuts 8 kHz samples into frames.
pub struct Framer {
    unframed: Vec<i16>,
    floor: NoiseFloor,
}

impl Default for Framer {
    fn default() -> Self {
        Self { unframed: Vec::new(), floor: NoiseFloor::new() }
    }
}

impl Framer {
    pub fn cut(&mut self, samples: &[i16]) -> Vec<Frame> {
        let all = [&self.unframed, samples].concat();
        let (whole, rest) = all.as_chunks::<FRAME>();
        self.unframed = rest.to_vec();
        whole.iter().map(|&samples| Frame::new(samples, 0, duration_of(FRAME), &mut self.floor)).collect()
    }
}

/// Turns the messages of one sender into frames.
pub struct PcmReader {
    format: PcmFormat,
    /// A message may end within a sample.
    unread: Vec<u8>,
    channels: Vec<(Option<Narrower>, Framer)>,
}

impl PcmReader {
    pub fn new(format: PcmFormat) -> Self {
        let channel = |_| ((format.rate != RATE).then(|| Narrower::live(format.rate)), Framer::default());
        Self { format, unread: Vec::new(), channels: (0..format.channels).map(channel).collect() }
    }

    /// The frames of each channel that this message completes. There are equally many of each.
    pub fn read(&mut self, message: &[u8]) -> Vec<Vec<Frame>> {
        let mut octets = [&self.unread, message].concat();
        self.unread = octets.split_off(octets.len() - octets.len() % self.format.stride());
        let samples = match self.format.encoding {
            Encoding::MuLaw => Decoder::default().decode(Codec::Pcmu, &octets),
            Encoding::ALaw => Decoder::default().decode(Codec::Pcma, &octets),
            Encoding::BigEndian => Decoder::default().decode(Codec::L16, &octets),
            Encoding::LittleEndian => octets.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect(),
        };
        let frames = |(channel, (narrower, framer)): (usize, &mut (Option<Narrower>, Framer))| {
            let own = samples.iter().copied().skip(channel).step_by(self.format.channels);
            framer.cut(&match narrower {
                Some(narrower) => narrower.convert(&own.map(to_float).collect::<Vec<_>>()),
                None => own.collect(),
            })
        };
        self.channels.iter_mut().enumerate().map(frames).collect()
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::{amplitude_at, sine};

    use super::*;
    use crate::{Clip, Encoder};

    #[test]
    fn each_channel_keeps_its_own_tone_in_any_format_and_however_messages_are_cut() {
        for (name, rate) in
            [("s16le", 16_000), ("L16", 44_100), ("s16be", 8000), ("audio/x-mulaw", 8000), ("PCMA", 8000)]
        {
            let encoding = name.parse().unwrap();
            let [left, right] = [700.0, 1500.0].map(|hertz| Clip::from_floats(&sine(hertz, rate, rate)));
            let samples: Vec<i16> = left.samples().iter().zip(right.samples()).flat_map(|(a, b)| [*a, *b]).collect();
            let octets = match encoding {
                Encoding::MuLaw => Encoder::new(Codec::Pcmu).encode(&samples),
                Encoding::ALaw => Encoder::new(Codec::Pcma).encode(&samples),
                Encoding::BigEndian => voxverify_testing::big_endian(&samples),
                Encoding::LittleEndian => samples.iter().flat_map(|it| it.to_le_bytes()).collect(),
            };
            let format = PcmFormat::new(encoding, rate, 2).unwrap();
            let mut reader = PcmReader::new(format);
            let messages: Vec<_> = octets.chunks(333).map(|message| reader.read(message)).collect();
            for (channel, hertz) in [700.0, 1500.0].into_iter().enumerate() {
                let frames = messages.iter().flat_map(|channels| &channels[channel]);
                let heard = Clip::new(frames.flat_map(|frame| frame.samples).collect::<Vec<_>>()).floats();
                assert_eq!(heard.len(), RATE, "{name}");
                assert!((amplitude_at(&heard[2000..6000], hertz, RATE) - 0.5).abs() < 0.02, "{name}");
            }
        }
    }

    #[test]
    fn a_format_that_cannot_be_read_is_named() {
        assert!("opus".parse::<Encoding>().unwrap_err().contains("opus"));
        for (rate, channels, named) in
            [(0, 1, "rate"), (96_000, 1, "96000"), (11_025, 1, "11025"), (8000, 3, "3 channels")]
        {
            assert!(PcmFormat::new(Encoding::LittleEndian, rate, channels).unwrap_err().contains(named));
        }
    }
}
