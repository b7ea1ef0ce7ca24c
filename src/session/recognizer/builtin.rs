//! The built-in grammars, which are all that the recognizer has, and their URIs.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use percent_encoding::percent_decode_str;
use voxverify_engine::MOST_DIGITS;
use voxverify_mrcp::values;

use crate::session::fields::identifiers;
use crate::voiceprints::{Challenge, Claim, Mode, RepositoryUri};

pub(super) const MOST_KEYS: usize = 64;

/// How many digits a grammar takes.
pub(super) type Lengths = RangeInclusive<usize>;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Builtin {
    SpokenDigits(Lengths),
    KeyedDigits(Lengths),
    /// To verify or to enrol.
    Voice(Voice),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Voice {
    pub claim: Claim,
    pub threshold: Option<f32>,
    pub challenge: Option<Challenge>,
}

/// An error is a reason for the client. It is logged, so it quotes nothing of the URI.
#[derive(Debug, PartialEq)]
pub(super) enum Invalid {
    NoSuchGrammar,
    Parameters(String),
}

impl<Reason: ToString> From<Reason> for Invalid {
    fn from(reason: Reason) -> Self {
        Self::Parameters(reason.to_string())
    }
}

impl Builtin {
    /// `text` is what follows `builtin:`.
    pub fn parse(text: &str, most_identifiers: usize) -> Result<Self, Invalid> {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        let path = path.to_ascii_lowercase();
        let name = ["speech/", "grammar/"].iter().find_map(|kind| path.strip_prefix(kind)).unwrap_or(&path);
        let lengths = |most| Query::parse(query, &["length", "minlength", "maxlength"])?.lengths(most);
        let voice = |mode, names, most| Query::parse(query, names)?.voice(mode, most).map(Self::Voice);
        match name {
            "digits" => lengths(MOST_DIGITS).map(Self::SpokenDigits),
            "dtmf/digits" => lengths(MOST_KEYS).map(Self::KeyedDigits),
            "verify" => voice(
                Mode::Verify { adapt: false },
                &["repository", "voiceprint", "threshold", "digits"],
                most_identifiers,
            ),
            "enrol" => voice(Mode::Train, &["repository", "voiceprint"], 1),
            _ => Err(Invalid::NoSuchGrammar),
        }
    }
}

struct Query(HashMap<&'static str, String>);

impl Query {
    /// A misspelt or empty `digits` must not pass for a verification that needs none, so nothing is overlooked.
    fn parse(text: &str, names: &[&'static str]) -> Result<Self, Invalid> {
        let mut values = HashMap::new();
        for pair in text.split([';', '&']).filter(|pair| !pair.trim().is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let known = names.iter().find(|known| known.eq_ignore_ascii_case(name.trim()));
            let name = *known.ok_or_else(|| format!("this grammar's parameters are {}", names.join(", ")))?;
            let value = percent_decode_str(value.trim()).decode_utf8().map_err(|_| format!("`{name}` is not UTF-8"))?;
            if value.is_empty() || values.insert(name, value.into()).is_some() {
                return Err(format!("`{name}` is empty, or is given twice").into());
            }
        }
        Ok(Self(values))
    }

    fn lengths(&self, most: usize) -> Result<Lengths, Invalid> {
        let count = |name| {
            let parse = |text: &String| text.parse().ok().filter(|count| (1..=most).contains(count));
            self.0.get(name).map(|text| parse(text).ok_or(format!("`{name}` must be from 1 to {most}"))).transpose()
        };
        let range = count("minlength")?.unwrap_or(1)..=count("maxlength")?.unwrap_or(most);
        match count("length")? {
            Some(length) if range.contains(&length) => Ok(length..=length),
            None if !range.is_empty() => Ok(range),
            _ => Err("`length`, `minlength` and `maxlength` contradict each other".into()),
        }
    }

    fn voice(&self, mode: Mode, most_identifiers: usize) -> Result<Voice, Invalid> {
        let required = |name| self.0.get(name).ok_or_else(|| format!("the grammar needs `{name}`"));
        let repository = RepositoryUri::new(required("repository")?).ok_or("`repository` is no name or URI")?;
        let ids = identifiers(required("voiceprint")?).map_err(|_| "`voiceprint` is no identifier")?;
        // An identifier that is unknown is skipped, so this one would switch a challenge off.
        if ids.iter().any(|id| id.as_str().to_ascii_lowercase().starts_with("digits=")) {
            return Err("`digits` is inside `voiceprint`; put a plain `;` or `&` before it".into());
        } else if ids.len() > most_identifiers {
            return Err(format!("`voiceprint` lists more than {most_identifiers}").into());
        }
        let threshold = self.0.get("threshold").map(|text| values::score(text)).transpose();
        Ok(Voice {
            claim: Claim { repository, ids: ids.into(), mode },
            threshold: threshold.map_err(|_| "`threshold` must be from -1 to 1")?,
            challenge: self.0.get("digits").map(|digits| digits.parse()).transpose()?,
        })
    }
}
