//! What some input means in the active grammars, and how that is put to the client.

use voxverify_mrcp::nlsml::recognition::{self, InputType, Instance, Interpretation};
use voxverify_mrcp::{Headers, RecognizerCause as Cause, Reply, nlsml};

use super::builtin::{Builtin, Lengths};
use super::grammars::Grammar;
use crate::session::fields::{CONFIDENCE_THRESHOLD, N_BEST_LIST_LENGTH};

const WORDS: [&str; 10] = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"];

/// The active grammars for digits of one kind, in their order of precedence.
pub(super) struct DigitGrammars(Vec<(String, Lengths)>);

impl DigitGrammars {
    pub fn among(grammars: &[Grammar], lengths_of: fn(&Builtin) -> Option<&Lengths>) -> Self {
        Self(grammars.iter().filter_map(|it| Some((it.name.clone(), lengths_of(&it.builtin)?.clone()))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The most digits that any takes.
    pub fn most(&self) -> usize {
        self.0.iter().map(|(_, lengths)| *lengths.end()).max().unwrap_or(0)
    }

    /// `None` if none takes that many.
    pub fn interpret(&self, digits: &str, confidence: f32, input: String) -> Option<Interpretation> {
        let (grammar, _) = self.0.iter().find(|(_, lengths)| lengths.contains(&digits.len()))?;
        Some(Interpretation { grammar: grammar.clone(), confidence, instance: Instance::Text(digits.into()), input })
    }
}

/// With a space between each two, as words or as figures.
pub(super) fn spelt_out(digits: &str, mode: InputType) -> String {
    let each = digits.bytes().map(|digit| match mode {
        InputType::Speech => WORDS[usize::from(digit - b'0')].into(),
        InputType::Dtmf => char::from(digit).to_string(),
    });
    each.collect::<Vec<String>>().join(" ")
}

/// The digits that a text spells, in words or figures. `None` if it holds anything else.
pub(super) fn digits_in(text: &str) -> Option<String> {
    let digits_of = |word: &str| match word.to_ascii_lowercase().as_str() {
        figures if figures.bytes().all(|it| it.is_ascii_digit()) => Some(figures.into()),
        "oh" => Some("0".into()),
        word => WORDS.iter().position(|known| *known == word).map(|digit| digit.to_string()),
    };
    text.split(|it: char| it.is_whitespace() || ",-".contains(it)).map(digits_of).collect()
}

/// Which interpretations the client wants.
#[derive(Clone, Copy)]
pub(super) struct Selection {
    least_confidence: f32,
    most: u64,
}

impl Selection {
    pub fn new(layers: &[&Headers]) -> Result<Self, Reply> {
        Ok(Self { least_confidence: CONFIDENCE_THRESHOLD.get(layers)?, most: N_BEST_LIST_LENGTH.get(layers)? })
    }

    /// With what a GET-RESULT says in place of this.
    pub fn amended(self, request: &Headers) -> Result<Self, Reply> {
        Ok(Self {
            least_confidence: CONFIDENCE_THRESHOLD.find(request)?.unwrap_or(self.least_confidence),
            most: N_BEST_LIST_LENGTH.find(request)?.unwrap_or(self.most),
        })
    }

    pub fn admits(self, confidence: f32) -> bool {
        confidence >= self.least_confidence
    }
}

/// What a recognition found. The channel keeps it for GET-RESULT.
#[derive(Clone, Default)]
pub(super) struct Found {
    /// `None` if there was no input.
    pub mode: Option<InputType>,
    /// Best first, however unsure.
    pub interpretations: Vec<Interpretation>,
    /// Whether the input was the beginning of a match.
    pub is_partial: bool,
}

impl Found {
    pub fn nothing_in(mode: InputType) -> Self {
        Self { mode: Some(mode), ..Self::default() }
    }

    pub fn is_match(&self, selection: Selection) -> bool {
        self.interpretations.first().is_some_and(|best| selection.admits(best.confidence))
    }

    /// `is_cut_off` says that Recognition-Timeout ended the input.
    pub fn cause(&self, selection: Selection, is_cut_off: bool) -> Cause {
        match (self.is_match(selection), self.is_partial, is_cut_off) {
            _ if self.mode.is_none() => Cause::NoInputTimeout,
            (true, _, false) => Cause::Success,
            (true, _, true) => Cause::SuccessMaxTime,
            // The RFC has this cause only for Speech-Incomplete-Timeout.
            (false, true, false) if self.mode == Some(InputType::Speech) => Cause::PartialMatch,
            (false, true, true) => Cause::PartialMatchMaxTime,
            (false, _, false) => Cause::NoMatch,
            (false, false, true) => Cause::NoMatchMaxTime,
        }
    }

    pub fn add_to(&self, reply: Reply, selection: Selection) -> Reply {
        let sure = self.interpretations.iter().take_while(|it| selection.admits(it.confidence)).count();
        let body = match self.mode {
            None => recognition::write_no_input(),
            mode => recognition::write(&self.interpretations[..sure.min(selection.most as usize)], mode),
        };
        reply.body(nlsml::MEDIA_TYPE, body)
    }
}
