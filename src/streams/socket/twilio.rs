//! Twilio Media Streams.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use voxverify_audio::{PcmFormat, Side};
use voxverify_sip::recording::number_in;

use super::{Act, Action, Audio, Ending, Incoming, Protocol, text_of};
use crate::streams::Source;
use crate::streams::feed::{Parameters, Particulars};
use crate::voiceprints::live::Reason;

const TRACKS: [&str; 2] = ["inbound", "outbound"];
const MILLISECONDS_IN_A_FRAME: u64 = 20;
/// In frames. A timestamp that is further ahead follows a gap.
const MOST_JITTER: u64 = 2;

/// One Twilio stream. It has the tracks in the order of `TRACKS`, once it has started.
#[derive(Default)]
pub struct Twilio(Option<[Audio; 2]>);

impl Twilio {
    fn start(&mut self, message: &Value) -> Result<Vec<Action>, Ending> {
        let start = &message["start"];
        let given = |name: &str| {
            let mut all = start["customParameters"].as_object()?.iter();
            text_of(all.find(|(own, _)| own.eq_ignore_ascii_case(name))?.1)
        };
        let media = &start["mediaFormat"];
        let number = |name: &str, usual| text_of(&media[name]).map_or(Some(usual), |it| it.parse().ok()).unwrap_or(0);
        let encoding = media["encoding"].as_str().unwrap_or("mulaw").parse()?;
        let format = PcmFormat::new(encoding, number("sampleRate", 8000), number("channels", 1))?;
        let asked = given("customer");
        let customer = asked.as_deref().map_or(TRACKS[0], |it| it.trim_end_matches("_track"));
        if format.channels() != 1 {
            return Err("a track must have one channel".into());
        } else if !TRACKS.contains(&customer) {
            return Err("the parameter `customer` is neither inbound nor outbound".into());
        }
        let side = |name| if name == customer { Side::Customer } else { Side::Agent };
        self.0 = Some(TRACKS.map(|name| Audio::new(format, vec![side(name)])));
        let is_hers =
            |track: &Value| track.as_str().is_some_and(|it| it.starts_with(customer) || it.starts_with("both"));
        let lacks_customer = start["tracks"].as_array().is_some_and(|tracks| !tracks.iter().any(is_hers));
        let particulars = Particulars {
            call_ids: [&start["callSid"], &start["streamSid"]].into_iter().filter_map(text_of).collect(),
            caller: given("caller").or_else(|| given("from")).as_deref().and_then(number_in),
            customer_rule: Some(if asked.is_some() { "parameter" } else { "vendor-hint" }),
            obstacle: lacks_customer.then_some(Reason::NoCustomer),
            parameters: Parameters::read(given),
            ..Particulars::default()
        };
        Ok([Act::Spend(given("token")), Act::Describe(particulars)].map(Action).into())
    }
}

fn read_media(tracks: &mut [Audio; 2], media: &Value) -> Result<Vec<Action>, Ending> {
    let name = media["track"].as_str().unwrap_or(TRACKS[0]).trim_end_matches("_track");
    let track =
        TRACKS.iter().position(|it| *it == name).ok_or("a media message's track is neither inbound nor outbound")?;
    let audio = &mut tracks[track];
    let payload = media["payload"].as_str().and_then(|it| BASE64_STANDARD.decode(it).ok());
    let milliseconds: Option<u32> = text_of(&media["timestamp"]).and_then(|it| it.parse().ok());
    let stamped = u64::from(milliseconds.unwrap_or(0)) / MILLISECONDS_IN_A_FRAME;
    if stamped > audio.place + MOST_JITTER {
        audio.place = stamped;
    }
    Ok(audio.hear(&payload.ok_or("a media message has no payload in base64")?))
}

impl Protocol for Twilio {
    const SOURCE: Source = Source::Twilio;

    fn read(&mut self, message: Incoming<'_>) -> Result<Vec<Action>, Ending> {
        let Incoming::Text(text) = message else {
            return Err("Twilio's messages are text, and this one is binary".into());
        };
        let message: Value = serde_json::from_str(text).map_err(|_| "a message is not JSON")?;
        match (message["event"].as_str().ok_or("a message has no event")?, &mut self.0) {
            ("start", None) => self.start(&message),
            ("start", Some(_)) => Err("the stream has already started".into()),
            ("media", Some(tracks)) => read_media(tracks, &message["media"]),
            ("media", None) => Err("media came before start".into()),
            ("stop", _) => Ok(vec![Action(Act::End)]),
            _ => Ok(Vec::new()),
        }
    }

    fn has_opened(&self) -> bool {
        self.0.is_some()
    }
}
