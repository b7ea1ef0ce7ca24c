//! Kamailio, with the configuration in deploy/.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{eventually, project, vacant_address};

pub struct Proxy {
    pub address: SocketAddr,
    process: Child,
    folder: TempDir,
}

impl Proxy {
    /// It takes calls from 127.0.0.1 only.
    pub fn start(nodes: &[SocketAddr]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = vacant_address();
        let list = folder.path().join("nodes");
        let log = folder.path().join("log");
        fs::write(&list, nodes.iter().map(|node| format!("1 sip:{node}\n")).collect::<String>()).unwrap();
        let mut kamailio = Command::new("/usr/sbin/kamailio");
        kamailio.args([
            "-DD",
            "-E",
            "-S",
            "-l",
            &format!("udp:{address}"),
            "-l",
            &format!("tcp:{address}"),
            "-A",
            "IVR_NETWORK=\"127.0.0.1/32\"",
        ]);
        kamailio.args(["-A", &format!("NODE_LIST={list:?}"), "-f"]).arg(project("deploy/kamailio/kamailio.cfg"));
        let output = File::create(log).unwrap();
        kamailio.arg("-Y").arg(folder.path()).stdout(output.try_clone().unwrap()).stderr(output);
        let mut proxy = Self { address, process: kamailio.spawn().expect("`make test` installs it"), folder };
        let listening = format!(" {:08X}:{:04X} ", u32::from_le_bytes(octets(address)), address.port());
        eventually("the proxy to listen", || {
            assert!(proxy.process.try_wait().unwrap().is_none());
            fs::read_to_string("/proc/net/udp").unwrap().contains(&listening).then_some(())
        });
        proxy
    }
}

fn octets(address: SocketAddr) -> [u8; 4] {
    let SocketAddr::V4(address) = address else { unreachable!() };
    address.ip().octets()
}

impl Drop for Proxy {
    fn drop(&mut self) {
        // It ends its own children first.
        let _ = kill_process(Pid::from_child(&self.process), Signal::TERM);
        let _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("{}", fs::read_to_string(self.folder.path().join("log")).unwrap());
        }
    }
}
