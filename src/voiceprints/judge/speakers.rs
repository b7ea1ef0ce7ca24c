//! Verdicts on audio that holds more than the caller: other voices, and sound that was heard before.

use std::time::Duration;

use voxverify_engine::Score;

use super::{LEAST_SPEECH_TO_ACCEPT, PLAUSIBLE, SAME_SPEAKER};

/// A repeated stretch that is shorter than this earns no score, if there is twice as much new speech.
const BRIEF_REPETITION: Duration = Duration::from_secs(1);
/// A longer one is someone else's, such as a prompt's, if it scores below this, and this much below the new speech.
const ANOTHER_VOICE: f32 = 0.4;
const CLEARLY_LOWER: f32 = 0.3;

/// On the caller's own channel, a voice this far below the loudest is the other party's echo.
const ECHO_DB: f32 = 17.0;

/// Why no speaker of a recording can be enrolled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoChoice {
    Several,
    OnlyAgents,
    NoSuchSpeaker,
}

/// `score` is the speaker's best against a group of this size.
pub fn is_agent(score: Score, agents: usize) -> bool {
    score.value() >= Score::threshold_among(SAME_SPEAKER, agents)
}

/// One voice in a recording.
#[derive(Clone, Copy, Debug)]
pub struct Party {
    pub is_agent: bool,
    pub level_db: f32,
}

/// What a request says of the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asked {
    Nothing,
    /// That the channel which was read is the caller's own.
    Channel,
    /// Counted from 0.
    Speaker(usize),
}

/// One voiceprint is one voice: the only one that is not an agent's, and that the request leaves possible.
pub fn choose_speaker(parties: &[Party], asked: Asked) -> Result<usize, NoChoice> {
    let others = || parties.iter().enumerate().filter(|(_, party)| !party.is_agent);
    let loudest_db = others().map(|(_, party)| party.level_db).fold(f32::MIN, f32::max);
    let is_possible = |&(place, party): &(usize, &Party)| match asked {
        Asked::Nothing => true,
        Asked::Channel => party.level_db > loudest_db - ECHO_DB,
        Asked::Speaker(number) => place == number,
    };
    let mut callers = others().filter(is_possible).map(|(place, _)| place);
    match (callers.next(), callers.next()) {
        (Some(only), None) => Ok(only),
        (Some(_), Some(_)) => Err(NoChoice::Several),
        (None, _) if matches!(asked, Asked::Speaker(number) if number >= parties.len()) => Err(NoChoice::NoSuchSpeaker),
        (None, _) => Err(NoChoice::OnlyAgents),
    }
}

/// A part of an utterance, scored alone against the voiceprint.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub length: Duration,
    /// `None` if it is too little to be scored.
    pub score: Option<Score>,
}

/// A replay is when the speech that earned the score was heard before. Otherwise the new speech is judged alone.
///
/// A match that is not beyond doubt may be the same words in the same delivery.
pub fn is_replay(repeated: Part, new: Part, is_beyond_doubt: bool) -> bool {
    let Some(earned) = new.score.map(Score::value) else { return true };
    let is_brief = repeated.length < BRIEF_REPETITION && 2 * repeated.length <= new.length;
    let is_another = repeated.score.is_some_and(|it| it.value() < ANOTHER_VOICE.min(earned - CLEARLY_LOWER));
    let is_said_alike = !is_beyond_doubt && repeated.length <= new.length;
    !(new.length >= LEAST_SPEECH_TO_ACCEPT && earned >= PLAUSIBLE && (is_brief || is_another || is_said_alike))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_speaker_is_chosen_only_if_one_is_left() {
        let [caller, agent, faint] =
            [(false, -20.0), (true, -20.0), (false, -45.0)].map(|(is_agent, level_db)| Party { is_agent, level_db });
        for (parties, asked, chosen) in [
            (&[caller][..], Asked::Nothing, Ok(0)),
            (&[caller, faint], Asked::Nothing, Err(NoChoice::Several)),
            (&[faint, caller], Asked::Channel, Ok(1)),
            (&[faint, agent], Asked::Channel, Ok(0)),
            (&[caller, caller], Asked::Channel, Err(NoChoice::Several)),
            (&[caller, faint], Asked::Speaker(1), Ok(1)),
            (&[caller, caller], Asked::Speaker(2), Err(NoChoice::NoSuchSpeaker)),
            (&[agent, caller, agent], Asked::Nothing, Ok(1)),
            (&[agent, caller, caller], Asked::Nothing, Err(NoChoice::Several)),
            (&[agent, caller], Asked::Speaker(0), Err(NoChoice::OnlyAgents)),
            (&[agent], Asked::Nothing, Err(NoChoice::OnlyAgents)),
        ] {
            assert_eq!(choose_speaker(parties, asked), chosen, "{parties:?} {asked:?}");
        }
    }

    #[test]
    fn a_repetition_is_a_replay_unless_new_speech_earns_the_score_alone() {
        let part =
            |millis, score: Option<f32>| Part { length: Duration::from_millis(millis), score: score.map(Score::new) };
        for (what, repeated, new, expected) in [
            ("all of it", part(3000, Some(0.9)), part(0, None), true),
            ("with an impostor's own words", part(600, Some(0.4)), part(3000, Some(0.1)), true),
            ("half of it", part(2000, Some(0.8)), part(2000, Some(0.8)), true),
            ("with too little that is new", part(400, None), part(1200, Some(0.7)), true),
            ("a poor copy", part(1500, Some(0.3)), part(1600, Some(0.5)), true),
            ("a prompt's echo", part(2000, Some(0.0)), part(2000, Some(0.8)), false),
            ("one word said alike", part(500, Some(0.6)), part(3000, Some(0.8)), false),
        ] {
            assert_eq!(is_replay(repeated, new, true), expected, "{what}");
        }
        for (what, repeated, new, expected) in [
            ("a few words said alike", part(1400, Some(0.7)), part(1800, Some(0.8)), false),
            ("a noisy copy of most of it", part(2500, Some(0.6)), part(1600, Some(0.6)), true),
            ("a noisy copy and an impostor", part(1400, Some(0.7)), part(3000, Some(0.1)), true),
            ("with too little that is new", part(1000, Some(0.7)), part(1200, Some(0.7)), true),
        ] {
            assert_eq!(is_replay(repeated, new, false), expected, "{what}");
        }
    }
}
