//! Whether events can get out to the webhooks. Nothing is sent to them.

use super::Finding;
use crate::config::Config;
use crate::store::Contents;

pub(super) fn check(config: &Config, contents: Option<&Contents>) -> Vec<Finding> {
    let allowed = config.allow_list();
    let judge = |(name, url, failures, error): &(String, String, i64, String)| {
        if !url.parse().is_ok_and(|url| allowed.covers(&url)) {
            Finding::fault(
                format!("{name} is not beneath allow_uris, so its events are lost"),
                "add its URL to allow_uris, or delete it",
            )
        } else if *failures > 0 {
            let found = format!("{name} failed at its last try: {error}");
            Finding::warning(found, format!("mend its receiver, and run `voxverify webhook test {name}`"))
        } else {
            Finding::ok(format!("{name} is allowed, and no event of its is failing"))
        }
    };
    contents.iter().flat_map(|it| &it.webhooks).map(judge).collect()
}
