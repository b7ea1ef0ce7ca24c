//! A sample of the different people in a repository, taken from their enrolments.

use std::sync::Arc;
use std::time::Duration;

use crate::backend::Profile;
use crate::calibration::{Calibration, Exposure};
use crate::embedding::{Embedding, dot};
use crate::neighbourhood::Neighbour;
use crate::roll::Roll;
use crate::tail::{Tail, Tails};

/// More than this do not make the scale truer, and each is a cost of every decision.
pub const MOST_VOICES: usize = 256;
/// So that a long enrolment has no more say than a short one.
pub(crate) const UTTERANCES_EACH: usize = 3;
/// What each side of a comparison pays for its crowding. Half is the usual weight of adaptive score normalisation, and
/// no labels are at hand to fit another.
const CROWDING_WEIGHT: f32 = 0.5;
/// Each run of this many members is also fitted alone, so that others who come in bulk cannot drown them out.
pub const RUN: usize = 30;
/// How far below its own tail the voiceprints of a run may be scored, as a rarity. In scores, it is about 0.1.
const SLACK: f32 = 0.5;

/// One person's first enrolment.
#[derive(Clone)]
pub struct Member {
    voiceprint: Profile,
    utterances: Vec<(Profile, Duration)>,
}

impl Member {
    /// `None` without an utterance.
    pub fn new(calibration: &Calibration, utterances: &[(Embedding, Duration)]) -> Option<Self> {
        let mean = Embedding::weighted_mean(utterances.iter().map(|(it, speech)| (it, speech.as_secs_f32())))?;
        let first = utterances.iter().take(UTTERANCES_EACH).map(|(it, speech)| (calibration.profile(it), *speech));
        Some(Self { voiceprint: calibration.profile(&mean), utterances: first.collect() })
    }
}

/// Different people, oldest first.
///
/// `admit` each enrolment, take the `tails` of their scores against each other, and make a `Scorer` of both.
#[derive(Clone)]
pub struct Population {
    calibration: Arc<Calibration>,
    members: Vec<Arc<Member>>,
    roll: Roll,
}

impl Population {
    pub fn new(calibration: Arc<Calibration>) -> Self {
        Self::of(calibration, Vec::new())
    }

    /// For members who were admitted earlier.
    pub fn of(calibration: Arc<Calibration>, members: Vec<Member>) -> Self {
        let roll = Roll::of(members.iter().map(|it| &it.voiceprint));
        Self { calibration, members: members.into_iter().map(Arc::new).collect(), roll }
    }

    pub fn calibration(&self) -> &Arc<Calibration> {
        &self.calibration
    }

    pub fn voices(&self) -> usize {
        self.members.len()
    }

    /// Returns false for a voice that it already has, or when it is full.
    pub fn admit(&mut self, member: Member) -> bool {
        let is_admitted = self.voices() < MOST_VOICES && !self.knows(&member);
        if is_admitted {
            self.roll.push(&member.voiceprint);
            self.members.push(member.into());
        }
        is_admitted
    }

    pub fn knows(&self, member: &Member) -> bool {
        self.roll.find(&member.voiceprint).is_some()
    }

    pub fn remove(&mut self, place: usize) {
        self.members.remove(place);
        self.roll = Roll::of(self.members.iter().map(|it| &it.voiceprint));
    }

    /// Adds the members' utterances to the profile's neighbours. Its own member is found by voice and not by name, so
    /// that a person's second identifier is scored as the first is.
    pub(crate) fn situate(&self, profile: &Profile) -> Profile {
        let neighbours = self.members.iter().enumerate().flat_map(|(place, member)| {
            member.utterances.iter().map(move |(utterance, _)| Neighbour {
                nearness: dot(&utterance.direction, &profile.direction),
                member: Some(place),
            })
        });
        let neighbourhood = profile.neighbourhood.with(neighbours);
        let (nearest, is_same) = self.roll.nearest(profile).unwrap_or_default();
        Profile { neighbourhood, member: is_same.then_some(nearest), run: nearest / RUN, ..profile.clone() }
    }

    /// On the model's scale, but with the crowding that situated profiles have among these people.
    pub(crate) fn rarity(&self, voiceprint: &Profile, voice: &Profile, exposure: Exposure) -> f32 {
        let handicap = |side: &Profile| {
            CROWDING_WEIGHT * side.neighbourhood.crowding(voiceprint.member)
                + self.calibration.weights().length * side.log_length
        };
        let similarity = dot(&voiceprint.direction, &voice.direction) - handicap(voiceprint) - handicap(voice);
        self.calibration.rarity_of(similarity, exposure)
    }

    /// How each member's utterances fare against the others' voiceprints. `None` if they are too few to tell.
    pub fn tails(&self) -> Option<Tails> {
        let trials = self.trials();
        let of_all =
            Tail::of(trials.iter().map(|it| it.rarity).collect(), self.voices()).filter(|_| self.voices() > 2)?;
        let of_run = |run: usize| {
            let within = trials.iter().filter(|it| it.members.iter().all(|place| place / RUN == run));
            Tail::of(within.map(|it| it.rarity).collect(), RUN)
        };
        let guarded = |run| of_run(run).map_or(of_all, |own| of_all.at_least(own, SLACK));
        Some(Tails { of_all, of_runs: (0..self.voices() / RUN).map(guarded).collect() })
    }

    fn trials(&self) -> Vec<ImpostorTrial> {
        let voiceprints: Vec<Profile> = self.members.iter().map(|it| self.situate(&it.voiceprint)).collect();
        let mut trials = Vec::new();
        for (speaker, member) in self.members.iter().enumerate() {
            for (utterance, speech) in &member.utterances {
                // A real impostor has no enrolment here to crowd him.
                let mut voice = self.situate(utterance);
                voice.neighbourhood.leave_out(Some(speaker));
                let exposure = Exposure { speech: *speech, phrases: 1 };
                let others = voiceprints.iter().enumerate().filter(|(claimed, _)| *claimed != speaker);
                trials.extend(others.map(|(claimed, voiceprint)| ImpostorTrial {
                    members: [claimed, speaker],
                    rarity: self.rarity(voiceprint, &voice, exposure),
                }));
            }
        }
        trials
    }
}

struct ImpostorTrial {
    members: [usize; 2],
    rarity: f32,
}
