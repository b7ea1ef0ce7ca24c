//! When a live call's speech is enough for a verdict, and when an acceptance no longer holds.
//!
//! The verdict itself is `judge`'s, as for any other call. This says when to ask for it, and at what threshold.

use std::time::Duration;

use voxverify_engine::Score;

use super::LEAST_SPEECH_TO_ACCEPT;
use super::training::{AMPLE_ENROLMENT, LEAST_ENROLMENT};

/// So much speech by others ends an acceptance. With the pieces that are passed over, it is known within 15 s.
pub const TAKEOVER: Duration = Duration::from_secs(9);
/// A voice is accepted only while it is the one that speaks: with at most one piece by another since.
pub const RECENT: Duration = Duration::from_secs(3);
/// An acceptance lapses with the piece that brings more speech than this that was not surely the customer's.
const LONGEST_UNCHECKED: Duration = Duration::from_secs(12);

/// Every look is another chance for an impostor. So the first, on less speech than this, gets only one part in so
/// many of the threshold's false accepts.
const EARLY_LOOK: (Duration, usize) = (Duration::from_secs(4), 3);
/// An accepted voice may sink this far below the threshold as more of it is heard.
const SLIP: f32 = 0.1;

/// A voice that has not passed with so much speech is rejected, though it is still listened to.
pub const ENOUGH_TO_REJECT: Duration = Duration::from_secs(7);
/// So is one with less, if it is this far below the threshold.
const HOPELESS: (Duration, f32) = (Duration::from_secs(4), 0.4);
/// A faint voice may be echo or a bystander's, and is taken for the customer's only after so much of it.
const ENOUGH_IF_FAINT: Duration = Duration::from_secs(30);
/// A second voice with so much speech leaves it open which of the two is to be enrolled.
const RIVAL: Duration = Duration::from_secs(4);

/// One of the voices on the customer's side.
#[derive(Clone, Copy, Debug)]
pub struct Presence {
    /// What there is to score.
    pub speech: Duration,
    /// All that it has said.
    pub spoken: Duration,
    /// What others have said, less what it has said since. It stops at `TAKEOVER`.
    pub others_since: Duration,
    pub is_faint: bool,
    /// For the present claim.
    pub was_accepted: bool,
}

/// All that the next step of a verification rests on.
pub struct LiveCase<'a> {
    /// Each with its score against the claimed voiceprint.
    pub voices: &'a [(Presence, Score)],
    /// How many others there have been.
    pub forgotten: usize,
    pub threshold: f32,
    /// Whether an acceptance stands.
    pub is_accepted: bool,
}

/// What to do about a claim. A voice is given by its place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// The acceptance stands.
    Keep(usize),
    Accept(usize, f32),
    Reject(usize, f32),
    /// With the voice that speaks, if it can be scored yet.
    Wait(Option<usize>),
}

pub fn judge_live(LiveCase { voices, forgotten, threshold, is_accepted }: LiveCase<'_>) -> Step {
    let places = || (0..voices.len()).filter(|&place| voices[place].0.speech >= LEAST_SPEECH_TO_ACCEPT);
    let is_still_hers = |&place: &usize| {
        let (voice, score) = voices[place];
        voice.was_accepted && voice.others_since < TAKEOVER && score.value() >= threshold - SLIP
    };
    if let Some(place) = places().find(is_still_hers).filter(|_| is_accepted) {
        return Step::Keep(place);
    }
    let raised = |place: usize| {
        let voice = voices[place].0;
        // Each further voice is a further try. Their shares of the false accepts fall fast enough to have a sum.
        let is_rival = |(other, _): &&(Presence, Score)| voice.is_faint || !other.is_faint;
        let rank = 1 + forgotten + voices[..place].iter().filter(is_rival).count();
        let earliness = if voice.speech < EARLY_LOOK.0 { EARLY_LOOK.1 } else { 1 };
        Score::threshold_among(threshold, if voice.was_accepted { 1 } else { rank * rank * earliness })
    };
    let recent = || places().filter(|&place| voices[place].0.others_since <= RECENT);
    if let Some(place) = recent().find(|&place| voices[place].1.value() >= raised(place)) {
        return Step::Accept(place, raised(place));
    }
    let counts = |&place: &usize| !voices[place].0.is_faint || voices[place].0.spoken >= ENOUGH_IF_FAINT;
    let Some(place) = recent().filter(counts).max_by_key(|&place| voices[place].0.speech) else {
        return Step::Wait(None);
    };
    let (voice, score) = voices[place];
    let is_hopeless = voice.speech >= HOPELESS.0 && score.value() < threshold - HOPELESS.1;
    if is_hopeless || voice.speech >= ENOUGH_TO_REJECT {
        Step::Reject(place, raised(place))
    } else {
        Step::Wait(Some(place))
    }
}

/// Whether an acceptance can no longer be vouched for, because the engine has not kept up with the call.
pub fn has_lapsed(accepted: &Presence, unchecked: Duration) -> bool {
    accepted.others_since + unchecked > LONGEST_UNCHECKED
}

/// What to do about a claim to enrol.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EnrolmentStep {
    Enrol(usize),
    /// With the speech that there is so far.
    Wait(Duration),
    TooQuiet,
    SeveralVoices,
}

/// One voiceprint is one voice. At the end of the call it takes the least that will do.
pub fn judge_live_enrolment(voices: &[Presence], has_ended: bool) -> EnrolmentStep {
    let clear = || voices.iter().enumerate().filter(|(_, voice)| !voice.is_faint);
    let needed = if has_ended { LEAST_ENROLMENT } else { AMPLE_ENROLMENT };
    match clear().max_by_key(|(_, voice)| voice.spoken) {
        _ if clear().filter(|(_, voice)| voice.spoken >= RIVAL).count() > 1 => EnrolmentStep::SeveralVoices,
        Some((place, voice)) if voice.speech >= needed && voice.others_since <= RECENT => EnrolmentStep::Enrol(place),
        Some((_, voice)) => EnrolmentStep::Wait(voice.speech),
        None if voices.iter().any(|voice| voice.spoken >= needed) => EnrolmentStep::TooQuiet,
        None => EnrolmentStep::Wait(Duration::ZERO),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn voice(speech: u64, others_since: u64) -> Presence {
        let [speech, others_since] = [speech, others_since].map(Duration::from_secs);
        Presence { speech, spoken: speech, others_since, is_faint: false, was_accepted: false }
    }

    fn accepted(others_since: u64) -> Presence {
        Presence { was_accepted: true, ..voice(12, others_since) }
    }

    fn faint(speech: u64) -> Presence {
        Presence { is_faint: true, ..voice(speech, 0) }
    }

    fn step(voices: &[(Presence, f32)], is_accepted: bool) -> String {
        let voices: Vec<_> = voices.iter().map(|&(voice, score)| (voice, Score::new(score))).collect();
        match judge_live(LiveCase { voices: &voices, forgotten: 0, threshold: 0.5, is_accepted }) {
            Step::Accept(place, threshold) => format!("accept {place} at {threshold:.2}"),
            Step::Reject(place, _) => format!("reject {place}"),
            Step::Keep(place) => format!("keep {place}"),
            Step::Wait(_) => "wait".into(),
        }
    }

    #[test]
    fn a_verdict_comes_as_soon_as_the_evidence_allows_and_an_early_look_must_be_surer() {
        for (what, voices, expected) in [
            ("no speech", &[][..], "wait"),
            ("too little to score", &[(voice(1, 0), 0.95)], "wait"),
            ("a clear match at once", &[(voice(3, 0), 0.7)], "accept 0 at 0.60"),
            ("a bare match at once", &[(voice(3, 0), 0.52)], "wait"),
            ("a bare match that has held", &[(voice(8, 0), 0.52)], "accept 0 at 0.50"),
            ("a near miss so far", &[(voice(5, 0), 0.4)], "wait"),
            ("a hopeless one", &[(voice(5, 0), 0.0)], "reject 0"),
            ("a near miss that has held", &[(voice(8, 0), 0.45)], "reject 0"),
            ("a second voice's try", &[(voice(8, 9), 0.0), (voice(8, 0), 0.55)], "reject 1"),
            ("the customer after another", &[(voice(8, 9), 0.0), (voice(8, 0), 0.7)], "accept 1 at 0.63"),
            ("the customer after echo", &[(faint(8), 0.0), (voice(8, 0), 0.55)], "accept 1 at 0.50"),
            ("another after the customer", &[(voice(12, 6), 0.9), (voice(3, 0), 0.0)], "wait"),
            ("echo alone", &[(faint(20), 0.0)], "wait"),
            ("a quiet customer", &[(faint(8), 0.8)], "accept 0 at 0.50"),
            ("a second quiet voice's try", &[(faint(8), 0.0), (faint(8), 0.55)], "wait"),
            ("a quiet impostor", &[(faint(30), 0.0)], "reject 0"),
        ] {
            assert_eq!(step(voices, false), expected, "{what}");
        }
    }

    #[test]
    fn an_acceptance_outlasts_a_few_words_by_another_but_not_a_takeover() {
        for (what, voices, is_accepted, expected) in [
            ("she talks on", &[(accepted(0), 0.45)][..], true, "keep 0"),
            ("more speech speaks against her", &[(accepted(0), 0.3)], true, "reject 0"),
            ("someone puts a word in", &[(accepted(6), 0.9), (voice(6, 0), 0.0)], true, "keep 0"),
            ("someone takes over", &[(accepted(9), 0.9), (voice(8, 0), 0.0)], true, "reject 1"),
            ("she changes telephones", &[(accepted(9), 0.9), (voice(8, 0), 0.7)], true, "accept 1 at 0.63"),
            ("one piece is like her again", &[(accepted(6), 0.9), (voice(8, 3), 0.0)], false, "reject 1"),
            ("she is back", &[(accepted(3), 0.9), (voice(8, 6), 0.0)], false, "accept 0 at 0.50"),
        ] {
            assert_eq!(step(voices, is_accepted), expected, "{what}");
        }
        let seconds = Duration::from_secs;
        assert!(!has_lapsed(&accepted(0), seconds(12)) && has_lapsed(&accepted(6), seconds(9)));
    }

    #[test]
    fn only_one_clear_voice_is_enrolled() {
        use EnrolmentStep::*;
        for (what, voices, has_ended, expected) in [
            ("ample speech", &[voice(9, 0)][..], false, Enrol(0)),
            ("less", &[voice(6, 0)], false, Wait(Duration::from_secs(6))),
            ("less, and no more to come", &[voice(6, 0)], true, Enrol(0)),
            ("too little in the end", &[voice(4, 0)], true, Wait(Duration::from_secs(4))),
            ("after an odd piece", &[voice(3, 9), voice(9, 0)], false, Enrol(1)),
            ("beside echo", &[faint(20), voice(9, 0)], false, Enrol(1)),
            ("echo alone", &[faint(20)], true, TooQuiet),
            ("two people", &[voice(12, 6), voice(5, 0)], false, SeveralVoices),
        ] {
            assert_eq!(judge_live_enrolment(voices, has_ended), expected, "{what}");
        }
    }
}
