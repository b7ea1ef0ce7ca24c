//! Reads the change feed: to check its chain, and to follow it.

use std::ops::RangeInclusive;
use std::time::Instant;

use sqlx::any::AnyArguments;
use sqlx::{Arguments, AssertSqlSafe, query_as, query_as_with, query_scalar, query_scalar_with};

use super::archive::Link;
use super::changes::{Entry, Subject};
use super::kinds::{AuditKind, sql_list};
use super::{Store, StoreError, contains_pattern};

const PAGE: usize = 1000;

#[derive(Debug, PartialEq, Eq)]
pub struct Chain {
    /// The number and hash of the last entry that is intact.
    pub entries: i64,
    pub head: String,
    /// The first entry that was altered or is missing.
    pub broken_at: Option<i64>,
    /// The last entry that has gone to an archive. The check began after it.
    pub archived: Link,
}

type Row = (i64, i64, String, String, String, String, String, String);

fn entry((sequence, at, kind, actor, repository, voiceprint, detail, hash): Row) -> Entry {
    Entry { sequence, at, kind, actor, repository, voiceprint, detail, hash }
}

impl Store {
    /// The latest entries of these kinds about exactly this subject, newest first.
    pub async fn history(
        &self,
        subject: Subject<'_>,
        kinds: &[AuditKind],
        limit: usize,
    ) -> Result<Vec<Entry>, StoreError> {
        // The repository's indexes must not be preferred to the voiceprint's.
        let sql = format!(
            "SELECT * FROM changes WHERE voiceprint = $2 AND kind IN {} AND repository || '' = $1
             ORDER BY sequence + 0 DESC LIMIT $3",
            sql_list(kinds)
        );
        let select = query_as(AssertSqlSafe(sql)).bind(subject.repository).bind(subject.id).bind(limit as i64);
        Ok(select.fetch_all(&self.pool()).await?.into_iter().map(entry).collect())
    }

    /// In order.
    pub async fn entries_after(&self, sequence: i64, limit: usize) -> Result<Vec<Entry>, StoreError> {
        let sql = "SELECT * FROM changes WHERE sequence > $1 ORDER BY sequence LIMIT $2";
        self.select_entries(sql, &[sequence, limit as i64], &[]).await
    }

    /// Those of these kinds among the entries after one number and through another, in order.
    pub async fn entries_of(&self, kinds: &[AuditKind], after: i64, through: i64) -> Result<Vec<Entry>, StoreError> {
        // The index of kinds must not be preferred to the short range.
        let sql = format!(
            "SELECT * FROM changes WHERE sequence > $1 AND sequence <= $2 AND kind || '' IN {}",
            sql_list(kinds)
        );
        self.select_entries(&sql, &[after, through], &[]).await
    }

    /// The repositories and voiceprints on which such entries bind decisions. `None` if they are too many to name.
    pub async fn subjects_changed(
        &self,
        after: i64,
        through: i64,
    ) -> Result<Option<Vec<(String, String)>>, StoreError> {
        let select = query_as(AssertSqlSafe(format!(
            "SELECT DISTINCT repository, voiceprint FROM changes WHERE sequence > $1 AND sequence <= $2 AND kind NOT IN {} LIMIT $3",
            sql_list(&[AuditKind::OF_ATTEMPTS, AuditKind::OF_DATA_SERVICE, &[AuditKind::ScaleChanged]].concat()),
        )));
        let subjects = select.bind(after).bind(through).bind(PAGE as i64).fetch_all(&self.pool()).await?;
        Ok(Some(subjects).filter(|it| it.len() < PAGE))
    }

    /// Runs a `SELECT *` whose places are the numbers and then the texts. The oldest entry comes first.
    pub(super) async fn select_entries(
        &self,
        sql: &str,
        numbers: &[i64],
        texts: &[String],
    ) -> Result<Vec<Entry>, StoreError> {
        let mut values = AnyArguments::default();
        numbers.iter().try_for_each(|number| values.add(number)).map_err(sqlx::Error::Encode)?;
        texts.iter().try_for_each(|text| values.add(text)).map_err(sqlx::Error::Encode)?;
        // A plan that is kept may have been made for a kind that is common, and serve ill for one that is rare.
        let keeps_plan = texts.is_empty();
        let mut rows: Vec<Row> = if self.is_shared() {
            query_as_with(AssertSqlSafe(sql), values).persistent(keeps_plan).fetch_all(&self.pool()).await?
        } else {
            // Each row would be handed from one thread to another, which costs many times what reading it does.
            let as_one_row = AssertSqlSafe(format!(
                "SELECT json_group_array(json_array(sequence, at, kind, actor, repository, voiceprint, detail, hash))
                 FROM ({sql})"
            ));
            let all: String =
                query_scalar_with(as_one_row, values).persistent(keeps_plan).fetch_one(&self.pool()).await?;
            serde_json::from_str(&all).map_err(|_| StoreError::Damaged)?
        };
        rows.sort_by_key(|row| row.0);
        Ok(rows.into_iter().map(entry).collect())
    }

    /// The number and hash of the last entry.
    pub async fn head(&self) -> Result<(i64, String), StoreError> {
        Ok(query_as("SELECT sequence, hash FROM last_change").fetch_one(&self.pool()).await?)
    }

    /// The number of the last entry, and a time that divides it and those before from all that follow.
    pub async fn present(&self) -> Result<(i64, i64), StoreError> {
        Ok(query_as("SELECT sequence, at - 1 FROM last_change").fetch_one(&self.pool()).await?)
    }

    /// The numbers of those that the database holds.
    pub async fn kept_entries(&self) -> Result<RangeInclusive<i64>, StoreError> {
        let select = query_as(
            "SELECT COALESCE((SELECT MIN(sequence) FROM changes), 1), COALESCE((SELECT MAX(sequence) FROM changes), 0)",
        );
        Ok(select.fetch_one(&self.pool()).await.map(|(first, last)| first..=last)?)
    }

    pub async fn check_chain(&self) -> Result<Chain, StoreError> {
        self.settle().await;
        loop {
            let chain = self.check_after(self.last_archived().await?).await?;
            // Entries that went to an archive during the check are not missing.
            if chain.broken_at.is_none() || chain.archived == self.last_archived().await? {
                return Ok(chain);
            }
        }
    }

    async fn check_after(&self, archived: Link) -> Result<Chain, StoreError> {
        let (last, last_hash) = self.head().await?;
        let mut chain = Chain { entries: archived.sequence, head: archived.hash.clone(), broken_at: None, archived };
        loop {
            let began = Instant::now();
            let page = self.entries_after(chain.entries, PAGE).await?;
            for entry in &page {
                if !entry.follows(chain.entries, &chain.head) || (entry.sequence == last && entry.hash != last_hash) {
                    return Ok(Chain { broken_at: Some(chain.entries + 1), ..chain });
                }
                (chain.entries, chain.head) = (entry.sequence, entry.hash.clone());
            }
            if page.len() < PAGE {
                return Ok(Chain { broken_at: (chain.entries < last).then_some(chain.entries + 1), ..chain });
            }
            self.give_way(began).await;
        }
    }

    /// The voiceprints that changes of these numbers touched, decisions and readings aside. `None` if that does not tell
    /// what became of the group: it or its repository was deleted, or some of the changes have been archived.
    pub async fn touched(
        &self,
        (repository, group): (&str, &str),
        after: i64,
        through: i64,
    ) -> Result<Option<Vec<String>>, StoreError> {
        let select = query_scalar(AssertSqlSafe(format!(
            "SELECT voiceprint FROM changes WHERE sequence > $2 AND sequence <= $3 AND repository = $1 AND kind NOT IN {}
             AND (voiceprint <> '' OR kind = '{}' OR (kind = '{}' AND LOWER(detail) LIKE $4 ESCAPE '!'))
             UNION SELECT '' WHERE (SELECT MIN(sequence) FROM changes) > $2 + 1",
            sql_list(&[AuditKind::OF_ATTEMPTS, AuditKind::OF_DATA_SERVICE].concat()),
            AuditKind::RepositoryDeleted.name(),
            AuditKind::GroupDeleted.name(),
        )));
        let select =
            select.bind(repository).bind(after).bind(through).bind(contains_pattern(&format!("\"group\":\"{group}\"")));
        Ok(Some(select.fetch_all(&self.pool()).await?).filter(|ids: &Vec<String>| !ids.iter().any(String::is_empty)))
    }
}
