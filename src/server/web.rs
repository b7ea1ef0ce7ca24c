//! Starts the web services that are switched on.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use voxverify_access::Directory;

use crate::config::Config;
use crate::session::{Services, Switchboard};
use crate::webservices::dpws::{DpwsSettings, Interface};
use crate::webservices::{Dpws, Dst, DstSettings, Endpoints, WebServices, Wsbd, WsbdSettings};

/// What is settled while the sockets are bound, before the models are loaded.
pub(super) struct WebPlan {
    endpoints: Endpoints,
    dpws: Option<DpwsSettings>,
}

impl WebPlan {
    /// `listener` is the scheme and address at which other hosts reach HTTP.
    pub fn new(config: &Config, endpoints: Endpoints, listener: Option<(&'static str, SocketAddr)>) -> Result<Self> {
        let open = |name: &String| {
            let is_reachable = config.https.or(config.http).is_some_and(|bound| !bound.ip().is_loopback());
            ensure!(
                is_reachable || name == "lo",
                "dpws_multicast: http listens on loopback, where {name} cannot reach it"
            );
            Interface::open(name, config.dpws_port)
                .map(Arc::new)
                .with_context(|| format!("dpws_multicast: cannot use {name}"))
        };
        let interfaces = config.dpws_multicast.iter().map(open).collect::<Result<_>>()?;
        let scopes = config.dpws_scopes.clone();
        let port = config.dpws_port;
        let dpws = listener.filter(|_| config.dpws).map(|listener| DpwsSettings {
            endpoints,
            listener,
            scopes,
            interfaces,
            port,
        });
        Ok(Self { endpoints, dpws })
    }

    pub fn start_wsbd(&self, config: &Config, services: &Arc<Services>) -> Option<Arc<Wsbd>> {
        let settings = WsbdSettings {
            capture_timeout: config.wsbd_capture_seconds,
            prevention_period: config.wsbd_steal_seconds,
            storage: config.wsbd_storage_bytes.min(config.max_waveform_bytes),
            misspell_status: config.wsbd_misspell_status,
            endpoints: self.endpoints,
        };
        (!config.wsbd_lines.is_empty()).then(|| Arc::new(Wsbd::new(&config.wsbd_lines, settings, services)))
    }

    pub fn start(
        self,
        config: &Config,
        folder: &Path,
        services: &Arc<Services>,
        directory: &Arc<Directory>,
        switchboard: &Switchboard,
        wsbd: Option<Arc<Wsbd>>,
    ) -> Result<WebServices> {
        let start_dpws = |settings| Dpws::start(settings, folder, services.clone(), switchboard.clone(), wsbd.clone());
        let dpws = self.dpws.map(start_dpws).transpose().context("dpws")?;
        let settings = DstSettings { tries: config.dst_tries };
        let dst = config.dst.then(|| Dst::new(settings, services.clone(), directory.clone()));
        dst.clone().map(|dst| tokio::spawn(dst.notify()));
        let advertised = config.http_advertise.clone();
        Ok(WebServices { directory: directory.clone(), services: services.clone(), advertised, wsbd, dpws, dst })
    }
}
