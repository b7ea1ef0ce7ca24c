//! The values of the settings for the web services and the agent's panel.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use voxverify_common::text::is_short_name;

/// An edition of WS-Biometric Devices, by its year. Each has a namespace of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WsbdEdition {
    Of2012,
    Of2014,
    Of2016,
}

/// A line's name, and after a colon the edition that it answers in.
#[derive(Clone, Debug)]
pub struct LineSetting {
    pub name: String,
    pub edition: WsbdEdition,
}

impl FromStr for LineSetting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, year) = text.split_once(':').unwrap_or((text, "2016"));
        let edition = match year {
            "2012" => Some(WsbdEdition::Of2012),
            "2014" => Some(WsbdEdition::Of2014),
            "2016" => Some(WsbdEdition::Of2016),
            _ => None,
        };
        edition.filter(|_| is_short_name(name)).map(|edition| Self { name: name.into(), edition }).ok_or_else(|| {
            format!("{text:?} is not a name of letters, digits, `-`, `_` and `.`, with perhaps :2012 or :2014 after it")
        })
    }
}

/// A URI that says where or whose a DPWS device is.
#[derive(Clone, Debug)]
pub struct Scope(pub String);

impl FromStr for Scope {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = text.len() < 256 && text.bytes().all(|it| it.is_ascii_graphic()) && uri_segments(text).is_some();
        fits.then(|| Self(text.into())).ok_or_else(|| format!("{text:?} is not a URI of up to 255 characters"))
    }
}

/// A scheme, a host and perhaps a port, as a browser writes them. It is safe to put in a header.
#[derive(Clone, Debug)]
pub struct Origin(pub String);

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_bare = |url: &url::Url| url.scheme().starts_with("http") && &url[url::Position::BeforePath..] == "/";
        let origin = text.parse().ok().filter(is_bare).map(|url| url.origin().ascii_serialization());
        let is_plain =
            |it: &String| it.bytes().all(|octet| octet.is_ascii_alphanumeric() || b":/.-[]".contains(&octet));
        origin
            .filter(is_plain)
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an origin, such as https://desk.example"))
    }
}

/// The scheme and authority without case, and then the path's segments. `None` if one is `.` or `..`.
pub fn uri_segments(uri: &str) -> Option<Vec<Vec<u8>>> {
    let (scheme, rest) = uri.split(['?', '#']).next()?.split_once(':')?;
    let (authority, path) = rest.strip_prefix("//").map_or(("", rest), |it| it.split_once('/').unwrap_or((it, "")));
    let decode = |text| percent_decode_str(text).collect::<Vec<u8>>();
    let segments = path.trim_end_matches('/').split('/').filter(|_| !path.is_empty()).map(decode);
    let parts: Vec<_> =
        [scheme, authority].map(|it| decode(it).to_ascii_lowercase()).into_iter().chain(segments).collect();
    parts.iter().all(|part| part != b"." && part != b"..").then_some(parts)
}
