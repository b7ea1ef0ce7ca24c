//! The server's certificate, its dates and names, and the certificates that the server trusts.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use voxverify_net::{read_certificates, read_key_pair};
use x509_cert::der::Decode;
use x509_cert::time::Time;

use super::Finding;
use super::addresses::address_in;
use super::storage::exposure;
use crate::config::Config;

const NOTICE: SignedDuration = SignedDuration::from_hours(14 * 24);

pub(super) fn check(config: &Config) -> Vec<Finding> {
    let mut findings = match config.tls_certificate.as_ref().zip(config.tls_key.as_ref()) {
        Some((chain, key)) => own(config, chain, key),
        None => vec![Finding::ok("TLS is off")],
    };
    findings.extend(config.ca_file.as_ref().map(|path| match read_certificates(("ca_file", path)) {
        Ok(roots) => Finding::ok(format!("ca_file has {} certificates", roots.len())),
        Err(error) => Finding::fault(error, "name a readable file of PEM certificates, or remove ca_file"),
    }));
    findings
}

fn own(config: &Config, chain_file: &Path, key_file: &Path) -> Vec<Finding> {
    let chain = match read_key_pair(("tls_certificate", chain_file), ("tls_key", key_file)) {
        Ok(pair) => pair.cert.clone(),
        Err(error) => {
            let mend = "name a PEM chain with the server's certificate first, and its unencrypted key; \
                the server's user must be able to read both";
            return vec![Finding::fault(error, mend)];
        }
    };
    let dated = chain.iter().enumerate().map(|(place, it)| dates(it, place + 1, Timestamp::now()));
    dated.chain(name(config, &chain[0])).chain(exposure(key_file)).collect()
}

fn dates(certificate: &CertificateDer<'_>, place: usize, now: Timestamp) -> Finding {
    let renew = "put a new certificate in tls_certificate; a running server reads it within a second";
    let Ok(parsed) = x509_cert::Certificate::from_der(certificate) else {
        return Finding::warning(
            format!("the dates of certificate {place} cannot be read"),
            "look with `openssl x509`",
        );
    };
    let content = parsed.tbs_certificate();
    let time = |time: Time| Timestamp::try_from(time.to_system_time()).unwrap_or(Timestamp::MAX);
    let subject = content.subject();
    let from = time(content.validity().not_before);
    let until = time(content.validity().not_after);
    if now < from {
        Finding::fault(
            format!("{subject} is not valid before {from}"),
            format!("correct this host's clock, or {renew}"),
        )
    } else if now > until {
        Finding::fault(format!("{subject} expired at {until}"), renew)
    } else if now.duration_until(until) < NOTICE {
        Finding::warning(format!("{subject} expires at {until}"), renew)
    } else {
        Finding::ok(format!("{subject} is valid until {until}"))
    }
}

/// Only the URIs that we issue have a host that is known here; an IVR may call by any name.
fn name(config: &Config, certificate: &CertificateDer<'_>) -> Option<Finding> {
    let listener = config.https?.ip();
    let host = match &config.http_advertise {
        Some(url) => address_in(url).map_or(url.host_str()?.into(), |address| address.to_string()),
        None => Some(config.advertise.unwrap_or(listener)).filter(|it| !it.is_unspecified())?.to_string(),
    };
    let name = ServerName::try_from(host.as_str()).ok()?;
    ParsedCertificate::try_from(certificate).and_then(|it| verify_server_name(&it, &name)).err()?;
    Some(Finding::warning(
        format!("the URIs of recordings name {host}, and the certificate is not for it"),
        "add it to the certificate's subjectAltName, or set http_advertise to a name that is there",
    ))
}
