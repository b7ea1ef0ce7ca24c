//! DPWS 1.1: this node as a device that can be found, with one hosted service that reports on it.

mod device;
pub mod discover;
mod eventing;
mod identity;
mod interface;
mod matching;
mod monitor;
mod multicast;
mod names;
#[cfg(any(test, fuzzing))]
pub(super) mod simulation;
mod soap;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};

use self::device::{Device, section};
use self::eventing::Eventing;
pub use self::interface::Interface;
use self::monitor::Snapshot;
use self::names::*;
use self::soap::{Fault, Message};
use super::request::{Refusal, Request};
use super::xml::{Element, element, leaf};
use super::{Endpoints, Wsbd};
use crate::config::Scope;
use crate::session::{Services, Switchboard};

/// A state that lasts for less may pass without an event.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub struct DpwsSettings {
    pub endpoints: Endpoints,
    /// The scheme and address that discovery over UDP tells.
    pub listener: (&'static str, SocketAddr),
    pub scopes: Vec<Scope>,
    pub interfaces: Vec<Arc<Interface>>,
    pub port: u16,
}

/// This node as a DPWS device. `start` it, pass it each request with `handle`, and `shut_down` to say goodbye.
pub struct Dpws {
    settings: DpwsSettings,
    device: Device,
    services: Arc<Services>,
    switchboard: Switchboard,
    wsbd: Option<Arc<Wsbd>>,
    eventing: Arc<Eventing>,
    published: Mutex<Option<Snapshot>>,
    has_said_bye: AtomicBool,
}

impl Dpws {
    pub fn start(
        settings: DpwsSettings,
        folder: &Path,
        services: Arc<Services>,
        switchboard: Switchboard,
        wsbd: Option<Arc<Wsbd>>,
    ) -> io::Result<Arc<Self>> {
        let device = Device::new(
            folder,
            settings.scopes.iter().map(|it| it.0.clone()).collect(),
            &format!("{:?} {:?}", settings.listener, Vec::from_iter(settings.interfaces.iter().map(|it| &it.networks))),
        )?;
        let eventing = Eventing::new(services.clone());
        let this = Arc::new(Self {
            settings,
            device,
            services,
            switchboard,
            wsbd,
            eventing,
            published: Mutex::default(),
            has_said_bye: false.into(),
        });
        for interface in &this.settings.interfaces {
            tokio::spawn(this.clone().answer_on(interface.clone()));
        }
        let watcher = this.clone();
        tokio::spawn(async move {
            loop {
                watcher.eventing.forget_expired();
                watcher.publish_changes();
                tokio::time::sleep(LOOK_INTERVAL).await;
            }
        });
        Ok(this)
    }

    /// Sends the last events, ends the subscriptions and says Bye.
    pub async fn shut_down(&self) {
        self.publish_changes();
        self.has_said_bye.store(true, Ordering::Relaxed);
        let byes = self.settings.interfaces.iter().map(|interface| self.announce("Bye", interface));
        tokio::join!(self.eventing.shut_down(), futures_util::future::join_all(byes));
    }

    fn publish_changes(&self) {
        let mut published = self.published.lock().expect("nothing panics under this lock");
        let new = self.snapshot();
        let events = published.replace(new.clone()).map(|old| new.events_since(&old)).unwrap_or_default();
        events.iter().for_each(|(event, content)| self.eventing.publish(event, content));
    }

    pub(super) async fn handle(&self, request: Request) -> Result<Response, Refusal> {
        match (&request.method, &request.segments()[..]) {
            (&Method::GET, ["monitor"]) if request.asks_for_wsdl => {
                return Ok(request.description(include_str!("../../../grammars/dpws/monitor.wsdl")));
            }
            (&Method::GET, ["monitor.xsd"]) => {
                return Ok(request.description(include_str!("../../../grammars/dpws/monitor.xsd")));
            }
            (&Method::POST, [] | ["monitor"] | ["subscriptions", _]) => {}
            (_, [] | ["monitor"] | ["subscriptions", _]) => {
                return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "POST a SOAP 1.2 envelope here"));
            }
            _ => return Err(Refusal::not_found()),
        }
        let (status, envelope) = match Message::parse(&request.body) {
            Ok(message) => match self.act(&request, &message).await {
                Ok(Some(reply)) if message.wants_reply() => (200, reply),
                Err(fault) if message.wants_fault() => (fault.http_status(), fault.envelope(Some(&message))),
                _ => return Ok(StatusCode::ACCEPTED.into_response()),
            },
            Err(fault) => (fault.http_status(), fault.envelope(None)),
        };
        let status = StatusCode::from_u16(status).expect("each is one of HTTP's");
        Ok((status, [(CONTENT_TYPE, MEDIA_TYPE)], envelope.document()).into_response())
    }

    /// `None` for a message that goes one way.
    async fn act(&self, request: &Request, message: &Message) -> Result<Option<Element>, Fault> {
        message.check()?;
        let (action, body) = match request.segments()[..] {
            [] if matches!(message.action_in(WSD), Some("Hello" | "Bye")) => return Ok(None),
            [] if let Some((answer, _)) = self.device.answer(message, &request.base)? => return Ok(Some(answer)),
            [] => metadata(message, self.device.metadata(&request.base))?,
            ["subscriptions", id] => self.eventing.manage(&request.who.client.name, id, message)?,
            _ => self.act_as_monitor(request, message).await?,
        };
        Ok(Some(message.reply(&action, Vec::new(), body)))
    }

    async fn act_as_monitor(&self, request: &Request, message: &Message) -> Result<(String, Option<Element>), Fault> {
        let body = match (message.action_in(MONITOR), message.action_in(WSE)) {
            (Some("Monitor/GetEndpoints"), _) => {
                message.content(MONITOR, "GetEndpoints").map(|_| self.endpoints(request))?
            }
            (Some("Monitor/GetCapacity"), _) => {
                message.content(MONITOR, "GetCapacity").map(|_| self.snapshot().status())?
            }
            (_, Some("Subscribe")) => self.eventing.subscribe(request, message.content(WSE, "Subscribe")?).await?,
            _ => {
                let wsdl = section(WSDL, leaf("wsx:Location", format!("{}/dpws/monitor?wsdl", request.base)));
                return metadata(
                    message,
                    vec![self.device.relationship(&request.base), wsdl.attribute("Identifier", MONITOR)],
                );
            }
        };
        Ok((format!("{}Response", message.action()), Some(body)))
    }
}

/// The profile asks for Get in one place and for GetMetadata in another, so both are answered.
fn metadata(request: &Message, mut sections: Vec<Element>) -> Result<(String, Option<Element>), Fault> {
    let action = match (request.action_in(TRANSFER), request.action_in(WSX)) {
        (Some("Get"), _) => format!("{TRANSFER}/GetResponse"),
        (_, Some("GetMetadata/Request")) => {
            let asked = request.content(WSX, "GetMetadata")?;
            for name in ["Dialect", "Identifier"] {
                sections.retain(|section| asked.text_of(WSX, name).is_none_or(|it| section.get(name) == Some(it)));
            }
            format!("{WSX}/GetMetadata/Response")
        }
        _ => return Err(Fault::unsupported(request.action())),
    };
    Ok((action, Some(element("wsx:Metadata").with_all(sections))))
}
