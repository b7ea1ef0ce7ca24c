//! Raw audio in binary messages, as jambonz, FreeSWITCH and Asterisk send it.
//!
//! The URL's query and the first text message say what it is. No rate is ever guessed: the wrong one would give the
//! wrong voice.

use std::collections::HashMap;

use serde_json::Value;
use voxverify_audio::{Encoding, PcmFormat, RATE, Side};
use voxverify_sip::recording::number_in;

use super::{Act, Action, Audio, Ending, Incoming, Protocol, text_of};
use crate::streams::Source;
use crate::streams::feed::{Parameters, Particulars};
use crate::voiceprints::live::Reason;

/// Ours, and what senders call the same thing. All are in lower case.
const NAMES: [(&str, &[&str]); 10] = [
    ("rate", &["samplerate", "sample_rate"]),
    ("encoding", &[]),
    ("channels", &[]),
    ("channel", &[]),
    ("mix", &["mixtype"]),
    ("call_id", &["callsid", "channel_id", "uuid"]),
    ("caller", &["from"]),
    ("repository", &["voxverify_repository"]),
    ("voiceprint", &["voxverify_voiceprint"]),
    ("mode", &["voxverify_mode"]),
];
/// What the URL and the first message must agree on.
const OF_THE_FORMAT: [&str; 4] = ["rate", "encoding", "channels", "mix"];

type Said = HashMap<String, String>;

/// One raw stream.
pub struct Pcm {
    /// By our names.
    said: Said,
    /// Such as the SIP Call-ID, beside the platform's own.
    other_call_ids: Vec<String>,
    /// Absent until the first audio.
    audio: Option<Audio>,
    has_had_message: bool,
}

impl Pcm {
    /// From the URL's query. The error names what is wrong in it.
    pub fn new<'a>(query: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self, String> {
        let mut said = Said::new();
        for (name, value) in query.into_iter().filter(|(name, _)| *name != "token") {
            let known = NAMES.iter().any(|(ours, _)| *ours == name);
            if !known || said.insert(name.into(), value.into()).is_some() {
                return Err(format!("the parameter {name:?} is unknown, or is given twice"));
            }
        }
        let stream = Self { said, other_call_ids: Vec::new(), audio: None, has_had_message: false };
        stream.format(Some(RATE)).map(|_| stream)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.said.get(name).map(|it| it.trim()).filter(|it| !it.is_empty())
    }

    fn number(&self, name: &str) -> Result<Option<usize>, String> {
        self.get(name).map(|it| it.parse().map_err(|_| format!("`{name}` is not a whole number"))).transpose()
    }

    /// `assumed` stands in for a rate that may yet be given.
    fn format(&self, assumed: Option<usize>) -> Result<Audio, String> {
        let encoding = self.get("encoding").map_or(Ok(Encoding::LittleEndian), str::parse)?;
        let of_g711 = matches!(encoding, Encoding::MuLaw | Encoding::ALaw).then_some(RATE);
        let rate = self
            .number("rate")?
            .or(of_g711)
            .or(assumed)
            .ok_or("nothing gives the audio's rate; put `rate` in the URL")?;
        let of_mix = match self.get("mix") {
            None | Some("mono" | "mixed") => 1,
            Some("stereo") => 2,
            Some(_) => return Err("`mix` is none of mono, mixed and stereo".into()),
        };
        let format = PcmFormat::new(encoding, rate, self.number("channels")?.unwrap_or(of_mix))?;
        let customer = self.number("channel")?.unwrap_or(1);
        if !(1..=assumed.map_or(format.channels(), |_| 2)).contains(&customer) {
            return Err(format!("the customer is on channel {customer}, and the audio has no such channel"));
        }
        let sides =
            (1..=format.channels()).map(|it| if it == customer { Side::Customer } else { Side::Agent }).collect();
        Ok(Audio::new(format, sides))
    }

    fn describe(&self) -> Action {
        let is_stereo = self.get("mix") == Some("stereo") || self.get("channels") == Some("2");
        let rule = match self.get("channel") {
            Some(_) => "parameter",
            None if is_stereo => "first-participant",
            None => "only-channel",
        };
        Action(Act::Describe(Particulars {
            call_ids: self.get("call_id").map(String::from).into_iter().chain(self.other_call_ids.clone()).collect(),
            caller: self.get("caller").and_then(number_in).map(|it| self.with_plus(it)),
            customer_rule: Some(rule),
            obstacle: (self.get("mix") == Some("mixed")).then_some(Reason::MixedStream),
            parameters: Parameters::read(|name| self.get(name).map(String::from)),
            ..Particulars::default()
        }))
    }

    /// A `+` that was not escaped in the URL arrives as a space.
    fn with_plus(&self, number: String) -> String {
        if self.said["caller"].starts_with(' ') { format!("+{number}") } else { number }
    }

    /// The URL outranks the message, but the two may not differ on the format.
    fn read_first_message(&mut self, text: &str) -> Result<(), String> {
        let mut theirs = fields_of(text);
        if theirs.get("direction").is_some_and(|it| it == "outbound") {
            theirs.remove("from");
            let called = theirs.remove("to");
            theirs.extend(called.map(|number| ("from".into(), number)));
        }
        if let Some(format) = theirs.remove("format") {
            let (encoding, rate) = asterisk_format(&format);
            theirs.extend([("encoding".into(), encoding.into()), ("rate".into(), rate.to_string())]);
        }
        self.other_call_ids.extend(["callid", "callsid"].iter().filter_map(|name| theirs.get(*name)).cloned());
        for (ours, others) in NAMES {
            let Some(value) = [ours].iter().chain(others).find_map(|name| theirs.get(*name)) else { continue };
            let is_same = |own: &str| own == value || own.parse::<Encoding>().is_ok_and(|it| value.parse() == Ok(it));
            match self.get(ours) {
                Some(own) if OF_THE_FORMAT.contains(&ours) && !is_same(own) => {
                    return Err(format!("the URL and the first message differ on `{ours}`"));
                }
                Some(_) => {}
                None => drop(self.said.insert(ours.into(), value.clone())),
            }
        }
        Ok(())
    }
}

/// Those of a JSON object and of the objects that hold a user's own, or Asterisk's `key:value` words. Free text has none.
fn fields_of(text: &str) -> Said {
    let mut fields = Said::new();
    if let Some(words) = text.strip_prefix("MEDIA_START ") {
        fields.extend(words.split_whitespace().filter_map(|it| it.split_once(':')).map(|(a, b)| (a.into(), b.into())));
    } else if let Ok(message) = serde_json::from_str::<Value>(text) {
        let objects = [&message, &message["metadata"], &message["channel_variables"]];
        let all = objects.into_iter().filter_map(Value::as_object).flatten();
        fields.extend(all.filter_map(|(name, value)| Some((name.to_ascii_lowercase(), text_of(value)?))));
    }
    // To Asterisk, a channel is a call.
    fields.retain(|name, value| name != "channel" || value.parse::<u8>().is_ok());
    fields
}

fn asterisk_format(name: &str) -> (&str, usize) {
    match name.strip_prefix("slin").map(str::parse::<u16>) {
        Some(Ok(44)) => ("slin", 44_100),
        Some(Ok(kilohertz)) => ("slin", 1000 * usize::from(kilohertz)),
        _ => (name, RATE),
    }
}

impl Protocol for Pcm {
    const SOURCE: Source = Source::Pcm;
    const ANNOUNCES_END: bool = false;

    fn begin(&mut self) -> Vec<Action> {
        vec![self.describe()]
    }

    fn read(&mut self, message: Incoming<'_>) -> Result<Vec<Action>, Ending> {
        let is_first = !std::mem::replace(&mut self.has_had_message, true);
        match message {
            Incoming::Text(text) if is_first => {
                self.read_first_message(text)?;
                self.format(Some(RATE))?;
                Ok(vec![self.describe()])
            }
            // Key presses and the like.
            Incoming::Text(_) => Ok(Vec::new()),
            Incoming::Binary(octets) => {
                let audio = self.audio.take().map_or_else(|| self.format(None), Ok)?;
                Ok(self.audio.insert(audio).hear(octets))
            }
        }
    }

    /// A sender need say nothing before its audio, so only the limit on idleness binds it.
    fn has_opened(&self) -> bool {
        true
    }
}
