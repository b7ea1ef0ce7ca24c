//! Digits from the keypad (RFC 6787 sections 9.4.17 to 9.4.19, and 9.4.31).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use voxverify_mrcp::nlsml::recognition::InputType;
use voxverify_mrcp::{Headers, Reply};

use super::builtin::{Builtin, MOST_KEYS};
use super::grammars::Grammar;
use super::results::{DigitGrammars, Found, spelt_out};
use crate::session::fields::{DTMF_INTERDIGIT_TIMEOUT, DTMF_TERM_CHAR, DTMF_TERM_TIMEOUT};

/// What one request makes of keys.
pub(super) struct KeyRules {
    pub grammars: DigitGrammars,
    terminator: Option<char>,
    between_keys: Duration,
    /// The wait once no grammar takes another digit.
    after_last: Duration,
    in_all: Option<Duration>,
}

impl KeyRules {
    pub fn new(grammars: &[Grammar], layers: &[&Headers], in_all: Option<Duration>) -> Result<Self, Reply> {
        let terminator = DTMF_TERM_CHAR.get(layers)?;
        // With no terminator there is nothing to wait for, and the default of ten seconds would be dead air.
        let waits = terminator.is_some() || DTMF_TERM_TIMEOUT.stated(layers)?.is_some();
        Ok(Self {
            grammars: DigitGrammars::among(grammars, |it| {
                if let Builtin::KeyedDigits(lengths) = it { Some(lengths) } else { None }
            }),
            terminator,
            between_keys: DTMF_INTERDIGIT_TIMEOUT.get(layers)?,
            after_last: if waits { DTMF_TERM_TIMEOUT.get(layers)? } else { Duration::ZERO },
            in_all,
        })
    }
}

/// The keys of one recognition. Call `press` for each, and `found` once the `deadline` has come.
pub(super) struct Entry {
    digits: String,
    began: Instant,
    last_press: Instant,
    /// Whether no more keys belong to it.
    is_closed: bool,
    is_spoilt: bool,
}

impl Entry {
    pub fn new(now: Instant) -> Self {
        Self { digits: String::new(), began: now, last_press: now, is_closed: false, is_spoilt: false }
    }

    pub fn press(&mut self, now: Instant, key: char, rules: &KeyRules) {
        self.last_press = now;
        if Some(key) == rules.terminator {
            self.is_closed = true;
        } else if key.is_ascii_digit() && self.digits.len() < rules.grammars.most() {
            self.digits.push(key);
        } else {
            self.is_closed = true;
            self.is_spoilt = true;
        }
    }

    /// With whether it is Recognition-Timeout that ends it.
    pub fn deadline(&self, rules: &KeyRules) -> (Instant, bool) {
        let wait = match self.digits.len() == rules.grammars.most() {
            _ if self.is_closed => Duration::ZERO,
            true => rules.after_last,
            false => rules.between_keys,
        };
        let cut_off = rules.in_all.map(|limit| (self.began + limit, true));
        cut_off.into_iter().fold((self.last_press + wait, false), Ord::min)
    }

    pub fn found(&self, rules: &KeyRules) -> Found {
        let input = spelt_out(&self.digits, InputType::Dtmf);
        let interpretation = rules.grammars.interpret(&self.digits, 1.0, input).filter(|_| !self.is_spoilt);
        Found {
            mode: Some(InputType::Dtmf),
            is_partial: interpretation.is_none() && !self.is_closed,
            interpretations: interpretation.into_iter().collect(),
        }
    }
}

/// Keys that were pressed while no recognition could take them, oldest first.
#[derive(Default)]
pub(super) struct TypeAhead(VecDeque<(Instant, char)>);

impl TypeAhead {
    pub fn push(&mut self, now: Instant, key: char) {
        // Room for the longest entry and its terminator.
        self.0.drain(..self.0.len().saturating_sub(MOST_KEYS));
        self.0.push_back((now, key));
    }

    /// Drops those that are older than `kept`.
    pub fn forget(&mut self, now: Instant, kept: Duration) {
        self.0.retain(|(pressed, _)| now < *pressed + kept);
    }

    pub fn pop(&mut self) -> Option<char> {
        self.0.pop_front().map(|(_, key)| key)
    }
}
