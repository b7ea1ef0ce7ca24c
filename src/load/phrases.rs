//! Cuts recordings into phrases whose last packet is speech, so that it is known when the closing silence begins.

use std::time::Duration;

use voxverify_audio::{Clip, RATE};

const PACKET: usize = RATE / 50;
/// A phrase ends with this many packets that are as loud as its mean.
const LOUD_ENDING: usize = 4;
/// Pauses are shortened to 200 ms, so that none ends an utterance.
const LONGEST_PAUSE: usize = 10;
/// 20 dB below a recording's mean.
const QUIET: f64 = 0.01;

fn power(samples: &[i16]) -> f64 {
    samples.iter().map(|&sample| f64::from(sample).powi(2)).sum::<f64>() / samples.len().max(1) as f64
}

/// No two of them overlap. Recordings shorter than `shortest` are passed over, as a tone or a word is.
pub fn cut_phrases(recordings: &[Clip], length: Duration, shortest: Duration) -> Vec<Clip> {
    let mut packets: Vec<&[i16]> = Vec::new();
    for recording in recordings.iter().filter(|it| it.duration() >= shortest) {
        let quiet = (QUIET * power(recording.samples())).max(100.0);
        let mut pause = LONGEST_PAUSE;
        packets.extend(recording.samples().chunks_exact(PACKET).filter(|packet| {
            pause = if power(packet) < quiet { pause + 1 } else { 0 };
            pause <= LONGEST_PAUSE
        }));
    }
    let count = length.as_millis() as usize / 20;
    let mut start = 0;
    let mut phrases = Vec::new();
    while let Some(window) = packets.get(start..start + count) {
        let samples = window.concat();
        let mean = power(&samples);
        if window[count - LOUD_ENDING..].iter().all(|packet| power(packet) >= mean) {
            phrases.push(Clip::new(samples));
            start += count;
        } else {
            start += 1;
        }
    }
    phrases
}

#[cfg(test)]
mod tests {
    use voxverify_audio::testing::voice;
    use voxverify_testing::ms;

    use super::*;

    #[test]
    fn phrases_are_equally_long_end_in_speech_and_have_no_long_pause() {
        let paused = Clip::new([voice("en", 0).samples(), &[0; 2 * RATE], voice("en", 1).samples()].concat());
        let phrases = cut_phrases(&[Clip::new(vec![0; 9 * RATE]), paused, voice("en", 2)], ms(3000), ms(1000));
        assert!(phrases.len() >= 3);
        for phrase in phrases {
            let packets: Vec<f64> = phrase.samples().chunks(PACKET).map(power).collect();
            assert!(phrase.duration() == ms(3000) && packets[149] >= power(phrase.samples()));
            assert!(packets.windows(LONGEST_PAUSE + 1).all(|run| run.iter().any(|&power| power > 100.0)));
        }
    }
}
