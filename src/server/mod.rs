//! Puts the parts together and runs them until a signal comes.

mod live;
mod parts;
mod reception;
mod sockets;
mod stopping;
pub mod storage;
mod web;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use voxverify_common::quota::Quota;
use voxverify_net::{Certificate, raise_descriptor_limit};
use voxverify_sip::Endpoint;

use self::parts::{HTTP_CONNECTIONS, Parts};
use self::reception::Reception;
use self::sockets::Sockets;
use self::storage::{DataFolder, Use};
use crate::admin::{Admin, AdminSettings, Ready};
use crate::config::Config;
use crate::content::Issued;
use crate::session::{Registry, Services, Switchboard};
use crate::streams::Recorder;
use crate::webservices::Mounted;

/// For last words to a subscriber or a database, either of which may have fallen silent.
const CLOSING: Duration = Duration::from_secs(3);

/// What can fail quickly comes first, so that a mistake shows before the models are loaded.
pub async fn serve(config: Config) -> Result<()> {
    let mut signals = stopping::Signals::new()?;
    check_descriptor_limit(&config);
    let certificate =
        config.tls_certificate.as_ref().zip(config.tls_key.as_ref()).map(|(chain, key)| Certificate::load(chain, key));
    let parts = Parts::new(&config, certificate.transpose()?);
    let mut sockets = Sockets::bind(&config)?;
    let listeners = parts.media_listeners(&sockets)?;
    let contacts = parts.contacts(&sockets);
    let fetcher = parts.fetcher()?;
    let web = parts.web_plan(&sockets)?;
    let mounted = Mounted::default();

    let folder = DataFolder::open(&config, Use::Shared)?;
    // Another node's migration can keep it waiting.
    let store = tokio::select! {
        store = folder.store(&config) => store?,
        _ = signals.next() => return Ok(()),
    };
    let issued = Issued::new(store.clone(), parts.issue_policy(&sockets));
    let ready = Ready::default();
    let bound = sockets.to_string();
    folder.announce(&store, parts.api_url(&sockets)).await?;
    parts.start_http(&mut sockets, &ready, &mounted, &issued);
    tokio::spawn(issued.clone().sweep());
    parts.certificate.clone().map(|certificate| tokio::spawn(certificate.follow_files()));

    let voiceprints = parts.voiceprints(store.clone()).await?;
    let services = Services {
        limits: parts.session_limits(&voiceprints),
        voiceprints,
        fetcher: fetcher.into(),
        issued,
        pacer: Default::default(),
        drain: Default::default(),
    };
    let registry = Registry::new(parts.directory.clone());
    let sessions = Quota::new(config.max_sessions);
    parts.start_mrcp(&mut sockets, &registry);
    let services = Arc::new(services);
    let directory = parts.directory.clone();
    let wsbd = web.start_wsbd(&config, &services);
    let lines = wsbd.iter().flat_map(|wsbd| wsbd.lines()).collect();
    let audio = listeners.audio.clone();
    let (switchboard, hung_up) =
        Switchboard::new(listeners, services.clone(), registry, directory.clone(), sessions.clone(), lines);
    let web = web.start(&config, &folder.path, &services, &directory, &switchboard, wsbd)?;
    let dpws = mounted.get_or_init(|| web).dpws.clone();
    let background = services.voiceprints.for_operators();
    tokio::spawn(background.clone().sweep());
    tokio::spawn(background.clone().resume_tasks());
    tokio::spawn(background.clone().tend_activity());
    if let Some(days) = config.audit_retention_days {
        let archive = config.audit_archive_dir.clone().unwrap_or_else(|| folder.path.join("audit-archive"));
        tokio::spawn(background.clone().archive_audit(Duration::from_secs(86_400 * u64::from(days)), archive));
    }
    tokio::spawn(store.clone().keep_chaining());
    tokio::spawn(services.voiceprints.clone().tend_scales());
    store.watch(services.voiceprints.engine.fingerprint()).await;
    let (streams, events) = live::start(&config, &services, &directory, [sessions.clone(), parts.connections.clone()]);
    let settings = AdminSettings {
        data_dir: folder.path.clone(),
        largest_upload: config.max_upload_bytes,
        advertised: config.http_advertise.clone(),
        panel_origins: config.panel_origins.iter().map(|origin| origin.0.clone()).collect(),
    };
    let admin = Admin::new(services.clone(), directory.clone(), switchboard.clone(), streams.clone(), events, settings);
    let recorder = Recorder { streams: streams.clone(), audio, hang_ups: switchboard.hang_ups() };
    let endpoint = Endpoint::new(Reception { switchboard, recorder }, directory, contacts);
    let stop = signals.drain(services, sessions.clone(), config.drain_seconds);
    let sip = tokio::spawn(parts.sip_transports(sockets).run(endpoint, hung_up, stop));
    ready.get_or_init(|| admin);
    tracing::info!("ready: {bound}");

    sip.await.context("the SIP endpoint failed")?;
    streams.end_all();
    stopping::wind_down(&sessions).await;
    let _ = tokio::time::timeout(CLOSING, streams.close()).await;
    let _ = tokio::time::timeout(CLOSING, store.while_reachable(background.store_activity())).await;
    if let Some(dpws) = dpws {
        let _ = tokio::time::timeout(CLOSING, dpws.shut_down()).await;
    }
    let _ = tokio::time::timeout(CLOSING, store.close()).await;
    Ok(())
}

pub fn descriptors_needed(config: &Config) -> u64 {
    (2 * config.max_sessions + config.max_connections + HTTP_CONNECTIONS) as u64
}

fn check_descriptor_limit(config: &Config) {
    let needed = descriptors_needed(config);
    if let Some(limit) = raise_descriptor_limit().filter(|&limit| limit < needed) {
        tracing::warn!(
            "the limit of {limit} open files is below the {needed} that max_sessions and max_connections need"
        );
    }
}
