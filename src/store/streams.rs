//! What the nodes of a cluster tell each other about live calls.
//!
//! Only PostgreSQL has copies and orders. Their times are by its clock, so the nodes' own need not agree.

use std::time::Duration;

use serde_json::json;
use sqlx::{AssertSqlSafe, query, query_as, query_scalar};

use super::{Store, StoreError};

const NOW: &str = "(EXTRACT(EPOCH FROM clock_timestamp()) * 1000)::BIGINT";
/// In milliseconds: for the lease of a node that has stopped, and for orders.
const GRACE: i64 = 60_000;

pub struct StreamCopy {
    /// What it can be searched by. Only digests of them are stored.
    pub keys: Vec<String>,
    pub content: Vec<u8>,
    pub has_ended: bool,
}

pub struct SharedStream {
    pub node: String,
    pub is_node_alive: bool,
    pub content: Vec<u8>,
}

/// A stream's identifier, its node, what is left of that node's lease, and its content.
type Row = (String, String, i64, Vec<u8>);

impl Store {
    /// `None` deletes the stream's copy. A node's first copy brings its lease, or the stream would seem lost.
    pub async fn share_streams(
        &self,
        node: &str,
        copies: &[(&str, Option<StreamCopy>)],
        lease: Duration,
        kept: Duration,
    ) -> Result<(), StoreError> {
        let row = |(id, copy): &(&str, Option<StreamCopy>)| match copy {
            Some(StreamCopy { keys, content, has_ended }) => json!({
                "id": id,
                "tags": keys.iter().map(|key| self.key.tag(key)).collect::<Vec<_>>().join(" "),
                "sealed": hex::encode(self.key.seal(&["stream", id], content)),
                "has_ended": has_ended,
            }),
            None => json!({ "id": id }),
        };
        let sql = format!(
            "WITH copy AS (
                SELECT * FROM jsonb_to_recordset($2::jsonb) AS c (id TEXT, tags TEXT, sealed TEXT, has_ended BOOLEAN)
            ), deleted AS (
                DELETE FROM streams WHERE id IN (SELECT id FROM copy WHERE sealed IS NULL)
            ), leased AS (
                INSERT INTO stream_nodes VALUES ($1, {NOW} + $3) ON CONFLICT (node) DO UPDATE SET alive_until = excluded.alive_until
            ) INSERT INTO streams SELECT id, $1, tags, CASE WHEN has_ended THEN {NOW} + $4 ELSE 0 END, decode(sealed, 'hex')
                FROM copy WHERE sealed IS NOT NULL
                ON CONFLICT (id) DO UPDATE SET tags = excluded.tags, kept_until = excluded.kept_until, sealed = excluded.sealed"
        );
        let statement =
            query(AssertSqlSafe(sql)).bind(node).bind(json!(copies.iter().map(row).collect::<Vec<_>>()).to_string());
        let statement = statement.bind(lease.as_millis() as i64).bind(kept.as_millis() as i64);
        self.write_aside(statement.execute(&self.pool())).await.map(drop)
    }

    pub async fn renew_node(&self, node: &str, lease: Duration) -> Result<(), StoreError> {
        self.share_streams(node, &[], lease, Duration::ZERO).await
    }

    /// Those of the other nodes: the one with this identifier, those with this key, or all.
    pub async fn streams_elsewhere(
        &self,
        node: &str,
        id: Option<&str>,
        key: Option<&String>,
        with_ended: bool,
    ) -> Result<Vec<SharedStream>, StoreError> {
        let (test, value) = match (id, key) {
            (Some(id), _) => ("s.id = $2", id.into()),
            (None, key) => ("STRPOS(s.tags, $2) > 0", key.map(|key| self.key.tag(key)).unwrap_or_default()),
        };
        let select = query_as(AssertSqlSafe(format!(
            "SELECT s.id, s.node, COALESCE(n.alive_until, 0) - {NOW}, s.sealed FROM streams s LEFT JOIN stream_nodes n USING (node)
             WHERE s.node <> $1 AND {test} AND (s.kept_until = 0 OR ($3 = 1 AND s.kept_until > {NOW}))"
        )));
        let rows: Vec<Row> = select.bind(node).bind(value).bind(i64::from(with_ended)).fetch_all(&self.pool()).await?;
        rows.into_iter().map(|row| self.opened_stream(row)).collect()
    }

    /// Takes away the live streams of the other nodes whose leases have run out. None is given twice.
    pub async fn take_orphans(&self, node: &str) -> Result<Vec<SharedStream>, StoreError> {
        let delete = query_as(AssertSqlSafe(format!(
            "DELETE FROM streams WHERE kept_until = 0 AND node <> $1
                AND node NOT IN (SELECT node FROM stream_nodes WHERE alive_until > {NOW})
             RETURNING id, node, 0::BIGINT, sealed"
        )));
        let rows: Vec<Row> = self.write_aside(delete.bind(node).fetch_all(&self.pool())).await?;
        rows.into_iter().map(|row| self.opened_stream(row)).collect()
    }

    fn opened_stream(&self, (id, node, lease_left, sealed): Row) -> Result<SharedStream, StoreError> {
        Ok(SharedStream { node, is_node_alive: lease_left > 0, content: self.key.open(&["stream", &id], &sealed)? })
    }

    /// Returns the ticket for its reply.
    pub async fn leave_order(&self, node: &str, order: &[u8]) -> Result<String, StoreError> {
        let ticket = format!("{:032x}", rand::random::<u128>());
        let insert = query(AssertSqlSafe(format!("INSERT INTO stream_orders VALUES ($1, $2, 'left', {NOW}, $3)")));
        let insert = insert.bind(&ticket).bind(node).bind(self.key.seal(&["order", &ticket], order));
        self.write_aside(insert.execute(&self.pool())).await.map(|_| ticket)
    }

    /// Each with its ticket. None is given twice.
    pub async fn take_orders(&self, node: &str) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let update = query_as(
            "UPDATE stream_orders SET state = 'taken' WHERE node = $1 AND state = 'left' RETURNING ticket, sealed",
        );
        let rows: Vec<(String, Vec<u8>)> = self.write_aside(update.bind(node).fetch_all(&self.pool())).await?;
        rows.into_iter()
            .map(|(ticket, sealed)| self.key.open(&["order", &ticket], &sealed).map(|it| (ticket, it)))
            .collect()
    }

    pub async fn leave_reply(&self, ticket: &str, reply: &[u8]) -> Result<(), StoreError> {
        let update = query("UPDATE stream_orders SET state = 'answered', sealed = $2 WHERE ticket = $1");
        self.write_aside(update.bind(ticket).bind(self.key.seal(&["reply", ticket], reply)).execute(&self.pool()))
            .await
            .map(drop)
    }

    pub async fn take_reply(&self, ticket: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let delete =
            query_scalar("DELETE FROM stream_orders WHERE ticket = $1 AND state = 'answered' RETURNING sealed");
        let sealed: Option<Vec<u8>> = self.write_aside(delete.bind(ticket).fetch_optional(&self.pool())).await?;
        sealed.map(|sealed| self.key.open(&["reply", ticket], &sealed)).transpose()
    }

    pub async fn withdraw_order(&self, ticket: &str) -> Result<(), StoreError> {
        let delete = query("DELETE FROM stream_orders WHERE ticket = $1").bind(ticket);
        self.write_aside(delete.execute(&self.pool())).await.map(drop)
    }

    /// And the spent secrets that let them in.
    pub async fn forget_old_streams(&self) -> Result<(), StoreError> {
        self.forget_old_secrets().await?;
        let sql = format!(
            "WITH nodes AS (DELETE FROM stream_nodes WHERE alive_until < {NOW} - $1),
                orders AS (DELETE FROM stream_orders WHERE at < {NOW} - $1)
             DELETE FROM streams WHERE kept_until BETWEEN 1 AND {NOW}"
        );
        if self.is_shared() {
            self.write_aside(query(AssertSqlSafe(sql)).bind(GRACE).execute(&self.pool())).await?;
        }
        Ok(())
    }
}
