//! Lines as WS-BD sensors. Every result is checked against grammars/wsbd.rng.

mod capture;
mod line;
mod sessions;

use std::net::{SocketAddr, UdpSocket};

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::audio::PCMU;
use crate::support::call::endpoint;
use crate::support::sip::Dialog;
use crate::support::*;

const NAMESPACE: &str = "http://docs.oasis-open.org/bioserv/ns/wsbd-1.0";
const UNKNOWN: &str = "00000000-0000-4000-8000-000000000000";

fn configuration(settings: &[(&str, &str)]) -> String {
    let items: String =
        settings.iter().map(|(key, value)| format!("<item><key>{key}</key><value>{value}</value></item>")).collect();
    format!("<configuration xmlns='{NAMESPACE}'>{items}</configuration>")
}

struct Result(String);

impl Result {
    /// The status, and then any bad fields.
    fn brief(&self) -> String {
        let fields = self.0.split_once("<badFields>").map_or("", |(_, rest)| rest).split("<element>").skip(1);
        let words = [between(&self.0, "<status>", "<")].into_iter().chain(fields.map(|it| between(it, "", "<")));
        words.collect::<Vec<_>>().join(" ")
    }

    fn capture(&self) -> &str {
        between(&self.0, "<captureIds><element>", "<")
    }

    fn value(&self, key: &str) -> &str {
        between(between(&self.0, &format!("<key>{key}</key>"), "</value>"), ">", "<")
    }

    fn data(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(between(&self.0, "<sensorData>", "<")).unwrap()
    }
}

struct Workstation<'a> {
    server: &'a Server,
    session: String,
}

impl<'a> Workstation<'a> {
    fn register(server: &'a Server) -> Self {
        let registered = Self { server, session: String::new() }.ask("POST register");
        Self { server, session: between(&registered.0, "<sessionId>", "<").into() }
    }

    fn locking(server: &'a Server) -> Self {
        let station = Self::register(server);
        station.must("POST lock/$");
        station
    }

    /// `$` stands for the session.
    fn ask_with(&self, operation: &str, body: &str) -> Result {
        let response = self.server.http(&operation.replace(' ', " /wsbd/desk/").replace('$', &self.session), body);
        assert_eq!(response.brief(), "200", "{operation}: {}", response.text());
        xml::validate("wsbd.rng", &response.body);
        xml::keep_sample("wsbd", &response.body);
        Result(response.text().into())
    }

    fn ask(&self, operation: &str) -> Result {
        self.ask_with(operation, &if operation == "POST configure/$" { configuration(&[]) } else { String::new() })
    }

    #[track_caller]
    fn expect(&self, operations: &[&str], status: &str) {
        for operation in operations {
            assert_eq!(self.ask(operation).brief(), status, "{operation}");
        }
    }

    #[track_caller]
    fn must(&self, operation: &str) {
        self.expect(&[operation], "success");
    }

    fn set(&self, settings: &[(&str, &str)]) -> String {
        self.ask_with("POST configure/$", &configuration(settings)).brief()
    }

    /// Does something while a capture blocks.
    fn capture_while(&self, meanwhile: impl FnOnce()) -> Result {
        std::thread::scope(|scope| {
            let capturing = scope.spawn(|| self.ask("POST capture/$"));
            eventually("the capture", || (self.ask("GET status/").value("sensorStatus") == "capturing").then_some(()));
            meanwhile();
            capturing.join().unwrap()
        })
    }
}

/// A telephone that has called the line.
struct Phone {
    dial: Dial,
    sip: Dialog,
    rtp: UdpSocket,
    destination: SocketAddr,
    packets_made: u32,
}

impl Phone {
    fn ring(server: &Server, dial: Dial) -> std::result::Result<Self, String> {
        let mut sip = dial.dialog(server);
        let rtp = UdpSocket::bind((dial.from, 0)).unwrap();
        sip.user = "desk@";
        let answer = sip.invite(&dial.offer(rtp.local_addr().unwrap().port()).replace("sendonly", "sendrecv"));
        if answer.brief() == "200" {
            Ok(Self { destination: endpoint(&answer, "audio"), dial, sip, rtp, packets_made: 0 })
        } else {
            Err(answer.brief())
        }
    }

    fn call(server: &Server) -> Self {
        Self::ring(server, audio_only()).unwrap()
    }

    fn say(&mut self, samples: &[i16]) {
        self.dial.send(&self.rtp, self.destination, &self.dial.packets(&mut self.packets_made, samples));
    }
}

fn audio_only() -> Dial {
    Dial { resources: &[], codec: PCMU, ..Dial::default() }
}
