//! Gives arbitrary messages to each platform's protocol, for the fuzzer.

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use voxverify_access::StreamRules;

use super::signatures::{Upgrade, is_twilios};
use super::{Act, Action, AudioHook, Ending, Incoming, Pcm, Protocol, Twilio};

/// The first message is also a URL's query, and a request's headers. A message that begins with `#` is binary.
pub fn run_messages(messages: &[&[u8]]) {
    let first = String::from_utf8_lossy(messages.first().unwrap_or(&&[][..]));
    converse(AudioHook::new("session", "organization", &StreamRules::default()), messages, false);
    converse(Twilio::default(), messages, true);
    let query: Vec<_> = url::form_urlencoded::parse(first.as_bytes()).collect();
    if let Ok(pcm) = Pcm::new(query.iter().map(|(name, value)| (&**name, &**value))) {
        converse(pcm, messages.get(1..).unwrap_or_default(), false);
    }
    let header =
        |(name, value): (&str, &str)| Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_str(value).ok()?));
    let headers: HeaderMap = first.lines().filter_map(|line| header(line.split_once(": ")?)).collect();
    let key: [u8; 32] = rand::random();
    assert!(Upgrade { target: "/", authority: "host", headers: &headers }.verify(&key, 0).is_err());
    assert!(!is_twilios(&first, &hex::encode(key), &"wss://host/".parse().expect("it is a URL")));
}

/// No audio is heard before the stream is described, nor is it described before its token is spent; and each side's
/// frames come in order.
fn converse(mut protocol: impl Protocol, messages: &[&[u8]], mut owes_token: bool) {
    let mut is_described = !protocol.begin().is_empty();
    let mut next = [0, 0];
    for message in messages {
        let text = String::from_utf8_lossy(message);
        let actions = match protocol.read(message.strip_prefix(b"#").map_or(Incoming::Text(&text), Incoming::Binary)) {
            Ok(actions) => actions,
            Err(ending) => return drop(protocol.farewell(&ending)),
        };
        for Action(act) in actions {
            match act {
                Act::Spend(_) => owes_token = false,
                Act::Describe(_) => is_described = !owes_token,
                Act::Hear(side, place, _) => {
                    assert!(is_described && place >= std::mem::replace(&mut next[side as usize], place + 1));
                }
                Act::Send(text) => assert!(serde_json::from_str::<serde_json::Value>(&text).is_ok()),
                Act::Hold(_) | Act::End => {}
            }
        }
    }
    protocol.farewell(&Ending::Stopped("the input has ended"));
}
