//! WS-Biometric Devices, DPWS and Liberty DST: translations between XML over HTTP and the rest of the server.

pub mod dpws;
mod dst;
mod request;
#[cfg(any(test, fuzzing))]
pub mod simulation;
mod values;
mod wsbd;
mod xml;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::any;
use url::Url;

pub use self::dpws::Dpws;
pub use self::dst::{Dst, DstSettings};
use self::request::{Refusal, Request};
pub use self::wsbd::{Wsbd, WsbdSettings};
use voxverify_access::Directory;
use voxverify_common::address::Advertised;

use crate::session::Services;

/// Where clients are told to reach this node's other protocols.
#[derive(Clone, Copy)]
pub struct Endpoints {
    pub sip: Option<Advertised>,
    pub sip_tls: Option<Advertised>,
    pub mrcp: Option<Advertised>,
    pub mrcp_tls: Option<Advertised>,
}

impl Endpoints {
    /// `user` is empty, or ends with `@`.
    fn sip_uris(&self, user: &str, peer: IpAddr) -> impl Iterator<Item = String> {
        let schemes = [("sip", self.sip), ("sips", self.sip_tls)].into_iter();
        schemes.filter_map(move |(scheme, listener)| Some(format!("{scheme}:{user}{}", listener?.toward(peer))))
    }
}

/// Each is absent unless it is switched on.
pub struct WebServices {
    pub directory: Arc<Directory>,
    pub services: Arc<Services>,
    /// The URL of a proxy in front of this node.
    pub advertised: Option<Url>,
    pub wsbd: Option<Arc<Wsbd>>,
    pub dpws: Option<Arc<Dpws>>,
    pub dst: Option<Arc<Dst>>,
}

/// Empty until the engine is warm.
pub type Mounted = Arc<OnceLock<WebServices>>;

pub fn routes(mounted: &Mounted) -> Router {
    let paths = ["/wsbd", "/dpws", "/dst"].map(|root| [root.into(), format!("{root}/"), format!("{root}/{{*rest}}")]);
    paths
        .iter()
        .flatten()
        .fold(Router::new(), |routes, path| routes.route(path, any(handle)))
        .with_state(mounted.clone())
}

async fn handle(State(mounted): State<Mounted>, request: axum::extract::Request) -> Result<Response, Refusal> {
    let starting = || Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the server is starting");
    let WebServices { directory, services, advertised, wsbd, dpws, dst } = mounted.get().ok_or_else(starting)?;
    let _drain = services.drain.hold_up();
    let admit = |request| Request::admit(directory, advertised.as_ref(), request);
    match (request.uri().path().split('/').nth(1), wsbd, dpws, dst) {
        (Some("wsbd"), Some(wsbd), ..) => wsbd.handle(admit(request).await?).await,
        (Some("dpws"), _, Some(dpws), _) => dpws.handle(admit(request).await?).await,
        (Some("dst"), .., Some(dst)) => dst.handle(admit(request).await?).await,
        _ => Err(Refusal::new(StatusCode::NOT_FOUND, "this service is switched off")),
    }
}
