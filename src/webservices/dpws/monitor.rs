//! The hosted service: where this node's protocols are, and how much room it has. It shows no personal data.

use super::Dpws;
use crate::webservices::request::Request;
use crate::webservices::wsbd::LineState;
use crate::webservices::xml::{Element, element, leaf};

pub(super) const EVENTS: [&str; 4] =
    ["CapacityChanged", "DrainingChanged", "RepositoryHealthChanged", "LineStateChanged"];

#[derive(Clone)]
pub(super) struct Snapshot {
    most: usize,
    spare: usize,
    accepting: bool,
    draining: bool,
    healthy: bool,
    lines: Vec<LineState>,
}

fn line(name: &str, state: &LineState) -> Element {
    let flags =
        [("vox:HasCall", state.has_call), ("vox:Locked", state.is_locked), ("vox:Capturing", state.is_capturing)];
    element(name).with(leaf("vox:Name", &state.name)).with_all(flags.map(|(name, flag)| leaf(name, flag)))
}

impl Snapshot {
    fn capacity(&self, name: &str) -> Element {
        let counts = [leaf("vox:MaxSessions", self.most), leaf("vox:SpareSessions", self.spare)];
        element(name).with(leaf("vox:Accepting", self.accepting)).with_all(counts)
    }

    pub fn status(&self) -> Element {
        self.capacity("vox:GetCapacityResponse")
            .with_all([leaf("vox:Draining", self.draining), leaf("vox:RepositoryHealthy", self.healthy)])
            .with_all(self.lines.iter().map(|state| line("vox:Line", state)))
    }

    /// Capacity counts in tenths, so that not every call is an event.
    pub fn events_since(&self, old: &Self) -> Vec<(&'static str, Element)> {
        let [capacity, draining, health, line_state] = EVENTS;
        let level = |it: &Self| (it.accepting, (10 * it.spare).div_ceil(it.most));
        let flag = |event, name, value| (event, element(&format!("vox:{event}")).with(leaf(name, value)));
        let changes = [
            (level(self) != level(old)).then(|| (capacity, self.capacity(&format!("vox:{capacity}")))),
            (self.draining != old.draining).then(|| flag(draining, "vox:Draining", self.draining)),
            (self.healthy != old.healthy).then(|| flag(health, "vox:RepositoryHealthy", self.healthy)),
        ];
        let lines = self.lines.iter().zip(&old.lines).filter(|(new, old)| new != old);
        let lines = lines.map(|(state, _)| (line_state, line(&format!("vox:{line_state}"), state)));
        changes.into_iter().flatten().chain(lines).collect()
    }
}

impl Dpws {
    pub(super) fn snapshot(&self) -> Snapshot {
        let board = &self.switchboard;
        Snapshot {
            most: board.most_calls(),
            spare: board.most_calls() - board.call_count(),
            accepting: board.has_room(),
            draining: board.is_draining(),
            healthy: self.services.voiceprints.store.is_healthy(),
            lines: self.wsbd.iter().flat_map(|wsbd| wsbd.states()).collect(),
        }
    }

    pub(super) fn endpoints(&self, request: &Request) -> Element {
        let endpoints = self.settings.endpoints;
        let peer = request.who.address;
        let sip = |user: &str| endpoints.sip_uris(user, peer).map(|uri| leaf("vox:Sip", uri)).collect::<Vec<_>>();
        let mrcp = [("TCP/MRCPv2", endpoints.mrcp), ("TCP/TLS/MRCPv2", endpoints.mrcp_tls)]
            .map(|(protocol, listener)| Some(leaf("vox:Mrcp", listener?.toward(peer)).attribute("protocol", protocol)));
        let sensors = self.wsbd.iter().flat_map(|wsbd| wsbd.lines()).map(|line| {
            let url = leaf("vox:Url", format!("{}/wsbd/{}/", request.base, line.name));
            element("vox:Sensor").with(leaf("vox:Name", &line.name)).with(url).with_all(sip(&format!("{}@", line.name)))
        });
        element("vox:GetEndpointsResponse").with_all(sip("")).with_all(mrcp.into_iter().flatten()).with_all(sensors)
    }
}
