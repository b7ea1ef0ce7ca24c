//! All that is particular to PostgreSQL.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::{AnyConnection, AnyPool, AssertSqlSafe, Connection, Executor, query_as, query_scalar, raw_sql};
use url::Url;

use super::schema::Dialect;
use super::{Pools, Store, StoreError};

/// Identifiers sort by their octets, as in SQLite, whatever the database's locale.
pub(super) const DIALECT: Dialect = Dialect {
    bytes: "BYTEA",
    text: "TEXT COLLATE \"C\"",
    begin: "BEGIN",
    lock: "SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(6787); SET LOCAL lock_timeout = '4s'",
};

/// Each statement takes one for two round trips, so these serve 130 verifications a second across 10 ms.
const FOR_CALLS: u32 = 16;
const FOR_OPERATORS: u32 = 3;
/// The database ends such a statement itself, even if the request has been given up.
const OPERATORS_SESSION: &str = "SET statement_timeout = '30s'; SET max_parallel_workers_per_gather = 0";
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(4);
const RESTED: Duration = Duration::from_secs(1);
const PING: Duration = Duration::from_millis(400);
/// These override what the database's owner may have chosen:
/// - A writer must see all that was committed while it waited for the lock, which is what READ COMMITTED does.
/// - A commit that is acknowledged must be on disk. Every level but `off` sees to that.
/// - Every statement is small, and compiling one would take longer than running it.
/// - A node that freezes or is cut off while it writes must not hold up the others for long.
const SESSION: &str = "SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET lock_timeout = '4s'; SET idle_in_transaction_session_timeout = '3s'; SET idle_session_timeout = 0;
    SET jit = off";
/// How a serving node's watch names its connection.
const WATCH: &str = "voxverify watch";
/// Whether some node's watch holds the row of `tokens`. A node that dies loses its connection, and so its lock.
pub(super) const NODE_IS_RUNNING: &str = "EXISTS (SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 2
    AND classid = 6787 AND objid = hashtext(name)::oid
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))";
/// The watch speaks several times a second, so a silence this long is a host that has vanished.
const WATCH_SESSION: &str = "SELECT set_config('application_name', $1, false),
    set_config('idle_session_timeout', '10s', false), pg_try_advisory_lock_shared(6787, hashtext($2))";

/// It prints without its password and parameters.
#[derive(Clone)]
pub struct PostgresUrl(Url);

impl FromStr for PostgresUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The library would ignore a misspelt sslmode, and connect without checking the server.
        let known = "host hostaddr port dbname user password options application_name \
            sslmode sslrootcert sslcert sslkey statement-cache-capacity";
        // A password with an unescaped slash would end up in the path, which is printed.
        let is_whole = |url: &Url| !url.path().contains('@') && url.fragment().is_none();
        let url =
            Url::parse(text).ok().filter(|url| ["postgres", "postgresql"].contains(&url.scheme()) && is_whole(url));
        let url = url.ok_or(
            "expected a URL such as postgres://user:password@host/database, with @ / ? # in a password escaped",
        )?;
        if !url.query_pairs().all(|(name, _)| known.split(' ').any(|it| it == name)) {
            return Err("the URL's parameters may be host, port, dbname, user, password, options, \
                application_name, sslmode, sslrootcert, sslcert and sslkey");
        }
        // Unlike libpq, the library trusts the system's authorities besides sslrootcert, and heeds neither with `require`.
        let last = |wanted| url.query_pairs().filter(|(name, _)| name == wanted).last().map(|(_, value)| value);
        match (last("sslmode").as_deref(), last("sslrootcert")) {
            (Some("verify-full"), _) | (None | Some("disable" | "prefer" | "require"), None) => Ok(Self(url)),
            _ => Err("sslmode may be disable, prefer, require or verify-full, and sslrootcert needs verify-full"),
        }
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.0.port().map(|port| format!(":{port}")).unwrap_or_default();
        write!(f, "postgres://{}{port}{}", self.0.host_str().unwrap_or_default(), self.0.path())
    }
}

impl fmt::Debug for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PostgresUrl {
    fn options(&self) -> Result<AnyConnectOptions, StoreError> {
        sqlx::any::install_default_drivers();
        Ok(self.0.as_str().parse()?)
    }

    /// Unlike the pool, which tries again until its time is up, it tells why it cannot.
    pub(super) async fn connect(&self) -> Result<AnyConnection, StoreError> {
        let connecting = async {
            let mut connection = AnyConnection::connect_with(&self.options()?).await?;
            connection.execute(SESSION).await?;
            let encoding: String =
                query_scalar("SELECT current_setting('server_encoding')").fetch_one(&mut connection).await?;
            let holds_any_text = ["UTF8", "SQL_ASCII"].contains(&encoding.as_str());
            if holds_any_text { Ok(connection) } else { Err(StoreError::Encoding(encoding)) }
        };
        tokio::time::timeout(WAIT_FOR_CONNECTION, connecting).await.unwrap_or(Err(StoreError::Silent))
    }

    /// They connect when they are first used.
    pub(super) fn pools(&self) -> Result<Pools, StoreError> {
        Ok(Pools {
            calls: self.pool(FOR_CALLS, &[SESSION])?,
            operators: self.pool(FOR_OPERATORS, &[SESSION, OPERATORS_SESSION])?,
        })
    }

    fn pool(&self, connections: u32, session: &'static [&'static str]) -> Result<AnyPool, StoreError> {
        let options = AnyPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(WAIT_FOR_CONNECTION)
            // The watch finds a lost database. But a firewall or a reaper may end only the connections that rest.
            .test_before_acquire(false)
            .before_acquire(|connection, about| {
                Box::pin(async move {
                    if about.idle_for >= RESTED {
                        tokio::time::timeout(PING, connection.ping())
                            .await
                            .map_err(|_| sqlx::Error::PoolTimedOut)??;
                    }
                    Ok(true)
                })
            })
            .idle_timeout(Duration::from_secs(60))
            .after_connect(move |connection, _| {
                Box::pin(async move { connection.execute(AssertSqlSafe(session.join("; "))).await.map(drop) })
            });
        Ok(options.connect_lazy_with(self.options()?))
    }

    /// `token` names the node's own, which works for as long as the connection lasts.
    pub(super) async fn connect_as_watch(&self, token: &str) -> Result<AnyConnection, StoreError> {
        let mut connection = self.connect().await?;
        sqlx::query(WATCH_SESSION).bind(WATCH).bind(token).execute(&mut connection).await?;
        Ok(connection)
    }

    /// Whether no server has used the database yet.
    pub async fn is_unused(&self) -> Result<bool, StoreError> {
        Ok(query_scalar("SELECT to_regclass('format') IS NULL").fetch_one(&mut self.connect().await?).await?)
    }
}

/// A standby answers queries, but can store nothing.
pub(super) async fn require_writable(connection: &mut AnyConnection) -> Result<(), StoreError> {
    let (read_only,): (String,) =
        query_as("SELECT current_setting('transaction_read_only')").fetch_one(connection).await?;
    if read_only == "off" { Ok(()) } else { Err(StoreError::ReadOnly) }
}

/// Without its synchronous standby it answers queries too, but no commit returns.
pub(super) async fn require_standby(connection: &mut AnyConnection) -> Result<(), StoreError> {
    let stuck = "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database()
        AND wait_event = 'SyncRep' AND state_change < now() - interval '2 s'";
    if query_scalar::<_, i64>(stuck).fetch_one(connection).await? == 0 { Ok(()) } else { Err(StoreError::NoStandby) }
}

impl Store {
    /// For a change that would stop every node which serves a shared database.
    pub(super) async fn require_no_nodes(&self, before: &'static str) -> Result<(), StoreError> {
        if !self.is_shared() {
            return Ok(());
        }
        let count =
            "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name = $1";
        match query_scalar(count).bind(WATCH).fetch_one(&self.pool()).await? {
            0 => Ok(()),
            nodes => Err(StoreError::InUse { nodes, before }),
        }
    }

    /// For a transaction that reads from elsewhere between its statements.
    pub(super) async fn allow_pauses(&self, transaction: &mut AnyConnection) -> Result<(), StoreError> {
        if self.is_shared() {
            raw_sql("SET LOCAL idle_in_transaction_session_timeout = 0").execute(transaction).await?;
        }
        Ok(())
    }
}
