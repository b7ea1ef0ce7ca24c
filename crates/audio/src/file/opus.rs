//! Decodes the Opus packets of a file.

use opus_pure::{MAX_PACKET_SAMPLES, OpusMSDecoder};
use symphonia::core::codecs::audio::AudioCodecParameters;

use super::error::AudioFileError;
use super::recording::{Block, check_channels};
use crate::codec::OPUS_RATE;

pub(super) struct Opus {
    decoder: OpusMSDecoder,
    channels: usize,
    /// Samples at the start that the encoder says to drop (RFC 7845 section 4.2).
    to_skip: usize,
    interleaved: Vec<f32>,
}

impl Opus {
    pub fn new(parameters: &AudioCodecParameters) -> Result<Self, AudioFileError> {
        let head = parameters.extra_data.as_deref().filter(|head| head.starts_with(b"OpusHead") && head.len() > 18);
        let channels = head.map(|head| head[9].into()).or(parameters.channels.as_ref().map(|it| it.count()));
        let channels = channels.unwrap_or(1);
        check_channels(channels)?;
        // MP4 has the same header with a version of 0, and its numbers the other way round.
        let to_skip = head.map_or(0, |head| {
            let order = if head[8] == 0 { u16::from_be_bytes } else { u16::from_le_bytes };
            order([head[10], head[11]]).into()
        });
        let decoder = OpusMSDecoder::new(OPUS_RATE as i32, channels, head.map_or(0, |head| head[18]))
            .map_err(|_| AudioFileError::foreign("Opus with an unusual mapping of its channels"))?;
        Ok(Self { decoder, channels, to_skip, interleaved: vec![0.0; MAX_PACKET_SAMPLES * channels] })
    }

    /// `padding` is the number of samples at its end that are not part of the recording.
    pub fn decode(&mut self, packet: &[u8], padding: usize) -> Result<Block, AudioFileError> {
        let samples = opus_pure::packet::samples_48k(packet).map_err(AudioFileError::damaged)?;
        let samples = self.decoder.decode(packet, samples, &mut self.interleaved).map_err(AudioFileError::damaged)?;
        let skipped = self.to_skip.min(samples);
        self.to_skip -= skipped;
        let frames = self.interleaved.chunks(self.channels).take(samples.saturating_sub(padding)).skip(skipped);
        let channels = (0..self.channels).map(|channel| frames.clone().map(|frame| frame[channel]).collect());
        Ok(Block { rate: OPUS_RATE, channels: channels.collect() })
    }
}
