//! A simulated telephone call, so that files reach the engine as a caller's voice would.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::capture::{Capture, CaptureSettings, Timers};
use crate::clip::{Clip, duration_of};
use crate::codec::{Codec, Encoder};
use crate::endpointer::FRAME;
use crate::receiver::{Payloads, Receiver};
use crate::speech_model::SpeechModel;
use crate::stream::StreamId;

/// A telephone channel of mu-law in packets of 20 ms. `carry` sends a clip through it.
#[derive(Clone, Copy, Debug, Default)]
pub struct SimulatedChannel {
    /// The ratio of the signal to added white noise, in dB.
    pub snr: Option<f32>,
    /// The share of packets that are lost, each by chance.
    pub loss: f64,
}

impl SimulatedChannel {
    /// What the server's receiver and endpointer keep of the clip. The same clip always meets the same luck.
    pub fn carry(self, model: SpeechModel, clip: &Clip) -> Option<Clip> {
        let mut random =
            StdRng::seed_from_u64(clip.samples().iter().map(|sample| u64::from(sample.unsigned_abs())).sum());
        let mut signal = clip.floats();
        if let Some(snr) = self.snr {
            let power = signal.iter().map(|sample| sample * sample).sum::<f32>() / signal.len().max(1) as f32;
            let peak = (3.0 * power / 10_f32.powf(snr / 10.0)).sqrt();
            signal.iter_mut().for_each(|sample| *sample += peak * random.random_range(-1.0..1.0));
        }
        let mut now = Instant::now();
        let unlimited = clip.duration() + Duration::from_secs(1);
        let mut receiver = Receiver::new(Payloads(vec![(0, Codec::Pcmu)]));
        let settings = CaptureSettings::utterance(model, unlimited, unlimited, unlimited);
        let mut capture = Capture::new(now, settings, Timers::Never);
        for (number, payload) in
            Encoder::new(Codec::Pcmu).encode(Clip::from_floats(&signal).samples()).chunks(FRAME).enumerate()
        {
            now += duration_of(FRAME);
            if !random.random_bool(self.loss) {
                let (sequence, timestamp) = ((number as u16).to_be_bytes(), ((number * FRAME) as u32).to_be_bytes());
                receiver.handle_packet(now, &[&[0x80, 0], &sequence[..], &timestamp, &[0; 4], payload].concat());
            }
            receiver.handle_timeout(now);
            while let Some(frame) = receiver.poll_frame() {
                capture.handle_frame(now, StreamId(0), &frame);
            }
        }
        capture.utterance()
    }
}
