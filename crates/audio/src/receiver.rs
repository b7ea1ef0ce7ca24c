//! Turns one stream's RTP packets into an orderly run of frames. It has no socket and no clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::clip::{RATE, duration_of, samples_in};
use crate::codec::{Codec, Decoder};
use crate::endpointer::{Endpointer, FRAME, Frame, NoiseFloor, Sound, USUAL_SENSITIVITY};
use crate::keypad::Keypad;
use crate::numbering::{Numbered, Numbering};
use crate::reorder::{Reorder, Stray};
use crate::rtcp::Reception;
use crate::rtp;

/// How long a missing packet is waited for, unless packets are longer than half of this.
const REORDER_WAIT: Duration = Duration::from_millis(80);
/// Repeating the last sound for longer than 60 ms is worse than silence.
const LONGEST_CONCEALMENT: usize = 3 * FRAME;
/// Timestamps may claim this much more of a gap than the clock shows, for jitter.
const GAP_SLACK: Duration = Duration::from_millis(200);
/// After a pause this long the sender has stopped and started again, whatever its timestamps and sequence say.
const LONGEST_STALL: Duration = Duration::from_secs(1);
/// Speech counts as under way for this long after a frame of it.
const BETWEEN_WORDS: Duration = Duration::from_millis(200);

/// The negotiated audio payload types. All others, DTMF events and comfort noise among them, carry no sound.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Payloads(pub Vec<(u8, Codec)>);

/// Of the present source.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub codec: Option<Codec>,
    pub received: u64,
    pub lost: u64,
}

struct Arrival {
    at: Instant,
    timestamp: u32,
    audio: Option<(Codec, Vec<u8>)>,
}

struct Source {
    reorder: Reorder<Arrival>,
    reception: Reception,
    numbering: Numbering,
    next_timestamp: Option<u32>,
    /// The ticks that the last timestamp left out.
    last_skip: u32,
    codec: Option<Codec>,
}

/// Turns one stream's RTP packets into frames, in order and with gaps filled.
///
/// Call `handle_packet` and `handle_timeout`; after each, `poll_frame` and `poll_key` until they give nothing.
pub struct Receiver {
    payloads: Payloads,
    source: Option<Source>,
    /// The packet that would confirm that the sender restarted its sequence numbers.
    probation: Option<u16>,
    decoder: Decoder,
    last_audio: Option<Instant>,
    packet: Duration,
    unframed: Vec<i16>,
    gap: usize,
    last_frame: [i16; FRAME],
    frames: VecDeque<Frame>,
    floor: NoiseFloor,
    endpointer: Endpointer,
    last_speech: Option<Instant>,
    key_payloads: Vec<u8>,
    keypad: Keypad,
    keys: VecDeque<(Instant, char)>,
}

impl Receiver {
    pub fn new(payloads: Payloads) -> Self {
        Self {
            payloads,
            source: None,
            probation: None,
            decoder: Decoder::default(),
            last_audio: None,
            packet: Duration::ZERO,
            unframed: Vec::new(),
            gap: 0,
            last_frame: [0; FRAME],
            frames: VecDeque::new(),
            floor: NoiseFloor::new(),
            endpointer: Endpointer::new(USUAL_SENSITIVITY),
            last_speech: None,
            key_payloads: Vec::new(),
            keypad: Keypad::default(),
            keys: VecDeque::new(),
        }
    }

    pub fn set_payloads(&mut self, payloads: Payloads) {
        self.payloads = payloads;
    }

    /// Those of telephone events.
    pub fn set_key_payloads(&mut self, payloads: Vec<u8>) {
        self.key_payloads = payloads;
    }

    /// Forgets what was learnt about the line (RFC 6787 section 9.4.23).
    pub fn new_audio_channel(&mut self) {
        self.floor = NoiseFloor::new();
        self.endpointer = Endpointer::new(USUAL_SENSITIVITY);
        self.last_speech = None;
    }

    pub fn hears_speech(&self, now: Instant) -> bool {
        self.last_speech.is_some_and(|at| now < at + BETWEEN_WORDS + self.packet)
    }

    pub fn statistics(&self) -> Statistics {
        let of = |Source { codec, reception, .. }: &Source| Statistics {
            codec: *codec,
            received: reception.received,
            lost: reception.lost(),
        };
        self.source.as_ref().map(of).unwrap_or_default()
    }

    pub fn reception(&mut self) -> Option<&mut Reception> {
        self.source.as_mut().map(|source| &mut source.reception)
    }

    /// Returns false for a datagram that is not RTP.
    pub fn handle_packet(&mut self, now: Instant, datagram: &[u8]) -> bool {
        let Some((header, payload)) = rtp::split(datagram) else { return false };
        // RFC 5761 section 4: these payload types are RTCP that was sent to the RTP port.
        if header.version != 2 || (64..96).contains(&header.payload_type) {
            return false;
        }
        if self.key_payloads.contains(&header.payload_type) {
            let key = self.keypad.handle_event(now, header.timestamp, header.marker, payload);
            self.keys.extend(key.map(|key| (now, key)));
        }
        let sequence = header.sequence_number;
        let known = self.source.as_ref().filter(|source| source.reception.ssrc() == header.ssrc);
        let codec = self.payloads.0.iter().find(|(number, _)| *number == header.payload_type).map(|(_, codec)| *codec);
        let numbered = codec.map(|codec| Numbered::new(sequence, header.timestamp, codec.ticks_in(payload), payload));
        let place = known.map(|source| source.reorder.locate(sequence));
        let is_misnumbered = known
            .zip(numbered.as_ref())
            .is_some_and(|(source, packet)| source.numbering.is_misnumbered(packet, matches!(place, Some(Ok(None)))));
        let index = match place {
            _ if is_misnumbered => self.restart(header.ssrc, sequence),
            Some(Ok(Some(index))) => index,
            Some(Ok(None)) if self.last_audio.is_none_or(|at| now < at + LONGEST_STALL) => return true,
            Some(Ok(None) | Err(Stray)) if self.probation.replace(sequence.wrapping_add(1)) != Some(sequence) => {
                return true;
            }
            Some(Ok(None) | Err(Stray)) | None => self.restart(header.ssrc, sequence),
        };
        let source = self.source.as_mut().expect("the source is known or has just been started");
        source.numbering.note(sequence, numbered.as_ref());
        source.reception.count(index);
        if let Some(codec) = codec {
            source.codec = Some(codec);
            source.reception.time(now, header.timestamp, codec.clock_rate());
        }
        let audio = codec.map(|codec| (codec, payload.to_vec()));
        let arrival = Arrival { at: now, timestamp: header.timestamp, audio };
        source.reorder.insert(index, now + REORDER_WAIT.max(2 * self.packet), arrival);
        self.handle_timeout(now);
        true
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((arrival, after_loss)) = self.source.as_mut().and_then(|source| source.reorder.poll(now)) {
            self.play(arrival, after_loss);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.source.as_ref()?.reorder.poll_timeout()
    }

    pub fn poll_frame(&mut self) -> Option<Frame> {
        self.frames.pop_front()
    }

    /// With the time at which it was pressed.
    pub fn poll_key(&mut self) -> Option<(Instant, char)> {
        self.keys.pop_front()
    }

    fn restart(&mut self, ssrc: u32, sequence: u16) -> u64 {
        while let Some((arrival, after_loss)) = self.source.as_mut().and_then(|source| source.reorder.pop()) {
            self.play(arrival, after_loss);
        }
        let reception = Reception::new(ssrc, sequence.into());
        self.source = Some(Source {
            reorder: Reorder::starting_at(sequence),
            reception,
            numbering: Numbering::new(),
            next_timestamp: None,
            last_skip: 0,
            codec: None,
        });
        self.probation = None;
        sequence.into()
    }

    fn play(&mut self, arrival: Arrival, after_loss: bool) {
        let (Some((codec, payload)), Some(source)) = (arrival.audio, &mut self.source) else { return };
        let to_samples = |ticks: u32| ticks as usize * RATE / codec.clock_rate() as usize;
        let ticks = codec.ticks_in(&payload);
        let expected = source.next_timestamp.replace(arrival.timestamp.wrapping_add(ticks));
        let skipped = expected.map_or(0, |expected| (arrival.timestamp.wrapping_sub(expected) as i32).max(0) as u32);
        self.packet = duration_of(to_samples(ticks));
        let previous = self.last_audio.replace(arrival.at).unwrap_or(arrival.at);
        let waited = arrival.at.saturating_duration_since(previous);
        let paused = waited.saturating_sub(self.packet);

        let mut gap = to_samples(skipped).min(samples_in(waited + GAP_SLACK));
        // Some senders take their timestamps from a clock, and are a sample or two out. Others count at the wrong rate,
        // and so skip alike each time; or jump, though nothing was late.
        let is_steady = std::mem::replace(&mut source.last_skip, skipped) == skipped && paused < REORDER_WAIT;
        let was_on_time = paused < (duration_of(gap) / 2).min(REORDER_WAIT);
        if !after_loss && (gap < FRAME / 4 || is_steady || was_on_time) {
            gap = 0;
        }
        if gap == 0 && paused > LONGEST_STALL {
            gap = samples_in(paused);
        }
        if gap > 0 && !after_loss {
            // A sender that leaves out its silence shows us only speech, whose valleys are not the noise.
            self.floor = NoiseFloor::new();
        }
        if after_loss {
            let concealed = gap.min(LONGEST_CONCEALMENT);
            let fade = |n: usize| 1.0 - n as f32 / LONGEST_CONCEALMENT as f32;
            self.unframed.extend((0..concealed).map(|n| (f32::from(self.last_frame[n % FRAME]) * fade(n)) as i16));
            self.cut_frames(arrival.at);
            gap -= concealed;
        }
        if gap > 0 && !self.unframed.is_empty() {
            let filler = gap.min(FRAME - self.unframed.len());
            self.unframed.resize(self.unframed.len() + filler, 0);
            self.cut_frames(arrival.at);
            gap -= filler;
        }
        self.gap += gap;
        self.unframed.extend(self.decoder.decode(codec, &payload));
        self.cut_frames(arrival.at);
    }

    fn cut_frames(&mut self, now: Instant) {
        let (whole, rest) = self.unframed.as_chunks::<FRAME>();
        for &samples in whole {
            let frame = Frame::new(samples, std::mem::take(&mut self.gap), self.packet, &mut self.floor);
            if self.endpointer.classify(&frame) == Sound::Speech {
                self.last_speech = Some(now);
            }
            self.last_frame = samples;
            self.frames.push_back(frame);
        }
        let framed = self.unframed.len() - rest.len();
        self.unframed.drain(..framed);
    }
}

#[cfg(test)]
mod tests;
