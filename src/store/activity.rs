//! How many calls came to each outcome, by hour and repository. It names no caller.

use sqlx::{AssertSqlSafe, query, query_as};

use super::{Conditions, Store, StoreError};

pub const HOUR_MS: i64 = 3_600_000;

/// Equal spans of time, one after another, in milliseconds.
#[derive(Clone, Copy)]
pub struct Periods {
    pub start: i64,
    pub length: i64,
    pub count: i64,
}

impl Store {
    /// Calls to a repository that does not exist are not counted, since any client can make names up.
    pub async fn add_calls(&self, hour: i64, repository: &str, outcome: &str, calls: i64) -> Result<(), StoreError> {
        let upsert = query(
            "INSERT INTO activity SELECT $1, name, $3, $4 FROM repositories WHERE name = $2 AND deleted = 0
             ON CONFLICT (hour, repository, outcome) DO UPDATE SET calls = activity.calls + $4",
        );
        let upsert = upsert.bind(hour).bind(repository).bind(outcome).bind(calls);
        self.write_aside(upsert.execute(&self.pool())).await.map(drop)
    }

    pub async fn forget_activity_before(&self, time: i64) -> Result<(), StoreError> {
        self.write_aside(query("DELETE FROM activity WHERE hour < $1").bind(time).execute(&self.pool())).await.map(drop)
    }

    /// Each row is a period's place, an outcome, and its calls.
    pub async fn activity(
        &self,
        periods: Periods,
        repositories: Option<&[String]>,
    ) -> Result<Vec<(i64, String, i64)>, StoreError> {
        let mut tests = Conditions::after(3);
        repositories.into_iter().for_each(|names| tests.among("repository", names));
        let select = query_as(AssertSqlSafe(format!(
            "SELECT (hour - $1) / $2 AS place, outcome, CAST(SUM(calls) AS BIGINT) FROM activity
             WHERE hour >= $1 AND hour < $3{} GROUP BY place, outcome",
            tests.sql
        )));
        let Periods { start, length, count } = periods;
        let select = select.bind(start).bind(length).bind(start + count * length);
        Ok(tests.texts.iter().fold(select, |select, text| select.bind(text)).fetch_all(&self.pool()).await?)
    }
}
