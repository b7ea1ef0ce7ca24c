//! Bulk changes. Each is a row that stays until its last batch is done, so it goes on after a kill.

use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::changes::Change;
use super::{Store, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    AudioErasure,
    GroupDeletion,
    RepositoryDeletion,
    Retention,
    ModelSwitch,
    AuditArchive,
}

impl TaskKind {
    const ALL: [Self; 6] = [
        Self::AudioErasure,
        Self::GroupDeletion,
        Self::RepositoryDeletion,
        Self::Retention,
        Self::ModelSwitch,
        Self::AuditArchive,
    ];

    /// It is stored under this.
    pub fn name(self) -> &'static str {
        ["audio-erasure", "group-deletion", "repository-deletion", "retention", "model-switch", "audit-archive"]
            [self as usize]
    }

    /// Each table that it empties: the column to go by, and the rows that are meant. `$1` is the task's repository,
    /// and `$2` its name.
    fn tables(self) -> &'static [(&'static str, &'static str, &'static str)] {
        const OF_REPOSITORY: &str = "repository = $1 AND $2 = ''";
        match self {
            Self::AudioErasure => &[("enrolment_audio", "voiceprint", OF_REPOSITORY)],
            Self::GroupDeletion => &[("group_members", "voiceprint", "repository = $1 AND group_name = $2")],
            Self::RepositoryDeletion => &[
                ("resources", "voiceprint", OF_REPOSITORY),
                ("consents", "id", OF_REPOSITORY),
                ("reviews", "sequence", OF_REPOSITORY),
                ("activity", "hour", OF_REPOSITORY),
            ],
            Self::AuditArchive => {
                &[("changes", "sequence", "$1 = ''"), ("reviews", "sequence", "$1 = '' AND state <> 'open'")]
            }
            Self::Retention | Self::ModelSwitch => &[],
        }
    }

    /// Where it ends among those rows. A batch's DELETE must not have this beside its own end: SQLite heeds only one
    /// of the two in an index, and would read all the task's rows for each batch.
    fn end(self) -> &'static str {
        if self == Self::AuditArchive { "sequence <= CAST($2 AS BIGINT)" } else { "1 = 1" }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    pub kind: TaskKind,
    pub repository: String,
    /// The group's; or, for an archive, the number of its last entry.
    pub name: String,
}

impl Task {
    pub fn new(kind: TaskKind, repository: &str, name: &str) -> Self {
        Self { kind, repository: repository.into(), name: name.into() }
    }
}

/// In rows.
pub struct TaskProgress {
    pub task: Task,
    pub done: i64,
    pub total: i64,
    pub started_at: i64,
}

const THIS: &str = "repository = $1 AND name = $2 AND kind = $3";

impl Store {
    /// Oldest first.
    pub async fn tasks(&self) -> Result<Vec<TaskProgress>, StoreError> {
        let select = query_as("SELECT kind, repository, name, done, total, started_at FROM tasks ORDER BY started_at");
        let progress = |(kind, repository, name, done, total, started_at): (String, _, _, _, _, _)| {
            let kind = TaskKind::ALL.into_iter().find(|it| it.name() == kind)?;
            Some(TaskProgress { task: Task { kind, repository, name }, done, total, started_at })
        };
        Ok(select.fetch_all(&self.pool()).await?.into_iter().filter_map(progress).collect())
    }

    /// The rows that it has to delete. Counting can be slow, so it comes before the change.
    pub async fn size_of(&self, Task { kind, repository, name }: &Task) -> Result<i64, StoreError> {
        let mut total = 0;
        for (table, _, test) in kind.tables() {
            let sql = format!("SELECT COUNT(*) FROM {table} WHERE {test} AND {}", kind.end());
            let count = query_scalar::<_, i64>(AssertSqlSafe(sql));
            total += count.bind(repository).bind(name).fetch_one(&self.pool()).await?;
        }
        Ok(total)
    }
}

impl Change {
    /// One that is under way stays as it is.
    pub async fn start_task(&mut self, Task { kind, repository, name }: &Task, total: i64) -> Result<(), StoreError> {
        let insert = query("INSERT INTO tasks VALUES ($1, $2, $3, 0, $4, $5) ON CONFLICT DO NOTHING").bind(kind.name());
        Ok(insert.bind(repository).bind(name).bind(total).bind(self.at).execute(self.database()).await.map(drop)?)
    }

    pub async fn has_task(&mut self, task: &Task) -> Result<bool, StoreError> {
        Ok(self.on_task(task, format!("UPDATE tasks SET done = done WHERE {THIS}")).await? > 0)
    }

    /// Does about `most` rows of a task that SQL alone can do. Returns how many it did.
    pub async fn work_on(&mut self, Task { kind, repository, name }: &Task, most: usize) -> Result<u64, StoreError> {
        if *kind == TaskKind::ModelSwitch {
            return self.move_switched_templates(most).await;
        }
        let end = kind.end();
        for (table, key, test) in kind.tables() {
            let delete = query(AssertSqlSafe(format!(
                "DELETE FROM {table} WHERE {test} AND {key} <= (SELECT MAX({key}) FROM (
                    SELECT {key} FROM {table} WHERE {test} AND {end} ORDER BY {key} LIMIT $3) AS next)"
            )));
            let deleted = delete.bind(repository).bind(name).bind(most as i64).execute(self.database()).await?;
            if deleted.rows_affected() > 0 {
                return Ok(deleted.rows_affected());
            }
        }
        Ok(0)
    }

    pub async fn advance_task(&mut self, Task { kind, repository, name }: &Task, rows: u64) -> Result<(), StoreError> {
        let update = query(AssertSqlSafe(format!("UPDATE tasks SET done = done + $4 WHERE {THIS}")));
        let update = update.bind(repository).bind(name).bind(kind.name()).bind(rows as i64);
        Ok(update.execute(self.database()).await.map(drop)?)
    }

    pub async fn end_task(&mut self, task: &Task) -> Result<(), StoreError> {
        let emptied = match task.kind {
            TaskKind::GroupDeletion => Some("DELETE FROM voiceprint_groups WHERE repository = $1 AND name = $2"),
            TaskKind::RepositoryDeletion => Some("DELETE FROM repositories WHERE name = $1 AND $2 = ''"),
            _ => None,
        };
        if let Some(sql) = emptied {
            query(sql).bind(&task.repository).bind(&task.name).execute(self.database()).await?;
        }
        self.on_task(task, format!("DELETE FROM tasks WHERE {THIS}")).await.map(drop)
    }

    async fn on_task(&mut self, Task { kind, repository, name }: &Task, sql: String) -> Result<u64, StoreError> {
        let statement = query(AssertSqlSafe(sql)).bind(repository).bind(name).bind(kind.name());
        Ok(statement.execute(self.database()).await?.rows_affected())
    }
}
