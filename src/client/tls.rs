//! The client's certificate, and its checks of the server's.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use voxverify_net::Fingerprint;
use voxverify_net::{Io, crypto_provider, read_certificates, read_key_pair};
use voxverify_sip::sdp::Media;

use super::{Dialling, PATIENCE};

pub(super) struct Identity {
    own: Arc<CertifiedKey>,
    trusted: Vec<CertificateDer<'static>>,
}

impl Identity {
    pub fn load(dialling: &Dialling) -> Result<Self> {
        let (Some(ca_file), Some(certificate), Some(key)) = (&dialling.ca_file, &dialling.certificate, &dialling.key)
        else {
            anyhow::bail!("--transport tls needs --ca-file, --certificate and --key");
        };
        let own = read_key_pair(("--certificate", certificate), ("--key", key))?;
        Ok(Self { own, trusted: read_certificates(("--ca-file", ca_file))? })
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.own.cert[0])
    }

    /// For SIP: the server is trusted by its name and authority, or by being the very certificate in the file.
    pub async fn connect_named(&self, stream: TcpStream, server: &str) -> Result<Box<dyn Io>> {
        let host = server.rsplit_once(':').map_or(server, |(host, _)| host).trim_matches(['[', ']']);
        let pinned = self.trusted.iter().map(|certificate| Fingerprint::of(certificate)).collect();
        self.connect(stream, ServerName::try_from(host.to_string())?, pinned, true).await
    }

    /// For MRCP: the server is trusted by the fingerprint in its answer alone (RFC 4572 section 6.2).
    pub async fn connect_announced(&self, stream: TcpStream, answer: &Media) -> Result<Box<dyn Io>> {
        let pinned: Vec<_> = answer.values("fingerprint").filter_map(|text| text.parse().ok()).collect();
        ensure!(!pinned.is_empty(), "the server's answer has no fingerprint");
        let name = stream.peer_addr()?.ip().into();
        self.connect(stream, name, pinned, false).await
    }

    async fn connect(
        &self,
        stream: TcpStream,
        name: ServerName<'static>,
        pinned: Vec<Fingerprint>,
        by_authority: bool,
    ) -> Result<Box<dyn Io>> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.trusted.iter().cloned());
        let verifier = Verifier {
            pinned,
            by_authority,
            usual: WebPkiServerVerifier::builder_with_provider(roots.into(), crypto_provider()).build()?,
        };
        let config = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions()?;
        let config = config.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(self.own.clone())));
        let handshake = tokio::time::timeout(PATIENCE, TlsConnector::from(Arc::new(config)).connect(name, stream));
        Ok(Box::new(handshake.await.map_err(std::io::Error::from).flatten().context("the TLS handshake failed")?))
    }
}

#[derive(Debug)]
struct Verifier {
    pinned: Vec<Fingerprint>,
    by_authority: bool,
    usual: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.iter().any(|fingerprint| fingerprint.matches(certificate)) {
            Ok(ServerCertVerified::assertion())
        } else if self.by_authority {
            self.usual.verify_server_cert(certificate, chain, name, ocsp, now)
        } else {
            Err(Error::General("the certificate does not match the fingerprint in the server's answer".into()))
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
