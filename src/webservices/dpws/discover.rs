//! The client's side: finds servers, and asks each for its endpoints and its room.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use url::{Host, Url};

use super::interface::{GROUP, Interface, LARGEST_DATAGRAM};
use super::names::*;
use super::soap::{Message, Reference};
use crate::webservices::xml::{Element, LARGEST_DOCUMENT, element, leaf};

/// Anyone on the link can answer, as often as they like.
const MOST_SERVERS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
pub struct Found {
    name: String,
    url: String,
    sip: Vec<String>,
    mrcp: Vec<String>,
    accepting: bool,
    spare_sessions: Option<u64>,
    lines: Vec<FoundLine>,
}

#[derive(Serialize)]
struct FoundLine {
    line: String,
    url: String,
    sip: Vec<String>,
    has_call: bool,
    locked: bool,
}

/// The URL of each server that answers in time, and whether it is on the link. A stranger could name any other.
pub async fn probe(interface: &Interface, port: u16, patience: Duration) -> Result<BTreeSet<(Url, bool)>> {
    let probe = element("wsd:Probe").with(leaf("wsd:Types", "vox:SpeakerVerificationServer"));
    let probe = Reference::to(DISCOVERY_TO).envelope(&format!("{WSD}/Probe"), Vec::new(), Some(probe)).document();
    let id = Message::parse(probe.as_bytes()).ok().and_then(|it| it.id().map(String::from));
    let deadline = tokio::time::Instant::now() + patience;
    let mut found = BTreeSet::new();
    interface.send(&probe, (GROUP, port).into()).await?;
    let mut datagram = vec![0; LARGEST_DATAGRAM];
    while found.len() < MOST_SERVERS
        && let Ok(received) = tokio::time::timeout_at(deadline, interface.socket.recv_from(&mut datagram)).await
    {
        let (length, _) = received?;
        let Ok(answer) = Message::parse(&datagram[..length]) else { continue };
        let is_ours = answer.relates_to() == id.as_deref();
        let matches = answer.content(WSD, "ProbeMatches").into_iter().filter(|_| is_ours).flat_map(|it| &it.children);
        let urls = matches.filter_map(|it| it.text_of(WSD, "XAddrs")).flat_map(str::split_whitespace);
        let is_near = |url: &Url| matches!(url.host(), Some(Host::Ipv4(host)) if interface.address_toward((host, 0).into()).is_some());
        let urls = urls.filter_map(|it| Url::parse(it).ok()).map(|url| (url.clone(), is_near(&url)));
        found.extend(urls.min_by_key(|(_, is_near)| !is_near));
    }
    Ok(found)
}

pub struct Inquirer {
    pub http: reqwest::Client,
    pub login: Option<(String, String)>,
}

impl Inquirer {
    pub async fn describe(&self, device: &Url) -> Result<Found> {
        let metadata = self.ask(device, &format!("{TRANSFER}/Get"), None, (WSX, "Metadata")).await?;
        let section = |name| metadata.children.iter().find_map(|section| section.find(DPWS, name));
        let hosted = section("Relationship").and_then(|it| it.find(DPWS, "Hosted")?.find(WSA, "EndpointReference"));
        let monitor = hosted.and_then(|it| Url::parse(&Reference::read(it).address).ok());
        let monitor = monitor.filter(|it| it.origin() == device.origin()).context("it hosts no service")?;
        let call = async |name: &str| {
            let action = format!("{MONITOR}/Monitor/{name}");
            let body = element(&format!("vox:{name}"));
            self.ask(&monitor, &action, Some(body), (MONITOR, &format!("{name}Response"))).await
        };
        let endpoints = call("GetEndpoints").await?;
        let capacity = call("GetCapacity").await?;
        let text = |parent: &Element, name| parent.text_of(MONITOR, name).unwrap_or_default().to_string();
        let texts = |parent: &Element, name| parent.all(MONITOR, name).map(|it| it.text().to_string()).collect();
        let line = |(sensor, state): (&Element, &Element)| FoundLine {
            line: text(sensor, "Name"),
            url: text(sensor, "Url"),
            sip: texts(sensor, "Sip"),
            has_call: text(state, "HasCall") == "true",
            locked: text(state, "Locked") == "true",
        };
        Ok(Found {
            name: section("ThisDevice").and_then(|it| it.text_of(DPWS, "FriendlyName")).unwrap_or_default().into(),
            url: device.to_string(),
            sip: texts(&endpoints, "Sip"),
            mrcp: texts(&endpoints, "Mrcp"),
            accepting: text(&capacity, "Accepting") == "true",
            spare_sessions: text(&capacity, "SpareSessions").parse().ok(),
            lines: endpoints.all(MONITOR, "Sensor").zip(capacity.all(MONITOR, "Line")).map(line).collect(),
        })
    }

    async fn ask(&self, url: &Url, action: &str, body: Option<Element>, expected: (&str, &str)) -> Result<Element> {
        let envelope = Reference::to(url.as_str()).envelope(action, Vec::new(), body).document();
        let mut request =
            self.http.post(url.clone()).header("Content-Type", MEDIA_TYPE).body(envelope).timeout(PATIENCE);
        if let Some((user, password)) = self.login.as_ref().filter(|_| crate::content::is_private(url)) {
            request = request.basic_auth(user, Some(password));
        }
        let response = request.send().await.map_err(crate::content::ContentError::from)?;
        let status = response.status();
        let content = crate::content::read_body(response, LARGEST_DOCUMENT).await?;
        ensure!(status.is_success(), "it answered {status}: {:.200}", String::from_utf8_lossy(&content).trim());
        let content = Message::parse(&content).and_then(|answer| answer.content(expected.0, expected.1).cloned());
        content.map_err(|_| anyhow!("it did not answer with {}", expected.1))
    }
}
