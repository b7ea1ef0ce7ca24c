//! WS-Discovery's rules for scopes, one of which the Action filter uses too.

use crate::config::uri_segments;

/// The rule named rfc3986.
pub(super) fn covers(wanted: &str, own: &str) -> bool {
    uri_segments(wanted).zip(uri_segments(own)).is_some_and(|(wanted, own)| own.starts_with(&wanted))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_matches_by_whole_segments() {
        let own = "http://bank.example/sites/north%20east?x";
        for wanted in ["HTTP://Bank.example", "http://bank.example/sites/", "http://bank.example/%73ites/north east#y"]
        {
            assert!(covers(wanted, own), "{wanted}");
        }
        for path in ["/site", "/Sites", "/sites/north%20east/1", "/x/../sites", ":80/sites", "/sites%2Fnorth east"] {
            assert!(!covers(&format!("http://bank.example{path}"), own), "{path}");
        }
        assert!(covers("urn:a:b/c", "urn:a:b/c/d") && !covers("urn:a", "urn:a:b") && !covers("", own));
    }
}
