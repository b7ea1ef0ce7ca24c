//! How Genesys and Twilio sign the request that opens a WebSocket.

use axum::http::HeaderMap;
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sfv::{BareItem, Dictionary, ListEntry, ListSerializer, Parser};
use sha1::Sha1;
use sha2::Sha256;
use url::Url;

pub const API_KEY: &str = "x-api-key";
pub const SESSION_ID: &str = "audiohook-session-id";
pub const ORGANIZATION_ID: &str = "audiohook-organization-id";
pub const CORRELATION_ID: &str = "audiohook-correlation-id";
pub const TWILIO_SIGNATURE: &str = "x-twilio-signature";
const COVERED: [&str; 6] = ["@request-target", "@authority", ORGANIZATION_ID, SESSION_ID, CORRELATION_ID, API_KEY];
const SHORTEST_NONCE: usize = 22;
/// In seconds, either way.
pub const FRESH_FOR: i64 = 10;

fn keyed<M: KeyInit + Mac>(key: &[u8], message: &str) -> M {
    M::new_from_slice(key).expect("an HMAC takes a key of any length").chain_update(message)
}

/// What an AudioHook signature covers.
pub struct Upgrade<'a> {
    /// The path and the query.
    pub target: &'a str,
    pub authority: &'a str,
    pub headers: &'a HeaderMap,
}

impl Upgrade<'_> {
    fn header(&self, name: &str) -> Option<String> {
        let values: Option<Vec<&str>> =
            self.headers.get_all(name).iter().map(|it| Some(it.to_str().ok()?.trim())).collect();
        values.filter(|it| !it.is_empty()).map(|it| it.join(", "))
    }

    /// RFC 9421 section 2.5. `parameters` is the list of the components, as it is serialised.
    fn signature_base(&self, components: &[&str], parameters: &str) -> Option<String> {
        let line = |&name: &&str| {
            let value = match name {
                "@request-target" => self.target.into(),
                "@authority" => self.authority.to_ascii_lowercase(),
                _ => self.header(name)?,
            };
            Some(format!("\"{name}\": {value}\n"))
        };
        Some(components.iter().map(line).collect::<Option<String>>()? + "\"@signature-params\": " + parameters)
    }

    /// The values of Signature-Input and Signature. `now` is in seconds since 1970.
    pub fn sign(&self, key: &[u8], now: i64) -> Option<[String; 2]> {
        let key_id = voxverify_common::text::quote(&self.header(API_KEY)?);
        let nonce = hex::encode(rand::random::<[u8; 16]>());
        let parameters = format!(
            "(\"{}\");keyid={key_id};nonce=\"{nonce}\";alg=\"hmac-sha256\";created={now}",
            COVERED.join("\" \"")
        );
        let signature =
            keyed::<Hmac<Sha256>>(key, &self.signature_base(&COVERED, &parameters)?).finalize().into_bytes();
        Some([format!("sig1={parameters}"), format!("sig1=:{}:", BASE64_STANDARD.encode(signature))])
    }

    /// Gives the nonce, which must not have been used before.
    pub fn verify(&self, key: &[u8], now: i64) -> Result<String, &'static str> {
        let dictionary = |name| {
            let text = self.header(name).ok_or("the request lacks Signature-Input or Signature")?;
            Parser::new(&text).parse::<Dictionary>().map_err(|_| "Signature-Input or Signature is malformed")
        };
        let inputs = dictionary("signature-input")?;
        let signatures = dictionary("signature")?;
        let (label, input) = inputs.iter().next().ok_or("Signature-Input is empty")?;
        let (ListEntry::InnerList(list), Some(ListEntry::Item(signature))) = (input, signatures.get(label)) else {
            return Err("Signature does not answer to Signature-Input");
        };
        let text = |name: &str| list.params.get(name).and_then(BareItem::as_string).map(|it| it.as_str());
        let number = |name: &str| list.params.get(name).and_then(BareItem::as_integer).map(i64::from);
        let names =
            list.items.iter().map(|it| it.bare_item.as_string().filter(|_| it.params.is_empty()).map(|it| it.as_str()));
        let components: Vec<&str> = names.collect::<Option<_>>().ok_or("a signed component is not a plain name")?;
        let mut parameters = ListSerializer::new();
        parameters.member(input);
        let base = self.signature_base(&components, &parameters.finish().unwrap_or_default());
        let mac = keyed::<Hmac<Sha256>>(key, &base.ok_or("a signed header is missing")?);
        let nonce = text("nonce").filter(|it| it.len() >= SHORTEST_NONCE);
        let faults = [
            (!COVERED.iter().all(|it| components.contains(it)), "the signature does not cover all that it must"),
            (text("keyid") != self.header(API_KEY).as_deref(), "the signature's keyid is not the X-API-KEY"),
            (text("alg").is_some_and(|it| it != "hmac-sha256"), "the signature's algorithm is not hmac-sha256"),
            (mac.verify_slice(signature.bare_item.as_byte_sequence().unwrap_or_default()).is_err(), WRONG_KEY),
            (
                number("created").is_none_or(|at| (at - now).abs() > FRESH_FOR),
                "the signature was not created within 10 s of now",
            ),
            (number("expires").is_some_and(|at| at < now), "the signature has expired"),
        ];
        faults.iter().find(|(found, _)| *found).map_or(Ok(()), |(_, fault)| Err(*fault))?;
        Ok(nonce.ok_or("the signature's nonce is missing, or shorter than 22 characters")?.into())
    }
}

/// It reads the same for a key that is unknown, so that nobody learns which exist.
pub const WRONG_KEY: &str = "the API key is unknown here, or the signature is not its secret's";

/// The value of X-Twilio-Signature.
pub fn sign_for_twilio(auth_token: &str, url: &str) -> String {
    BASE64_STANDARD.encode(keyed::<Hmac<Sha1>>(auth_token.as_bytes(), url).finalize().into_bytes())
}

/// Twilio may have signed the URL with or without its port, and with or without a final slash.
pub fn is_twilios(signature: &str, auth_token: &str, url: &Url) -> bool {
    let signature = BASE64_STANDARD.decode(signature.trim()).unwrap_or_default();
    let ports = [url.port_or_known_default().map(|port| format!(":{port}")).unwrap_or_default(), String::new()];
    let path = url.path().trim_end_matches('/');
    let query = url.query().map(|it| format!("?{it}")).unwrap_or_default();
    let host = url.host_str().unwrap_or_default();
    let mut forms =
        ports.iter().flat_map(|port| ["", "/"].map(|end| format!("{}://{host}{port}{path}{end}{query}", url.scheme())));
    forms.any(|form| keyed::<Hmac<Sha1>>(auth_token.as_bytes(), &form).verify_slice(&signature).is_ok())
}
