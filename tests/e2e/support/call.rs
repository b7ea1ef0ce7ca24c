//! A call with its channels and one audio stream.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::Type;

use super::audio::{Codec, L16, prompt};
use super::control::{Control, encode};
use super::pipe::Pipe;
use super::sip::Dialog;
use super::{Message, Server, between};

pub const VERIFIER: &str = "speakverify";
pub const RECORDER: &str = "recorder";
pub const RECOGNIZER: &str = "speechrecog";
pub const BOTH: &[&str] = &[VERIFIER, RECORDER];
pub const VERIFY: &str = "START-SESSION\nVerification-Mode: verify";
pub const TRAIN: &str = "START-SESSION\nVerification-Mode: train";
pub const REPOSITORY: &str = "https://bank.example/voices";

#[derive(Clone, Copy)]
pub struct Dial {
    pub resources: &'static [&'static str],
    pub codec: Codec,
    pub ptime: usize,
    pub from: IpAddr,
}

impl Default for Dial {
    fn default() -> Self {
        Self { resources: BOTH, codec: L16, ptime: 20, from: [127, 0, 0, 1].into() }
    }
}

impl Dial {
    pub fn from(address: &str) -> Self {
        Self { from: address.parse().unwrap(), ..Self::default() }
    }

    pub fn offer(&self, rtp_port: u16) -> String {
        let Self { resources, codec: Codec { number, encoding, .. }, ptime, from } = self;
        let address = format!("IN IP{} {from}", if from.is_ipv4() { 4 } else { 6 });
        let control = |name| {
            format!("m=application 9 TCP/MRCPv2 1\na=setup:active\na=connection:new\na=resource:{name}\na=cmid:1\n")
        };
        format!(
            "v=0\no=ivr 1 1 {address}\ns=-\nc={address}\nt=0 0\n{}m=audio {rtp_port} RTP/AVP {number} 101\n\
             a=rtpmap:{number} {encoding}\na=rtpmap:101 telephone-event/8000\na=sendonly\na=ptime:{ptime}\na=mid:1\n",
            resources.iter().map(control).collect::<String>()
        )
    }

    /// The response to an INVITE whose call is then left alone.
    pub fn invite(&self, server: &Server) -> (Dialog, Message) {
        let mut dialog = self.dialog(server);
        let response = dialog.invite(&self.offer(9));
        (dialog, response)
    }

    /// A server that listens on every address is reached at the caller's own.
    pub fn dialog(&self, server: &Server) -> Dialog {
        let sip = server.address("sip");
        Dialog::udp(self.from, if sip.ip().is_unspecified() { (self.from, sip.port()).into() } else { sip })
    }

    pub fn call(self, server: &Server) -> Call {
        self.call_on(self.dialog(server))
    }

    pub fn call_on(self, mut sip: Dialog) -> Call {
        let rtp = UdpSocket::bind((self.from, 0)).unwrap();
        let answer = sip.invite(&self.offer(rtp.local_addr().unwrap().port()));
        assert_eq!(answer.brief(), "200", "{}", answer.head);
        let control = Pipe::connect(Type::STREAM, self.from, endpoint(&answer, "application"));
        Call::new(self, sip, &answer, control, rtp)
    }

    /// `made` counts the stream's packets. Sequence numbers and timestamps wrap around within the first second.
    pub fn packets(&self, made: &mut u32, samples: &[i16]) -> Vec<Vec<u8>> {
        let Self { codec, ptime, .. } = self;
        let packet = |payload: &[u8]| {
            *made += 1;
            let timestamp = (*made * (ptime * codec.ticks_per_ms) as u32).wrapping_sub(4000);
            let sequence = (*made as u16).wrapping_sub(10);
            [&[0x80, codec.number], &sequence.to_be_bytes()[..], &timestamp.to_be_bytes(), b"ssrc", payload].concat()
        };
        codec.encode(samples).chunks_exact(ptime * codec.octets_per_ms).map(packet).collect()
    }

    /// At about five times real time.
    pub fn send(&self, socket: &UdpSocket, destination: SocketAddr, packets: &[Vec<u8>]) {
        for packet in packets {
            socket.send_to(packet, destination).unwrap();
            std::thread::sleep(Duration::from_millis(self.ptime as u64) / 5);
        }
    }
}

/// Where a description's first line of this kind leads.
pub fn endpoint(description: &Message, kind: &str) -> SocketAddr {
    let address = between(description.text(), "c=IN IP", "\r")[2..].parse().unwrap();
    SocketAddr::new(address, between(description.text(), &format!("m={kind} "), " ").parse().unwrap())
}

pub fn session_in(description: &Message) -> String {
    between(description.text(), "a=channel:", "@").into()
}

pub struct Call {
    pub dial: Dial,
    pub sip: Dialog,
    pub control: Control,
    pub rtp: UdpSocket,
    pub rtp_destination: SocketAddr,
    pub session: String,
    pub last_request: u64,
    packets_made: u32,
}

impl Call {
    pub fn new(dial: Dial, sip: Dialog, answer: &Message, control: Pipe, rtp: UdpSocket) -> Self {
        let rtp_destination = endpoint(answer, "audio");
        let session = session_in(answer);
        Self {
            dial,
            sip,
            control: Control::new(control),
            rtp,
            rtp_destination,
            session,
            last_request: 0,
            packets_made: 0,
        }
    }

    pub fn to(server: &Server) -> Self {
        Dial::default().call(server)
    }

    pub fn offer(&self) -> String {
        self.dial.offer(self.rtp.local_addr().unwrap().port())
    }

    pub fn encode(&mut self, resource: &str, request: &str, body: &[u8]) -> Vec<u8> {
        self.last_request += 1;
        encode(&format!("{}@{resource}", self.session), self.last_request, request, body)
    }

    pub fn ask_with(&mut self, resource: &str, request: &str, body: &[u8]) -> Message {
        let request = self.encode(resource, request, body);
        self.control.pipe.send(&request);
        self.control.response(self.last_request)
    }

    pub fn ask(&mut self, resource: &str, request: &str) -> Message {
        self.ask_with(resource, request, b"")
    }

    #[track_caller]
    pub fn must(&mut self, resource: &str, request: &str) -> Message {
        let response = self.ask(resource, request);
        assert_eq!(response.brief(), "200", "{}", response.head);
        response
    }

    pub fn completion(&mut self) -> Message {
        self.control.take(|message| message.word(2).ends_with("-COMPLETE"))
    }

    pub fn packets(&mut self, samples: &[i16]) -> Vec<Vec<u8>> {
        self.dial.packets(&mut self.packets_made, samples)
    }

    pub fn send(&self, packets: &[Vec<u8>]) {
        self.dial.send(&self.rtp, self.rtp_destination, packets);
    }

    /// Sends the request and then the audio, and returns the completion.
    pub fn speak(&mut self, resource: &str, request: &str, samples: &[i16]) -> Message {
        let packets = self.packets(samples);
        self.must(resource, request);
        self.send(&packets);
        self.completion()
    }

    pub fn verify(&mut self, samples: &[i16]) -> Message {
        self.speak(VERIFIER, "VERIFY", samples)
    }

    /// The response to a RECOGNIZE with these headers, on a list of these grammars.
    pub fn begin_recognition(&mut self, headers: &str, grammars: &str) -> Message {
        let request = format!("RECOGNIZE\nCancel-If-Queue: false\nContent-Type: text/uri-list\n{headers}");
        self.ask_with(RECOGNIZER, &request, grammars.as_bytes())
    }

    /// Speaks to a RECOGNIZE, and returns its completion or its refusal.
    pub fn recognize(&mut self, headers: &str, grammars: &str, samples: &[i16]) -> Message {
        let packets = self.packets(samples);
        let response = self.begin_recognition(headers, grammars);
        if response.brief() != "200" {
            return response;
        }
        self.send(&packets);
        self.completion()
    }

    /// As RFC 4733 has it: for each key a start, an update, and the end three times.
    pub fn press(&mut self, keys: &str) {
        for key in keys.chars() {
            let code = "0123456789*#".find(key).unwrap() as u8;
            let mut packets = self.packets(&[0; 800]);
            let timestamp = packets[0][4..8].to_vec();
            for (place, packet) in packets.iter_mut().enumerate() {
                let start = [0x80, if place == 0 { 0x80 | 101 } else { 101 }];
                let event = [code, if place < 2 { 10 } else { 0x80 | 10 }, place.min(2) as u8, 160];
                *packet = [&start, &packet[2..4], &timestamp, &packet[8..12], &event].concat();
            }
            self.send(&packets);
        }
    }

    /// Quicker than speaking, where the audio path is not what is tested.
    pub fn verify_file(&mut self, file: &[u8]) -> Message {
        let response = self.ask_with(VERIFIER, "VERIFY\nInput-Waveform-URI: <cid:a@ivr>\nContent-ID: <a@ivr>", file);
        if response.brief() == "200" { self.completion() } else { response }
    }

    pub fn verify_prompt(&mut self, speaker: &str, phrase: usize) -> Message {
        self.verify_file(&std::fs::read(prompt(speaker, phrase)).unwrap())
    }

    /// Names the voiceprint, and then has the method and its other headers.
    pub fn about(&mut self, id: &str, request: &str) -> Message {
        self.ask(VERIFIER, &format!("{request}\nRepository-URI: {REPOSITORY}\nVoiceprint-Identifier: {id}"))
    }

    /// A verification is decided after one phrase.
    #[track_caller]
    pub fn start(&mut self, mode: &str, id: &str) {
        let response =
            self.about(id, &format!("START-SESSION\nVerification-Mode: {mode}\nNum-Max-Verification-Phrases: 1"));
        assert_eq!(response.brief(), "200", "{}", response.head);
    }

    /// With phrases 0 and 1. END-SESSION is left to the caller.
    pub fn train(&mut self, id: &str, speaker: &str) {
        self.start("train", id);
        for phrase in 0..2 {
            assert_eq!(self.verify_prompt(speaker, phrase).brief(), "VERIFICATION-COMPLETE 000");
        }
    }

    /// Under the speaker's name, leaving a session open that verifies against it.
    pub fn enrol(&mut self, speaker: &str) {
        self.train(speaker, speaker);
        self.must(VERIFIER, "END-SESSION");
        self.start("verify", speaker);
    }

    pub fn exists(&mut self, id: &str) -> bool {
        self.about(id, "QUERY-VOICEPRINT").header("Voiceprint-Exists").parse().unwrap()
    }
}
