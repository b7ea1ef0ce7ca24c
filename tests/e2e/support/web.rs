//! A web server for the fetcher to visit, and a client for the server's own HTTP port.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::Message;
use super::pipe::{Identity, Pipe};

pub fn get(pipe: Pipe, path: &str) -> Message {
    exchange(pipe, &format!("GET {path}"), "")
}

/// `request` is a method and a path, and then a header on each line.
pub fn send(pipe: &mut Pipe, request: &str, body: &str) {
    let (start, headers) =
        request.split_once('\n').map_or((request, String::new()), |(start, rest)| (start, format!("{rest}\n")));
    let host = pipe.socket.peer_addr().unwrap().as_socket().map_or("server.example".into(), |it| it.to_string());
    let head = format!("{start} HTTP/1.1\nHost: {host}\n{headers}Content-Length: {}\n\n", body.len());
    pipe.send((head.replace('\n', "\r\n") + body).as_bytes());
}

pub fn exchange(mut pipe: Pipe, request: &str, body: &str) -> Message {
    send(&mut pipe, request, body);
    pipe.receive()
}

/// The header with which a client gives its name and password.
pub fn login(name: &str, password: &str) -> String {
    format!("Authorization: Basic {}", BASE64_STANDARD.encode(format!("{name}:{password}")))
}

/// The path of a Record-URI or Waveform-URI that the server issued.
pub fn issued_path(header: &str) -> String {
    format!("/waveforms/{}", super::between(header, "/waveforms/", ">"))
}

pub struct Site {
    pub address: SocketAddr,
    pub requests: Arc<Mutex<Vec<Message>>>,
}

/// Gives the status and headers, and the body.
type Page = fn(&Message) -> (String, Vec<u8>);

impl Site {
    /// It serves a hundred connections at most, each with one request.
    pub fn start(tls: Option<&Identity>, page: Page) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = tls.map(|it| tls_config(&it.certificate, &it.key));
        let site = Self { address: listener.local_addr().unwrap(), requests: Arc::default() };
        let requests = site.requests.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().take(100).flatten() {
                let config = config.clone();
                let requests = requests.clone();
                std::thread::spawn(move || match config {
                    Some(config) => serve(
                        rustls::StreamOwned::new(rustls::ServerConnection::new(config).unwrap(), stream),
                        page,
                        &requests,
                    ),
                    None => serve(stream, page, &requests),
                });
            }
        });
        site
    }

    /// The first whose body has this text.
    pub fn await_visit(&self, wanted: &str) -> Message {
        super::eventually(wanted, || {
            let mut requests = self.requests.lock().unwrap();
            let place = requests.iter().position(|request| request.text().contains(wanted))?;
            Some(requests.remove(place))
        })
    }

    pub fn visits(&self) -> Vec<Message> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

fn tls_config(certificate: &Path, key: &Path) -> Arc<rustls::ServerConfig> {
    let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let chain = vec![CertificateDer::from_pem_file(certificate).unwrap()];
    let key = PrivateKeyDer::from_pem_file(key).unwrap();
    builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .unwrap()
        .into()
}

fn serve(mut stream: impl Read + Write, page: Page, requests: &Mutex<Vec<Message>>) -> Option<()> {
    let mut data = Vec::new();
    let mut chunk = [0; 1 << 16];
    let request = loop {
        let count = stream.read(&mut chunk).ok().filter(|&count| count > 0)?;
        data.extend(&chunk[..count]);
        if let Some((request, _)) = Message::parse(&data) {
            break request;
        }
    };
    requests.lock().unwrap().push(request.clone());
    let (head, body) = page(&request);
    let head = format!("HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    stream.write_all(&[head.as_bytes(), &body].concat()).and_then(|()| stream.flush()).ok()
}
