//! The review queue: the audit entries that a person should look at, and what became of each.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, Row, query, query_as};
use utoipa::ToSchema;

use super::changes::{Change, Entry};
use super::spellings::usual_forms;
use super::{AuditKind, Conditions, Store, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum ReviewKind {
    WatchlistHit,
    Replay,
    FailedChallenge,
    DuplicateVoice,
    LockOut,
}

impl ReviewKind {
    pub const ALL: [Self; 5] =
        [Self::WatchlistHit, Self::Replay, Self::FailedChallenge, Self::DuplicateVoice, Self::LockOut];

    /// It is stored under this.
    pub fn name(self) -> &'static str {
        ["watchlist-hit", "replay", "failed-challenge", "duplicate-voice", "lock-out"][self as usize]
    }

    /// A replay nearly always has the wrong digits too, and is one item.
    fn of(kind: AuditKind, detail: &Value) -> Option<Self> {
        let has_flag = |flag: &str| detail["flags"].as_array().is_some_and(|flags| flags.iter().any(|it| it == flag));
        match kind {
            AuditKind::WatchlistHit => Some(Self::WatchlistHit),
            AuditKind::DuplicateVoice => Some(Self::DuplicateVoice),
            AuditKind::Locked => Some(Self::LockOut),
            AuditKind::Decision | AuditKind::EnrolmentRefused if has_flag("replay") => Some(Self::Replay),
            AuditKind::Decision if has_flag("wrong-digits") => Some(Self::FailedChallenge),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ReviewState {
    Open,
    Confirmed,
    Dismissed,
}

impl ReviewState {
    const ALL: [Self; 3] = [Self::Open, Self::Confirmed, Self::Dismissed];

    /// It is stored under this.
    pub fn name(self) -> &'static str {
        ["open", "confirmed", "dismissed"][self as usize]
    }
}

pub struct StoredReview {
    /// Of its audit entry.
    pub sequence: i64,
    pub at: i64,
    pub kind: ReviewKind,
    pub actor: String,
    pub repository: String,
    pub voiceprint: String,
    /// Who the caller of a watchlist hit claimed to be; or whose voice a duplicate is most like; or empty.
    pub claimed: String,
    /// The entry's.
    pub detail: Value,
    pub state: ReviewState,
    /// JSON, or empty while it is open.
    pub resolution: String,
}

impl StoredReview {
    fn read(row: &AnyRow) -> Result<Self, StoreError> {
        let text = |column| row.try_get::<String, _>(column);
        let (kind, state) = (text("kind")?, text("state")?);
        Ok(Self {
            sequence: row.try_get("sequence")?,
            at: row.try_get("at")?,
            kind: ReviewKind::ALL.into_iter().find(|it| it.name() == kind).ok_or(StoreError::Damaged)?,
            actor: text("actor")?,
            repository: text("repository")?,
            voiceprint: text("voiceprint")?,
            claimed: text("claimed")?,
            detail: serde_json::from_str(&text("detail")?).map_err(|_| StoreError::Damaged)?,
            state: ReviewState::ALL.into_iter().find(|it| it.name() == state).ok_or(StoreError::Damaged)?,
            resolution: text("resolution")?,
        })
    }
}

#[derive(Default)]
pub struct ReviewQuery {
    pub state: Option<ReviewState>,
    pub kind: Option<ReviewKind>,
    /// Any of these, of which there is at least one.
    pub repositories: Option<Vec<String>>,
    /// The one that it is about, that the caller claimed, or that a duplicate is most like.
    pub voiceprint: Option<String>,
    /// The number at which the page before this one ended.
    pub after: Option<i64>,
}

const BY_NUMBER: &str = "SELECT * FROM reviews WHERE sequence = $1";

impl Store {
    /// Newest first.
    pub async fn reviews(&self, wanted: &ReviewQuery, limit: usize) -> Result<Vec<StoredReview>, StoreError> {
        let mut tests = Conditions::after(2);
        wanted.state.iter().for_each(|state| tests.among("state", [state.name()]));
        wanted.kind.iter().for_each(|kind| tests.among("kind", [kind.name()]));
        wanted.repositories.iter().for_each(|names| tests.among("repository", names));
        if let Some(id) = &wanted.voiceprint {
            let forms = tests.places(BTreeSet::from(usual_forms(id)));
            tests.sql += &format!(" AND (voiceprint IN ({forms}) OR claimed IN ({forms}))");
        }
        let sql = format!("SELECT * FROM reviews WHERE sequence < $1{} ORDER BY sequence DESC LIMIT $2", tests.sql);
        let select = query(AssertSqlSafe(sql)).bind(wanted.after.unwrap_or(i64::MAX)).bind(limit as i64);
        let select = tests.texts.iter().fold(select, |select, text| select.bind(text));
        select.fetch_all(&self.pool()).await?.iter().map(StoredReview::read).collect()
    }

    pub async fn review(&self, sequence: i64) -> Result<Option<StoredReview>, StoreError> {
        query(BY_NUMBER).bind(sequence).fetch_optional(&self.pool()).await?.as_ref().map(StoredReview::read).transpose()
    }

    /// Each row is a repository, a kind's name, and how many are open.
    pub async fn count_open_reviews(&self) -> Result<Vec<(String, String, i64)>, StoreError> {
        let select = query_as("SELECT repository, kind, COUNT(*) FROM reviews WHERE state = 'open' GROUP BY 1, 2");
        Ok(select.fetch_all(&self.pool()).await?)
    }
}

impl Change {
    /// In the transaction that chains the entries, so that the queue misses none. A call that repeats an offence has
    /// one item for it.
    pub(super) async fn open_reviews(&mut self, entries: &[Entry]) -> Result<(), StoreError> {
        for entry in entries {
            let Some(kind) = entry.kind().filter(|kind| AuditKind::OF_ATTEMPTS.contains(kind)) else { continue };
            let detail: Value = serde_json::from_str(&entry.detail).unwrap_or_default();
            let [call, watchlist] = ["call", "watchlist"].map(|name| detail[name].as_str().unwrap_or_default());
            let claimed = detail["claimed"].as_str().or(detail["others"][0]["id"].as_str()).unwrap_or_default();
            if let Some(kind) = ReviewKind::of(kind, &detail) {
                let insert = query(
                    "INSERT INTO reviews VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 'open', '') ON CONFLICT DO NOTHING",
                );
                let Entry { sequence, at, actor, repository, voiceprint, detail, .. } = entry;
                let texts = [kind.name(), actor, repository, call, voiceprint, watchlist, claimed, detail];
                let insert = texts.into_iter().fold(insert.bind(sequence).bind(at), |insert, text| insert.bind(text));
                insert.execute(self.database()).await?;
            } else if kind == AuditKind::StreamClaimed {
                // On a live call a hit can come before any claim.
                let update = query(
                    "UPDATE reviews SET claimed = $3
                     WHERE call = $1 AND kind = 'watchlist-hit' AND repository = $2 AND claimed || '' = ''",
                );
                update.bind(call).bind(&entry.repository).bind(&entry.voiceprint).execute(self.database()).await?;
            }
        }
        Ok(())
    }

    pub async fn review(&mut self, sequence: i64) -> Result<Option<StoredReview>, StoreError> {
        let row = query(BY_NUMBER).bind(sequence).fetch_optional(self.database()).await?;
        row.as_ref().map(StoredReview::read).transpose()
    }

    pub async fn put_review(&mut self, review: &StoredReview) -> Result<(), StoreError> {
        let update = query("UPDATE reviews SET state = $2, resolution = $3 WHERE sequence = $1").bind(review.sequence);
        Ok(update.bind(review.state.name()).bind(&review.resolution).execute(self.database()).await.map(drop)?)
    }
}
