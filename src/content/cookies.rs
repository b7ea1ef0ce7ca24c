//! The cookies that a client shares with our fetcher (RFC 6787 section 6.2.15, RFC 6265).

use std::time::{Duration, Instant, SystemTime};

use url::{Host, Url};

/// RFC 6265 section 6.1 asks for at least these.
const MOST_COOKIES: usize = 50;
const LONGEST_COOKIE: usize = 4096;

#[derive(Clone)]
pub struct Cookie {
    parsed: cookie::Cookie<'static>,
    /// As it was received, but for Age.
    text: String,
    /// Its age when we received it, and when that was.
    age: (Duration, Instant),
}

impl std::fmt::Debug for Cookie {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Cookie")
    }
}

impl Cookie {
    /// The cookies of one MRCP header, which may list several. `None` if any is malformed.
    pub fn parse_list(now: Instant, header: &str) -> Option<Vec<Self>> {
        let mut texts: Vec<String> = Vec::new();
        for piece in voxverify_common::text::split_outside_quotes(header, ',') {
            // The comma in a date is not followed by a name and a value.
            match texts.last_mut().filter(|_| !piece.split(';').next().is_some_and(|pair| pair.contains('='))) {
                Some(last) => *last = format!("{last}, {piece}"),
                None => texts.push(piece.into()),
            }
        }
        texts.iter().map(|text| Self::parse(now, text)).collect()
    }

    /// Fills in Domain and Path, which the client cannot know. `None` for a cookie of another domain.
    pub(super) fn from_response(now: Instant, header: &str, url: &Url) -> Option<Self> {
        let Self { parsed, mut text, .. } = Self::parse(now, header)?;
        if parsed.domain().is_none() {
            text += &format!("; Domain={}", url.host_str()?);
        }
        if !parsed.path().is_some_and(|path| path.starts_with('/')) {
            let folder = url.path().rsplit_once('/').map(|(folder, _)| folder).filter(|folder| !folder.is_empty());
            text += &format!("; Path={}", folder.unwrap_or("/"));
        }
        Self::parse(now, &text).filter(|cookie| cookie.covers_host(url))
    }

    fn parse(now: Instant, text: &str) -> Option<Self> {
        let age = |part: &str| {
            part.split_once('=').filter(|(name, _)| name.trim().eq_ignore_ascii_case("age"))?.1.trim().parse().ok()
        };
        let mut parts = text.split(';').map(str::trim);
        let seconds: u32 = parts.clone().skip(1).find_map(age).unwrap_or(0);
        let text =
            parts.next().into_iter().chain(parts.filter(|part| age(part).is_none())).collect::<Vec<_>>().join("; ");
        let parsed = cookie::Cookie::parse(text.clone()).ok()?;
        let plain = text.len() <= LONGEST_COOKIE && text.is_ascii() && !text.contains(char::is_control);
        plain.then_some(Self { parsed, text, age: (Duration::from_secs(seconds.into()), now) })
    }

    /// For a Set-Cookie header.
    pub fn header(&self, now: Instant) -> String {
        format!("{}; Age={}", self.text, self.age(now).as_secs())
    }

    fn age(&self, now: Instant) -> Duration {
        self.age.0 + now.saturating_duration_since(self.age.1)
    }

    fn is_live(&self, now: Instant) -> bool {
        match self.parsed.max_age() {
            Some(max_age) => self.age(now) < max_age,
            None => self.parsed.expires_datetime().is_none_or(|expires| expires > SystemTime::now()),
        }
    }

    /// A cookie that the client gave no domain goes to whatever URI that client names.
    fn covers_host(&self, url: &Url) -> bool {
        let (Some(domain), Some(host)) = (self.parsed.domain(), url.host_str()) else { return true };
        let named = matches!(url.host(), Some(Host::Domain(_)));
        host.strip_suffix(&domain.to_ascii_lowercase())
            .is_some_and(|rest| rest.is_empty() || (named && rest.ends_with('.')))
    }

    fn goes_to(&self, url: &Url) -> bool {
        let path = self.parsed.path().unwrap_or("/");
        let beneath = |rest: &str| rest.is_empty() || rest.starts_with('/') || path.ends_with('/');
        let safe = self.parsed.secure() != Some(true) || url.scheme() == "https";
        self.covers_host(url) && url.path().strip_prefix(path).is_some_and(beneath) && safe
    }
}

/// Lives as long as one call.
#[derive(Clone, Debug, Default)]
pub struct CookieJar(Vec<Cookie>);

impl CookieJar {
    /// An expired cookie removes its namesake. In a full jar the oldest makes room.
    pub fn insert(&mut self, now: Instant, cookie: Cookie) {
        let identity = |it: &Cookie| {
            [Some(it.parsed.name()), it.parsed.domain(), it.parsed.path()].map(|part| part.map(String::from))
        };
        self.0.retain(|old| identity(old) != identity(&cookie));
        self.0.push(cookie);
        self.0.retain(|cookie| cookie.is_live(now));
        self.0.drain(..self.0.len().saturating_sub(MOST_COOKIES));
    }

    pub fn live(&self, now: Instant) -> impl Iterator<Item = &Cookie> {
        self.0.iter().filter(move |cookie| cookie.is_live(now))
    }

    /// For a Cookie header.
    pub(super) fn header_for(&self, now: Instant, url: &Url) -> Option<String> {
        let pair = |cookie: &Cookie| format!("{}={}", cookie.parsed.name(), cookie.parsed.value());
        Some(self.live(now).filter(|cookie| cookie.goes_to(url)).map(pair).collect::<Vec<_>>().join("; "))
            .filter(|it| !it.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn jar(now: Instant, header: &str) -> CookieJar {
        let mut jar = CookieJar::default();
        Cookie::parse_list(now, header).unwrap().into_iter().for_each(|cookie| jar.insert(now, cookie));
        jar
    }

    #[test]
    fn a_cookie_goes_only_to_its_domain_path_and_scheme() {
        let now = Instant::now();
        let jar = jar(
            now,
            "a=1; Domain=bank.example; Path=/calls; Expires=Fri, 01 Jan 2100 00:00:00 GMT, b=2; Domain=bank.example; Secure",
        );
        let sent = |uri: &str| jar.header_for(now, &uri.parse().unwrap());
        assert_eq!(sent("https://media.bank.example/calls/1").as_deref(), Some("a=1; b=2"));
        assert_eq!(sent("http://bank.example/calls").as_deref(), Some("a=1"));
        assert_eq!(sent("https://bank.example/callsigns").as_deref(), Some("b=2"));
        assert_eq!(sent("https://evilbank.example/calls/1"), None);
    }

    #[test]
    fn age_counts_toward_max_age_and_is_reported() {
        let now = Instant::now();
        let jar = jar(now, "a=1; Max-Age=60; Age=50, gone=1; Expires=Thu, 01 Jan 2015 00:00:00 GMT");
        let headers = |at: Instant| jar.live(at).map(|cookie| cookie.header(at)).collect::<Vec<_>>();
        assert_eq!(headers(now + Duration::from_secs(9)), ["a=1; Max-Age=60; Age=59"]);
        assert!(headers(now + Duration::from_secs(10)).is_empty());
    }

    #[test]
    fn a_web_servers_cookie_gets_defaults_and_cannot_claim_another_domain() {
        let now = Instant::now();
        let url = "https://bank.example/calls/1.wav".parse().unwrap();
        assert_eq!(
            Cookie::from_response(now, "a=1", &url).unwrap().header(now),
            "a=1; Domain=bank.example; Path=/calls; Age=0"
        );
        assert!(Cookie::from_response(now, "a=1; Domain=other.example", &url).is_none());
    }

    #[test]
    fn the_jar_keeps_the_latest_fifty() {
        let now = Instant::now();
        let jar = jar(now, &(0..60).map(|n| format!("c{n}=1")).collect::<Vec<_>>().join(","));
        assert_eq!((jar.0.len(), jar.0[0].parsed.name()), (50, "c10"));
    }
}
