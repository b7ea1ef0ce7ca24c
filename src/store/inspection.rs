//! Looks at a database without creating, migrating or writing anything.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use sqlx::{AnyConnection, AssertSqlSafe, Connection, query_as, query_scalar};

use super::schema::{FORMAT, KEY_CHECK};
use super::spellings::{composed, composed_column};
use super::standings::WATCHLISTS;
use super::{Database, Key, StoreError, postgres, sqlite};

pub struct Inspection {
    /// `None` if no server has used it.
    pub contents: Option<Contents>,
    /// `None` for SQLite.
    pub server: Option<DatabaseServer>,
}

#[derive(Default)]
pub struct Contents {
    pub format: i64,
    pub model: String,
    pub voiceprints: i64,
    /// For each identifier that has several voiceprints, its repository and their spellings.
    pub twins: Vec<(String, Vec<String>)>,
    /// The repository and identifier of voiceprints that are stored in spite of an opt-out, and are on no watchlist.
    pub opted_out: Vec<(String, String)>,
    /// Each repository with each of its groups, and with the empty name.
    pub groups: Vec<(String, String)>,
    /// Each one's name, URL, failures in a row, and last error.
    pub webhooks: Vec<(String, String, i64, String)>,
    key_check: Vec<u8>,
}

pub struct DatabaseServer {
    pub syncs: bool,
    /// Whether the connection leaves this host without TLS.
    pub is_overheard: bool,
    /// In milliseconds, over this host's clock.
    pub clock_lead: i64,
}

impl Contents {
    pub fn opens_with(&self, key: &Key) -> bool {
        key.open(KEY_CHECK, &self.key_check).is_ok()
    }

    async fn read(connection: &mut AnyConnection) -> Result<Self, StoreError> {
        let (format, key_check) = query_as("SELECT version, key_check FROM format").fetch_one(&mut *connection).await?;
        // A later format may have other tables.
        let (model, voiceprints) = match format > FORMAT {
            true => Default::default(),
            false => {
                let select = "SELECT model, (SELECT COUNT(*) FROM voiceprints) FROM active_model";
                query_as(select).fetch_one(&mut *connection).await?
            }
        };
        let mut contents = Self { format, model, voiceprints, key_check, ..Self::default() };
        if (1..=FORMAT).contains(&format) {
            contents.twins = twins(connection).await?;
            let select = format!(
                "SELECT v.repository, v.id FROM consents c JOIN voiceprints v ON v.repository = c.repository AND v.id = c.id
                 WHERE c.state = 'opted-out' AND NOT EXISTS (SELECT 1 {WATCHLISTS}) ORDER BY 1, 2"
            );
            contents.opted_out = query_as(AssertSqlSafe(select)).fetch_all(&mut *connection).await?;
            let select = "SELECT name, '' FROM repositories UNION ALL SELECT repository, name FROM voiceprint_groups";
            contents.groups = query_as(select).fetch_all(&mut *connection).await?;
        }
        if (3..=FORMAT).contains(&format) {
            let select = "SELECT name, url, failures, last_error FROM webhooks ORDER BY name";
            contents.webhooks = query_as(select).fetch_all(connection).await?;
        }
        Ok(contents)
    }
}

/// It reads every identifier, so that it serves a store of an earlier format too.
async fn twins(connection: &mut AnyConnection) -> Result<Vec<(String, Vec<String>)>, StoreError> {
    let mut spellings = BTreeMap::<_, Vec<String>>::new();
    let mut rows = query_as::<_, (String, String)>("SELECT repository, id FROM voiceprints").fetch(&mut *connection);
    while let Some((repository, id)) = rows.try_next().await? {
        if !composed_column(&id).is_empty() {
            spellings.entry((repository, composed(&id))).or_default().push(id);
        }
    }
    drop(rows);
    let mut twins = Vec::new();
    for ((repository, id), mut found) in spellings {
        let select = query_scalar("SELECT id FROM voiceprints WHERE repository = $1 AND id = $2");
        found.extend(select.bind(&repository).bind(id).fetch_optional(&mut *connection).await?);
        twins.extend((found.len() > 1).then_some((repository, found)));
    }
    Ok(twins)
}

pub async fn inspect(database: &Database) -> Result<Inspection, StoreError> {
    let (mut connection, is_used, server) = match database {
        Database::Sqlite(path) if !path.try_exists()? => return Ok(Inspection { contents: None, server: None }),
        Database::Sqlite(path) => {
            let mut connection = sqlite::connect_once(path).await?;
            let soundness: String = query_scalar("PRAGMA quick_check(1)").fetch_one(&mut connection).await?;
            if soundness != "ok" {
                return Err(StoreError::Damaged);
            }
            let tables = "SELECT COUNT(*) FROM sqlite_schema WHERE name = 'format'";
            let tables: i64 = query_scalar(tables).fetch_one(&mut connection).await?;
            (connection, tables > 0, None)
        }
        Database::Postgres(url) => {
            let mut connection = url.connect().await?;
            postgres::require_writable(&mut connection).await?;
            let (syncs, is_overheard, may_create, clock): (bool, bool, bool, i64) = query_as(
                "SELECT current_setting('fsync') = 'on',
                    NOT ssl AND COALESCE(inet_client_addr() <> inet_server_addr(), false),
                    COALESCE(has_schema_privilege(current_schema(), 'CREATE'), false),
                    (EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::BIGINT
                 FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
            )
            .fetch_one(&mut connection)
            .await?;
            if !may_create {
                return Err(std::io::Error::other("its user may not create tables").into());
            }
            let server = DatabaseServer { syncs, is_overheard, clock_lead: clock - super::now() };
            (connection, !url.is_unused().await?, Some(server))
        }
    };
    let contents = if is_used { Some(Contents::read(&mut connection).await?) } else { None };
    connection.close().await?;
    Ok(Inspection { contents, server })
}
