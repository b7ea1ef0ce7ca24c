//! A channel's session parameters, with SET-PARAMS and GET-PARAMS (RFC 6787 section 6.1).

use std::time::Instant;

use voxverify_common::text::{LONGEST_VALUE, quote};
use voxverify_mrcp::{Headers, Invalid, Reply, Status, VendorParameter};

use super::shared::{cookie_headers, cookies_in};
use crate::content::CookieJar;
use crate::session::fields::{
    ACCEPT_CHARSET, CACHE_CONTROL, CHALLENGE_DIGITS, FETCH_TIMEOUT, LOGGING_TAG, Parameter, SET_COOKIE, VENDOR_SPECIFIC,
};
use crate::voiceprints::Challenge;

/// Vendor parameters are kept whether or not they are ours, so their number needs a bound.
const MOST_VENDOR_PARAMETERS: usize = 64;
const GENERIC: [&dyn Parameter; 3] = [&FETCH_TIMEOUT, &CACHE_CONTROL, &LOGGING_TAG];

/// What SET-PARAMS has set on one channel. Requests read it beneath their own headers.
pub(super) struct Parameters {
    own: &'static [&'static dyn Parameter],
    /// Ours, which are all booleans that start false.
    switches: &'static [&'static str],
    /// Only those that the client has set, each checked.
    pub values: Headers,
    vendor: Vec<VendorParameter>,
}

impl Parameters {
    pub fn new(own: &'static [&'static dyn Parameter], switches: &'static [&'static str]) -> Self {
        Self { own, switches, values: Headers::default(), vendor: Vec::new() }
    }

    pub fn logging_tag(&self) -> Option<&str> {
        self.values.first(LOGGING_TAG.name)
    }

    /// One of our vendor parameters, from the request or else the session.
    pub fn switch(&self, name: &str, request: &Headers) -> Result<bool, Reply> {
        let sent = self.vendor_in(request).map_err(|invalid| VENDOR_SPECIFIC.refuse(request, invalid))?;
        let latest = self.vendor.iter().chain(&sent).rfind(|it| it.name.eq_ignore_ascii_case(name));
        Ok(latest.and_then(|it| it.value.as_deref()).is_some_and(|value| value.eq_ignore_ascii_case("true")))
    }

    /// Sets all of them or none.
    pub fn set(&mut self, now: Instant, request: &Headers, jar: &mut CookieJar) -> Reply {
        let cookies = cookies_in(now, request);
        let vendor = self.vendor_after(request);
        let status_of =
            |invalid| if invalid == Invalid::Illegal { Status::IllegalValue } else { Status::UnsupportedValue };
        let verdict = |name: &str| match self.known(name) {
            Some(parameter) => parameter.checked(request).err().map(status_of),
            None if name.eq_ignore_ascii_case(SET_COOKIE) => cookies.is_none().then_some(Status::IllegalValue),
            None if name.eq_ignore_ascii_case(VENDOR_SPECIFIC.name) => vendor.as_ref().err().copied().map(status_of),
            None if name.eq_ignore_ascii_case(ACCEPT_CHARSET.name) => Some(Status::SuccessWithIgnoredHeaders),
            None => (!describes_body(name)).then_some(Status::UnsupportedHeader),
        };
        let verdicts: Vec<_> = request.iter().map(|(name, _)| verdict(name)).collect();
        let precedence = [Status::IllegalValue, Status::UnsupportedHeader, Status::UnsupportedValue];
        if let Some(status) = precedence.into_iter().find(|status| verdicts.contains(&Some(*status))) {
            let offending = request.iter().zip(&verdicts).filter(|(_, verdict)| **verdict == Some(status));
            return Reply::new(status).headers(offending.map(|(header, _)| header));
        }
        for parameter in self.all() {
            if let Ok(Some(value)) = parameter.checked(request) {
                self.values.remove(parameter.name());
                self.values.push(parameter.name(), value);
            }
        }
        self.vendor = vendor.unwrap_or_default();
        cookies.into_iter().flatten().for_each(|cookie| jar.insert(now, cookie));
        Reply::new(verdicts.into_iter().flatten().next().unwrap_or(Status::Success))
    }

    pub fn get(&self, now: Instant, request: &Headers, jar: &CookieJar) -> Reply {
        let named = || request.iter().map(|(name, _)| name).filter(|name| !describes_body(name));
        let is_list =
            |name: &str| [SET_COOKIE, VENDOR_SPECIFIC.name].iter().any(|list| list.eq_ignore_ascii_case(name));
        let unsupported: Headers =
            named().filter(|name| self.known(name).is_none() && !is_list(name)).map(|name| (name, "")).collect();
        if !unsupported.is_empty() {
            return Reply::new(Status::UnsupportedHeader).headers(unsupported.iter());
        }
        let wanted = |name| named().next().is_none() || request.first(name).is_some();
        let value = |it: &dyn Parameter| (it.name(), self.values.first(it.name()).unwrap_or(it.default()));
        // The grammar has no empty Logging-Tag or Set-Cookie, so an empty value is sent only if asked for by name.
        let worth_sending = |(name, value): &(&str, &str)| !value.is_empty() || request.first(name).is_some();
        let mut reply =
            Reply::success().headers(self.all().filter(|it| wanted(it.name())).map(value).filter(worth_sending));
        if wanted(SET_COOKIE) {
            let cookies = cookie_headers(now, jar.live(now));
            reply = reply.headers(
                cookies.iter().chain(Some((SET_COOKIE, "")).filter(|it| cookies.is_empty() && worth_sending(it))),
            );
        }
        if wanted(VENDOR_SPECIFIC.name) {
            match VENDOR_SPECIFIC.get(&[request]) {
                Ok(names) => reply
                    .headers
                    .extend(self.vendor_lines(&names).iter().map(|line| (VENDOR_SPECIFIC.name, line.as_str()))),
                Err(refusal) => return refusal,
            }
        }
        reply
    }

    fn all(&self) -> impl Iterator<Item = &'static dyn Parameter> + use<> {
        self.own.iter().copied().chain(GENERIC)
    }

    fn known(&self, name: &str) -> Option<&'static dyn Parameter> {
        self.all().find(|parameter| parameter.name().eq_ignore_ascii_case(name))
    }

    fn vendor_in(&self, request: &Headers) -> Result<Vec<VendorParameter>, Invalid> {
        let sent = VENDOR_SPECIFIC.parse_in(request)?.unwrap_or_default();
        let ours = |it: &&VendorParameter| self.switches.iter().any(|name| name.eq_ignore_ascii_case(&it.name));
        let boolean = |it: &VendorParameter| {
            it.value.as_ref().is_some_and(|value| value.to_ascii_lowercase().parse::<bool>().is_ok())
        };
        if sent.iter().filter(ours).all(boolean) { Ok(sent) } else { Err(Invalid::Illegal) }
    }

    fn vendor_after(&self, request: &Headers) -> Result<Vec<VendorParameter>, Invalid> {
        let mut vendor = self.vendor.clone();
        for parameter in self.vendor_in(request)? {
            // Digits that lasted for the channel would not be fresh.
            if is_challenge(&parameter) {
                return Err(Invalid::Unsupported);
            }
            vendor.retain(|old| !old.name.eq_ignore_ascii_case(&parameter.name));
            vendor.push(parameter);
            if vendor.len() > MOST_VENDOR_PARAMETERS {
                return Err(Invalid::Unsupported);
            }
        }
        Ok(vendor)
    }

    /// All of them if `names` is empty.
    fn vendor_lines(&self, names: &[VendorParameter]) -> Vec<String> {
        let set = self.vendor.iter().map(|it| (it.name.as_str(), it.value.as_deref().unwrap_or_default()));
        let unset =
            self.switches.iter().filter(|name| !self.vendor.iter().any(|it| it.name.eq_ignore_ascii_case(name)));
        let wanted =
            |(name, _): &(&str, &str)| names.is_empty() || names.iter().any(|it| it.name.eq_ignore_ascii_case(name));
        let mut lines = vec![String::new()];
        for (name, value) in set.chain(unset.map(|name| (*name, "false"))).filter(wanted) {
            let token = !value.is_empty()
                && value.bytes().all(|octet| octet.is_ascii_alphanumeric() || b"-._".contains(&octet));
            let pair = format!("{name}={}", if token { value.into() } else { quote(value) });
            match lines.last_mut() {
                Some(line) if line.is_empty() => *line = pair,
                Some(line) if line.len() + pair.len() < LONGEST_VALUE => *line = format!("{line};{pair}"),
                _ => lines.push(pair),
            }
        }
        lines
    }
}

fn is_challenge(parameter: &VendorParameter) -> bool {
    parameter.name.eq_ignore_ascii_case(CHALLENGE_DIGITS)
}

/// From the first of `requests` that has one.
pub(super) fn challenge_in(requests: &[&Headers]) -> Result<Option<Challenge>, Reply> {
    for request in requests {
        let mut sent = VENDOR_SPECIFIC.get(&[request])?.into_iter().filter(is_challenge).map(|it| it.value);
        if let Some(digits) = sent.next() {
            let challenge =
                digits.as_ref().and_then(|it| it.parse().ok()).filter(|_| sent.all(|other| other == digits));
            return challenge.map(Some).ok_or_else(|| VENDOR_SPECIFIC.refuse(request, Invalid::Illegal));
        }
    }
    Ok(None)
}

/// These may be on any message, and a body that is not wanted is ignored (section 6.2.11).
fn describes_body(name: &str) -> bool {
    let entity = ["Content-Type", "Content-ID", "Content-Base", "Content-Encoding", "Content-Location"];
    entity.iter().any(|known| known.eq_ignore_ascii_case(name))
}
