//! The server's certificate, which follows its files, and what is asked of clients' certificates.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use rustls::client::ResolvesClientCert;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, ServerConfig, SignatureScheme};
use tokio_rustls::TlsAcceptor;
use voxverify_common::files::read_text_file;

use crate::Fingerprint;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{setting}: cannot use {path}: {cause}")]
pub struct TlsError {
    setting: &'static str,
    path: PathBuf,
    cause: String,
}

pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// The server's certificate and key. `load` it, take an `acceptor` for each listener, and run `follow_files` to pick up
/// renewals.
#[derive(Debug)]
pub struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    pub fn load(chain_file: &Path, key_file: &Path) -> Result<Arc<Self>, TlsError> {
        let current = RwLock::new(read(chain_file, key_file)?);
        Ok(Arc::new(Self { chain_file: chain_file.into(), key_file: key_file.into(), current }))
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.current().cert[0])
    }

    /// While the files are unusable, as between the writing of one and the other, the old pair stays.
    pub async fn follow_files(self: Arc<Self>) {
        let mut last_error = None;
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            let this = self.clone();
            let Ok(outcome) = tokio::task::spawn_blocking(move || read(&this.chain_file, &this.key_file)).await else {
                return;
            };
            match &outcome {
                Ok(pair) if pair.cert != self.current().cert => {
                    *self.current.write().expect("nothing panics under this lock") = pair.clone();
                    tracing::info!(fingerprint = %self.fingerprint(), "certificate reloaded");
                }
                Err(error) if last_error.as_ref() != Some(error) => {
                    tracing::warn!("{error}; keeping the old certificate")
                }
                _ => {}
            }
            last_error = outcome.err();
        }
    }

    pub fn acceptor(self: &Arc<Self>, clients: ClientCertificates) -> TlsAcceptor {
        let algorithms = crypto_provider().signature_verification_algorithms;
        let builder = ServerConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
        let builder = builder
            .expect("the provider has suites for both versions")
            .with_client_cert_verifier(Arc::new(Verifier { clients, algorithms }));
        let mut config = builder.with_cert_resolver(self.clone());
        // A resumed session would skip the check of the client's certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Arc::new(config).into()
    }

    fn current(&self) -> Arc<CertifiedKey> {
        self.current.read().expect("nothing panics under this lock").clone()
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

impl ResolvesClientCert for Certificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

fn read(chain_file: &Path, key_file: &Path) -> Result<Arc<CertifiedKey>, TlsError> {
    read_key_pair(("tls_certificate", chain_file), ("tls_key", key_file))
}

/// A file, and the setting or flag that names it.
type PemFile<'a> = (&'static str, &'a Path);

fn unusable((setting, path): PemFile<'_>, cause: impl fmt::Display) -> TlsError {
    TlsError { setting, path: path.into(), cause: cause.to_string() }
}

pub fn read_certificates(file: PemFile<'_>) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = read_text_file(file.1).map_err(|error| unusable(file, error))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| unusable(file, "it holds no PEM certificate"))
}

pub fn read_key_pair(chain_file: PemFile<'_>, key_file: PemFile<'_>) -> Result<Arc<CertifiedKey>, TlsError> {
    let chain = read_certificates(chain_file)?;
    let pem = read_text_file(key_file.1).map_err(|error| unusable(key_file, error))?;
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| unusable(key_file, "it holds no unencrypted PEM private key"))?;
    CertifiedKey::from_der(chain, key, &crypto_provider()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => unusable(key_file, "it is not the key of the certificate"),
        rustls::Error::InvalidCertificate(_) => unusable(chain_file, error),
        other => unusable(key_file, other),
    })
}

/// Clients' certificates are known by fingerprint, so their issuers and dates do not matter.
pub enum ClientCertificates {
    NotAsked,
    Optional,
    /// The function says whether a session description has announced this certificate.
    Announced(Box<CertificateCheck>),
}

type CertificateCheck = dyn Fn(&[u8]) -> bool + Send + Sync;

struct Verifier {
    clients: ClientCertificates,
    algorithms: WebPkiSupportedAlgorithms,
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Verifier")
    }
}

impl ClientCertVerifier for Verifier {
    fn offer_client_auth(&self) -> bool {
        !matches!(self.clients, ClientCertificates::NotAsked)
    }

    fn client_auth_mandatory(&self) -> bool {
        matches!(self.clients, ClientCertificates::Announced(_))
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        match &self.clients {
            // This error sends bad_certificate, the alert that RFC 4572 section 6.2 asks for.
            ClientCertificates::Announced(announced) if !announced(certificate) => {
                Err(CertificateError::NotValidForName.into())
            }
            _ => Ok(ClientCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
