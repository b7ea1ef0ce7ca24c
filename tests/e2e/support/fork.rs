//! A platform that copies a call to /stream/pcm, and the desktop that reads its stream.

use std::net::TcpStream;

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{self, HandshakeError, Message, WebSocket};

use super::audio::wav_samples;
use super::{PATIENCE, Server, eventually, project};

pub const SECOND: usize = 8000;

/// Some seconds of about 70 in which this voice talks on.
pub fn talk(speaker: &str, seconds: std::ops::Range<usize>) -> Vec<i16> {
    recorded(&format!("{speaker}/demo-instruct"))[seconds.start * SECOND..seconds.end * SECOND].into()
}

pub fn recorded(name: &str) -> Vec<i16> {
    wav_samples(&std::fs::read(project(&format!(".assets/voices/{name}.wav"))).unwrap())
}

pub fn attenuated(samples: &[i16], decibels: f32) -> Vec<i16> {
    samples.iter().map(|&it| (f32::from(it) * 10_f32.powf(-decibels / 20.0)) as i16).collect()
}

/// The decision, or the reason for none; and then each flag.
pub fn gist(stream: &Value) -> String {
    let outcome = Some(&stream["reason"]).filter(|it| it.is_string()).unwrap_or(&stream["decision"]);
    let words = [outcome].into_iter().chain(stream["flags"].as_array().into_iter().flatten());
    words.map(|it| it.as_str().unwrap_or("none")).collect::<Vec<_>>().join(" ")
}

/// One call, as a desktop finds it.
#[derive(Clone)]
pub struct Watched<'a> {
    pub server: &'a Server,
    pub id: String,
}

impl Server {
    pub fn stream_of(&self, call_id: &str) -> Watched<'_> {
        let find =
            || self.api(&format!("GET /streams?call_id={call_id}"), b"").1["items"][0]["id"].as_str().map(String::from);
        Watched { server: self, id: eventually("the stream", find) }
    }

    /// Every event so far.
    pub fn events(&self) -> Vec<Value> {
        self.must("events --after 0 --no-follow").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Watched<'_> {
    /// `request` is a method and what follows the stream's path.
    pub fn ask_as(&self, token: &str, request: &str, body: Value) -> (u16, Value) {
        let (method, rest) = request.split_once(' ').unwrap_or((request, ""));
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.server.api_as(token.trim(), &format!("{method} /streams/{}{rest}", self.id), body.as_bytes())
    }

    pub fn ask(&self, request: &str, body: Value) -> (u16, Value) {
        self.ask_as(&self.server.admin_token(), request, body)
    }

    pub fn status(&self) -> Value {
        self.ask("GET", Value::Null).1
    }

    #[track_caller]
    pub fn claim(&self, voiceprint: &str, mode: &str) -> Value {
        let (status, stream) =
            self.ask("PUT /claim", json!({ "repository": "bank", "voiceprint": voiceprint, "mode": mode }));
        assert_eq!(status, 200, "{stream}");
        stream
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, is_so: impl Fn(&Value) -> bool) -> Value {
        let mut last = Value::Null;
        eventually(what, || {
            let status = self.status();
            if std::mem::replace(&mut last, status.clone()) != status {
                println!("{status}");
            }
            Some(status).filter(&is_so)
        })
    }

    #[track_caller]
    pub fn await_gist(&self, wanted: &str) -> Value {
        self.await_status(wanted, |it| gist(it) == wanted)
    }

    /// Its last status, which has an `error` if nothing is kept.
    pub fn await_end(&self) -> Value {
        self.await_status("the end", |it| it["state"] == "ended" || it["error"].is_string())
    }

    /// The gist of each of its verdict events.
    pub fn verdicts(&self) -> Vec<String> {
        self.server.events().iter().filter(|it| it["stream"] == *self.id && it["type"] == "verdict").map(gist).collect()
    }
}

/// The status and the body of a refusal are the error.
pub fn open_socket(
    server: &Server,
    path: &str,
    headers: &[(&'static str, &str)],
) -> Result<WebSocket<TcpStream>, (u16, String)> {
    let address = server.address("http");
    let mut request = format!("ws://{address}{path}").into_client_request().unwrap();
    request.headers_mut().extend(
        headers
            .iter()
            .map(|(name, value)| (name.parse::<tungstenite::http::HeaderName>().unwrap(), value.parse().unwrap())),
    );
    let connection = TcpStream::connect(address).unwrap();
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    match tungstenite::client(request, connection) {
        Ok((socket, _)) => Ok(socket),
        Err(HandshakeError::Failure(tungstenite::Error::Http(response))) => Err((
            response.status().as_u16(),
            String::from_utf8_lossy(response.body().as_deref().unwrap_or_default()).into(),
        )),
        Err(error) => panic!("{error}"),
    }
}

/// What the server's close frame says.
pub fn why_closed(socket: &mut WebSocket<TcpStream>) -> String {
    loop {
        if let Message::Close(frame) = socket.read().unwrap() {
            return frame.map(|it| it.reason.to_string()).unwrap_or_default();
        }
    }
}

/// A two-sided call. Its audio goes as fast as the server reads it.
pub struct Fork<'a> {
    pub socket: WebSocket<TcpStream>,
    pub stream: Watched<'a>,
}

impl<'a> Fork<'a> {
    /// `query` is empty, or begins with `&`.
    pub fn open(server: &'a Server, query: &str) -> Self {
        Self::open_with(server, query, &[("authorization", &format!("Bearer {}", server.admin_token()))])
    }

    pub fn claiming(server: &'a Server, voiceprint: &str) -> Self {
        Self::open(server, &format!("&repository=bank&voiceprint={voiceprint}"))
    }

    pub fn open_with(server: &'a Server, query: &str, headers: &[(&'static str, &str)]) -> Self {
        let call_id = format!("{:x}", rand::random::<u64>());
        let path = format!("/stream/pcm?rate=8000&channels=2&call_id={call_id}{query}");
        Self { socket: open_socket(server, &path, headers).unwrap(), stream: server.stream_of(&call_id) }
    }

    pub fn converse(&mut self, customer: &[i16], agent: &[i16]) {
        let at = |place: usize| [customer, agent].map(|side| side.get(place).copied().unwrap_or(0).to_le_bytes());
        let octets: Vec<u8> = (0..customer.len().max(agent.len())).flat_map(at).flatten().collect();
        octets.chunks(4 * SECOND / 10).for_each(|part| self.socket.send(Message::binary(part.to_vec())).unwrap());
    }

    pub fn say(&mut self, customer: &[i16]) {
        self.converse(customer, &[]);
    }

    /// Returns the last status.
    pub fn hang_up(mut self) -> Value {
        self.socket.close(None).unwrap();
        while self.socket.read().is_ok() {}
        self.stream.await_end()
    }
}
