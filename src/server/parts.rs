//! Makes each part of the server from the settings. `serve` says in what order.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use voxverify_access::{Authenticator, Client, ClientLimits, Directory};
use voxverify_audio::PortPool;
use voxverify_common::address::Advertised;
use voxverify_common::quota::Quota;
use voxverify_engine::{DigitEngine, Engine};
use voxverify_mrcp::{ConnectionLimits, SizeLimits, serve_connection};
use voxverify_net::{Certificate, ClientCertificates, Connection, Listener, read_certificates};
use voxverify_sip::{AudioPorts, Contacts, Transports};

use super::sockets::Sockets;
use super::web::WebPlan;
use crate::admin::{self, Ready, Surface};
use crate::config::Config;
use crate::content::{FetchLimits, Fetcher, IssuePolicy, Issued};
use crate::session::{Listeners, Registry, SessionLimits};
use crate::store::Store;
use crate::voiceprints::{Policy, Voiceprints};
use crate::webservices::{self, Endpoints, Mounted};

/// HTTP has a quota of its own, so that strangers who may ask for health cannot use up the clients' connections.
pub(super) const HTTP_CONNECTIONS: usize = 1024;
const HTTP_CONNECTIONS_PER_ADDRESS: usize = 256;

/// The settings, and what all the parts share.
pub(super) struct Parts<'a> {
    config: &'a Config,
    pub certificate: Option<Arc<Certificate>>,
    pub directory: Arc<Directory>,
    pub connections: Arc<Quota>,
}

impl<'a> Parts<'a> {
    pub fn new(config: &'a Config, certificate: Option<Arc<Certificate>>) -> Self {
        let limits = ClientLimits {
            sessions: config.max_sessions_per_client,
            connections: config.max_connections_per_client,
            calls_per_second: config.max_calls_per_second,
            requests_per_second: config.max_requests_per_second,
        };
        let authenticator = Authenticator::new(Instant::now(), config.digest_algorithms.clone());
        let directory = Arc::new(Directory::new(config.all_clients(), limits, authenticator));
        Self { config, certificate, directory, connections: Quota::new(config.max_connections) }
    }

    fn advertised(&self, socket: &Option<TcpListener>, own: Option<SocketAddr>) -> Option<Advertised> {
        let bound = socket.as_ref()?.local_addr().ok()?;
        Some(Advertised(own.unwrap_or(SocketAddr::new(self.config.advertise.unwrap_or(bound.ip()), bound.port()))))
    }

    pub fn contacts(&self, sockets: &Sockets) -> Contacts {
        Contacts {
            plain: self.advertised(&sockets.sip, self.config.sip_advertise),
            tls: self.advertised(&sockets.sip_tls, self.config.sip_tls_advertise),
        }
    }

    pub fn media_listeners(&self, sockets: &Sockets) -> Result<Listeners> {
        let config = self.config;
        let bound = config.rtp_address();
        let pool = PortPool::new(bound, config.rtp_ports);
        pool.allocate().with_context(|| format!("rtp_ports: cannot use {} on {bound}", config.rtp_ports))?;
        Ok(Listeners {
            plain: self.advertised(&sockets.mrcp, config.mrcp_advertise),
            tls: self.advertised(&sockets.mrcp_tls, config.mrcp_tls_advertise).zip(self.certificate.clone()),
            audio: AudioPorts { pool, advertised: config.rtp_advertise.or(config.advertise).unwrap_or(bound) }.into(),
        })
    }

    pub fn fetcher(&self) -> Result<Fetcher> {
        let config = self.config;
        let roots =
            config.ca_file.as_ref().map(|path| read_certificates(("ca_file", path))).transpose()?.unwrap_or_default();
        let roots = roots
            .iter()
            .map(|root| reqwest::Certificate::from_der(root))
            .collect::<Result<_, _>>()
            .context("ca_file")?;
        let limits = FetchLimits { bytes: config.max_fetch_bytes, time: config.max_fetch_seconds };
        Fetcher::new(config.allow_list(), limits, roots)
            .map(|it| it.with_certificate(config.tls_certificate.clone().zip(config.tls_key.clone()).map(Into::into)))
            .context("allow_uris")
    }

    pub fn web_plan(&self, sockets: &Sockets) -> Result<WebPlan> {
        let config = self.config;
        let Contacts { plain: sip, tls: sip_tls } = self.contacts(sockets);
        let mrcp = self.advertised(&sockets.mrcp, config.mrcp_advertise);
        let mrcp_tls = self.advertised(&sockets.mrcp_tls, config.mrcp_tls_advertise);
        let listener = self.web_listener(sockets).map(|(scheme, address)| (scheme, address.0));
        WebPlan::new(config, Endpoints { sip, sip_tls, mrcp, mrcp_tls }, listener)
    }

    fn web_listener(&self, sockets: &Sockets) -> Option<(&'static str, Advertised)> {
        let listener = |scheme, socket| self.advertised(socket, None).map(|address| (scheme, address));
        listener("https", &sockets.https).or(listener("http", &sockets.http))
    }

    pub fn issue_policy(&self, sockets: &Sockets) -> IssuePolicy {
        IssuePolicy {
            base_url: self.config.http_advertise.clone(),
            listener: self.web_listener(sockets),
            longest_call: self.config.max_call_seconds,
            kept_after_call: self.config.waveform_seconds,
            space: self.config.max_waveform_bytes,
        }
    }

    pub fn session_limits(&self, voiceprints: &Voiceprints) -> SessionLimits {
        SessionLimits {
            identifiers: self.config.max_identifiers,
            utterance: self.config.max_utterance_seconds,
            recording: self.config.max_recording_seconds,
            buffer: self.config.max_buffer_seconds,
            call: self.config.max_call_seconds,
            connect: self.config.connect_seconds,
            idle: self.config.idle_seconds,
            spoken_digits: voiceprints.digit_engine().is_ok(),
        }
    }

    pub async fn voiceprints(&self, store: Store) -> Result<Voiceprints> {
        let config = self.config;
        let model = config.model();
        let workers = config.engine_workers();
        let queue = config.engine_queue();
        let engine = tokio::task::spawn_blocking(move || Engine::start(&model, workers, queue)).await?;
        let engine = engine.context(if config.model.is_some() {
            "model"
        } else {
            "models_dir (`voxverify models fetch` downloads the models)"
        })?;
        let calibration = config.model().calibration(engine.fingerprint())?;
        store.adopt_model(engine.fingerprint()).await.context("cannot serve this database")?;
        let policy = Policy {
            create_repositories: config.create_repositories,
            lockout_rejections: config.lockout_rejections,
            lockout: config.lockout_seconds,
        };
        Ok(Voiceprints::new(engine, store, calibration, policy).with_digits(self.digit_engine().await?))
    }

    async fn digit_engine(&self) -> Result<Option<DigitEngine>> {
        let config = self.config.clone();
        let engine = tokio::task::spawn_blocking(move || config.start_digit_engine()).await?.context("whisper_dir")?;
        if engine.is_none() && self.config.spoken_digits {
            tracing::info!(
                "spoken digits and challenges will be refused, since {} has no model; `voxverify models fetch --digits` \
                 downloads it",
                self.config.whisper_dir().display()
            );
        }
        Ok(engine)
    }

    /// `tls` is what the listener asks of clients' certificates, or `None` for plain TCP.
    fn listener(&self, socket: Option<TcpListener>, tls: Option<ClientCertificates>) -> Option<Listener> {
        let directory = self.directory.clone();
        let connections = self.connections.clone();
        Some(Listener {
            socket: socket?,
            tls: tls.zip(self.certificate.as_ref()).map(|(clients, certificate)| certificate.acceptor(clients)),
            handshake_timeout: self.config.message_seconds,
            admit: Arc::new(move |address| directory.connection_slot(&connections, address)),
        })
    }

    pub fn start_http(&self, sockets: &mut Sockets, ready: &Ready, mounted: &Mounted, issued: &Issued) {
        let quota = Quota::new(HTTP_CONNECTIONS);
        let admit = Arc::new(move |address: IpAddr| quota.take(&address.to_string(), HTTP_CONNECTIONS_PER_ADDRESS));
        // Where HTTPS is on, no recording or token crosses the network in the clear.
        let in_the_clear = Surface {
            recordings: sockets.https.is_none().then(|| issued.clone()),
            api: sockets.http_carries_api().then(|| webservices::routes(mounted)),
        };
        let encrypted = Surface { recordings: Some(issued.clone()), api: Some(webservices::routes(mounted)) };
        // A browser that is asked for a certificate bothers its user, so none is asked for without need.
        let uses_http = |client: &&Client| self.config.has_web_services() || client.streams.is_some();
        let asks = self.config.clients.0.iter().filter(uses_http).any(|it| !it.certificates.is_empty());
        let certificates = if asks { ClientCertificates::Optional } else { ClientCertificates::NotAsked };
        let http = self.listener(sockets.http.take(), None).zip(Some(in_the_clear));
        let https = self.listener(sockets.https.take(), Some(certificates)).zip(Some(encrypted));
        for (listener, surface) in http.into_iter().chain(https) {
            let listener = Listener { admit: admit.clone(), ..listener };
            tokio::spawn(admin::serve(listener, admin::routes(ready, surface), self.config.message_seconds));
        }
    }

    /// For the command line on this host.
    pub fn api_url(&self, sockets: &Sockets) -> Option<String> {
        let (scheme, socket) =
            if sockets.http_carries_api() { ("http", &sockets.http) } else { ("https", &sockets.https) };
        Some(format!("{scheme}://{}", Advertised(socket.as_ref()?.local_addr().ok()?).toward([127, 0, 0, 1].into())))
    }

    pub fn start_mrcp(&self, sockets: &mut Sockets, registry: &Arc<Registry>) {
        let config = self.config;
        let sizes = SizeLimits {
            message: config.max_message_bytes,
            headers: config.max_header_bytes,
            body: config.max_body_bytes,
        };
        let limits =
            ConnectionLimits { sizes, message_timeout: config.message_seconds, idle_timeout: config.idle_seconds };
        let announced = ClientCertificates::Announced(Box::new({
            let registry = registry.clone();
            move |certificate| registry.expects_certificate(certificate)
        }));
        for listener in
            [self.listener(sockets.mrcp.take(), None), self.listener(sockets.mrcp_tls.take(), Some(announced))]
                .into_iter()
                .flatten()
        {
            let registry = registry.clone();
            tokio::spawn(
                listener.serve(move |Connection { io, peer, .. }| serve_connection(io, registry.connect(peer), limits)),
            );
        }
    }

    pub fn sip_transports(&self, sockets: Sockets) -> Transports {
        let listeners =
            [self.listener(sockets.sip, None), self.listener(sockets.sip_tls, Some(ClientCertificates::Optional))];
        Transports {
            udp: sockets.sip_udp,
            certificate: self.certificate.clone(),
            listeners: listeners.into_iter().flatten().collect(),
            largest_message: self.config.max_sip_message_bytes,
            message_timeout: self.config.message_seconds,
            idle_timeout: self.config.idle_seconds,
        }
    }
}
