//! How a client's live calls are proved and read: the `streams` table of its entry.

use base64::prelude::{BASE64_STANDARD, Engine};
use regex_lite::{Regex, RegexBuilder};
use serde::Deserialize;
use voxverify_common::text::is_short_name;
use zeroize::Zeroizing;

use crate::client::Secret;

const LARGEST_PATTERN: usize = 64 << 10;
/// In octets. A signature can be attacked offline, so only length protects its key.
const SHORTEST_KEY: usize = 16;

/// A client's rules for its live calls.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct StreamRules {
    /// For claims that name none, and for watchlists.
    pub repository: Option<String>,
    pub customer_label: Option<String>,
    pub customer_number: Option<Pattern>,
    pub agent_number: Option<Pattern>,
    /// Whether the customer is the party that was called.
    pub outbound: bool,
    pub claim: Option<ClaimRule>,
    /// A group of `repository`, whose voices are those of recorded announcements.
    pub announcers: Option<String>,
    pub stop_after_verdict: bool,
    pub audiohook: Option<AudioHookKey>,
    pub twilio: Option<TwilioKey>,
}

/// A telephone number without the separators that some platforms write in it (RFC 3966). Any other name is as it was.
pub fn dialled(number: &str) -> String {
    let bare = number.replace(['-', '.', '(', ')', ' '], "");
    if bare.trim_start_matches('+').bytes().all(|it| it.is_ascii_digit()) { bare } else { number.into() }
}

/// A regular expression that a whole number must match.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Pattern(Regex);

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let build = |pattern: &str| RegexBuilder::new(pattern).size_limit(LARGEST_PATTERN).build();
        // Alone first, so that a stray bracket cannot pair with ours.
        let whole = build(&text).and_then(|_| build(&format!("^(?:{text})$")));
        whole.map(Self).map_err(|why| format!("{text:?} is not a regular expression: {why}"))
    }
}

impl Pattern {
    pub fn matches(&self, number: &str) -> bool {
        self.0.is_match(&dialled(number))
    }
}

/// Makes a claim from the caller's number.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClaimRule {
    number: Pattern,
    /// In it, `$1` stands for the pattern's first group. Unset, it is the whole number.
    voiceprint: Option<String>,
}

impl ClaimRule {
    pub fn voiceprint_of(&self, number: &str) -> Option<String> {
        let mut id = String::new();
        self.number.0.captures(&dialled(number))?.expand(self.voiceprint.as_deref().unwrap_or("$0"), &mut id);
        Some(id)
    }

    /// A group that does not exist would stand for nothing, and give every caller the same claim.
    fn names_its_groups(&self) -> bool {
        let mut references = self.voiceprint.iter().flat_map(|it| it.split('$').skip(1)).peekable();
        let is_group = |after: &str| {
            let mut name = after.trim_start_matches('{').split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
            name.next().and_then(|it| it.parse().ok()).is_some_and(|it: usize| it < self.number.0.captures_len())
        };
        (self.voiceprint.is_none() || references.peek().is_some()) && references.all(is_group)
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AudioHookKey {
    pub api_key: String,
    /// In base64, as Genesys Cloud takes it.
    secret: Secret,
    /// Whether to ask for the agent's side too, by which echo is found.
    #[serde(default)]
    pub both_sides: bool,
}

impl AudioHookKey {
    /// Empty if the secret is not base64.
    pub fn octets(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(BASE64_STANDARD.decode(self.secret.expose().trim()).unwrap_or_default())
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TwilioKey {
    pub auth_token: Secret,
    /// As in the TwiML, if a proxy changes it on the way.
    pub url: Option<String>,
}

impl StreamRules {
    /// Whether it has a key by which a platform can sign.
    pub fn has_key(&self) -> bool {
        self.audiohook.is_some() || self.twilio.is_some()
    }

    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let is_socket_url = |url: &String| url.starts_with("wss://") || url.starts_with("ws://");
        let faults = [
            (self.claim.is_some() && self.repository.is_none(), "`claim` needs `repository`"),
            (self.announcers.is_some() && self.repository.is_none(), "`announcers` needs `repository`"),
            (self.announcers.as_ref().is_some_and(|it| !is_short_name(it)), "`announcers` is not a group's name"),
            (
                self.claim.as_ref().is_some_and(|it| !it.names_its_groups()),
                "the claim's `voiceprint` must name groups that its `number` has, as in \"0${1}\"",
            ),
            (self.audiohook.as_ref().is_some_and(|it| it.api_key.is_empty()), "the AudioHook `api_key` is empty"),
            (
                self.audiohook.as_ref().is_some_and(|it| it.octets().len() < SHORTEST_KEY),
                "the AudioHook `secret` must be 16 octets or more, in base64",
            ),
            (
                self.twilio.as_ref().is_some_and(|it| it.auth_token.expose().len() < SHORTEST_KEY),
                "the Twilio `auth_token` is shorter than 16 characters",
            ),
            (
                self.twilio.as_ref().and_then(|it| it.url.as_ref()).is_some_and(|it| !is_socket_url(it)),
                "the Twilio `url` must begin with wss://",
            ),
        ];
        faults.iter().find(|(found, _)| *found).map_or(Ok(()), |(_, fault)| Err(fault))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(number: &str, voiceprint: Option<&str>) -> ClaimRule {
        ClaimRule { number: number.to_string().try_into().unwrap(), voiceprint: voiceprint.map(String::from) }
    }

    #[test]
    fn a_claim_is_made_only_from_a_number_that_matches_whole() {
        let national = rule(r"\+44(\d{10})|anonymous-(\d)", Some("0$1"));
        assert_eq!(national.voiceprint_of("+447700900123").as_deref(), Some("07700900123"));
        assert_eq!([national.voiceprint_of("+4477009001234"), national.voiceprint_of("x+447700900123")], [None, None]);
        assert_eq!(national.voiceprint_of("+44-7700-900.123").as_deref(), Some("07700900123"));
        assert_eq!(rule(r"\d+", None).voiceprint_of("0042").as_deref(), Some("0042"));
        assert!(Pattern::try_from("1)|(2".to_string()).is_err());
    }

    #[test]
    fn a_claim_that_would_be_the_same_for_every_caller_is_refused() {
        for (voiceprint, is_sound) in
            [("$1", true), ("tel-${1}x", true), ("$2", false), ("$1x", false), ("alice", false)]
        {
            assert_eq!(rule(r"\+(\d+)", Some(voiceprint)).names_its_groups(), is_sound, "{voiceprint}");
        }
    }
}
