//! Searches the audit trail, in steps that each take a moment. So a search ends when its request does, or its time is up.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use sqlx::query_scalar;

use super::changes::Entry;
use super::kinds::AuditKind;
use super::spellings::usual_forms;
use super::{Conditions, Store, StoreError, contains_pattern};

const DEADLINE: Duration = Duration::from_secs(3);
/// A step covers more entries while it is quicker than this, and fewer while it is slower.
const STEP_TIME: Duration = Duration::from_millis(40);
const STEP_SIZES: RangeInclusive<i64> = 5000..=1_000_000;
/// In the first format, an entry's time could be earlier than that of the one before it.
const DISORDER_MS: i64 = 3_600_000;

#[derive(Clone, Debug, Default)]
pub struct AuditQuery {
    pub kind: Option<AuditKind>,
    pub actor: Option<String>,
    /// Any of these, of which there is at least one.
    pub repositories: Option<Vec<String>>,
    pub voiceprint: Option<String>,
    /// Anywhere in the detail, which has the Logging-Tag and the call.
    pub text: Option<String>,
    pub since: Option<i64>,
    pub until: Option<i64>,
    /// The sequence number at which the page before this one ended.
    pub after: Option<i64>,
    pub newest_first: bool,
}

pub struct Found {
    pub entries: Vec<Entry>,
    /// The last entry that was looked at, if time ran out before the limit or the end was reached.
    pub stopped_at: Option<i64>,
}

impl AuditQuery {
    fn conditions(&self) -> Conditions {
        let mut tests = Conditions::after(5);
        // A voiceprint has few entries, so no other index may be preferred to its own.
        let column = |name: &str| if self.voiceprint.is_some() { format!("{name} || ''") } else { name.into() };
        self.kind.iter().for_each(|kind| tests.among(&column("kind"), [kind.name()]));
        self.actor.iter().for_each(|actor| tests.among(&column("actor"), [actor]));
        self.repositories.iter().for_each(|names| tests.among(&column("repository"), names));
        self.voiceprint.iter().for_each(|id| tests.among("voiceprint", BTreeSet::from(usual_forms(id))));
        if let Some(text) = &self.text {
            // The detail is JSON, so the text is looked for as JSON has it.
            let quoted = serde_json::to_string(text).unwrap_or_default();
            let place = tests.place(contains_pattern(&quoted[1..quoted.len() - 1]));
            tests.sql += &format!(" AND LOWER(detail) LIKE {place} ESCAPE '!'");
        }
        tests
    }
}

impl Store {
    pub async fn audit(&self, wanted: &AuditQuery, limit: usize) -> Result<Found, StoreError> {
        self.search_until(wanted, limit, Instant::now() + DEADLINE).await
    }

    pub(super) async fn search_until(
        &self,
        wanted: &AuditQuery,
        limit: usize,
        deadline: Instant,
    ) -> Result<Found, StoreError> {
        let (mut first, mut last) = self.bounds_of(wanted).await?.into_inner();
        let tests = wanted.conditions();
        let sql = format!(
            "SELECT * FROM changes WHERE sequence >= $1 AND sequence <= $2 AND at >= $3 AND at < $4{}
             ORDER BY sequence {} LIMIT $5",
            tests.sql,
            if wanted.newest_first { "DESC" } else { "ASC" }
        );
        let mut entries = Vec::new();
        let mut size = *STEP_SIZES.start();
        while first <= last {
            let began = Instant::now();
            let (from, to) = if wanted.newest_first {
                (first.max(last - size + 1), last)
            } else {
                (first, last.min(first + size - 1))
            };
            let numbers = [
                from,
                to,
                wanted.since.unwrap_or(i64::MIN),
                wanted.until.unwrap_or(i64::MAX),
                (limit - entries.len()) as i64,
            ];
            let mut found = self.select_entries(&sql, &numbers, &tests.texts).await?;
            if wanted.newest_first {
                found.reverse();
            }
            entries.extend(found);
            (first, last) = if wanted.newest_first { (first, from - 1) } else { (to + 1, last) };
            if entries.len() >= limit || first > last {
                break;
            } else if Instant::now() >= deadline {
                return Ok(Found { entries, stopped_at: Some(if wanted.newest_first { from } else { to }) });
            }
            size = if began.elapsed() < STEP_TIME { 2 * size } else { size / 2 }
                .clamp(*STEP_SIZES.start(), *STEP_SIZES.end());
            self.give_way(began).await;
        }
        Ok(Found { entries, stopped_at: None })
    }

    /// The numbers between which its entries must lie.
    async fn bounds_of(&self, wanted: &AuditQuery) -> Result<RangeInclusive<i64>, StoreError> {
        let all = self.kept_entries().await?;
        let (mut first, mut last) = all.clone().into_inner();
        if let Some(since) = wanted.since {
            first = self.first_entry_at(since.saturating_sub(DISORDER_MS), all.clone()).await?;
        }
        if let Some(until) = wanted.until {
            last = self.first_entry_at(until.saturating_add(DISORDER_MS), all).await? - 1;
        }
        Ok(match wanted.after {
            Some(after) if wanted.newest_first => first..=last.min(after.saturating_sub(1)),
            Some(after) => first.max(after.saturating_add(1))..=last,
            None => first..=last,
        })
    }

    /// Times rise with the numbers, so halving finds it with no index. It is past the range if there is none.
    pub(super) async fn first_entry_at(&self, time: i64, among: RangeInclusive<i64>) -> Result<i64, StoreError> {
        let (mut low, mut high) = (*among.start(), among.end() + 1);
        while low < high {
            let middle = low.midpoint(high);
            let select = query_scalar("SELECT at FROM changes WHERE sequence >= $1 ORDER BY sequence LIMIT 1");
            let at: Option<i64> = select.bind(middle).fetch_optional(&self.pool()).await?;
            (low, high) = if at.is_some_and(|at| at < time) { (middle + 1, high) } else { (low, middle) };
        }
        Ok(low)
    }
}
