//! Stores decisions, so that those on different voiceprints do not wait for each other.
//!
//! A decision is judged on voiceprints as they were read, and is stored only if they are still so. On PostgreSQL that is
//! one statement, which locks only their rows. SQLite has one lock, so there the decisions that wait share a commit.

use std::sync::{Arc, Mutex};

use serde::Serialize;
use serde_json::json;
use sqlx::{query, query_scalar};
use tokio::sync::oneshot;

use super::changes::{Change, NewEntry, Subject};
use super::traces::{OCTETS_KEPT, StoredTrace};
use super::voiceprints::Version;
use super::{Store, StoreError};

const DEADLOCK: &str = "40P01";

/// What a decision rests on and brings about.
#[derive(Default)]
pub struct Ruling {
    pub repository: String,
    pub parties: Vec<Party>,
    /// For each party that `remembers`.
    pub traces: Vec<StoredTrace>,
    pub entries: Vec<NewEntry>,
}

/// A voiceprint that the judge looked at, and what is to become of it.
#[derive(Serialize)]
pub struct Party {
    pub id: String,
    #[serde(flatten)]
    pub version: Version,
    /// Whether it accepted the caller, from which its retention counts anew.
    pub is_used: bool,
    /// Each is `None` if it stays as it is.
    pub rejections: Option<i64>,
    pub locked_until: Option<i64>,
    pub remembers: bool,
}

impl Party {
    pub fn new(id: &str, version: Version) -> Self {
        Self { id: id.into(), version, is_used: false, rejections: None, locked_until: None, remembers: false }
    }

    /// Whether another verdict, reached meanwhile, might now be wrong.
    fn is_changed(&self) -> bool {
        self.rejections.is_some() || self.locked_until.is_some() || self.remembers
    }
}

type Stored = Result<bool, StoreError>;

/// The rulings that wait for SQLite's next commit.
#[derive(Default)]
pub(super) struct Waiting(Mutex<Vec<(Ruling, oneshot::Sender<Stored>)>>);

/// The rows are locked in one order, and a row that has changed while we waited for it drops out.
const IN_ONE_STATEMENT: &str = "WITH party AS (
        SELECT * FROM jsonb_to_recordset($2::jsonb) AS p (id TEXT, revision BIGINT, version BIGINT, is_used BOOLEAN,
            rejections BIGINT, locked_until BIGINT, remembers BOOLEAN)
    ), trace AS (
        SELECT * FROM jsonb_to_recordset($3::jsonb) AS t (
            voiceprint TEXT, utterance TEXT, call TEXT, size BIGINT, sealed TEXT)
    ), unchanged AS (
        SELECT 1 FROM (SELECT * FROM party ORDER BY id) AS p, LATERAL (
            SELECT 1 FROM voiceprints v
            WHERE v.repository = $1 AND v.id = p.id AND v.revision = p.revision AND v.version = p.version
            FOR NO KEY UPDATE) AS v
    ), ruling AS MATERIALIZED (
        SELECT (EXTRACT(EPOCH FROM clock_timestamp()) * 1000000)::BIGINT AS microseconds FROM unchanged
        HAVING COUNT(*) = (SELECT COUNT(*) FROM party)
    ), updated AS (
        UPDATE voiceprints v SET
            version = v.version + (p.rejections IS NOT NULL OR p.locked_until IS NOT NULL OR p.remembers)::INT,
            used_at = CASE WHEN p.is_used THEN microseconds / 1000 ELSE v.used_at END,
            rejections = COALESCE(p.rejections, v.rejections), locked_until = COALESCE(p.locked_until, v.locked_until)
        FROM party p, ruling WHERE v.repository = $1 AND v.id = p.id AND v.id = ANY(ARRAY(SELECT id FROM party))
            AND (p.is_used OR p.rejections IS NOT NULL OR p.locked_until IS NOT NULL OR p.remembers)
    ), remembered AS (
        INSERT INTO replay_traces SELECT $1, t.voiceprint, t.utterance, t.call, 0, 1 + COALESCE((
            SELECT MAX(sequence) FROM replay_traces WHERE repository = $1 AND voiceprint = t.voiceprint), 0),
            t.size, decode(t.sealed, 'hex') FROM trace t, ruling
        ON CONFLICT (repository, voiceprint, utterance) DO UPDATE SET size = excluded.size, sealed = excluded.sealed
    ), forgotten AS (
        DELETE FROM replay_traces WHERE ctid = ANY(ARRAY(
            SELECT old.ctid FROM (SELECT DISTINCT voiceprint FROM trace) AS t, ruling, LATERAL (
                SELECT ctid, SUM(size) OVER (ORDER BY sequence DESC, utterance) AS newer FROM replay_traces
                WHERE repository = $1 AND voiceprint = t.voiceprint AND enrolment = 0
                AND utterance NOT IN (SELECT utterance FROM trace)) AS old
            WHERE newer > $5))
    ), logged AS (
        INSERT INTO pending_entries SELECT microseconds, place, e->>'kind', e->>'actor', e->>'repository',
            e->>'voiceprint', e->>'detail' FROM jsonb_array_elements($4::jsonb) WITH ORDINALITY AS n (e, place), ruling
    ) SELECT COUNT(*) FROM ruling";

impl Store {
    /// Returns once all is durable; or false, with nothing stored, if a party has changed since it was read.
    pub async fn record(&self, ruling: Ruling) -> Stored {
        if self.is_shared() {
            self.record_in_one_statement(ruling).await
        } else {
            self.record_with_others(ruling).await
        }
    }

    /// For what changes nothing else in the store.
    pub async fn log(&self, entries: Vec<NewEntry>) -> Result<(), StoreError> {
        self.record(Ruling { entries, ..Ruling::default() }).await.map(drop)
    }

    async fn record_in_one_statement(&self, Ruling { repository, parties, traces, entries }: Ruling) -> Stored {
        let mut sealed = Vec::new();
        for Party { id, .. } in parties.iter().filter(|party| party.remembers) {
            sealed.extend(traces.iter().map(|StoredTrace { utterance, call, bits, .. }| {
                let sealed = hex::encode(self.key.seal(&["trace", &repository, id], bits));
                json!({ "voiceprint": id, "utterance": utterance, "call": call, "size": bits.len(), "sealed": sealed })
            }));
        }
        let room = OCTETS_KEPT - traces.iter().map(|trace| trace.bits.len() as i64).sum::<i64>();
        let statement = query_scalar(IN_ONE_STATEMENT).bind(&repository);
        let lists = [json!(parties), json!(sealed), json!(entries)];
        let statement = lists.iter().fold(statement, |it, list| it.bind(list.to_string())).bind(room);
        let pool = self.pools().0.calls;
        let storing = async {
            match statement.fetch_one(&pool).await {
                // An operator's change of several voiceprints took them in another order.
                Err(sqlx::Error::Database(error)) if error.code().is_some_and(|code| code == DEADLOCK) => Ok(false),
                outcome => outcome.map(|count: i64| count == 1),
            }
        };
        self.committing(storing).await
    }

    async fn record_with_others(&self, ruling: Ruling) -> Stored {
        let (answer, answered) = oneshot::channel();
        let is_first = {
            let mut waiting = self.waiting.0.lock().expect("nothing panics under this lock");
            waiting.push((ruling, answer));
            waiting.len() == 1
        };
        if is_first {
            // A task of its own, since the others depend on it even if this call hangs up.
            tokio::spawn(self.clone().commit_waiting());
        }
        answered.await.unwrap_or(Err(StoreError::Busy))
    }

    async fn commit_waiting(self) {
        let change = self.change("").await;
        let waiting = std::mem::take(&mut *self.waiting.0.lock().expect("nothing panics under this lock"));
        let (rulings, answers): (Vec<_>, Vec<_>) =
            waiting.into_iter().filter(|(_, answer)| !answer.is_closed()).unzip();
        let storing = async {
            let mut change = change?;
            let mut stored = Vec::new();
            for ruling in rulings {
                stored.push(change.apply(ruling).await?);
            }
            change.finish().await.map(|()| stored)
        };
        let outcome = storing.await.map_err(Arc::new);
        for (place, answer) in answers.into_iter().enumerate() {
            let _ =
                answer.send(outcome.as_ref().map(|it| it[place]).map_err(|error| StoreError::Shared(error.clone())));
        }
    }
}

impl Change {
    async fn apply(&mut self, Ruling { repository, parties, traces, entries }: Ruling) -> Stored {
        let versions = self.versions(&repository, &parties.iter().map(|it| it.id.as_str()).collect::<Vec<_>>()).await?;
        if parties.iter().any(|party| versions.get(&party.id) != Some(&party.version)) {
            return Ok(false);
        }
        for party in parties.iter().filter(|party| party.is_used || party.is_changed()) {
            let update = query(
                "UPDATE voiceprints SET version = version + $3, used_at = COALESCE($4, used_at),
                 rejections = COALESCE($5, rejections), locked_until = COALESCE($6, locked_until)
                 WHERE repository = $1 AND id = $2",
            );
            let update = update.bind(&repository).bind(&party.id).bind(i64::from(party.is_changed()));
            let update = update.bind(party.is_used.then_some(self.at)).bind(party.rejections).bind(party.locked_until);
            update.execute(self.database()).await?;
            if party.remembers {
                self.remember(Subject { repository: &repository, id: &party.id }, &traces).await?;
            }
        }
        self.entries.extend(entries);
        Ok(true)
    }
}
