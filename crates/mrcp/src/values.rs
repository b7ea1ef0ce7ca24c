//! The grammars of header values (RFC 6787 section 15).

use std::time::Duration;

use url::Url;
use voxverify_common::text::{LONGEST_VALUE, split_outside_quotes, unquote};

use crate::message::RequestId;

/// Section 12.7 warns against long timers. No caller waits for an hour.
const LONGEST_TIMER: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// 404
    Illegal,
    /// 409
    Unsupported,
}

pub type Parsed<T> = Result<T, Invalid>;

fn require<T>(condition: bool, value: T, otherwise: Invalid) -> Parsed<T> {
    if condition { Ok(value) } else { Err(otherwise) }
}

pub(crate) fn is_token_octet(octet: u8) -> bool {
    octet.is_ascii_alphanumeric() || b"-.!%*_+`'~#$&^|".contains(&octet)
}

pub(crate) fn text(value: &str) -> Parsed<String> {
    require(value.len() <= LONGEST_VALUE, value.into(), Invalid::Unsupported)
}

pub(crate) fn boolean(value: &str) -> Parsed<bool> {
    value.to_ascii_lowercase().parse().map_err(|_| Invalid::Illegal)
}

fn number(value: &str) -> Parsed<u64> {
    let digits = value.len() <= 19 && value.bytes().all(|octet| octet.is_ascii_digit());
    value.parse().ok().filter(|_| digits).ok_or(Invalid::Illegal)
}

pub(crate) fn milliseconds(value: &str) -> Parsed<Duration> {
    number(value).map(Duration::from_millis)
}

pub(crate) fn timer(value: &str) -> Parsed<Duration> {
    milliseconds(value).and_then(|timer| require(timer <= LONGEST_TIMER, timer, Invalid::Unsupported))
}

/// Zero means no limit.
pub(crate) fn optional_timer(value: &str) -> Parsed<Option<Duration>> {
    timer(value).map(|timer| Some(timer).filter(|timer| !timer.is_zero()))
}

pub(crate) fn positive(value: &str) -> Parsed<u64> {
    number(value).and_then(|count| require(count >= 1, count, Invalid::Illegal))
}

pub(crate) fn fraction(value: &str) -> Parsed<f32> {
    let plain = value.len() <= 32 && value.bytes().all(|octet| octet.is_ascii_digit() || octet == b'.');
    value.parse().ok().filter(|&fraction| plain && fraction <= 1.0).ok_or(Invalid::Illegal)
}

pub fn score(value: &str) -> Parsed<f32> {
    value.strip_prefix('-').map_or_else(|| fraction(value), |magnitude| fraction(magnitude).map(|it| -it))
}

/// Empty for none.
pub(crate) fn key(value: &str) -> Parsed<Option<char>> {
    match value.to_ascii_uppercase().as_bytes() {
        [] => Ok(None),
        &[key] => require(b"0123456789*#ABCD".contains(&key), Some(key.into()), Invalid::Unsupported),
        _ => Err(Invalid::Illegal),
    }
}

pub(crate) fn is_hotword(value: &str) -> Parsed<bool> {
    match value.to_ascii_lowercase().as_str() {
        "normal" => Ok(false),
        "hotword" => Ok(true),
        _ => Err(Invalid::Illegal),
    }
}

/// Some platforms write `en_US`.
pub(crate) fn language(value: &str) -> Parsed<String> {
    let is_tag =
        value.split(['-', '_']).all(|part| !part.is_empty() && part.bytes().all(|it| it.is_ascii_alphanumeric()));
    require(is_tag, (), Invalid::Illegal).and_then(|()| text(value))
}

/// A URI may stand in angle brackets.
pub fn unbracketed(value: &str) -> &str {
    value.strip_prefix('<').and_then(|rest| rest.split_once('>')).map_or(value, |(inner, _)| inner)
}

pub(crate) fn request_ids(value: &str) -> Parsed<Vec<RequestId>> {
    value.split(',').map(|id| number(id.trim()).map(RequestId)).collect()
}

fn is_media_type(value: &str) -> bool {
    let token = |part: &str| !part.is_empty() && part.bytes().all(is_token_octet);
    value
        .split(';')
        .next()
        .and_then(|it| it.trim().split_once('/'))
        .is_some_and(|(kind, subtype)| token(kind) && token(subtype))
}

pub fn media_type(value: &str) -> Parsed<String> {
    require(is_media_type(value), (), Invalid::Illegal).and_then(|()| text(value))
}

/// Where audio is to be read or stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The header is empty.
    OurChoice,
    /// A message body with this Content-ID.
    Body(String),
    Uri(Url),
}

/// Takes a URI as we issue it, with brackets, size and duration, or bare.
pub(crate) fn target(value: &str) -> Parsed<Target> {
    let uri = text(unbracketed(value).split(";size=").next().unwrap_or_default())?;
    if uri.is_empty() {
        return Ok(Target::OurChoice);
    }
    match Url::parse(&uri).ok().filter(|_| !uri.contains([' ', '\t', '<', '>'])).ok_or(Invalid::Illegal)? {
        url if url.scheme() == "cid" => {
            require(!url.path().is_empty(), Target::Body(url.path().into()), Invalid::Illegal)
        }
        url => Ok(Target::Uri(url)),
    }
}

pub(crate) fn cache_control(value: &str) -> Parsed<String> {
    let valid = |directive: &str| match directive.to_ascii_lowercase().split_once('=') {
        Some((name, seconds)) => {
            ["max-age", "max-stale", "min-fresh"].contains(&name.trim()) && number(seconds.trim()).is_ok()
        }
        None => directive.eq_ignore_ascii_case("max-stale"),
    };
    require(split_outside_quotes(value, ',').all(valid), (), Invalid::Illegal).and_then(|()| text(value))
}

/// The ranges of an Accept or Accept-Charset header, with their weights (RFC 2616 section 14.1).
#[derive(Clone, Debug)]
pub struct Accept(Vec<(String, f32)>);

impl Accept {
    /// The weight that the most specific matching range gives; zero means not acceptable.
    pub fn weight(&self, name: &str) -> f32 {
        let family = format!("{}/*", name.split('/').next().unwrap_or_default());
        let weight = |wanted: &str| self.0.iter().find(|(range, _)| range == wanted).map(|(_, weight)| *weight);
        [name, &family, "*/*", "*"].into_iter().find_map(weight).unwrap_or(0.0)
    }
}

fn ranges(value: &str, is_range: fn(&str) -> bool) -> Parsed<Accept> {
    let range = |item: &str| {
        let mut parts = split_outside_quotes(item, ';');
        let name = parts.next().filter(|name| is_range(name)).ok_or(Invalid::Illegal)?;
        Ok((name.to_ascii_lowercase(), parts.find_map(|part| part.strip_prefix("q=")).map_or(Ok(1.0), fraction)?))
    };
    // These headers are only advice, and Cisco's gateways send a malformed one by default. It then asks for nothing.
    let ranges = split_outside_quotes(&text(value)?, ',').map(range).collect::<Parsed<Vec<_>>>();
    Ok(Accept(ranges.ok().filter(|it| !it.is_empty()).unwrap_or_else(|| vec![("*".into(), 1.0)])))
}

pub(crate) fn accept_result(value: &str) -> Parsed<()> {
    require(accept(value)?.weight(crate::nlsml::MEDIA_TYPE) > 0.0, (), Invalid::Unsupported)
}

pub fn accept(value: &str) -> Parsed<Accept> {
    ranges(value, is_media_type)
}

/// Our results are ASCII, which reads the same in each of these.
pub(crate) fn accept_charset(value: &str) -> Parsed<()> {
    let accept = ranges(value, |name| !name.is_empty() && name.bytes().all(is_token_octet))?;
    let extends_ascii =
        |name: &str| ["utf-8", "us-ascii", "iso-8859-", "windows-125", "*"].iter().any(|it| name.starts_with(it));
    require(accept.0.iter().any(|(name, weight)| extends_ascii(name) && *weight > 0.0), (), Invalid::Unsupported)
}

/// GET-PARAMS sends names without values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VendorParameter {
    pub name: String,
    pub value: Option<String>,
}

pub(crate) fn vendor_parameters(value: &str) -> Parsed<Vec<VendorParameter>> {
    let parameter = |pair: &str| {
        text(pair)?;
        let (name, value) =
            pair.split_once('=').map_or((pair, None), |(name, value)| (name.trim(), Some(unquote(value.trim()))));
        require(
            !name.is_empty() && !name.contains([' ', '\t', '"']),
            VendorParameter { name: name.into(), value },
            Invalid::Illegal,
        )
    };
    split_outside_quotes(value, ';').map(parameter).collect()
}
