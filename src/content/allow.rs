//! Where clients may have us read and write.

use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::LazyLock;

use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use url::Url;

/// What IANA's special-purpose registries say is not on the public Internet, and prefixes that embed IPv4.
static INTERNAL: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let networks = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 \
        192.0.2.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
        ::/3 2001::/23 2001:db8::/32 2002::/16 4000::/2 8000::/1";
    networks.split_whitespace().map(|network| network.parse().expect("valid")).collect()
});

/// An https, http or file URI that allows all beneath it.
#[derive(Clone, Debug)]
pub struct AllowedPrefix(Url);

impl FromStr for AllowedPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = |url: &Url| url.query().is_none() && url.username().is_empty() && segments(url).is_some();
        let local = |url: &Url| url.scheme() == "file" && url.to_file_path().is_ok();
        (Url::parse(text).ok().filter(|url| bare(url) && (matches!(url.scheme(), "https" | "http") || local(url))))
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a prefix such as https://host/folder/ or file:///folder/"))
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Location {
    Web,
    File { folder: PathBuf, relative: PathBuf },
}

#[derive(Clone, Debug, Default)]
pub struct AllowList {
    pub prefixes: Vec<AllowedPrefix>,
    /// Where host names may lead. If empty, to any public address.
    pub networks: Vec<IpNet>,
}

impl AllowList {
    /// Whether it lies beneath a prefix. Where its name leads is checked when it is used.
    pub fn covers(&self, url: &Url) -> bool {
        self.locate(url).is_some()
    }

    pub(super) fn has_scheme(&self, scheme: &str) -> bool {
        self.prefixes.iter().any(|prefix| prefix.0.scheme() == scheme)
    }

    pub(super) fn locate(&self, url: &Url) -> Option<Location> {
        let path = segments(url)?;
        self.prefixes.iter().find_map(|AllowedPrefix(prefix)| {
            let same_origin = (url.scheme(), url.host(), url.port()) == (prefix.scheme(), prefix.host(), prefix.port());
            let rest = path.strip_prefix(&segments(prefix)?[..]).filter(|_| same_origin)?;
            Some(match url.scheme() {
                "file" => Location::File { folder: prefix.to_file_path().ok()?, relative: rest.iter().collect() },
                _ => Location::Web,
            })
        })
    }

    /// For the addresses that a host name resolves to. An address written in a prefix allows itself.
    pub(super) fn allows_address(&self, address: IpAddr) -> bool {
        let within = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address.to_canonical()));
        if self.networks.is_empty() { !within(&INTERNAL) } else { within(&self.networks) }
    }
}

/// Decoded. `None` if one could step out of its folder on a server that decodes more eagerly than we do.
fn segments(url: &Url) -> Option<Vec<String>> {
    let decode = |segment: &str| {
        let decoded = percent_decode_str(segment).decode_utf8().ok()?;
        let twice = percent_decode_str(&decoded).decode_utf8_lossy();
        let escapes =
            twice.contains(['/', '\\']) || twice.contains(char::is_control) || twice.split(';').next() == Some("..");
        (!escapes).then(|| decoded.into_owned())
    };
    url.path_segments()?.filter(|segment| !segment.is_empty()).map(decode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(prefixes: &[&str]) -> AllowList {
        AllowList { prefixes: prefixes.iter().map(|prefix| prefix.parse().unwrap()).collect(), networks: Vec::new() }
    }

    #[test]
    fn only_uris_beneath_a_prefix_are_allowed() {
        let allowed = |uri: &str| list(&["https://media.example/calls"]).locate(&uri.parse().unwrap()).is_some();
        assert!(allowed("https://media.example/calls/1.wav") && allowed("https://MEDIA.example:443/calls/a/b?c=d"));
        for outside in [
            "http://media.example/calls/1.wav",
            "https://media.example:8443/calls/1.wav",
            "https://media.example.evil.example/calls/1.wav",
            "https://media.example@evil.example/calls/1.wav",
            "https://media.example/calls-private/1.wav",
            "https://media.example/calls/../admin",
            "https://media.example/calls/%2e%2e/admin",
            "https://media.example/calls/..%2fadmin",
            "https://media.example/calls/%252e%252e/admin",
            "https://media.example/calls/..;/admin",
            "https://media.example/calls/..%5cadmin",
        ] {
            assert!(!allowed(outside), "{outside}");
        }
        assert_eq!(AllowList::default().locate(&"https://media.example/".parse().unwrap()), None);
    }

    #[test]
    fn a_file_uri_becomes_a_path_relative_to_its_folder() {
        let locate = |uri: &str| list(&["file:///srv/my%20calls/"]).locate(&uri.parse().unwrap());
        let expected = Location::File { folder: "/srv/my calls/".into(), relative: "a/b c.wav".into() };
        assert_eq!(locate("file://localhost/srv/my%20calls/a/b%20c.wav"), Some(expected));
        assert_eq!(locate("file://elsewhere/srv/my%20calls/a.wav"), None);
        assert_eq!(locate("file:///srv/my%20calls/../secret"), None);
    }

    #[test]
    fn a_name_leads_to_internal_addresses_only_where_the_operator_says_so() {
        let mut list = list(&[]);
        for internal in
            ["127.0.0.1", "10.1.2.3", "169.254.1.1", "::1", "::ffff:10.0.0.1", "fd00::1", "fe80::1", "64:ff9b::a00:1"]
        {
            assert!(!list.allows_address(internal.parse().unwrap()), "{internal}");
        }
        let public = ["198.50.0.1", "2a00::1"].map(|address| address.parse().unwrap());
        assert!(public.iter().all(|&address| list.allows_address(address)));
        list.networks = vec!["10.1.0.0/16".parse().unwrap()];
        assert!(list.allows_address("10.1.2.3".parse().unwrap()) && !list.allows_address(public[0]));
    }
}
