//! Whether platforms can reach the ways in for live calls.

use voxverify_access::Client;

use super::Finding;
use crate::config::Config;
use crate::store::Contents;

/// `contents` is absent if the database is new, or cannot be read.
pub(super) fn check(config: &Config, contents: Option<&Contents>) -> Vec<Finding> {
    let of_client = |client: &Client| {
        let findings: Vec<_> =
            [transport(config, client), contents.and_then(|it| names(it, client))].into_iter().flatten().collect();
        if findings.is_empty() { vec![Finding::ok(format!("{} can send them", client.name))] } else { findings }
    };
    config.clients.0.iter().filter(|client| client.streams.is_some()).flat_map(of_client).collect()
}

fn transport(config: &Config, client: &Client) -> Option<Finding> {
    let rules = client.stream_rules();
    let platform = rules.audiohook.as_ref().map(|_| "Genesys").or(rules.twilio.as_ref().map(|_| "Twilio"))?;
    let has_tls = config.https.is_some() || config.http_advertise.as_ref().is_some_and(|url| url.scheme() == "https");
    (!has_tls).then(|| {
        Finding::warning(
            format!("{} is for {platform}, which connects only over TLS, and this server has no HTTPS", client.name),
            "set https; or behind a proxy that ends TLS, set http_advertise to its URL",
        )
    })
}

fn names(contents: &Contents, client: &Client) -> Option<Finding> {
    let rules = client.stream_rules();
    let repository = rules.repository.as_deref().unwrap_or("default");
    let has = |group: &str| contents.groups.iter().any(|(its, name)| its == repository && name == group);
    let (missing, mend) = match rules.announcers.as_deref() {
        // A URI may stand for a repository, too.
        _ if repository.contains(':') => return None,
        _ if !has("") => (format!("the repository {repository}"), "voxverify repository create"),
        Some(group) if !has(group) => (format!("the group {group} of {repository}"), "voxverify group create"),
        _ => return None,
    };
    let found = format!("the `streams` of {} name {missing}, which does not exist", client.name);
    Some(Finding::warning(found, format!("correct the name, or run `{mend}`")))
}
