use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use voxverify_testing::{big_endian, ms, rtp_packet, sine};

use super::*;
use crate::testing::voice;
use crate::{Capture, CaptureSettings, Clip, Purpose, SpeechModel, StreamId, Timers};

const L16: u8 = 110;

struct Line {
    now: Instant,
    receiver: Receiver,
    frames: Vec<Frame>,
}

impl Line {
    fn new() -> Self {
        Self { now: Instant::now(), receiver: Receiver::new(Payloads(vec![(L16, Codec::L16)])), frames: Vec::new() }
    }

    fn wait(&mut self, milliseconds: u64) {
        self.now += ms(milliseconds);
        self.receiver.handle_timeout(self.now);
        self.frames.extend(std::iter::from_fn(|| self.receiver.poll_frame()));
    }

    fn deliver(&mut self, datagram: &[u8]) -> bool {
        let valid = self.receiver.handle_packet(self.now, datagram);
        self.wait(20);
        valid
    }

    /// Packet n holds the value n throughout.
    fn numbered(&mut self, numbers: &[u16], first_sequence: u16, first_timestamp: u32, ssrc: u32) {
        for &n in numbers {
            let timestamp = first_timestamp.wrapping_add(160 * u32::from(n));
            self.deliver(&rtp_packet(
                L16,
                first_sequence.wrapping_add(n),
                timestamp,
                ssrc,
                &big_endian(&[n as i16; 160]),
            ));
        }
    }

    fn play(&mut self, samples: &[i16], packet: usize) {
        for (n, chunk) in samples.chunks(packet).enumerate() {
            self.receiver
                .handle_packet(self.now, &rtp_packet(L16, n as u16, (n * packet) as u32, 1, &big_endian(chunk)));
            self.wait(packet as u64 / 8);
        }
    }

    /// Each frame's gap, and its first sample.
    fn heard(&self) -> Vec<(usize, i16)> {
        self.frames.iter().map(|frame| (frame.gap, frame.samples[0])).collect()
    }
}

fn unbroken(numbers: impl IntoIterator<Item = i16>) -> Vec<(usize, i16)> {
    numbers.into_iter().map(|n| (0, n)).collect()
}

#[test]
fn swapped_and_repeated_packets_come_out_once_and_in_order_across_wrap_around() {
    let mut line = Line::new();
    line.numbered(&[1, 3, 2, 2, 6, 4, 5, 3, 7], 65_532, u32::MAX - 500, 1);
    assert_eq!(line.heard(), unbroken(1..=7));
}

#[test]
fn a_lost_packet_is_concealed_after_a_wait_and_ignored_if_it_then_comes() {
    let mut line = Line::new();
    line.numbered(&[100, 102], 0, 0, 1);
    assert_eq!(line.heard(), unbroken([100]));
    line.wait(60);
    line.numbered(&[101, 103], 0, 0, 1);
    assert_eq!(line.heard(), unbroken([100, 100, 102, 103]));
    let report = line.receiver.reception().unwrap().report(line.now).unwrap();
    assert_eq!((report.total_lost, report.fraction_lost, report.last_sequence_number), (1, 64, 103));
}

#[test]
fn suppressed_silence_becomes_a_gap_of_the_timestamps_length() {
    let mut line = Line::new();
    line.numbered(&[1], 0, 0, 1);
    line.wait(1000);
    line.numbered(&[2], 0, 8000, 1);
    assert_eq!(line.heard(), [(0, 1), (8000, 2)]);
}

#[test]
fn a_timestamp_cannot_claim_much_more_time_than_has_passed() {
    let mut line = Line::new();
    line.numbered(&[1], 0, 0, 1);
    line.numbered(&[2], 0, 1_000_000_000, 1);
    line.wait(100);
    line.numbered(&[3], 0, 2_000_000_000, 1);
    assert_eq!(line.heard(), [(0, 1), (0, 2), (2560, 3)]);
}

#[test]
fn packets_that_come_on_time_are_heard_whatever_their_numbers_do() {
    type Numbers = fn(u32) -> (u32, u32);
    let numberings: [(&str, Numbers); 8] = [
        ("a clock at twice the rate", |n| (n, 320 * n)),
        ("a clock at half the rate", |n| (n, 80 * n)),
        ("a clock that stands", |n| (n, 7)),
        ("a clock that is set back", |n| (n, 160 * (n % 50))),
        ("a sequence that starts again", |n| (n % 70, 160 * n)),
        ("both start again", |n| (n % 70, 160 * (n % 70))),
        ("a sequence that stands", |n| (9, 160 * n)),
        ("a sequence that leaps", |n| (n + n / 40 * 1000, 160 * n)),
    ];
    for (what, numbers) in numberings {
        let mut line = Line::new();
        for n in 0..150 {
            let (sequence, timestamp) = numbers(n);
            line.deliver(&rtp_packet(L16, sequence as u16, timestamp, 1, &big_endian(&[n as i16; 160])));
        }
        assert_eq!(line.heard(), unbroken(0..150), "{what}");
    }
}

#[test]
fn a_pause_that_the_timestamps_leave_out_is_measured_by_the_clock() {
    let mut line = Line::new();
    line.numbered(&[1], 0, 0, 1);
    line.wait(2000);
    line.numbered(&[2], 0, 0, 1);
    assert_eq!(line.heard(), [(0, 1), (16_000, 2)]);
}

#[test]
fn a_new_ssrc_is_followed_at_once_and_a_sequence_jump_once_confirmed() {
    let mut line = Line::new();
    line.numbered(&[1, 2], 500, 0, 1);
    line.numbered(&[3, 4], 7, 99_999, 2);
    line.numbered(&[99], 30_000, 0, 2);
    line.numbered(&[5], 7, 99_999, 2);
    line.numbered(&[6, 7, 8], 40_000, 5, 2);
    assert_eq!(line.heard(), unbroken([1, 2, 3, 4, 5, 7, 8]));
}

#[test]
fn events_and_comfort_noise_carry_no_sound_and_are_not_loss() {
    let mut line = Line::new();
    line.numbered(&[1], 0, 0, 1);
    line.deliver(&rtp_packet(101, 2, 320, 1, &[5, 10, 0, 160]));
    line.deliver(&rtp_packet(13, 3, 480, 1, &[64; 320]));
    line.numbered(&[4], 0, 0, 1);
    assert_eq!(line.heard(), [(0, 1), (320, 4)]);
}

#[test]
fn csrcs_extensions_and_padding_are_not_audio() {
    let extensions = [
        ("ordinary", [0xbe, 0xde, 0, 1, 0x10, 0xaa, 0, 0]),
        ("with the reserved identifier", [0xbe, 0xde, 0, 1, 0xf0, 0xaa, 0xaa, 0xaa]),
        ("with an element that overruns", [0xbe, 0xde, 0, 1, 0x17, 0xaa, 0xaa, 0xaa]),
        ("with two-octet headers", [0x10, 0, 0, 1, 1, 1, 0xaa, 0]),
        ("of another profile", [0x12, 0x34, 0, 1, 0xff, 0xff, 0xff, 0xff]),
    ];
    for (kind, extension) in extensions {
        let mut line = Line::new();
        let mut packet =
            rtp_packet(L16, 1, 0, 1, &[&[9; 8][..], &extension, &big_endian(&[7; 160]), &[1, 1, 1, 4]].concat());
        packet[0] = 0xb2;
        assert!(line.deliver(&packet), "{kind}");
        assert_eq!(line.frames[0].samples, [7; 160], "{kind}");
        assert!(line.receiver.unframed.is_empty(), "{kind}");
    }
}

#[test]
fn what_is_not_rtp_is_refused() {
    let bad_extension = hex::decode("90011f3795d4c73a2c304a2c1000000110bee932").unwrap();
    for datagram in [&[][..], &[0x80; 11], &bad_extension, &rtp_packet(200, 6, 0, 1, &[0; 16]), &[0x40; 172]] {
        assert!(!Line::new().deliver(datagram), "{datagram:?}");
    }
}

#[test]
fn any_packet_time_gives_the_same_samples() {
    let samples: Vec<i16> = (0..9600).collect();
    for packet in [40, 80, 240, 320, 480, 1600] {
        let mut line = Line::new();
        line.play(&samples, packet);
        assert!(line.frames.iter().all(|frame| frame.gap == 0));
        assert!(line.frames.iter().flat_map(|frame| frame.samples).eq(samples.iter().copied()), "{packet}");
    }
}

/// What a capture keeps of the signal, if it finds speech there.
fn utterance_in(signal: &[f32], sensitivity: f32) -> Option<Clip> {
    let mut line = Line::new();
    let long = Duration::from_secs(60);
    let start = line.now;
    let usual = CaptureSettings::utterance(SpeechModel::default(), long, long, long);
    let mut capture = Capture::new(start, CaptureSettings { sensitivity, ..usual }, Timers::AtOnce);
    line.play(Clip::from_floats(signal).samples(), 160);
    for (n, frame) in line.frames.iter().enumerate() {
        capture.handle_frame(start + ms(20 * n as u64), StreamId(0), frame);
    }
    capture.utterance()
}

fn hiss(level: f32, length: usize) -> Vec<f32> {
    let mut random = StdRng::seed_from_u64(1);
    (0..length).map(|_| level * random.random_range(-1.0..1.0)).collect()
}

#[test]
fn every_voice_is_kept_whole_and_the_noise_around_it_is_dropped() {
    for speaker in ["en", "fr", "it", "ru", "it-menardi"] {
        let speech = voice(speaker, 0).floats();
        let mut signal = hiss(0.01, speech.len() + 48_000);
        signal[24_000..].iter_mut().zip(&speech).for_each(|(noise, speech)| *noise += speech);
        let kept = utterance_in(&signal, 0.5).unwrap().samples().len();
        assert!((speech.len() - 2400..speech.len() + 4800).contains(&kept), "{speaker}: {kept} of {}", speech.len());
    }
}

#[test]
fn tones_keypresses_clicks_and_hiss_do_not_start_an_utterance() {
    let pair =
        |a, b| sine(a, 8000, 32_000).iter().zip(sine(b, 8000, 32_000)).map(|(a, b)| (a + b) / 3.0).collect::<Vec<_>>();
    let pulsed = |signal: Vec<f32>, on: usize, period: usize| -> Vec<f32> {
        signal.iter().enumerate().map(|(n, &sample)| if (n + 77) % period < on { sample } else { 0.0 }).collect()
    };
    let sounds = [
        ("ringback", pulsed(pair(440.0, 480.0), 16_000, 24_000)),
        ("busy", pulsed(pair(480.0, 620.0), 4000, 8000)),
        ("keys", pulsed(pair(697.0, 1209.0), 1300, 2100)),
        ("clicks", pulsed(hiss(0.9, 32_000), 200, 3000)),
        ("hiss", hiss(0.2, 32_000)),
    ];
    for (name, signal) in sounds {
        assert!(utterance_in(&signal, 0.5).is_none(), "{name}");
    }
}

#[test]
fn sensitivity_decides_whether_a_faint_voice_counts() {
    let faint: Vec<f32> = voice("en", 0).floats().iter().map(|sample| sample / 300.0).collect();
    assert!(utterance_in(&faint, 0.2).is_none() && utterance_in(&faint, 1.0).is_some());
    assert!(utterance_in(&voice("en", 0).floats(), 0.0).is_some());
}

#[test]
fn a_stall_and_timestamp_jitter_are_no_gaps() {
    let mut line = Line::new();
    line.numbered(&[1], 0, 0, 1);
    line.numbered(&[2], 0, 1, 1);
    line.wait(700);
    line.numbered(&[3], 0, 0, 1);
    assert_eq!(line.heard(), unbroken(1..=3));
}

#[test]
fn a_sender_that_starts_its_sequence_again_after_a_pause_is_followed() {
    let mut line = Line::new();
    line.numbered(&[1, 2, 3, 4], 0, 0, 1);
    line.wait(1500);
    line.numbered(&[1, 2, 3], 0, 0, 1);
    assert!(line.heard().iter().map(|(_, value)| *value).eq([1, 2, 3, 4, 2, 3]));
}

#[test]
fn rumble_from_the_first_packet_is_not_speech_and_clicks_do_not_prolong_speech() {
    let mut level = 0.0;
    let mut low_passed = |sample: f32| {
        level += 0.1 * (sample - level);
        level
    };
    assert!(utterance_in(&hiss(0.1, 32_000).into_iter().map(&mut low_passed).collect::<Vec<_>>(), 0.5).is_none());
    let mut signal = voice("en", 0).floats();
    let spoken = signal.len();
    signal.extend((0..40_000).map(|n| if n % 4800 == 4000 { 0.05 } else { 0.0 }));
    assert!(utterance_in(&signal, 0.5).unwrap().samples().len() < spoken + 2400);
}

#[test]
fn a_pause_from_before_a_recording_is_not_recorded() {
    let mut line = Line::new();
    line.play(&[7; 720], 240);
    line.wait(4000);
    let usual = CaptureSettings::utterance(SpeechModel::default(), ms(5000), ms(5000), ms(3000));
    let mut capture = Capture::new(line.now, CaptureSettings { purpose: Purpose::Recording, ..usual }, Timers::AtOnce);
    line.frames.clear();
    line.deliver(&rtp_packet(L16, 3, 720, 1, &big_endian(&[9; 240])));
    line.frames.iter().for_each(|frame| _ = capture.handle_frame(line.now, StreamId(0), frame));
    assert!(capture.recording(line.now).unwrap().samples().contains(&9));
}
