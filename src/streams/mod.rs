//! Live calls: a copy of the audio comes by SIPREC or a WebSocket, and the API claims it and reads its verdict.
//!
//! Each way in holds a `Feed`, on the `hearing` threads, which gives pieces of speech to the stream's `listener`.
//! The `board` has this node's streams, and `cluster` those of the others.

mod board;
mod cluster;
mod feed;
mod hearing;
mod listener;
pub mod passes;
mod siprec;
pub mod socket;
mod status;
mod upkeep;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use voxverify_access::{Client, Directory, Principal};
use voxverify_common::quota::{Quota, Slot};

use self::board::{Board, Entry};
use self::cluster::{Cluster, Order};
use self::listener::Mail;
pub use self::siprec::Recorder;
pub use self::status::{NewClaim, Search, Source, StreamRecord, StreamState, StreamStatus};
use crate::store::{AuditKind, StoreError, Subject};
use crate::voiceprints::live::Reason;
use crate::voiceprints::{Decision, VoiceprintError, Voiceprints};

/// A claim's response waits this long for the verdict on the speech so far.
const WAIT_FOR_VERDICT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct StreamLimits {
    pub call: Duration,
    pub idle: Duration,
    /// For a WebSocket's first message, and for a write to it.
    pub message: Duration,
    pub largest_message: usize,
    /// How long a claimed stream can be read after its end.
    pub kept: Duration,
}

/// Why a request about a stream failed.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    #[error("there is no such stream; one that nobody claimed is forgotten when its call ends")]
    NoStream,
    #[error("the stream has ended")]
    Ended,
    #[error("the node that has this stream does not answer")]
    Silent,
    #[error(transparent)]
    Voiceprint(#[from] VoiceprintError),
}

impl From<StoreError> for StreamError {
    fn from(error: StoreError) -> Self {
        Self::Voiceprint(error.into())
    }
}

/// A client's place for one stream. Dropping it frees the place.
pub struct Admission {
    who: Principal,
    source: Source,
    _slot: Slot,
}

/// Every live call, on any node; cheap to clone.
///
/// A way in asks to `admit` a call. The API can then `find`, `get`, `claim` and `end` it. Run `tend` beside them.
#[derive(Clone)]
pub struct Streams {
    voiceprints: Voiceprints,
    directory: Arc<Directory>,
    sessions: Arc<Quota>,
    connections: Arc<Quota>,
    limits: StreamLimits,
    board: Arc<Board>,
    /// Absent unless other nodes may share the database.
    cluster: Option<Arc<Cluster>>,
    is_draining: Arc<dyn Fn() -> bool + Send + Sync>,
    /// The server's own, on which all is done but the `hearing`.
    runtime: Handle,
}

impl Streams {
    /// Streams count toward the same quotas of sessions and of connections as other calls.
    pub fn new(
        voiceprints: Voiceprints,
        directory: Arc<Directory>,
        [sessions, connections]: [Arc<Quota>; 2],
        limits: StreamLimits,
        is_draining: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Self {
        let is_shared = voiceprints.store.is_shared();
        Self {
            board: Board::new(is_shared).into(),
            cluster: is_shared.then(|| Cluster::new(voiceprints.store.clone()).into()),
            voiceprints,
            directory,
            sessions,
            connections,
            limits,
            is_draining: Arc::new(is_draining),
            runtime: Handle::current(),
        }
    }

    /// A busy engine turns no stream away, since streams only take what it has to spare.
    pub fn admit(&self, now: Instant, who: Principal, source: Source) -> Result<Admission, &'static str> {
        if (self.is_draining)() {
            return Err("the server is draining");
        } else if hearing::is_behind() {
            return Err("the server has more live calls than it can hear");
        } else if self.sessions.is_full() {
            return Err("the server has max_sessions calls");
        }
        Ok(Admission { _slot: self.directory.session_slot(now, &self.sessions, &who.client)?, who, source })
    }

    /// Those that this node listens to.
    pub fn count(&self) -> usize {
        self.board.live()
    }

    /// Newest first.
    pub async fn find(&self, search: &Search) -> Result<Vec<StreamRecord>, StreamError> {
        let own = |entry: Arc<Entry>| Some(entry.record.borrow()).filter(|it| search.finds(it)).map(|it| it.clone());
        let mut found: Vec<StreamRecord> = self.board.all().into_iter().filter_map(own).collect();
        if let Some(cluster) = &self.cluster {
            found.extend(cluster.find(search).await?);
        }
        found.sort_by(|a, b| (&b.status.started_at, &b.status.id).cmp(&(&a.status.started_at, &a.status.id)));
        Ok(found)
    }

    pub async fn get(&self, id: &str) -> Result<StreamRecord, StreamError> {
        match (self.board.get(id), &self.cluster) {
            (Some(entry), _) => Ok(entry.record.borrow().clone()),
            (None, Some(cluster)) => Ok(cluster.get(id).await?.1),
            (None, None) => Err(StreamError::NoStream),
        }
    }

    /// Gives the stream as it is once the speech so far has been judged, unless that takes long.
    pub async fn claim(&self, id: &str, by: &Principal, claim: NewClaim) -> Result<StreamRecord, StreamError> {
        self.carry_out(id, Order::claim(by, claim)).await
    }

    /// Stops listening. The call that is copied goes on.
    pub async fn end(&self, id: &str) -> Result<(), StreamError> {
        self.carry_out(id, Order::End).await.map(drop)
    }

    pub fn end_all(&self) {
        self.board.all().iter().for_each(|entry| entry.abandon("the server is stopping"));
    }

    /// Tells the other nodes how the last streams ended.
    pub async fn close(&self) {
        if let Some(cluster) = &self.cluster {
            let _ = cluster.share(self).await;
        }
    }

    async fn carry_out(&self, id: &str, order: Order) -> Result<StreamRecord, StreamError> {
        match (self.board.get(id), &self.cluster) {
            (None, Some(cluster)) => cluster.send(id, &order).await,
            _ => self.carry_out_here(id, order).await,
        }
    }

    async fn carry_out_here(&self, id: &str, order: Order) -> Result<StreamRecord, StreamError> {
        let entry = self.board.get(id).ok_or(StreamError::NoStream)?;
        let mailbox = entry.mailbox.upgrade().ok_or(StreamError::Ended)?;
        let mut record = entry.record.subscribe();
        match order.into_claim() {
            Some(claim) => {
                let (reply, replied) = oneshot::channel();
                mailbox.send(Mail::Claim(claim.into(), reply)).await.map_err(|_| StreamError::Ended)?;
                drop(mailbox);
                replied.await.map_err(|_| StreamError::Ended)??;
                let _ = tokio::time::timeout(WAIT_FOR_VERDICT, async {
                    record.wait_for(|it| !it.is_settling).await.is_ok()
                })
                .await;
            }
            None => entry.stop("an operator ended the stream"),
        }
        Ok(record.borrow().clone())
    }

    /// So that whoever follows only the events does not go on trusting an acceptance that nobody watches over.
    async fn audit_loss(&self, was: &StreamStatus) {
        let Some((repository, id)) = was.claimed() else { return };
        if was.verdict.decision == Decision::Undecided {
            return;
        }
        let client = Client { name: was.client.clone(), ..Client::default() }.into();
        let nobody = Principal::new(client, Ipv4Addr::UNSPECIFIED.into());
        let who = Principal {
            call: was.id.as_str().into(),
            tag: Some(was.call_id.as_str().into()),
            is_stream: true,
            ..nobody
        };
        let facts = json!({ "decision": Decision::Undecided, "reason": Reason::Lost });
        let audited =
            self.voiceprints.audit(&who, AuditKind::VerdictWithdrawn, Subject { repository, id }, facts).await;
        if let Err(error) = audited {
            tracing::warn!(%error, stream = was.id, "the loss of a verdict was not audited");
        }
    }
}

/// For each task of a stream.
fn span_of(who: &Principal) -> tracing::Span {
    tracing::info_span!("stream", id = &*who.call, client = who.client.name.as_str())
}
