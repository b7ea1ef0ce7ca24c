//! Whether the listeners can be bound. All are held together, so that two settings with one port clash here too.

use std::any::Any;
use std::io::{self, ErrorKind};

use voxverify_audio::PortPool;
use voxverify_net::{bind_tcp, bind_udp, raise_descriptor_limit};

use super::Finding;
use crate::config::Config;
use crate::server::descriptors_needed;
use crate::server::storage::DataFolder;
use crate::webservices::dpws::Interface;

pub(super) fn check(config: &Config) -> Vec<Finding> {
    let mut held: Vec<Box<dyn Any>> = Vec::new();
    let mut findings = Vec::new();
    for (key, address) in config.listeners() {
        let udp = (key == "sip").then(|| bind_udp(address)).transpose();
        findings.push(match udp.and_then(|udp| Ok((udp, bind_tcp(address)?))) {
            Ok(sockets) => {
                held.push(Box::new(sockets));
                Finding::ok(format!("{key} can listen on {address}"))
            }
            Err(error) => unbound(config, key, &format!("cannot listen on {address}"), &error),
        });
    }
    findings.push(media(config));
    findings.extend(config.dpws_multicast.iter().map(|name| match Interface::open(name, config.dpws_port) {
        Ok(_) => Finding::ok(format!("dpws_multicast can use {name}")),
        Err(error) => Finding::fault(
            format!("dpws_multicast: cannot use {name}: {error}"),
            "name an interface that has an IPv4 address; `ip address` lists them",
        ),
    }));
    let needed = descriptors_needed(config);
    findings.extend(raise_descriptor_limit().filter(|&limit| limit < needed).map(|limit| {
        Finding::warning(
            format!("this shell may open {limit} files, and max_sessions and max_connections need {needed}"),
            "raise the server's hard limit (LimitNOFILE, or ulimit -Hn), or lower those settings",
        )
    }));
    findings
}

fn media(config: &Config) -> Finding {
    let address = config.rtp_address();
    let range = config.rtp_ports;
    let calls = config.max_sessions;
    match PortPool::new(address, range).allocate() {
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
            unbound(config, "rtp_address", &format!("cannot use {address}"), &error)
        }
        Err(error) => unbound(config, "rtp_ports", &format!("cannot use {range} on {address}"), &error),
        Ok(_) if range.streams() < calls => Finding::warning(
            format!("rtp_ports {range} is enough for {} calls, and max_sessions is {calls}", range.streams()),
            "widen rtp_ports, or lower max_sessions",
        ),
        Ok(_) => Finding::ok(format!("RTP can use {range} on {address}")),
    }
}

fn unbound(config: &Config, key: &str, what: &str, error: &io::Error) -> Finding {
    let found = format!("{key}: {what}: {error}");
    let mend = match error.kind() {
        ErrorKind::AddrInUse if DataFolder::is_in_use(&config.data_dir()) => {
            return Finding::warning(
                found,
                "a server is running on this data folder; if the port is its own, all is well",
            );
        }
        ErrorKind::AddrInUse => format!("give {key} a port of its own, or stop the program that `ss -lnptu` shows"),
        ErrorKind::PermissionDenied => "use a port from 1024 up, or give the server CAP_NET_BIND_SERVICE".into(),
        _ => format!("give {key} an address of this host, or 0.0.0.0; behind NAT, the outer one goes in advertise"),
    };
    Finding::fault(found, mend)
}
