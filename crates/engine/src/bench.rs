//! The parts of the engine that benches/ times. It is built only with the `bench` feature, and is no interface.

use std::path::Path;

use voxverify_audio::{Clip, SimulatedChannel, SpeechModel, read_file};

use crate::analyser::{Analyser, Sample, conditioned};
use crate::backend::{Backend, Weights};
use crate::digits::{self, Answer, Digits, Hearing};
use crate::fbank::{BINS, FilterBank};
use crate::model::Checkpoint;
use crate::{Embedding, Gallery, ModelChoice, Precision};
pub use voxverify_common::cpu_time;

pub type Frame = [f32; BINS];

pub fn read_speech(file: &Path) -> Vec<i16> {
    read_file(file, None).expect("`make voices` fetches it").samples().into()
}

pub fn features(speech: &[i16]) -> Vec<Frame> {
    FilterBank::new().of_telephone(&Clip::new(speech).floats())
}

/// What the network is given of it after a call in G.711.
pub fn features_by_telephone(speech: &[i16]) -> Vec<Frame> {
    let carried = SimulatedChannel::default().carry(SpeechModel::default(), &Clip::new(speech));
    let signal = carried.as_ref().and_then(conditioned).expect("it has speech");
    FilterBank::new().of_telephone(&signal)
}

/// `None` if this processor lacks the precision.
pub fn network(models: &Path, precision: &str) -> Option<impl Fn(&[Frame]) -> Vec<f32> + use<>> {
    tch::set_num_threads(1);
    let precision: Precision = precision.parse().ok()?;
    Some(
        Checkpoint::read(&models.join("campplus.pt"))
            .and_then(|it| it.built_in(precision))
            .expect("`make test-models` fetches it"),
    )
}

/// All that a worker does with an utterance.
pub struct Worker(Analyser);

pub struct Heard(Sample);

impl Worker {
    pub fn new(models: &Path) -> Self {
        tch::set_num_threads(1);
        Self(Analyser::load(&ModelChoice::in_folder(models.into())).expect("`make test-models` fetches them"))
    }

    pub fn analyse(&self, speech: &[i16]) -> Option<Heard> {
        self.0.analyse(Clip::new(speech)).ok().map(Heard)
    }
}

/// All that a worker for digits does with an utterance.
pub struct DigitWorker(Box<dyn Hearing>);

impl DigitWorker {
    pub fn runs_in(precision: &str) -> bool {
        precision.parse::<Precision>().is_ok()
    }

    pub fn new(folder: &Path, precision: &str) -> Self {
        let precision = precision.parse().expect("this processor has it");
        Self(digits::load_reader(folder, precision).expect("`make test-models` fetches it"))
    }

    pub fn is_answer(&self, heard: &Heard, challenge: &str) -> bool {
        let challenge = Digits::new(challenge).expect("they are digits");
        !matches!(digits::check(self.0.as_ref(), &heard.0, &[challenge])[0], Answer::Wrong)
    }

    pub fn transcribe(&self, heard: &Heard) -> Option<String> {
        Some(self.0.transcribe(&heard.0.clip, digits::MOST_DIGITS).first()?.digits.as_str().into())
    }
}

impl Heard {
    pub fn remembered(&self) -> Vec<u8> {
        self.0.trace.remembered()
    }

    pub fn repeats(&self, remembered: &[u8]) -> bool {
        self.0.trace.repeats(remembered)
    }
}

/// A group that is ranked by plain cosine, as the peer ranks it. A calibration changes the values, not the work.
#[derive(Default)]
pub struct Group(Gallery, Backend);

impl Group {
    pub fn add(&mut self, voice: &[f32]) {
        self.0.push(&self.1.profile(&Embedding::new(voice).expect("it is not zero")), Weights::default());
    }

    pub fn nearest(&self, voice: &[f32], count: usize) -> Vec<usize> {
        let voice = self.1.profile(&Embedding::new(voice).expect("it is not zero"));
        self.0.nearest(&voice, Weights::default(), count).into_iter().map(|(place, _)| place).collect()
    }
}
