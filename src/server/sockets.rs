//! Binds every listener, naming the setting of any that cannot be bound.

use std::net::SocketAddr;
use std::{fmt, io};

use anyhow::{Context, Result};
use tokio::net::{TcpListener, UdpSocket};
use voxverify_net::{bind_tcp, bind_udp};

use crate::config::Config;

/// For port 0: the free UDP port that the kernel picks is now and then taken on TCP.
const TRIES_FOR_ANY_PORT: usize = 20;

pub(super) struct Sockets {
    pub sip_udp: Option<UdpSocket>,
    pub sip: Option<TcpListener>,
    pub sip_tls: Option<TcpListener>,
    pub mrcp: Option<TcpListener>,
    pub mrcp_tls: Option<TcpListener>,
    pub http: Option<TcpListener>,
    pub https: Option<TcpListener>,
}

impl Sockets {
    pub fn bind(config: &Config) -> Result<Self> {
        let (sip_udp, sip) = bind("sip", config.sip, bind_udp_and_tcp)?.unzip();
        Ok(Self {
            sip_udp,
            sip,
            sip_tls: bind("sip_tls", config.sip_tls, bind_tcp)?,
            mrcp: bind("mrcp", config.mrcp, bind_tcp)?,
            mrcp_tls: bind("mrcp_tls", config.mrcp_tls, bind_tcp)?,
            http: bind("http", config.http, bind_tcp)?,
            https: bind("https", config.https, bind_tcp)?,
        })
    }

    pub fn http_carries_api(&self) -> bool {
        let bound = self.http.as_ref().and_then(|socket| socket.local_addr().ok());
        bound.is_some_and(|address| self.https.is_none() || address.ip().is_loopback())
    }
}

/// Each listener's setting and address, which tells the ports that were left to the kernel.
impl fmt::Display for Sockets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sip, sip_tls, mrcp, mrcp_tls, http, https, .. } = self;
        let all = [
            ("sip", sip),
            ("sip_tls", sip_tls),
            ("mrcp", mrcp),
            ("mrcp_tls", mrcp_tls),
            ("http", http),
            ("https", https),
        ];
        let bound =
            all.iter().filter_map(|(key, socket)| Some(format!("{key}={}", socket.as_ref()?.local_addr().ok()?)));
        f.write_str(&bound.collect::<Vec<_>>().join(" "))
    }
}

fn bind<T>(key: &str, address: Option<SocketAddr>, bind: fn(SocketAddr) -> io::Result<T>) -> Result<Option<T>> {
    address.map(|address| bind(address).with_context(|| format!("{key}: cannot listen on {address}"))).transpose()
}

fn bind_udp_and_tcp(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let both = || bind_udp(address).and_then(|udp| udp.local_addr().and_then(bind_tcp).map(|tcp| (udp, tcp)));
    let retries = if address.port() == 0 { TRIES_FOR_ANY_PORT } else { 0 };
    (0..retries).find_map(|_| both().ok()).map_or_else(both, Ok)
}
