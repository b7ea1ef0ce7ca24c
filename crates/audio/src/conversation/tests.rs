//! These have no network to tell a voice by, so any sound counts as one. The engine's tests have music.

use std::time::Duration;

use voxverify_testing::ms;

use super::*;
use crate::clip::RATE;
use crate::pcm::Framer;
use crate::testing::{joined, voice};

fn talk(speaker: &str) -> Vec<i16> {
    joined(&[0, 1, 2, 3].map(|phrase| voice(speaker, phrase))).samples().to_vec()
}

/// Late, weaker, duller and with a little noise.
fn echo_of(samples: &[i16], delay: Duration, gain_db: f32) -> Vec<i16> {
    let gain = 10_f32.powf(gain_db / 20.0);
    let dull = samples.windows(2).map(|pair| gain * (0.6 * f32::from(pair[1]) + 0.4 * f32::from(pair[0])));
    let late = std::iter::repeat_n(0.0, samples_in(delay)).chain(dull);
    late.enumerate().map(|(n, sample)| sample as i16 + (n * 7919 % 17) as i16 - 8).collect()
}

fn pieces(customer: &[i16], agent: Option<&[i16]>) -> Vec<Piece> {
    let mut conversation = Conversation::new(&SpeechModel::default());
    let frames = |samples: &[i16]| Framer::default().cut(samples);
    let agent = agent.map(frames).unwrap_or_default();
    let mut pieces = Vec::new();
    for (place, frame) in frames(customer).iter().enumerate() {
        conversation.handle_frame(Side::Customer, place as u64, frame);
        agent.get(place).iter().for_each(|frame| conversation.handle_frame(Side::Agent, place as u64, frame));
        pieces.extend(conversation.poll_piece());
    }
    conversation.handle_lull();
    pieces.extend(std::iter::from_fn(|| conversation.poll_piece()));
    pieces
}

fn seconds(pieces: &[Piece]) -> f32 {
    pieces.iter().map(|piece| piece.clip.duration().as_secs_f32()).sum()
}

#[test]
fn speech_comes_out_in_pieces_of_three_seconds_and_silence_does_not() {
    let speech = talk("en");
    let found = pieces(&[&[0; 10 * RATE], &speech[..], &[0; 10 * RATE]].concat(), None);
    assert!(found.iter().all(|it| (ms(2000)..=ms(3000)).contains(&it.clip.duration()) && !it.is_echo_checked));
    let spoken = speech.len() as f32 / RATE as f32;
    assert!((spoken - 4.0..spoken + 0.5).contains(&seconds(&found)), "{} of {spoken}", seconds(&found));
}

#[test]
fn the_agents_echo_is_not_the_customer_however_late_or_loud() {
    let agent = talk("fr");
    for (delay, gain_db) in [(0, -25.0), (35, -6.0), (250, -12.0), (690, -20.0)] {
        let found = pieces(&echo_of(&agent, ms(delay), gain_db), Some(&agent));
        assert!(found.is_empty(), "{delay} ms, {gain_db} dB: {} s", seconds(&found));
    }
}

#[test]
fn a_customer_who_talks_over_the_agent_or_is_echoed_herself_is_still_heard() {
    let customer = talk("en");
    let agent = talk("fr");
    let alone = seconds(&pieces(&customer, None));
    let echo = echo_of(&agent, ms(120), -20.0);
    let with_echo: Vec<i16> =
        customer.iter().zip(echo.iter().chain(std::iter::repeat(&0))).map(|(a, b)| a + b).collect();
    for (what, own, other) in [
        ("both talk", &customer, &agent),
        ("both talk, on a line with echo", &with_echo, &agent),
        ("her own echo on the agent's side", &customer, &echo_of(&customer, ms(100), -10.0)),
    ] {
        let heard = seconds(&pieces(own, Some(other)));
        assert!(heard >= alone - 3.0, "{what}: {heard} of {alone}");
    }
}

#[test]
fn faint_talk_is_kept_apart_from_the_customers_even_if_it_comes_first() {
    let faint = echo_of(&talk("fr"), ms(0), -22.0);
    let call = [&faint[..2 * RATE], &[0; RATE / 2], &talk("en")[..], &[0; RATE], &faint[..]].concat();
    let levels: Vec<f32> = pieces(&call, None).iter().map(|it| it.level_db).collect();
    let alone = pieces(&talk("en"), None);
    let loud = levels.iter().take_while(|&&it| (it - alone[0].level_db).abs() < 6.0).count();
    assert!(loud + 1 >= alone.len() && levels.len() > loud + 3, "{levels:?}");
    assert!(levels[loud..].iter().all(|&it| it < alone[0].level_db - 14.0), "{levels:?}");
}

#[test]
fn a_timeline_counts_frames_and_gaps_and_follows_the_clock_only_after_a_pause() {
    let began = Instant::now();
    let mut timeline = Timeline::new(began);
    let frame = Framer::default().cut(&[0; FRAME]).remove(0);
    let mut place = |millis, gap| timeline.place(began + ms(millis), &Frame { gap, ..frame.clone() });
    let places = [place(1000, 0), place(1000, 0), place(1150, 0), place(1260, 10 * FRAME), place(5000, 0)];
    assert_eq!(places, [50, 51, 52, 63, 250]);
}
