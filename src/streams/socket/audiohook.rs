//! Genesys AudioHook, version 2.

use serde::Deserialize;
use serde_json::{Value, json};
use voxverify_access::StreamRules;
use voxverify_audio::{Encoding, PcmFormat, Side};
use voxverify_sip::recording::number_in;

use super::{Act, Action, Audio, Ending, Incoming, Protocol, text_of};
use crate::streams::Source;
use crate::streams::feed::{Parameters, Particulars};

const NIL: &str = "00000000-0000-0000-0000-000000000000";
const CUSTOMER: &str = "external";
const AGENT: &str = "internal";

#[derive(Deserialize)]
struct Envelope {
    version: String,
    id: String,
    #[serde(rename = "type")]
    kind: String,
    seq: u64,
    #[serde(default)]
    parameters: Value,
}

enum State {
    Unopened,
    /// A test of the connection, which has no audio worth hearing.
    Probe,
    Open(Audio),
    /// We have asked it to close.
    Disconnected,
}

/// One AudioHook session.
pub struct AudioHook {
    /// From the headers of the upgrade.
    session: String,
    organization: String,
    wants_both_sides: bool,
    is_outbound: bool,
    sent: u64,
    received: u64,
    state: State,
}

impl AudioHook {
    pub fn new(session: &str, organization: &str, rules: &StreamRules) -> Self {
        Self {
            session: session.into(),
            organization: organization.into(),
            wants_both_sides: rules.audiohook.as_ref().is_some_and(|it| it.both_sides),
            is_outbound: rules.outbound,
            sent: 0,
            received: 0,
            state: State::Unopened,
        }
    }

    fn message(&mut self, kind: &str, parameters: Value) -> String {
        self.sent += 1;
        let Self { session, sent, received, .. } = self;
        json!({ "version": "2", "type": kind, "seq": sent, "clientseq": received, "id": session, "parameters": parameters })
            .to_string()
    }

    fn handle(&mut self, Envelope { version, id, kind, seq, parameters }: Envelope) -> Result<Vec<Act>, Ending> {
        let expected = self.received.saturating_add(1);
        self.received = seq;
        Ok(match (kind.as_str(), &self.state) {
            ("close", _) => vec![Act::Send(self.message("closed", json!({}))), Act::End],
            (_, State::Disconnected) => Vec::new(),
            _ if version != "2" => return Err("only version 2 is spoken here".into()),
            _ if id != self.session => return Err("a message's id is not the Audiohook-Session-Id".into()),
            _ if seq != expected => return Err(format!("a message has seq {seq}, where {expected} was due").into()),
            ("ping", _) => vec![Act::Send(self.message("pong", json!({})))],
            ("open", State::Unopened) => self.open(&parameters)?,
            ("open", _) => return Err("the session is already open".into()),
            ("paused", _) => vec![Act::Hold(true)],
            ("resumed", _) => vec![Act::Hold(false)],
            // `discarded`, `update` and `error` change nothing here, and later versions may add others.
            _ => Vec::new(),
        })
    }

    fn open(&mut self, parameters: &Value) -> Result<Vec<Act>, Ending> {
        if parameters["organizationId"] != *self.organization {
            return Err(Ending::Unauthorized("the organizationId is not the Audiohook-Organization-Id".into()));
        }
        let participant = &parameters["participant"];
        let offers = parameters["media"].as_array().into_iter().flatten();
        let usable = offers.filter_map(|offer| Some((offer, read_offer(offer)?)));
        let chosen = usable.min_by_key(|(_, (_, sides))| (sides.len() == 2) != self.wants_both_sides);
        let opened = json!({ "startPaused": false, "media": Vec::from_iter(chosen.as_ref().map(|(offer, _)| offer)) });
        if parameters["conversationId"] == NIL && participant["id"] == NIL {
            self.state = State::Probe;
            return Ok(vec![Act::Send(self.message("opened", opened))]);
        }
        let (_, (format, sides)) = chosen.ok_or("no media offer has the external channel in PCMU or L16")?;
        self.state = State::Open(Audio::new(format, sides));
        let given =
            |name: &str| ["customConfig", "inputVariables"].iter().find_map(|it| text_of(&parameters[it][name]));
        let particulars = Particulars {
            call_ids: text_of(&parameters["conversationId"]).into_iter().chain([self.session.clone()]).collect(),
            caller: participant[if self.is_outbound { "dnis" } else { "ani" }].as_str().and_then(number_in),
            customer_rule: Some("vendor-hint"),
            parameters: Parameters::read(given),
            ..Particulars::default()
        };
        Ok(vec![Act::Describe(particulars), Act::Send(self.message("opened", opened))])
    }
}

/// `None` unless it has the customer's side, in a format that we read.
fn read_offer(offer: &Value) -> Option<(PcmFormat, Vec<Side>)> {
    let side = |name: &Value| [(CUSTOMER, Side::Customer), (AGENT, Side::Agent)].into_iter().find(|it| name == it.0);
    let sides: Vec<Side> =
        offer["channels"].as_array()?.iter().map(|name| Some(side(name)?.1)).collect::<Option<_>>()?;
    let encoding: Encoding = offer["format"].as_str()?.parse().ok()?;
    let format = PcmFormat::new(encoding, offer["rate"].as_u64()? as usize, sides.len()).ok()?;
    let customers = sides.iter().filter(|&&it| it == Side::Customer).count();
    (offer["type"] == "audio" && customers == 1).then_some((format, sides))
}

impl Protocol for AudioHook {
    const SOURCE: Source = Source::Audiohook;

    fn read(&mut self, message: Incoming<'_>) -> Result<Vec<Action>, Ending> {
        match (message, &mut self.state) {
            (Incoming::Binary(octets), State::Open(audio)) => Ok(audio.hear(octets)),
            (Incoming::Binary(_), State::Unopened) => Err("audio came before the session was open".into()),
            (Incoming::Binary(_), _) => Ok(Vec::new()),
            (Incoming::Text(text), _) => {
                let envelope =
                    serde_json::from_str(text).map_err(|_| "a message is not JSON with a version, id, type and seq")?;
                Ok(self.handle(envelope)?.into_iter().map(Action).collect())
            }
        }
    }

    fn has_opened(&self) -> bool {
        !matches!(self.state, State::Unopened)
    }

    fn farewell(&mut self, ending: &Ending) -> Option<String> {
        self.state = State::Disconnected;
        let reason = match ending {
            Ending::Stopped(_) => "completed",
            Ending::Unauthorized(_) => "unauthorized",
            Ending::Fault(_) => "error",
        };
        Some(self.message("disconnect", json!({ "reason": reason, "info": ending.why() })))
    }
}
