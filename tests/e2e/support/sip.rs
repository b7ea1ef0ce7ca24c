//! The client's side of a SIP dialog.

use std::net::{IpAddr, SocketAddr};

use socket2::Type;

use super::Message;
use super::pipe::Pipe;

pub const CALLER_NUMBER: &str = "+15555550123";

pub struct Dialog {
    pub pipe: Pipe,
    transport: &'static str,
    call_id: String,
    to: String,
    cseq: u32,
    pub contact: SocketAddr,
    /// Empty, or the user part of the Request-URI with its `@`.
    pub user: &'static str,
    /// Behind a proxy, the server's Contact and the proxy's Record-Route.
    route: Option<(String, String)>,
}

impl Dialog {
    pub fn new(pipe: Pipe, transport: &'static str) -> Self {
        Self {
            contact: pipe.local(),
            pipe,
            transport,
            call_id: format!("{:x}", rand::random::<u64>()),
            to: "<sip:server.example>".into(),
            cseq: 0,
            user: "",
            route: None,
        }
    }

    pub fn udp(from: IpAddr, server: SocketAddr) -> Self {
        Self::new(Pipe::connect(Type::DGRAM, from, server), "UDP")
    }

    pub fn request(&mut self, method: &str, headers: &str, sdp: &str) -> String {
        self.cseq += u32::from(method != "ACK");
        let Self { transport, call_id, to, cseq, contact, .. } = &*self;
        let here = self.pipe.local();
        let scheme = if *transport == "TLS" { "sips" } else { "sip" };
        let (sdp, content_type) = (
            sdp.replace('\n', "\r\n"),
            if sdp.is_empty() || headers.contains("Content-Type") { "" } else { "Content-Type: application/sdp\n" },
        );
        let (target, headers) = match &self.route {
            Some((contact, route)) => (contact.clone(), format!("Route: {route}\n{headers}")),
            None => (format!("{scheme}:{}server.example", self.user), headers.into()),
        };
        let head = format!(
            "{method} {target} SIP/2.0\nVia: SIP/2.0/{transport} {here};rport;branch=z9hG4bK{call_id}.{cseq}\n\
             Max-Forwards: 70\nFrom: <sip:{CALLER_NUMBER}@ivr.example>;tag=ivr\nTo: {to}\nCall-ID: {call_id}\nCSeq: {cseq} {method}\n\
             {headers}Contact: <{scheme}:{CALLER_NUMBER}@{contact}>\n{content_type}Content-Length: {}\n\n",
            sdp.len()
        );
        head.replace('\n', "\r\n") + &sdp
    }

    /// Returns the final response, and sends no ACK.
    pub fn transact(&mut self, method: &str, headers: &str, sdp: &str) -> Message {
        let request = self.request(method, headers, sdp);
        self.pipe.send(request.as_bytes());
        let cseq = format!("{} {method}", self.cseq);
        let response = self
            .next(|message| message.word(0) == "SIP/2.0" && message.word(1) != "100" && message.header("CSeq") == cseq);
        if method == "INVITE" && response.brief() == "200" {
            self.to = response.header("To").into();
            let contact = response.header("Contact").trim_matches(['<', '>']);
            let route = response.header("Record-Route");
            self.route = (!route.is_empty()).then(|| (contact.into(), route.into()));
        }
        response
    }

    pub fn ack(&mut self, sdp: &str) {
        let ack = self.request("ACK", "", sdp);
        self.pipe.send(ack.as_bytes());
    }

    pub fn invite(&mut self, sdp: &str) -> Message {
        let response = self.transact("INVITE", "", sdp);
        self.ack("");
        response
    }

    pub fn bye(&mut self) -> String {
        self.transact("BYE", "", "").brief()
    }

    /// Waits for the server's BYE, and answers it.
    pub fn hung_up(&mut self) {
        let bye = self.next(|message| message.word(0) == "BYE");
        assert_eq!((bye.header("Call-ID"), bye.header("From")), (self.call_id.as_str(), self.to.as_str()));
        let copied =
            ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| format!("{name}: {}\r\n", bye.header(name))).concat();
        self.pipe.send(format!("SIP/2.0 200 OK\r\n{copied}Content-Length: 0\r\n\r\n").as_bytes());
    }

    fn next(&mut self, wanted: impl Fn(&Message) -> bool) -> Message {
        std::iter::repeat_with(|| self.pipe.receive()).find(wanted).unwrap()
    }
}
