//! What operators do. The types are those of the HTTP API, and of the command line that calls it.

mod attention;
mod audio;
mod consent;
mod coverage;
mod enrolment;
mod groups;
mod record;
mod repositories;
mod reviews;
mod sentences;
mod threshold;
mod transfer;
mod voiceprints;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::attention::{Concern, ConcernKind};
pub use self::audio::{Demands, Selection, Upload, Verification};
pub use self::consent::{Consent, ListedConsent};
pub use self::coverage::Coverage;
pub use self::enrolment::{Enrolment, FileOutcome, Whose};
pub use self::groups::Group;
pub use self::record::{Record, Writable};
pub use self::repositories::{RepositoryChanges, RepositoryInfo};
pub use self::reviews::{Review, ReviewChange};
pub use self::sentences::sentence;
pub use self::threshold::{ThresholdMeaning, percent};
pub use self::transfer::{Export, Imported};
pub use self::voiceprints::{VoiceprintDetail, VoiceprintInfo, identifier};
use super::error::{Result, VoiceprintError};
pub use super::repository::ConsentState;
use super::repository::Repository;
use super::service::Voiceprints;

pub const LONGEST_NOTE: usize = 1000;

/// RFC 3339, in UTC.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Time(jiff::Timestamp);

impl Time {
    pub fn from_millis(millis: i64) -> Self {
        Self(jiff::Timestamp::from_millisecond(millis).unwrap_or_default())
    }

    pub fn millis(&self) -> i64 {
        self.0.as_millisecond()
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Send it as `after` to get the next page. It is null on the last.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// `items` was read with a limit of one more than `limit`.
    pub fn new(mut items: Vec<T>, limit: usize, cursor: impl Fn(&T) -> String) -> Self {
        let more = items.len() > limit;
        items.truncate(limit);
        Self { next: items.last().filter(|_| more).map(cursor), items }
    }
}

impl Voiceprints {
    /// Operators name a repository by its short name, and never create one in passing.
    pub(super) async fn named(&self, name: &str) -> Result<Repository> {
        let stored = self.store.repository(name).await?.filter(|stored| stored.name == name);
        self.opened(stored.ok_or(VoiceprintError::NoRepository)?).await
    }

    pub async fn check_repository(&self, name: &str) -> Result<()> {
        self.named(name).await.map(drop)
    }

    /// The repository, and how it spells the identifier.
    async fn locate(&self, repository: &str, id: &str) -> Result<(Repository, String)> {
        let repository = self.named(repository).await?;
        let id = self.store.spelling(repository.subject(id)).await?;
        Ok((repository, id))
    }
}

pub fn check_short_name(kind: &str, name: &str) -> Result<()> {
    let rule = || {
        VoiceprintError::Invalid(format!(
            "a {kind}'s name is up to 64 letters, digits, `-`, `_` and `.`, and begins with a letter or digit"
        ))
    };
    voxverify_common::text::is_short_name(name).then_some(()).ok_or_else(rule)
}

fn check_note(note: &str) -> Result<()> {
    let rule = || VoiceprintError::Invalid(format!("a note has at most {LONGEST_NOTE} characters, and no NUL"));
    (note.chars().count() <= LONGEST_NOTE && !note.contains('\0')).then_some(()).ok_or_else(rule)
}
