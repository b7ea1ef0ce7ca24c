//! What clients call repositories and voiceprints.

use std::fmt;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use voxverify_common::text::{LONGEST_VALUE, is_short_name};

const LONGEST_ID: usize = 255;
/// The group that every repository has.
pub(super) const WHOLE_REPOSITORY: &str = "*";

/// What a client calls a repository. It is never fetched, and a final slash makes no difference.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RepositoryUri(Arc<str>);

impl RepositoryUri {
    pub fn new(text: &str) -> Option<Self> {
        let uri = text.trim_end_matches('/');
        let plain = !uri.contains(|character: char| character.is_control() || character.is_whitespace());
        ((1..=LONGEST_VALUE).contains(&uri.len()) && plain).then(|| Self(uri.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The short name that the repository gets if its first voiceprint creates it. Servers that race agree on it.
    pub(super) fn new_name(&self) -> String {
        if is_short_name(&self.0) {
            return self.0.to_string();
        }
        let last_word = self.0.rsplit(|it: char| !it.is_ascii_alphanumeric()).find(|word| !word.is_empty());
        let word: String = last_word.unwrap_or("repository").chars().take(24).collect();
        format!("{}-{}", word.to_ascii_lowercase(), hex::encode(&Sha256::digest(&*self.0)[..10]))
    }
}

/// What a client calls a voiceprint. It is often an account or telephone number, so its `Debug` hides it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct VoiceprintId(Arc<str>);

impl VoiceprintId {
    /// Semicolons and commas separate the items of a list; XML has no way to carry the last two characters.
    pub fn new(text: &str) -> Option<Self> {
        let forbidden = |it: char| it.is_control() || matches!(it, ';' | ',' | '\u{fffe}' | '\u{ffff}');
        // A header drops spaces at its ends, and a URL's path cannot hold a segment of dots.
        let nameable = text.trim() == text && !["", ".", ".."].contains(&text);
        (nameable && text.len() <= LONGEST_ID && !text.contains(forbidden)).then(|| Self(text.into()))
    }

    /// For one that the store has, which was checked when it came.
    pub(super) fn stored(id: &str) -> Self {
        Self(id.into())
    }

    /// `group:NAME` is our vendor form for identification (RFC 6787 section 11.4.2).
    pub(super) fn group(&self) -> Option<&str> {
        self.0.strip_prefix("group:")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for VoiceprintId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("VoiceprintId")
    }
}
