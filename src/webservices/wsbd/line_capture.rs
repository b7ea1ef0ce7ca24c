//! One capture from a line, from waiting for speech to its end. It has no socket and no clock.

use std::time::{Duration, Instant};

use voxverify_audio::{
    Capture, CaptureSettings, Clip, Ending, Frame, Purpose, SpeechModel, StreamId, Timers, duration_of,
};

use super::configuration::Configuration;
use super::result::{Failure, OperationResult};

/// A call that brings no audio for this long has lost its media. A sender that leaves out silence is thus allowed
/// a pause of this length.
const MEDIA_LOST: Duration = Duration::from_secs(10);

/// One capture from a line, as a state machine.
///
/// Call `handle_frame` and `handle_call`, and `poll_end` at `poll_timeout`.
pub(super) struct LineCapture {
    configuration: Configuration,
    /// For the first phrase.
    settings: CaptureSettings,
    deadline: Instant,
    /// What came before pauses at which there was too little speech.
    earlier: Vec<i16>,
    earlier_speech: Duration,
    capture: Capture,
    /// While a call is up.
    last_audio: Option<Instant>,
}

impl LineCapture {
    /// An asynchronous capture does not end at silence, but when it is told to.
    pub fn new(
        now: Instant,
        model: SpeechModel,
        configuration: Configuration,
        ends_at_silence: bool,
        timeout: Duration,
    ) -> Self {
        let mut settings = CaptureSettings::utterance(
            model,
            Duration::ZERO,
            configuration.final_silence,
            configuration.maximum_duration,
        );
        if !ends_at_silence {
            settings.purpose = Purpose::RecordingOfSpeech;
            settings.final_silence = None;
        }
        let capture = Capture::new(now, settings.clone(), Timers::Never);
        Self {
            configuration,
            settings,
            deadline: now + timeout,
            earlier: Vec::new(),
            earlier_speech: Duration::ZERO,
            capture,
            last_audio: None,
        }
    }

    pub fn handle_call(&mut self, now: Instant) {
        self.last_audio.get_or_insert(now);
    }

    pub fn has_call(&self) -> bool {
        self.last_audio.is_some()
    }

    pub fn handle_frame(&mut self, now: Instant, frame: &Frame) {
        self.last_audio = Some(now);
        self.capture.handle_frame(now, StreamId(0), frame);
    }

    pub fn poll_timeout(&self) -> Instant {
        self.capture.poll_timeout().into_iter().chain(self.media_lost_at()).fold(self.deadline, Instant::min)
    }

    pub fn poll_end(&mut self, now: Instant) -> Option<OperationResult<Clip>> {
        if now >= self.deadline {
            return Some(self.finish(Failure::SensorTimeout));
        } else if self.media_lost_at().is_some_and(|at| now >= at) {
            return Some(Err(Failure::Sensor("the call's audio does not reach the server")));
        }
        let ending = self.capture.ending(now)?;
        let clip = self.so_far()?;
        self.earlier_speech += self.capture.speech_heard();
        if ending == Ending::MaxTime || self.earlier_speech >= self.configuration.minimum_speech {
            return Some(Ok(clip));
        }
        let max_time = self.settings.max_time.saturating_sub(clip.duration());
        let settings = CaptureSettings { max_time, ..self.settings.clone() };
        self.capture = Capture::new(now, settings, Timers::Never).following(&self.capture);
        self.earlier = clip.samples().into();
        None
    }

    /// What there is, or `otherwise` if there has been no speech.
    pub fn finish(&self, otherwise: Failure) -> OperationResult<Clip> {
        self.so_far().ok_or(otherwise)
    }

    fn so_far(&self) -> Option<Clip> {
        let samples = [&self.earlier[..], self.capture.utterance().as_ref().map_or(&[][..], Clip::samples)].concat();
        (duration_of(samples.len()) > Duration::ZERO).then(|| Clip::new(samples))
    }

    /// Speech that has been heard is never thrown away for this.
    fn media_lost_at(&self) -> Option<Instant> {
        self.last_audio.filter(|_| self.earlier.is_empty() && self.capture.awaits_speech()).map(|at| at + MEDIA_LOST)
    }
}

#[cfg(test)]
mod tests {
    use voxverify_audio::{Codec, Payloads, Receiver};
    use voxverify_testing::{big_endian, ms, rtp_packet, syllables};

    use super::*;
    use crate::webservices::wsbd::configuration::{Declared, Setting};

    /// When it ended, and how much it kept. The caller speaks and pauses by turns, and then sends nothing more.
    fn take(settings: &[(&str, &str)], ends_at_silence: bool, turns: &[u64]) -> (u128, OperationResult<u128>) {
        let began = Instant::now();
        let mut receiver = Receiver::new(Payloads(vec![(96, Codec::L16)]));
        let setting = |&(key, value)| Setting { key, value, declared: Declared::Nothing };
        let configuration =
            Configuration::default().with(&settings.iter().map(setting).collect::<Vec<_>>(), &[]).unwrap();
        let mut capture = LineCapture::new(began, SpeechModel::default(), configuration, ends_at_silence, ms(90_000));
        turns.first().into_iter().for_each(|_| capture.handle_call(began));
        let sound =
            |(index, &length)| if index % 2 == 0 { syllables(ms(length)) } else { vec![0; length as usize * 8] };
        let audio: Vec<i16> = turns.iter().enumerate().flat_map(sound).collect();
        for number in 0.. {
            let now = began + ms(20) * number;
            if let Some(samples) = audio.chunks(160).nth(number as usize) {
                receiver.handle_packet(now, &rtp_packet(96, number as u16, number * 160, 1, &big_endian(samples)));
            }
            std::iter::from_fn(|| receiver.poll_frame()).for_each(|frame| capture.handle_frame(now, &frame));
            if let Some(outcome) = (capture.poll_timeout() <= now).then(|| capture.poll_end(now)).flatten() {
                return (
                    ((now - began).as_millis() + 250) / 500 * 500,
                    outcome.map(|it| (it.duration().as_millis() + 50) / 100 * 100),
                );
            }
        }
        unreachable!()
    }

    #[test]
    fn a_capture_ends_at_silence_once_there_is_enough_speech_or_at_its_length() {
        let turns = [2000, 3000, 2000, 3000, 2000];
        assert_eq!(take(&[], true, &turns), (3500, Ok(2200)));
        assert_eq!(take(&[("minimumSpeech", "2500")], true, &turns), (8500, Ok(4700)));
        let with_short_pauses = [500, 1000, 500, 1000, 500, 3000, 2000];
        assert_eq!(take(&[("minimumSpeech", "2000")], true, &with_short_pauses), (10_000, Ok(6000)));
        assert_eq!(take(&[("minimumSpeech", "20000")], true, &turns), (90_000, Ok(7000)));
        assert_eq!(take(&[("maximumDuration", "6000")], false, &turns), (6000, Ok(6000)));
    }

    #[test]
    fn no_call_or_no_speech_is_a_timeout_and_no_audio_a_failure() {
        assert_eq!(take(&[], true, &[]), (90_000, Err(Failure::SensorTimeout)));
        assert_eq!(take(&[], true, &[0, 90_000]), (90_000, Err(Failure::SensorTimeout)));
        assert!(matches!(take(&[], true, &[0, 2000]), (12_000, Err(Failure::Sensor(_)))));
    }
}
