//! What all listeners share: binding, admission and TLS.

mod dial;
mod fingerprint;
mod listener;
mod tls;

pub use dial::secure_call_back;
pub use fingerprint::Fingerprint;
pub use listener::{Connection, Io, Listener, Peer, bind_tcp, bind_udp, raise_descriptor_limit};
pub use tls::{Certificate, ClientCertificates, crypto_provider, read_certificates, read_key_pair};
