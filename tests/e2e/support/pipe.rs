//! A way to the server: a UDP socket, a TCP connection, or TLS through `openssl s_client`.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::pcap::Packet;
use super::{Message, PATIENCE, between, run};

pub struct Pipe {
    pub socket: Socket,
    unread: Vec<u8>,
    openssl: Option<Child>,
    /// All that was sent and received, once it is set.
    pub captured: Option<Vec<Packet>>,
}

impl Pipe {
    pub fn connect(kind: Type, from: IpAddr, to: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(to), kind, None).unwrap();
        socket.bind(&SocketAddr::new(from, 0).into()).unwrap();
        socket.connect(&to.into()).unwrap();
        if kind == Type::STREAM {
            socket.set_tcp_nodelay(true).unwrap();
        }
        Self { socket, unread: Vec::new(), openssl: None, captured: None }
    }

    pub fn tcp(to: SocketAddr) -> Self {
        Self::connect(Type::STREAM, to.ip(), to)
    }

    /// The server must present the certificate in `server`.
    pub fn tls(to: SocketAddr, server: &Identity, own: Option<&Identity>, more: &[&str]) -> Self {
        let (socket, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        let mut openssl = Command::new("openssl");
        openssl
            .args(["s_client", "-quiet", "-verify_quiet", "-verify_return_error", "-connect", &to.to_string()])
            .args(more);
        openssl.arg("-CAfile").arg(&server.certificate);
        if let Some(own) = own {
            openssl.arg("-cert").arg(&own.certificate).arg("-key").arg(&own.key);
        }
        openssl.stdin(OwnedFd::from(theirs.try_clone().unwrap())).stdout(OwnedFd::from(theirs));
        let child = openssl.stderr(std::process::Stdio::piped()).spawn().unwrap();
        Self { socket, unread: Vec::new(), openssl: Some(child), captured: None }
    }

    /// What OpenSSL said, once the connection has closed.
    pub fn tls_error(&mut self) -> String {
        assert!(self.is_closed_within(PATIENCE));
        String::from_utf8(self.openssl.take().unwrap().wait_with_output().unwrap().stderr).unwrap()
    }

    pub fn local(&self) -> SocketAddr {
        self.socket.local_addr().unwrap().as_socket().unwrap_or(([127, 0, 0, 1], 5061).into())
    }

    /// A connection that has closed shows when it is next read.
    pub fn send(&mut self, data: &[u8]) {
        let _ = self.socket.write_all(data);
        self.capture(true, data);
    }

    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.receive_within(PATIENCE).expect("no message came")
    }

    pub fn receive_within(&mut self, patience: Duration) -> Option<Message> {
        loop {
            if let Some((message, length)) = Message::parse(&self.unread) {
                self.unread.drain(..length);
                return Some(message);
            }
            self.read(patience).ok().filter(|&count| count > 0)?;
        }
    }

    pub fn is_closed_within(&mut self, patience: Duration) -> bool {
        loop {
            match self.read(patience) {
                Ok(1..) => {}
                Ok(0) => return true,
                Err(error) => return error.kind() != ErrorKind::WouldBlock,
            }
        }
    }

    fn read(&mut self, patience: Duration) -> std::io::Result<usize> {
        let mut chunk = [0; 1 << 16];
        self.socket.set_read_timeout(Some(patience))?;
        let count = loop {
            match self.socket.read(&mut chunk) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => break outcome?,
            }
        };
        self.unread.extend(&chunk[..count]);
        self.capture(false, &chunk[..count]);
        Ok(count)
    }

    fn capture(&mut self, outgoing: bool, data: &[u8]) {
        if let Some(captured) = &mut self.captured {
            let [ours, theirs] =
                [self.socket.local_addr(), self.socket.peer_addr()].map(|it| it.unwrap().as_socket().unwrap().port());
            let ports = if outgoing { (ours, theirs) } else { (theirs, ours) };
            captured.push(Packet::new(self.socket.r#type().unwrap() == Type::STREAM, ports, data));
        }
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        if let Some(openssl) = &mut self.openssl {
            let _ = openssl.kill();
            let _ = openssl.wait();
        }
    }
}

/// A self-signed certificate for 127.0.0.1, in NAME.pem and NAME.key.
#[derive(Clone)]
pub struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Identity {
    pub fn create(folder: &Path, name: &str) -> Self {
        Self::create_for(folder, name, "127.0.0.1")
    }

    pub fn create_for(folder: &Path, name: &str, address: &str) -> Self {
        let certificate = folder.join(format!("{name}.pem"));
        let key = folder.join(format!("{name}.key"));
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
             -addext subjectAltName=IP:{address} -addext basicConstraints=critical,CA:FALSE"
        );
        run(
            Command::new("openssl")
                .args(request.split_whitespace())
                .arg("-out")
                .arg(&certificate)
                .arg("-keyout")
                .arg(&key),
            b"",
        );
        Self { certificate, key }
    }

    /// As SDP has it.
    pub fn fingerprint(&self) -> String {
        let printed = run(
            Command::new("openssl").args(["x509", "-noout", "-fingerprint", "-sha256", "-in"]).arg(&self.certificate),
            b"",
        );
        format!("sha-256 {}", between(str::from_utf8(&printed).unwrap(), "=", "\n"))
    }
}
