//! Copies one call to a server over a WebSocket, as each platform does.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{SinkExt, StreamExt};
use reqwest::header::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::Role;
use url::Url;
use voxverify_audio::{Clip, Codec, Encoder, RATE, duration_of};

use super::{CopiedCall, PATIENCE};
use crate::streams::socket::signatures::{
    API_KEY, CORRELATION_ID, ORGANIZATION_ID, SESSION_ID, TWILIO_SIGNATURE, Upgrade, sign_for_twilio,
};

const SAMPLES_IN_A_MESSAGE: usize = RATE / 10;

/// Whose messages to send, with what proves them.
pub enum Platform {
    AudioHook { api_key: String, secret: Vec<u8> },
    Twilio { auth_token: String, token: String },
    Pcm { token: String },
}

/// A stream that we are about to open. Send its `upgrade`, and give the response to `play`.
pub struct SocketStream<'a> {
    platform: Platform,
    call: &'a CopiedCall,
    /// It serves as each identifier that a platform would make up.
    session: String,
    sent: u64,
}

type Socket = WebSocketStream<reqwest::Upgraded>;

impl<'a> SocketStream<'a> {
    pub fn new(platform: Platform, call: &'a CopiedCall) -> Self {
        Self { platform, call, session: uuid::Uuid::new_v4().to_string(), sent: 0 }
    }

    /// The URL and the headers of the request that opens it.
    pub fn upgrade(&self, server: &Url) -> Result<(Url, HeaderMap)> {
        let mut headers = HeaderMap::new();
        let set = |headers: &mut HeaderMap, name: &'static str, value: &str| {
            let value = value.parse().with_context(|| format!("{name} cannot hold that text"))?;
            headers.insert(HeaderName::from_static(name), value);
            anyhow::Ok(())
        };
        for (name, value) in [("connection", "Upgrade"), ("upgrade", "websocket"), ("sec-websocket-version", "13")] {
            set(&mut headers, name, value)?;
        }
        set(&mut headers, "sec-websocket-key", &generate_key())?;
        let mut url = server.clone();
        let mut go_to =
            |way| _ = url.path_segments_mut().map(|mut path| _ = path.pop_if_empty().extend(["stream", way]));
        match &self.platform {
            Platform::AudioHook { api_key, secret } => {
                go_to("audiohook");
                set(&mut headers, API_KEY, api_key)?;
                for name in [ORGANIZATION_ID, SESSION_ID, CORRELATION_ID] {
                    set(&mut headers, name, &self.session)?;
                }
                let covered = Upgrade { target: url.path(), authority: url.authority(), headers: &headers };
                let [input, signature] =
                    covered.sign(secret, jiff::Timestamp::now().as_second()).context("the API key is not ASCII")?;
                set(&mut headers, "signature-input", &input)?;
                set(&mut headers, "signature", &signature)?;
            }
            Platform::Twilio { auth_token, .. } => {
                go_to("twilio");
                let signature = sign_for_twilio(auth_token, &url.as_str().replacen("http", "ws", 1));
                set(&mut headers, TWILIO_SIGNATURE, &signature)?;
            }
            Platform::Pcm { token } => {
                go_to("pcm");
                set(&mut headers, "authorization", &format!("Bearer {token}"))?;
                let channels = self.call.sides.len().to_string();
                let format = [("encoding", "mulaw"), ("channels", &channels), ("call_id", &self.call.id)];
                url.query_pairs_mut().extend_pairs(format).extend_pairs(self.parameters());
            }
        }
        Ok((url, headers))
    }

    /// At `speed` times real time. It ends early, and well, if the server has heard enough.
    pub async fn play(mut self, response: reqwest::Response, speed: f64) -> Result<()> {
        let upgraded = response.upgrade().await.context("the server did not open a WebSocket")?;
        let mut socket = WebSocketStream::from_raw_socket(upgraded, Role::Client, None).await;
        let Some(channels) = self.open(&mut socket).await? else { return Ok(()) };
        let sides = &self.call.sides[..channels];
        let mut clock = tokio::time::interval(duration_of(SAMPLES_IN_A_MESSAGE).div_f64(speed));
        let mut start = 0;
        while start < sides[0].samples().len() {
            tokio::select! {
                biased;
                message = socket.next() => if read(message)?.is_none() { break },
                _ = clock.tick() => {
                    for message in self.audio(sides, start) {
                        socket.send(message).await.context("the connection broke")?;
                    }
                    start += SAMPLES_IN_A_MESSAGE;
                }
            }
        }
        let farewell = match self.platform {
            Platform::AudioHook { .. } => self.audiohook("close", json!({ "reason": "end" }), duration_of(start)),
            Platform::Twilio { .. } => Message::text(json!({ "event": "stop" }).to_string()),
            Platform::Pcm { .. } => Message::Close(None),
        };
        // The server may have closed first. It reads what is on its way before it answers.
        let _ = socket.send(farewell).await;
        while let Ok(Some(Ok(message))) = tokio::time::timeout(PATIENCE + sides[0].duration(), socket.next()).await {
            read(Some(Ok(message)))?;
        }
        Ok(())
    }

    fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let claim = self.call.claim.iter().map(|(name, value)| (*name, value.as_str()));
        claim.chain(self.call.caller.as_deref().map(|number| ("caller", number)))
    }

    /// Gives how many of the sides the server wants, or `None` if it has closed.
    async fn open(&mut self, socket: &mut Socket) -> Result<Option<usize>> {
        let sides = self.call.sides.len();
        let mut parameters: Value = self.parameters().collect();
        match &self.platform {
            Platform::AudioHook { .. } => {
                let offer = |channels| json!({ "type": "audio", "format": "PCMU", "rate": RATE, "channels": channels });
                let open = json!({
                    "organizationId": self.session,
                    "conversationId": self.call.id,
                    "participant": { "id": self.session, "ani": self.call.caller },
                    "media": [offer(&["external", "internal"][..sides]), offer(&["external"])],
                    "customConfig": parameters,
                });
                socket.send(self.audiohook("open", open, Duration::ZERO)).await?;
                let opened = read(tokio::time::timeout(PATIENCE, socket.next()).await.context("no answer to `open`")?)?;
                Ok(opened.and_then(|it| {
                    it["parameters"]["media"][0]["channels"].as_array().map(|it| it.len().clamp(1, sides))
                }))
            }
            Platform::Twilio { token, .. } => {
                parameters["token"] = token.as_str().into();
                let start = json!({
                    "callSid": self.call.id,
                    "streamSid": self.session,
                    "tracks": &TWILIO_TRACKS[..sides],
                    "mediaFormat": { "encoding": "audio/x-mulaw", "sampleRate": RATE, "channels": 1 },
                    "customParameters": parameters,
                });
                socket.send(Message::text(json!({ "event": "start", "start": start }).to_string())).await?;
                Ok(Some(sides))
            }
            Platform::Pcm { .. } => Ok(Some(sides)),
        }
    }

    fn audiohook(&mut self, kind: &str, parameters: Value, position: Duration) -> Message {
        self.sent += 1;
        let message = json!({
            "version": "2",
            "id": self.session,
            "type": kind,
            "seq": self.sent,
            "serverseq": self.sent - 1,
            "position": format!("PT{}S", position.as_secs_f32()),
            "parameters": parameters,
        });
        Message::text(message.to_string())
    }

    fn audio(&self, sides: &[Clip], start: usize) -> Vec<Message> {
        let places = start..start + SAMPLES_IN_A_MESSAGE;
        let interleaved = |sides: &[Clip]| {
            let at = |place| sides.iter().map(move |side| side.samples().get(place).copied().unwrap_or(0));
            Encoder::new(Codec::Pcmu).encode(&places.clone().flat_map(at).collect::<Vec<i16>>())
        };
        if !matches!(self.platform, Platform::Twilio { .. }) {
            return vec![Message::binary(interleaved(sides))];
        }
        let track = |(side, track): (&[Clip], &str)| {
            let timestamp = duration_of(start).as_millis().to_string();
            let media =
                json!({ "track": track, "timestamp": timestamp, "payload": BASE64_STANDARD.encode(interleaved(side)) });
            Message::text(json!({ "event": "media", "media": media }).to_string())
        };
        sides.chunks(1).zip(TWILIO_TRACKS).map(track).collect()
    }
}

const TWILIO_TRACKS: [&str; 2] = ["inbound", "outbound"];

/// What the server said, or `None` if it wants no more. Its complaint is an error.
fn read(message: Option<tokio_tungstenite::tungstenite::Result<Message>>) -> Result<Option<Value>> {
    let refusal = |why: &str| anyhow!("the server ended the stream: {}", why.replace(char::is_control, " "));
    match message.context("the server closed the connection")?.context("the connection broke")? {
        Message::Close(Some(frame)) if u16::from(frame.code) != 1000 => bail!(refusal(&frame.reason)),
        Message::Close(_) => Ok(None),
        Message::Text(text) => {
            let said: Value = serde_json::from_str(&text).unwrap_or_default();
            match (said["type"].as_str(), said["parameters"]["reason"].as_str()) {
                (Some("disconnect"), Some("completed")) => Ok(None),
                (Some("disconnect"), _) => Err(refusal(said["parameters"]["info"].as_str().unwrap_or_default())),
                _ => Ok(Some(said)),
            }
        }
        _ => Ok(Some(Value::Null)),
    }
}
