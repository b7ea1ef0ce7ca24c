//! Offer and answer on arbitrary descriptions, and what a negotiation needs around it.

use std::sync::Arc;
use std::time::Instant;

use voxverify_access::{Authenticator, Client, ClientLimits, Directory};
use voxverify_audio::PortPool;
use voxverify_common::address::Advertised;
use voxverify_mrcp::SessionId;
use voxverify_sip::sdp;

use crate::session::negotiated::Negotiated;
use crate::session::negotiation::{Listeners, Negotiation, amend_for_offer};
use crate::session::registry::Registry;
use crate::testing::{peer, principal};

pub fn listeners() -> Listeners {
    let loopback = [127, 0, 0, 1].into();
    let plain = Some(Advertised("127.0.0.1:1544".parse().unwrap()));
    let pool = PortPool::new(loopback, "10000-19999".parse().unwrap());
    Listeners { plain, tls: None, audio: voxverify_sip::AudioPorts { pool, advertised: loopback }.into() }
}

/// A description that has these lines agreed, and has offered them again.
pub fn offering(lines: &[sdp::Media], connected: bool) -> (voxverify_sip::Description, Vec<sdp::Media>) {
    let mut description = voxverify_sip::Description::new([127, 0, 0, 1].into());
    description.agree(lines);
    let offer = description.offer(|line| amend_for_offer(line, connected));
    (description, sdp::parse(&offer).expect("our own SDP parses"))
}

/// Takes each description as an offer, and as an answer to ours. Whatever we write must be SDP with the same lines.
pub fn negotiate(descriptions: &[&str]) {
    let listeners = listeners();
    let who = principal(Client::loopback());
    let session = SessionId::random();
    let peer = voxverify_net::Peer { encrypted: true, ..peer("127.0.0.1") };
    let registry = registry();
    let mut current: Option<(Negotiated, Vec<sdp::Media>)> = None;
    for (text, theirs) in descriptions.iter().filter_map(|text| Some((text, sdp::parse(text).ok()?))) {
        let negotiation = Negotiation {
            is_on_line: false,
            registry: &registry,
            listeners: &listeners,
            session,
            who: &who,
            peer: &peer,
            current: current.as_ref().map(|it| &it.0),
        };
        let answered = current.as_ref().map(|(_, ours)| negotiation.answer(&offering(ours, true).0.read_answer(text)?));
        for agreement in answered.into_iter().chain([negotiation.answer(&theirs)]).flatten() {
            let ours = sdp::parse(&sdp::write(1, 1, who.address, &agreement.lines)).expect("our own SDP parses");
            assert!(ours.iter().map(|line| &line.kind).eq(theirs.iter().map(|line| &line.kind)));
            current = Some((agreement.negotiated, ours));
        }
    }
}

pub fn registry() -> Arc<Registry> {
    let limits = ClientLimits { sessions: 100, connections: 100, calls_per_second: 1000, requests_per_second: 1000 };
    Registry::new(Directory::new(Vec::new(), limits, Authenticator::new(Instant::now(), Vec::new())).into())
}
