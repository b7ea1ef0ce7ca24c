//! With drawn embeddings, since these properties need hundreds of people. `voxverify evaluate` measures real ones.

use std::sync::LazyLock;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::population::{MOST_VOICES, Member};
use crate::{Person, Survey};

const PHRASE: Exposure = Exposure { speech: Duration::from_millis(2700), phrases: 1 };
static CALIBRATION: LazyLock<Arc<Calibration>> = LazyLock::new(|| Calibration::built_in().into());

/// Callers who share a line, and differ from each other in a few ways.
struct Crowd {
    random: StdRng,
    line: Vec<f32>,
    traits: Vec<Vec<f32>>,
    /// Of each embedding. With long ones, the model's scores lie well under their ceiling.
    length: f32,
}

fn noise(random: &mut StdRng, length: f32) -> Vec<f32> {
    (0..192).map(|_| random.random_range(-1.0..1.0) * length / 8.0).collect()
}

fn sum(a: &[f32], b: &[f32], weight: f32) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a + weight * b).collect()
}

impl Crowd {
    /// `shared` is the weight of the line, where a person's own voice has one.
    fn new(seed: u64, shared: f32) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let line = noise(&mut random, shared);
        let traits = (0..48).map(|_| noise(&mut random, 0.25)).collect();
        Self { random, line, traits, length: 14.0 }
    }

    fn person(&mut self) -> Vec<f32> {
        self.traits.iter().fold(self.line.clone(), |voice, it| sum(&voice, it, self.random.random_range(-1.0..1.0)))
    }

    fn people(&mut self, count: usize) -> Vec<Vec<f32>> {
        (0..count).map(|_| self.person()).collect()
    }

    fn says(&mut self, person: &[f32]) -> Embedding {
        let spoken = Embedding::new(&sum(person, &noise(&mut self.random, 0.5), 1.0)).unwrap();
        Embedding::new(&spoken.direction().iter().map(|it| it * self.length).collect::<Vec<_>>()).unwrap()
    }

    fn enrols(&mut self, person: &[f32]) -> Member {
        Member::new(&CALIBRATION, &[(); 3].map(|()| (self.says(person), PHRASE.speech))).unwrap()
    }

    fn voiceprint(&mut self, person: &[f32]) -> Embedding {
        Embedding::weighted_mean([(); 3].map(|()| self.says(person)).iter().map(|it| (it, 1.0))).unwrap()
    }

    fn enrol(&mut self, population: &mut Population, count: usize) {
        for person in self.people(count) {
            population.admit(self.enrols(&person));
        }
    }

    /// Voiceprints and utterances of people who are not in any population. Those of one place are one person's.
    fn strangers(&mut self, count: usize) -> Vec<(Embedding, Embedding)> {
        self.people(count).iter().map(|it| (self.voiceprint(it), self.says(it))).collect()
    }
}

fn scorer(population: &Population) -> Scorer {
    Scorer::learned(population.clone(), population.tails())
}

/// Of impostors, and of true callers.
fn scores(scorer: &Scorer, people: &[(Embedding, Embedding)]) -> [Vec<f32>; 2] {
    let profiles: Vec<_> = people.iter().map(|(print, said)| (scorer.profile(print), scorer.profile(said))).collect();
    let mut scores = [Vec::new(), Vec::new()];
    for (claimed, (voiceprint, _)) in profiles.iter().enumerate() {
        for (speaker, (_, voice)) in profiles.iter().enumerate() {
            scores[usize::from(claimed == speaker)].push(scorer.score(voiceprint, voice, PHRASE).value());
        }
    }
    scores
}

fn share(scores: &[f32], threshold: f32) -> f32 {
    scores.iter().filter(|&&it| it >= threshold).count() as f32 / scores.len() as f32
}

#[test]
fn thirty_enrolments_bring_an_unfamiliar_line_back_to_the_promise() {
    let mut crowd = Crowd::new(1, 1.1);
    let strangers = crowd.strangers(150);
    let [impostors, _] = scores(&Scorer::fixed(CALIBRATION.clone()), &strangers);
    assert!(share(&impostors, 0.5) > 0.03, "{}", share(&impostors, 0.5));

    let mut population = Population::new(CALIBRATION.clone());
    crowd.enrol(&mut population, 30);
    let [impostors, callers] = scores(&scorer(&population), &strangers);
    assert!(share(&impostors, 0.5) < 0.01 && share(&impostors, 0.7) < 0.001, "{}", share(&impostors, 0.5));
    assert!(share(&callers, 0.5) > 0.97, "{}", share(&callers, 0.5));
}

#[test]
fn it_counts_people_and_takes_no_more_than_it_has_room_for() {
    let mut crowd = Crowd::new(2, 0.3);
    let mut population = Population::new(CALIBRATION.clone());
    for person in crowd.people(5).iter().cycle().take(200) {
        population.admit(crowd.enrols(person));
    }
    assert_eq!(population.voices(), 5);
    crowd.enrol(&mut population, MOST_VOICES + 20);
    assert_eq!(population.voices(), MOST_VOICES);
}

#[test]
fn one_enrolment_moves_no_score_far() {
    let mut crowd = Crowd::new(3, 0.9);
    let strangers = crowd.strangers(30);
    let mut population = Population::new(CALIBRATION.clone());
    let mut before = scores(&scorer(&population), &strangers).concat();
    for _ in 0..40 {
        crowd.enrol(&mut population, 1);
        let after = scores(&scorer(&population), &strangers).concat();
        let flips = before.iter().zip(&after).filter(|(before, after)| (**before >= 0.5) != (**after >= 0.5));
        assert!(flips.into_iter().all(|(before, _)| (before - 0.5).abs() < 0.1));
        assert!(before.iter().zip(&after).all(|(before, after)| (before - after).abs() < 0.15));
        before = after;
    }
}

#[test]
fn odd_enrolments_in_bulk_loosen_the_scale_only_within_its_bounds() {
    let mut crowd = Crowd { length: 90.0, ..Crowd::new(4, 0.9) };
    let strangers = crowd.strangers(60);
    let of_model = scores(&Scorer::fixed(CALIBRATION.clone()), &strangers).concat();
    // Each is like nobody, so together they say that impostors score very low.
    let flood = |population: &mut Population| {
        (100..400).for_each(|seed| Crowd { length: 400.0, ..Crowd::new(seed, 3.0) }.enrol(population, 1))
    };
    let greatest_gain = |from: &[f32], population: &Population| {
        let to = scores(&scorer(population), &strangers).concat();
        from.iter().zip(to).filter(|(_, to)| *to >= 0.5).map(|(from, to)| to - from).fold(0.0, f32::max)
    };

    let mut only_odd = Population::new(CALIBRATION.clone());
    flood(&mut only_odd);
    assert!((0.05..=0.1001).contains(&greatest_gain(&of_model, &only_odd)), "{}", greatest_gain(&of_model, &only_odd));

    let mut population = Population::new(CALIBRATION.clone());
    crowd.enrol(&mut population, 33);
    let honest = scores(&scorer(&population), &strangers).concat();
    flood(&mut population);
    assert_eq!(population.voices(), MOST_VOICES);
    assert!(greatest_gain(&honest, &population) <= 0.11, "{}", greatest_gain(&honest, &population));
}

#[test]
fn a_provisional_scale_lowers_what_lets_a_caller_in_and_not_what_keeps_him_out() {
    let strangers = Crowd::new(5, 0.3).strangers(20);
    let model = Scorer::fixed(CALIBRATION.clone());
    let provisional = scorer(&Population::new(CALIBRATION.clone()));
    let mut lowered = 0;
    for (voiceprint, said) in &strangers {
        let [voiceprint, voice] = [voiceprint, said].map(|it| provisional.profile(it));
        let usual = model.score(&voiceprint, &voice, PHRASE);
        assert!(provisional.score_for_alarm(&voiceprint, &voice, PHRASE) >= usual);
        lowered += usize::from(provisional.score(&voiceprint, &voice, PHRASE) < usual);
    }
    assert_eq!(lowered, 20);
}

#[test]
fn a_survey_finds_the_rate_that_strangers_have_and_the_two_kinds_of_voice() {
    let [mut alike, mut varied] = [Crowd::new(6, 0.9), Crowd::new(7, 0.5)];
    let model = Scorer::fixed(CALIBRATION.clone());
    let person = |(voiceprint, said)| Person { voiceprint, call: Some((said, PHRASE)) };
    let mut people: Vec<Person> = alike.strangers(70).into_iter().map(person).collect();
    assert!(Survey::new(&model, &people).groups.is_none());
    assert!(Survey::new(&model, &people[..1]).rate(0.5, None).is_none());

    people.extend(varied.strangers(40).into_iter().map(person));
    people.push(Person { voiceprint: people[0].voiceprint.clone(), call: None });
    let survey = Survey::new(&model, &people);
    assert_eq!(survey.groups.clone().unwrap(), [vec![0; 70], vec![1; 40], vec![0]].concat());
    assert!(survey.of_one_voice >= 1);
    let truth = f64::from(share(&scores(&model, &alike.strangers(200))[0], 0.5));
    let [first, second] = [0, 1].map(|group| survey.rate(0.5, Some(group)).unwrap());
    assert!(first.low < truth && truth < first.high && second.high < first.low, "{truth} {first:?} {second:?}");
    let none = survey.rate(0.99, None).unwrap();
    assert!(none.accepted == 0 && none.high > 0.0);
}
