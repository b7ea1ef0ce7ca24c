//! Where a caller's turn begins and ends, with the real speech model on a simulated clock.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use voxverify_audio::testing::voice;
use voxverify_audio::{
    Capture, CaptureSettings, Clip, Codec, Ending, Payloads, Purpose, Receiver, StreamId, Timers, read_file,
};
use voxverify_testing::{big_endian, models, ms, rtp_packet};

use crate::testing::engine;

const SPEAKERS: [&str; 4] = ["en", "fr", "it", "ru"];
const FINAL_SILENCE: f32 = 0.8;

/// Twenty seconds of a line, in which there is faint hiss.
struct Line(Vec<f32>);

/// In seconds.
#[derive(Debug)]
struct Heard {
    ending: Option<Ending>,
    ended_at: f32,
    length: f32,
}

impl Line {
    fn new() -> Self {
        Self(noise(20.0, 0.0002))
    }

    fn with(mut self, second: f32, sound: &[f32], gain_db: f32) -> Self {
        let rest = &mut self.0[(second * 8000.0) as usize..];
        rest.iter_mut().zip(sound).for_each(|(sample, added)| *sample += added * 10_f32.powf(gain_db / 20.0));
        self
    }

    fn hear(&self, timers: Timers, adjust: impl FnOnce(&mut CaptureSettings)) -> Heard {
        let started = Instant::now();
        let mut settings = CaptureSettings::utterance(
            engine().speech_model(),
            ms(10_000),
            Duration::from_secs_f32(FINAL_SILENCE),
            ms(60_000),
        );
        adjust(&mut settings);
        let mut capture = Capture::new(started, settings, timers);
        let mut receiver = Receiver::new(Payloads(vec![(96, Codec::L16)]));
        let mut now = started;
        for (number, samples) in (0..).zip(Clip::from_floats(&self.0).samples().chunks(160)) {
            now += ms(20);
            receiver.handle_packet(now, &rtp_packet(96, number, 160 * u32::from(number), 1, &big_endian(samples)));
            while let Some(frame) = receiver.poll_frame() {
                capture.handle_frame(now, StreamId(0), &frame);
            }
            if capture.ending(now).is_some() {
                break;
            }
        }
        let length = capture.utterance().map_or(0.0, |clip| clip.duration().as_secs_f32());
        Heard { ending: capture.ending(now), ended_at: (now - started).as_secs_f32(), length }
    }
}

impl Heard {
    /// The caller's three seconds began at `second`.
    #[track_caller]
    fn assert_is_the_caller(&self, second: f32, what: &str) {
        let is_prompt = (second + 3.0..second + 3.6 + FINAL_SILENCE).contains(&self.ended_at);
        let is_whole = (2.7..4.0).contains(&self.length);
        assert!(self.ending == Some(Ending::Silence) && is_prompt && is_whole, "{what}: {self:?}");
    }
}

fn noise(seconds: f32, peak: f32) -> Vec<f32> {
    let mut random = StdRng::seed_from_u64(6787);
    (0..(seconds * 8000.0) as usize).map(|_| random.random_range(-peak..peak)).collect()
}

/// At -23 dBFS, as telephone speech is.
fn levelled(signal: &[f32]) -> Vec<f32> {
    let rms = (signal.iter().map(|it| it * it).sum::<f32>() / signal.len() as f32).sqrt();
    signal.iter().map(|sample| sample * 0.07 / rms).collect()
}

fn caller(speaker: &str) -> Vec<f32> {
    levelled(&voice(speaker, 1).floats()[..24_000])
}

/// Sixteen seconds or more of someone else.
fn talk(besides: &str) -> Vec<f32> {
    levelled(&[0, 2, 3, 4].map(|phrase| voice(if besides == "it" { "en" } else { "it" }, phrase).floats()).concat())
}

fn music() -> Vec<f32> {
    let first = models().join("../voices/music").read_dir().unwrap().map(|file| file.unwrap().path()).min().unwrap();
    levelled(&read_file(&first, None).unwrap().floats()[80_000..240_000])
}

#[test]
fn what_is_not_speech_neither_starts_nor_prolongs_a_turn() {
    let burst = |seconds: f32| -> Vec<f32> {
        noise(seconds, 0.2).iter().enumerate().map(|(n, it)| it * (-4.0 * n as f32 / 8000.0 / seconds).exp()).collect()
    };
    let knocks = [burst(0.15), vec![0.0; 1600]].concat().repeat(40);
    for speaker in SPEAKERS {
        for (what, line) in [
            ("a cough", Line::new().with(0.3, &burst(0.3), 0.0)),
            ("a long breath", Line::new().with(0.3, &burst(1.0), -6.0)),
            ("knocking after", Line::new().with(6.2, &knocks, -6.0)),
            ("music after", Line::new().with(6.1, &music(), -12.0)),
            ("talk behind", Line::new().with(3.0, &talk(speaker), -25.0)),
        ] {
            let line = line.with(3.0, &caller(speaker), 0.0);
            for purpose in [Purpose::Utterance, Purpose::RecordingOfSpeech] {
                let heard = line.hear(Timers::AtOnce, |settings| settings.purpose = purpose);
                heard.assert_is_the_caller(3.0, &format!("{speaker}, {what}, {purpose:?}"));
            }
        }
    }
    assert_eq!(Line::new().with(0.5, &knocks, 0.0).hear(Timers::AtOnce, |_| ()).ending, Some(Ending::NoInput));
}

#[test]
fn a_caller_who_is_much_louder_takes_the_turn_from_talk_in_the_background() {
    for speaker in SPEAKERS {
        let line = Line::new().with(0.0, &talk(speaker), -25.0).with(3.0, &caller(speaker), 0.0);
        line.hear(Timers::AtOnce, |_| ()).assert_is_the_caller(3.0, speaker);
    }
}

#[test]
fn the_echo_of_a_prompt_is_not_the_caller_but_a_soft_caller_is_heard_when_none_plays() {
    for speaker in SPEAKERS {
        let echo = || Line::new().with(0.0, &talk(speaker), -22.0);
        assert_eq!(echo().hear(Timers::AfterPrompt, |_| ()).length, 0.0, "{speaker}");
        echo().with(5.0, &caller(speaker), 0.0).hear(Timers::AfterPrompt, |_| ()).assert_is_the_caller(5.0, speaker);

        let soft = Line::new().with(1.0, &caller(speaker), -30.0);
        soft.hear(Timers::AtOnce, |_| ()).assert_is_the_caller(1.0, speaker);
        assert_eq!(soft.hear(Timers::AfterPrompt, |_| ()).length, 0.0, "{speaker}");
        let quiet = Line::new().with(1.0, &caller(speaker), -18.0);
        quiet.hear(Timers::AfterPrompt, |settings| settings.sensitivity = 1.0).assert_is_the_caller(1.0, speaker);
    }
}
