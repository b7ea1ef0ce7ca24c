//! Lets any node answer for any stream, through the database that they share.
//!
//! Each node keeps a sealed copy of its streams there, under a lease. Another node reads those, and leaves its claims as
//! orders for the stream's own node to carry out.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use voxverify_access::{Client, Principal, Right};
use voxverify_common::Cause;

use super::status::{NewClaim, Search, StreamRecord, StreamState};
use super::{StreamError, Streams};
use crate::store::{SharedStream, Store, StoreError, StreamCopy};
use crate::voiceprints::VoiceprintError;

/// How far a copy may lag.
const INTERVAL: Duration = Duration::from_millis(100);
/// The streams of a node that has not renewed its lease are lost.
const LEASE: Duration = Duration::from_secs(6);
const RENEWAL: Duration = Duration::from_secs(2);
const WAIT_FOR_NODE: Duration = Duration::from_secs(8);
const LOOK_FOR_REPLY: Duration = Duration::from_millis(40);

#[derive(Serialize, Deserialize)]
pub(super) enum Order {
    Claim { by: String, counts_toward_lockout: bool, claim: NewClaim },
    End,
}

impl Order {
    pub fn claim(by: &Principal, claim: NewClaim) -> Self {
        Self::Claim { by: by.client.name.clone(), counts_toward_lockout: by.counts_toward_lockout(), claim }
    }

    /// The principal only names who claimed. The rights are those of the stream's client.
    pub fn into_claim(self) -> Option<(Principal, NewClaim)> {
        let Self::Claim { by, counts_toward_lockout, claim } = self else { return None };
        let client = Client { name: by, lockout: Some(counts_toward_lockout), ..Client::default() };
        Some((Principal::new(client.into(), Ipv4Addr::UNSPECIFIED.into()), claim))
    }
}

/// A `StreamError`, as far as another node must tell one from another.
#[derive(Serialize, Deserialize)]
enum Refusal {
    NoStream,
    Ended,
    MayNotVerify,
    MayNotEnrol,
    NoRepository,
    Invalid(String),
    Conflict(String),
    Failed(String),
}

impl From<StreamError> for Refusal {
    fn from(error: StreamError) -> Self {
        use VoiceprintError::*;
        match error {
            StreamError::NoStream => Self::NoStream,
            StreamError::Ended => Self::Ended,
            StreamError::Voiceprint(Forbidden(Right::Enrol)) => Self::MayNotEnrol,
            StreamError::Voiceprint(Forbidden(_)) => Self::MayNotVerify,
            StreamError::Voiceprint(NoRepository | RetiredUri) => Self::NoRepository,
            StreamError::Voiceprint(Invalid(why)) => Self::Invalid(why),
            StreamError::Voiceprint(Conflict(why)) => Self::Conflict(why),
            other => Self::Failed(other.to_string()),
        }
    }
}

impl From<Refusal> for StreamError {
    fn from(refusal: Refusal) -> Self {
        Self::Voiceprint(match refusal {
            Refusal::NoStream => return Self::NoStream,
            Refusal::Ended => return Self::Ended,
            Refusal::MayNotVerify => VoiceprintError::Forbidden(Right::Verify),
            Refusal::MayNotEnrol => VoiceprintError::Forbidden(Right::Enrol),
            Refusal::NoRepository => VoiceprintError::NoRepository,
            Refusal::Invalid(why) => VoiceprintError::Invalid(why),
            Refusal::Conflict(why) => VoiceprintError::Conflict(why),
            Refusal::Failed(why) => VoiceprintError::Engine(Cause::new(why)),
        })
    }
}

pub(super) struct Cluster {
    store: Store,
    /// New at each start.
    node: String,
    /// Held while copies are written, so that an older one cannot overtake a newer.
    writing: tokio::sync::Mutex<()>,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("it has only numbers and text")
}

fn decode<T: serde::de::DeserializeOwned>(stored: &[u8]) -> Result<T, StoreError> {
    serde_json::from_slice(stored).map_err(|_| StoreError::Damaged)
}

fn copy_of(record: &StreamRecord) -> StreamCopy {
    let has_ended = record.status.state == StreamState::Ended;
    StreamCopy { keys: record.keys().collect(), content: encode(record), has_ended }
}

fn record_of(stream: &SharedStream) -> Result<StreamRecord, StoreError> {
    let record: StreamRecord = decode(&stream.content)?;
    Ok(if stream.is_node_alive || record.status.state == StreamState::Ended { record } else { record.lost() })
}

impl Cluster {
    pub fn new(store: Store) -> Self {
        Self { store, node: format!("{:016x}", rand::random::<u64>()), writing: Default::default() }
    }

    /// Among the other nodes' streams.
    pub async fn find(&self, search: &Search) -> Result<Vec<StreamRecord>, StoreError> {
        let stored = self.store.streams_elsewhere(&self.node, None, search.keys().first(), search.with_ended).await?;
        let records: Vec<_> = stored.iter().map(record_of).collect::<Result<_, _>>()?;
        Ok(records.into_iter().filter(|it| search.finds(it)).collect())
    }

    /// With its node.
    pub async fn get(&self, id: &str) -> Result<(String, StreamRecord), StreamError> {
        let stored =
            self.store.streams_elsewhere(&self.node, Some(id), None, true).await?.pop().ok_or(StreamError::NoStream)?;
        Ok((stored.node.clone(), record_of(&stored)?))
    }

    pub async fn send(&self, id: &str, order: &Order) -> Result<StreamRecord, StreamError> {
        let (node, record) = self.get(id).await?;
        if record.status.state == StreamState::Ended {
            return Err(StreamError::Ended);
        }
        let ticket = self.store.leave_order(&node, &encode(&(id, order))).await?;
        let began = Instant::now();
        while began.elapsed() < WAIT_FOR_NODE {
            tokio::time::sleep(LOOK_FOR_REPLY).await;
            if let Some(reply) = self.store.take_reply(&ticket).await? {
                return Ok(decode::<Result<StreamRecord, Refusal>>(&reply)??);
            }
        }
        self.store.withdraw_order(&ticket).await?;
        Err(StreamError::Silent)
    }

    /// For ever. A node that has no streams asks nothing of the database.
    pub async fn serve(&self, streams: &Streams) {
        let mut renewed_at: Option<Instant> = None;
        loop {
            tokio::time::sleep(INTERVAL).await;
            let round = async {
                // The lease vouches for the copies, so it is renewed only once they are right.
                self.share(streams).await?;
                if streams.count() > 0 {
                    if renewed_at.is_none_or(|at| at.elapsed() >= RENEWAL) {
                        self.store.renew_node(&self.node, LEASE).await?;
                        renewed_at = Some(Instant::now());
                    }
                    for (ticket, order) in self.store.take_orders(&self.node).await? {
                        tokio::spawn(answer(streams.clone(), ticket, order));
                    }
                }
                Ok::<_, StoreError>(())
            };
            if let Err(error) = self.store.while_reachable(round).await {
                tracing::debug!(%error, "the other nodes have not been told of this one's streams");
                streams.board.all().iter().for_each(|it| streams.board.note_change(&it.record.borrow().status.id));
            }
        }
    }

    /// Ends the streams of nodes that have stopped. Each falls to one of the nodes that remain.
    pub async fn end_orphans(&self, streams: &Streams) -> Result<(), StoreError> {
        for orphan in self.store.take_orphans(&self.node).await? {
            let was: StreamRecord = decode(&orphan.content)?;
            streams.audit_loss(&was.status).await;
            if was.outlasts_its_call() {
                let copy = [(was.status.id.as_str(), Some(copy_of(&was.clone().lost())))];
                self.store.share_streams(&orphan.node, &copy, Duration::ZERO, streams.limits.kept).await?;
            }
        }
        Ok(())
    }

    /// Writes the copies that are out of date.
    pub async fn share(&self, streams: &Streams) -> Result<(), StoreError> {
        let _writing = self.writing.lock().await;
        let mut changed = Unshared { streams, ids: streams.board.take_changes() };
        let copy = |id: &String| Some(copy_of(&streams.board.get(id)?.record.borrow()));
        let copies: Vec<_> = changed.ids.iter().map(|id| (id.as_str(), copy(id))).collect();
        if !copies.is_empty() {
            self.store.share_streams(&self.node, &copies, LEASE, streams.limits.kept).await?;
        }
        changed.ids.clear();
        Ok(())
    }
}

/// Changes that go back on the board if their write fails, or is given up.
struct Unshared<'a> {
    streams: &'a Streams,
    ids: Vec<String>,
}

impl Drop for Unshared<'_> {
    fn drop(&mut self) {
        self.ids.iter().for_each(|id| self.streams.board.note_change(id));
    }
}

async fn answer(streams: Streams, ticket: String, order: Vec<u8>) {
    let Some(cluster) = &streams.cluster else { return };
    let answering = async {
        let (id, order): (String, Order) = decode(&order)?;
        let outcome = streams.carry_out_here(&id, order).await.map_err(Refusal::from);
        cluster.share(&streams).await?;
        cluster.store.leave_reply(&ticket, &encode(&outcome)).await
    };
    if let Err(error) = cluster.store.while_reachable(answering).await {
        tracing::debug!(%error, "another node's order was not answered");
    }
}
