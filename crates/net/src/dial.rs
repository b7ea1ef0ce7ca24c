//! Opens a TLS connection back to a peer whose own has closed.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{Certificate, Io, crypto_provider};

/// The peer must prove as much as it did when it called: the same certificate if it showed one, and otherwise only its
/// address. `ours` is shown if it asks.
pub async fn secure_call_back(
    stream: TcpStream,
    theirs: Option<Arc<[u8]>>,
    ours: Arc<Certificate>,
) -> io::Result<impl Io> {
    let verifier = SamePeer { certificate: theirs, algorithms: crypto_provider().signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(io::Error::other)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let name = ServerName::from(stream.peer_addr()?.ip());
    TlsConnector::from(Arc::new(builder.with_client_cert_resolver(ours))).connect(name, stream).await
}

#[derive(Debug)]
struct SamePeer {
    certificate: Option<Arc<[u8]>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SamePeer {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match &self.certificate {
            Some(known) if **known != **shown => Err(CertificateError::NotValidForName.into()),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, shown, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, shown, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
