//! What the holder of a line's lock can set.

use std::ops::RangeInclusive;
use std::time::Duration;

use voxverify_audio::{Clip, Format, sphere};

use super::result::{Failure, INSTANCE, NAMESPACES, OperationResult, SCHEMA, item, parameter, typed};
use crate::webservices::xml::{Element, element, leaf};

/// Clients send whichever of these their language's whole numbers map to.
const INTEGERS: &str =
    "nonNegativeInteger positiveInteger integer long int short unsignedLong unsignedInt unsignedShort";
const SUBMODALITIES: [&str; 2] = ["TextIndependent", "TextDependent"];
const CONTENT_TYPES: [&str; 2] = ["audio/x-ms-wav", "audio/x-sphere"];
/// In milliseconds. The longest capture is the longest utterance that a verification takes by default.
const LENGTHS: [(&str, RangeInclusive<u64>); 3] =
    [("maximumDuration", 1000..=60_000), ("finalSilence", 200..=10_000), ("minimumSpeech", 0..=60_000)];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Configuration {
    /// It is recorded with the capture, and changes nothing else.
    submodality: &'static str,
    pub content_type: &'static str,
    pub maximum_duration: Duration,
    pub final_silence: Duration,
    /// With less, a silence is only a pause.
    pub minimum_speech: Duration,
}

impl Default for Configuration {
    fn default() -> Self {
        Self {
            submodality: SUBMODALITIES[0],
            content_type: CONTENT_TYPES[0],
            maximum_duration: Duration::from_secs(30),
            final_silence: Duration::from_millis(1500),
            minimum_speech: Duration::ZERO,
        }
    }
}

/// One item of a request.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub key: &'a str,
    pub value: &'a str,
    pub declared: Declared,
}

/// What a value's `xsi:type` says that it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Declared {
    Nothing,
    Text,
    Integer,
    Other,
}

impl Declared {
    fn of(value: &Element) -> Self {
        let Some(name) = value.get_in(INSTANCE, "type") else { return Self::Nothing };
        // Some clients use the usual prefix without declaring it.
        match value.resolve(name).or(name.split_once(':').map(|(_, local)| (SCHEMA, local))) {
            Some((SCHEMA, "anyType" | "anySimpleType")) => Self::Nothing,
            Some((SCHEMA, "string" | "normalizedString" | "token")) => Self::Text,
            Some((SCHEMA, name)) if INTEGERS.split(' ').any(|known| known == name) => Self::Integer,
            _ => Self::Other,
        }
    }

    fn allows(self, wanted: Self) -> bool {
        self == wanted || self == Self::Nothing
    }
}

/// `None` if it is no configuration.
pub(super) fn settings_in(document: &Element) -> Option<Vec<Setting<'_>>> {
    let (namespace, name) = document.name();
    // jWSBD calls the root `metadata`.
    if !["configuration", "metadata"].contains(&name) || !NAMESPACES.contains(&namespace) {
        return None;
    }
    let pairs = document.children.iter().map(|item| {
        let key = item.text_of(namespace, "key").filter(|_| item.name() == (namespace, "item"))?;
        let value = item.find(namespace, "value")?;
        Some(Setting { key, value: value.text(), declared: Declared::of(value) })
    });
    pairs.collect()
}

impl Configuration {
    fn lengths(&mut self) -> impl Iterator<Item = ((&'static str, RangeInclusive<u64>), &mut Duration)> {
        LENGTHS.into_iter().zip([&mut self.maximum_duration, &mut self.final_silence, &mut self.minimum_speech])
    }

    /// All of them or none. `read_only` are the other keys of the service information.
    pub fn with(mut self, settings: &[Setting<'_>], read_only: &[&str]) -> OperationResult<Self> {
        let mut unknown = Vec::new();
        let mut bad = Vec::new();
        let mut unsupported = Vec::new();
        for &Setting { key, value, declared } in settings {
            // A value of another type than its parameter's is a bad one (section 6.1.2).
            let is_text = declared.allows(Declared::Text);
            let among =
                |choices: [&'static str; 2]| choices.into_iter().find(|it| is_text && it.eq_ignore_ascii_case(value));
            let faults = match key {
                "submodality" if let Some(choice) = among(SUBMODALITIES) => {
                    self.submodality = choice;
                    continue;
                }
                "contentType" if let Some(choice) = among(CONTENT_TYPES) => {
                    self.content_type = choice;
                    continue;
                }
                "modality" if !is_text => &mut bad,
                "modality" if value == "Voice" => continue,
                "submodality" | "contentType" => &mut bad,
                _ if read_only.contains(&key) => &mut unsupported,
                _ => match (self.lengths().find(|((name, _), _)| *name == key), value.parse()) {
                    (Some(((_, range), length)), Ok(number))
                        if declared.allows(Declared::Integer) && range.contains(&number) =>
                    {
                        *length = Duration::from_millis(number);
                        continue;
                    }
                    (Some(_), _) => &mut bad,
                    (None, _) => &mut unknown,
                },
            };
            faults.push(key.to_string());
        }
        if self.minimum_speech > self.maximum_duration {
            unsupported.extend(["minimumSpeech", "maximumDuration"].map(String::from));
        }
        match (&unknown[..], &bad[..], &unsupported[..]) {
            ([_, ..], ..) => Err(Failure::NoSuchParameter(unknown)),
            (_, [_, ..], _) => Err(Failure::BadValue(bad)),
            (.., [_, ..]) => Err(Failure::Unsupported(unsupported)),
            _ => Ok(self),
        }
    }

    pub fn items(mut self) -> Vec<Element> {
        let choices =
            [item("submodality", "string", self.submodality), item("contentType", "string", self.content_type)];
        let lengths = self.lengths().map(|((name, _), length)| item(name, "nonNegativeInteger", length.as_millis()));
        choices.into_iter().chain(lengths).collect()
    }

    /// For the service information.
    pub fn parameters() -> Vec<Element> {
        let choices = [("submodality", SUBMODALITIES), ("contentType", CONTENT_TYPES)].map(|(name, choices)| {
            let allowed = choices.map(|choice| typed("allowedValue", "string", choice));
            parameter(name, "xs:string", typed("defaultValue", "string", choices[0]), allowed.into())
        });
        let mut usual = Self::default();
        let lengths = usual.lengths().map(|((name, range), default)| {
            let number = |name, value: u64| typed(name, "nonNegativeInteger", value);
            let range = element("allowedValue")
                .attribute("xsi:type", "Range")
                .with_all([number("minimum", *range.start()), number("maximum", *range.end())])
                .with_all([leaf("minimumIsExclusive", false), leaf("maximumIsExclusive", false)]);
            parameter(name, "xs:nonNegativeInteger", number("defaultValue", default.as_millis() as u64), vec![range])
        });
        choices.into_iter().chain(lengths).collect()
    }

    pub fn encode(&self, clip: &Clip) -> Vec<u8> {
        if self.content_type == CONTENT_TYPES[0] { Format::Wav.encode(clip) } else { sphere(clip) }
    }
}
