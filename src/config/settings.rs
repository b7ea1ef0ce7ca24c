//! Every setting with its default. docs/configuration.md explains them, and a test keeps the two alike.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use tracing::level_filters::LevelFilter;
use url::Url;
use voxverify_access::{Algorithm, Client, Secret};
use voxverify_audio::PortRange;
use voxverify_engine::{DigitEngine, ModelChoice, ModelError, Precision, WHISPER_FILE};

use super::folders;
use super::sources::{ConfigError, Sources};
use super::value::Clients;
use super::web::{LineSetting, Origin, Scope};
use crate::content::{AllowList, AllowedPrefix};
use crate::store::{DATABASE_FILE, Database, PostgresUrl};

macro_rules! settings {
    ($($key:ident: $kind:ty = $default:literal,)*) => {
        #[derive(Clone, Debug)]
        pub struct Config { $(pub $key: $kind,)* }

        impl Config {
            pub(super) const KEYS: &[&str] = &[$(stringify!($key),)*];
            #[cfg(test)]
            pub(super) const DEFAULTS: &[&str] = &[$($default,)*];

            fn read(sources: &Sources) -> Result<Self, ConfigError> {
                Ok(Self { $($key: sources.read(stringify!($key), $default)?,)* })
            }
        }
    };
}

settings! {
    data_dir: Option<PathBuf> = "",
    database: Option<PostgresUrl> = "",
    models_dir: Option<PathBuf> = "",
    model: Option<PathBuf> = "",
    spoken_digits: bool = "true",
    whisper_dir: Option<PathBuf> = "",
    key_file: Option<PathBuf> = "",
    key: Option<Secret> = "",
    create_repositories: bool = "true",
    audit_retention_days: Option<u16> = "",
    audit_archive_dir: Option<PathBuf> = "",
    log: LevelFilter = "info",
    log_json: bool = "false",

    sip: Option<SocketAddr> = "127.0.0.1:5060",
    sip_tls: Option<SocketAddr> = "off",
    mrcp: Option<SocketAddr> = "127.0.0.1:1544",
    mrcp_tls: Option<SocketAddr> = "off",
    http: Option<SocketAddr> = "127.0.0.1:8080",
    https: Option<SocketAddr> = "off",
    rtp_address: Option<IpAddr> = "",
    rtp_ports: PortRange = "20000-29999",
    tls_certificate: Option<PathBuf> = "",
    tls_key: Option<PathBuf> = "",

    advertise: Option<IpAddr> = "",
    sip_advertise: Option<SocketAddr> = "",
    sip_tls_advertise: Option<SocketAddr> = "",
    mrcp_advertise: Option<SocketAddr> = "",
    mrcp_tls_advertise: Option<SocketAddr> = "",
    rtp_advertise: Option<IpAddr> = "",
    http_advertise: Option<Url> = "",

    clients: Clients = "[]",
    trust_loopback: Option<bool> = "",
    digest_algorithms: Vec<Algorithm> = "SHA-256, MD5",
    lockout_rejections: usize = "5",
    lockout_seconds: Duration = "900",

    allow_uris: Vec<AllowedPrefix> = "",
    allow_networks: Vec<IpNet> = "",
    ca_file: Option<PathBuf> = "",
    max_fetch_bytes: usize = "16777216",
    max_fetch_seconds: Duration = "30",
    waveform_seconds: Duration = "3600",
    max_waveform_bytes: usize = "1073741824",

    panel_origins: Vec<Origin> = "",
    ended_stream_seconds: Duration = "600",
    webhook_tries: usize = "16",

    wsbd_lines: Vec<LineSetting> = "",
    wsbd_capture_seconds: Duration = "90",
    wsbd_steal_seconds: Duration = "100",
    wsbd_storage_bytes: usize = "268435456",
    wsbd_misspell_status: bool = "false",
    dpws: bool = "false",
    dpws_multicast: Vec<String> = "",
    dpws_port: u16 = "3702",
    dpws_scopes: Vec<Scope> = "",
    dst: bool = "false",
    dst_tries: usize = "16",

    max_sip_message_bytes: usize = "32768",
    max_message_bytes: usize = "2097152",
    max_header_bytes: usize = "262144",
    max_body_bytes: usize = "1048576",
    max_upload_bytes: Option<usize> = "",
    max_identifiers: usize = "1000",
    max_utterance_seconds: Duration = "60",
    max_recording_seconds: Duration = "600",
    max_buffer_seconds: Duration = "120",
    max_call_seconds: Duration = "14400",
    max_sessions: usize = "5000",
    max_sessions_per_client: usize = "4000",
    max_connections: usize = "10000",
    max_connections_per_client: usize = "8000",
    max_calls_per_second: usize = "10000",
    max_requests_per_second: usize = "20000",
    connect_seconds: Duration = "30",
    message_seconds: Duration = "10",
    idle_seconds: Duration = "300",
    drain_seconds: Duration = "60",
    engine_workers: Option<usize> = "",
    engine_queue: Option<usize> = "",
    engine_precision: Option<Precision> = "",
    digit_workers: Option<usize> = "",
}

/// About a second of work for a worker. With more waiting, callers notice the delay.
const QUEUE_PER_WORKER: usize = 64;
const MOST_WORKERS: usize = 1024;
/// So many keep DPWS messages near the sizes that the profile recommends.
const MOST_LINES: usize = 100;
const MOST_SCOPES: usize = 8;

impl Config {
    pub fn load(sources: &Sources) -> Result<Self, ConfigError> {
        let config = Self::read(sources)?;
        config.check().map_err(ConfigError)?;
        Ok(config)
    }

    fn check(&self) -> Result<(), String> {
        let mut addresses =
            self.listeners().map(|(key, it)| (key, it.ip())).chain([("rtp_address", self.rtp_address())]);
        let exposed = addresses.find(|(_, address)| !address.to_canonical().is_loopback());
        if let Some((key, _)) = exposed.filter(|_| self.clients.0.is_empty()) {
            return Err(format!(
                "{key} listens off loopback, but no client is named. Add one to the configuration file, such as:\n\n\
                 [[clients]]\nname = \"ivr\"\nnetworks = [\"192.0.2.0/24\"]\nrights = {{ \"*\" = [\"verify\", \"enrol\"] }}"
            ));
        }
        if let Some((key, _)) = self.listeners().find(|(key, _)| key.ends_with("_tls") || *key == "https")
            && (self.tls_certificate.is_none() || self.tls_key.is_none())
        {
            return Err(format!("{key} needs both tls_certificate and tls_key"));
        }
        let lines: BTreeSet<_> = self.wsbd_lines.iter().map(|line| &line.name).collect();
        let faults = [
            (self.sip.or(self.sip_tls).is_none(), "sip and sip_tls are both off"),
            (self.mrcp.or(self.mrcp_tls).is_none(), "mrcp and mrcp_tls are both off"),
            (self.key.is_some() && self.key_file.is_some(), "key and key_file are both set; keep one"),
            (self.digest_algorithms.is_empty(), "digest_algorithms is empty"),
            (self.all_clients().is_empty(), "trust_loopback is false and no client is named, so nobody could call"),
            (
                self.has_web_services() && self.http.or(self.https).is_none(),
                "wsbd_lines, dpws and dst need http or https",
            ),
            (
                lines.len() < self.wsbd_lines.len() || lines.len() > MOST_LINES,
                "wsbd_lines has a name twice, or over 100",
            ),
            (!self.dpws && !self.dpws_multicast.is_empty(), "dpws_multicast needs dpws"),
            (
                self.http.or(self.https).is_none() && self.clients.0.iter().any(|it| it.stream_rules().has_key()),
                "a client has an AudioHook or a Twilio key, but http and https are off",
            ),
            (self.dpws_scopes.len() > MOST_SCOPES, "dpws_scopes has over 8"),
            (self.engine_workers() > MOST_WORKERS, "engine_workers is above 1024"),
            (self.digit_workers() > MOST_WORKERS, "digit_workers is above 1024"),
            (
                self.sip_tls.or(self.https).is_none() && self.clients.0.iter().any(|it| !it.certificates.is_empty()),
                "a client is known by certificate, but sip_tls and https are off",
            ),
        ];
        faults.iter().find(|(found, _)| *found).map_or(Ok(()), |(_, fault)| Err(fault.to_string()))
    }

    /// Those that are on, each with its setting.
    pub fn listeners(&self) -> impl Iterator<Item = (&'static str, SocketAddr)> {
        let plain = [("sip", self.sip), ("mrcp", self.mrcp), ("http", self.http)];
        let secure = [("sip_tls", self.sip_tls), ("mrcp_tls", self.mrcp_tls), ("https", self.https)];
        plain.into_iter().chain(secure).filter_map(|(key, address)| Some((key, address?)))
    }

    pub fn rtp_address(&self) -> IpAddr {
        self.rtp_address.or(self.sip.or(self.sip_tls).map(|sip| sip.ip())).unwrap_or(Ipv4Addr::LOCALHOST.into())
    }

    /// A proxy on this host makes every call come from loopback, so naming any client ends the trust in it.
    pub fn all_clients(&self) -> Vec<Client> {
        let loopback = self.trust_loopback.unwrap_or(self.clients.0.is_empty()).then(Client::loopback);
        self.clients.0.iter().cloned().chain(loopback).collect()
    }

    pub fn allow_list(&self) -> AllowList {
        AllowList { prefixes: self.allow_uris.clone(), networks: self.allow_networks.clone() }
    }

    pub fn has_web_services(&self) -> bool {
        !self.wsbd_lines.is_empty() || self.dpws || self.dst
    }

    pub fn data_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(folders::data)
    }

    pub fn database(&self) -> Database {
        self.database.clone().map_or_else(|| Database::Sqlite(self.data_dir().join(DATABASE_FILE)), Database::Postgres)
    }

    pub fn model(&self) -> ModelChoice {
        let usual = ModelChoice::in_folder(self.models_dir.clone().unwrap_or_else(folders::models));
        ModelChoice {
            manifest: self.model.clone(),
            precision: self.engine_precision.unwrap_or(usual.precision),
            ..usual
        }
    }

    pub fn engine_workers(&self) -> usize {
        self.engine_workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
    }

    pub fn whisper_dir(&self) -> PathBuf {
        self.whisper_dir.clone().unwrap_or_else(|| self.model().folder.join("whisper-base"))
    }

    /// `None` if it is switched off, or its file is absent.
    pub fn start_digit_engine(&self) -> Result<Option<DigitEngine>, ModelError> {
        let folder = self.whisper_dir();
        let is_absent = matches!(folder.join(WHISPER_FILE).try_exists(), Ok(false));
        let start = || DigitEngine::start(&folder, self.model().precision, self.digit_workers());
        (self.spoken_digits && !is_absent).then(start).transpose()
    }

    pub fn digit_workers(&self) -> usize {
        self.digit_workers.unwrap_or_else(|| self.engine_workers().div_ceil(2))
    }

    pub fn engine_queue(&self) -> usize {
        self.engine_queue.unwrap_or(QUEUE_PER_WORKER * self.engine_workers())
    }
}
