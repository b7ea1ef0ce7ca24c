//! WS-Biometric Devices 1.0: each telephone line is a voice sensor.

mod capture;
mod configuration;
mod info;
mod line_capture;
mod operations;
mod preview;
mod result;
mod sensor;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use axum::response::Response;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use uuid::Uuid;
use voxverify_access::Principal;

use self::result::{Failure, OperationResult, namespace_of};
use self::sensor::Sensor;
use super::Endpoints;
use super::request::{Refusal, Request};
use crate::config::LineSetting;
use crate::session::{Line, Services};
use crate::store::AuditKind;

#[derive(Clone, Copy)]
pub struct WsbdSettings {
    pub capture_timeout: Duration,
    pub prevention_period: Duration,
    /// Octets of captures, for each line.
    pub storage: usize,
    pub misspell_status: bool,
    pub endpoints: Endpoints,
}

/// What anyone who can monitor the server may know of a line.
#[derive(Clone, PartialEq)]
pub struct LineState {
    pub name: String,
    pub has_call: bool,
    pub is_locked: bool,
    pub is_capturing: bool,
}

/// The WS-BD services, one for each line. `handle` routes a request to its own.
pub struct Wsbd(Vec<Arc<Service>>);

/// The result of an asynchronous capture, and the session that may collect it.
type Uncollected = Option<(Uuid, oneshot::Receiver<OperationResult>)>;

/// One line's.
struct Service {
    line: Arc<Line>,
    namespace: &'static str,
    settings: WsbdSettings,
    services: Arc<Services>,
    started: i64,
    /// It is locked before either of the others.
    sensor: Mutex<Sensor>,
    uncollected: Mutex<Uncollected>,
    captures: Mutex<Vec<capture::Kept>>,
    /// How many have been begun.
    previews: AtomicU64,
}

impl Wsbd {
    pub fn new(lines: &[LineSetting], settings: WsbdSettings, services: &Arc<Services>) -> Self {
        let service = |setting: &LineSetting| Service {
            line: Line::new(&setting.name),
            namespace: namespace_of(setting.edition),
            settings,
            services: services.clone(),
            started: crate::store::now(),
            sensor: Sensor::new(settings.prevention_period).into(),
            uncollected: Mutex::default(),
            captures: Mutex::default(),
            previews: 0.into(),
        };
        Self(lines.iter().map(service).map(Arc::new).collect())
    }

    pub fn lines(&self) -> Vec<Arc<Line>> {
        self.0.iter().map(|service| service.line.clone()).collect()
    }

    pub fn states(&self) -> Vec<LineState> {
        let state = |service: &Arc<Service>| {
            let mut sensor = service.sensor();
            LineState {
                name: service.line.name.clone(),
                has_call: service.line.has_call(),
                is_locked: sensor.holder(Instant::now()).is_some(),
                is_capturing: sensor.status() != "ready",
            }
        };
        self.0.iter().map(state).collect()
    }

    pub(super) async fn handle(&self, request: Request) -> Result<Response, Refusal> {
        request.require_privacy()?;
        let segments = request.segments();
        let (name, path) = segments.split_first().ok_or_else(Refusal::not_found)?;
        let service = self.0.iter().find(|service| service.line.name == *name).ok_or_else(Refusal::not_found)?;
        if !service.line.is_open_to(&request.who.client) {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                format!("this client lacks the record right on line:{name}"),
            ));
        }
        service.handle(&request, path).await
    }
}

impl Service {
    fn sensor(&self) -> MutexGuard<'_, Sensor> {
        self.sensor.lock().expect("nothing panics under this lock")
    }

    fn uncollected(&self) -> MutexGuard<'_, Uncollected> {
        self.uncollected.lock().expect("nothing panics under this lock")
    }

    async fn audit(&self, who: &Principal, kind: AuditKind, mut facts: Value) -> OperationResult<()> {
        facts["line"] = json!(self.line.name);
        self.services.voiceprints.audit(who, kind, Default::default(), facts).await.map_err(Failure::service)
    }
}
