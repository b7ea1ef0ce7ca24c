//! The task of one stream. It owns the `LiveCall`, and keeps the stream's status up to date.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};
use tracing::Instrument;
use voxverify_access::Principal;
use voxverify_audio::Piece;
use voxverify_engine::Turn;

use super::board::Entry;
use super::feed::Particulars;
use super::status::{ClaimMode, NewClaim, StreamRecord, StreamState, StreamStatus};
use super::{Admission, Streams, hearing, span_of};
use crate::metrics::METRICS;
use crate::store::now;
use crate::voiceprints::live::LiveCall;
use crate::voiceprints::manage::{Time, identifier};
use crate::voiceprints::{Claim, Decision, Mode, RepositoryUri, VoiceprintError};

const MAILBOX: usize = 128;
/// After the store has failed.
const RETRY: Duration = Duration::from_secs(2);
const BY_RULE: &str = "rule";
const BY_PARAMETERS: &str = "parameters";

pub(super) enum Mail {
    Piece(Piece),
    Particulars(Box<Particulars>),
    Claim(Box<(Principal, NewClaim)>, oneshot::Sender<Result<(), VoiceprintError>>),
    /// The claimed voiceprint or its repository has changed.
    Change,
    MissingAudio,
}

struct Listener {
    streams: Streams,
    entry: Arc<Entry>,
    who: Principal,
    call: LiveCall,
    particulars: Particulars,
    /// Whether they have yet to be read for a claim.
    has_new_particulars: bool,
    /// The name of the client's own repository.
    repository: Option<String>,
    claimed_by: Option<String>,
    admission: Admission,
}

pub(super) fn spawn(
    streams: &Streams,
    admission: Admission,
    particulars: Particulars,
) -> (Arc<Entry>, mpsc::Sender<Mail>) {
    let who = Principal { is_stream: true, ..admission.who.clone() };
    let call = LiveCall::new(streams.voiceprints.clone(), who.clone());
    let status = StreamStatus {
        id: who.call.to_string(),
        source: admission.source,
        client: who.client.name.clone(),
        state: StreamState::Live,
        call_id: String::new(),
        other_call_ids: Vec::new(),
        caller: None,
        customer_rule: None,
        repository: None,
        voiceprint: None,
        mode: None,
        claimed_by: None,
        verdict: call.verdict(),
        speech_seconds: 0.0,
        started_at: Time::from_millis(now()),
        ended_at: None,
    };
    let (mailbox, mail) = mpsc::channel(MAILBOX);
    let record = watch::Sender::new(StreamRecord { status, open_to: Some(Vec::new()), is_settling: false });
    let entry = Arc::new(Entry {
        record,
        mailbox: mailbox.downgrade(),
        stop: watch::Sender::new(None),
        is_abandoned: false.into(),
    });
    let span = span_of(&who);
    METRICS.streams_begun.get_or_create(&[("source", admission.source.name())]).inc();
    let mut listener = Box::new(Listener {
        streams: streams.clone(),
        entry: entry.clone(),
        who,
        call,
        particulars: Particulars::default(),
        has_new_particulars: false,
        repository: None,
        claimed_by: None,
        admission,
    });
    listener.handle_particulars(particulars);
    listener.publish(StreamState::Live);
    streams.board.insert(&listener.who.call, entry.clone());
    streams.runtime.spawn(async move { listener.run(mail).await }.instrument(span));
    (entry, mailbox)
}

impl Listener {
    async fn run(&mut self, mut mail: mpsc::Receiver<Mail>) {
        let mut turn: Option<Pin<Box<dyn Future<Output = Turn> + Send>>> = None;
        let mut not_before = Instant::now();
        let mut is_placed = false;
        loop {
            self.call.handle_lag(hearing::is_behind());
            self.publish(StreamState::Live);
            if turn.is_none() && self.call.wants_turn() {
                turn = Some(Box::pin(self.streams.voiceprints.engine.turn()));
            }
            let has_work = !is_placed || self.has_new_particulars || self.call.wants_review();
            // A turn that was granted during other work would be kept from every other stream, so it is given up first.
            tokio::select! {
                biased;
                mail = mail.recv() => match mail {
                    Some(Mail::Piece(piece)) => self.call.handle_piece(Instant::now(), piece),
                    Some(Mail::Particulars(particulars)) => self.handle_particulars(*particulars),
                    Some(Mail::Change) => self.call.handle_change(),
                    Some(Mail::MissingAudio) => self.call.handle_missing_audio(),
                    Some(Mail::Claim(order, reply)) => {
                        turn = None;
                        let (by, claim) = *order;
                        let outcome = Box::pin(self.claim(&by, claim, &by.client.name)).await;
                        self.publish(StreamState::Live);
                        let _ = reply.send(outcome);
                    }
                    None => break,
                },
                () = tokio::time::sleep_until(not_before.into()), if has_work => {
                    turn = None;
                    is_placed = is_placed || Box::pin(self.find_repositories()).await;
                    if !(is_placed && Box::pin(self.catch_up()).await) {
                        not_before = Instant::now() + RETRY;
                    }
                }
                granted = async { turn.as_mut().expect("the branch is off without one").await }, if turn.is_some() => {
                    turn = None;
                    Box::pin(self.call.look(granted)).await;
                }
            }
        }
        drop(turn);
        Box::pin(self.catch_up()).await;
        Box::pin(self.call.finish()).await;
        if self.entry.is_abandoned.load(Ordering::Relaxed) && self.call.verdict().decision == Decision::Accepted {
            self.publish(StreamState::Live);
            Box::pin(self.lose()).await;
        } else {
            self.publish(StreamState::Ended);
        }
    }

    /// Ends the stream with no verdict. The future audits that.
    fn lose(&self) -> impl Future<Output = ()> + Send + use<> {
        let lost = self.entry.record.borrow().clone().lost();
        let was = self.entry.record.send_replace(lost);
        let streams = self.streams.clone();
        async move { streams.audit_loss(&was.status).await }
    }

    fn handle_particulars(&mut self, new: Particulars) {
        let old = std::mem::replace(&mut self.particulars, new);
        let new = &self.particulars;
        self.call.name(new.call_ids.first().map_or(&self.who.call, String::as_str));
        self.call.handle_obstacle(new.obstacle);
        if new.generation != old.generation {
            self.call.handle_transfer();
        }
        if new.caller != old.caller && self.claimed_by.as_deref() == Some(BY_RULE) {
            self.call.drop_claim();
        }
        self.claimed_by.take_if(|_| self.call.claim().is_none());
        let is_first_customer = new.generation == 0;
        self.has_new_particulars |= new.caller != old.caller || (is_first_customer && new.parameters != old.parameters);
    }

    /// Names the repositories that the client may use. Returns false if the store failed.
    async fn find_repositories(&mut self) -> bool {
        let service = &self.streams.voiceprints;
        let client = &self.who.client;
        let own = client.stream_rules().repository.as_ref();
        let finding = async {
            let mut names = Vec::new();
            for key in own.into_iter().chain(client.rights.keys().filter(|key| *key != "*")) {
                let found = service.store.repository(key.trim_end_matches('/')).await?;
                names.push(found.map_or(key.clone(), |it| it.name));
            }
            Ok::<_, VoiceprintError>(names)
        };
        let Ok(names) = service.store.while_reachable(finding).await else { return false };
        self.repository = own.and(names.first().cloned());
        self.entry
            .record
            .send_modify(|record| record.open_to = Some(names).filter(|_| !client.rights.contains_key("*")));
        self.streams.board.note_change(&self.who.call);
        true
    }

    /// Makes any claim that the platform has brought, and judges the call again. Returns false if the store failed.
    async fn catch_up(&mut self) -> bool {
        if self.has_new_particulars {
            match self.claim_from_particulars().await {
                Err(VoiceprintError::Store(_)) => return false,
                Err(refusal) => self.call.handle_refused_claim(&refusal),
                Ok(()) => {}
            }
            self.has_new_particulars = false;
        }
        let is_done = !self.call.wants_review() || self.call.review().await;
        if self.who.client.stream_rules().stop_after_verdict && self.call.verdict().decision != Decision::Undecided {
            self.entry.stop("there is a verdict");
        }
        is_done
    }

    /// A desktop's claim outranks one in the parameters, and that one the rule's.
    async fn claim_from_particulars(&mut self) -> Result<(), VoiceprintError> {
        let Particulars { parameters, caller, generation, .. } = &self.particulars;
        let rule = self.who.client.stream_rules().claim.as_ref();
        let by_rule = rule.zip(caller.as_ref()).and_then(|(rule, number)| rule.voiceprint_of(number));
        let (claim, by) = match (self.claimed_by.as_deref(), parameters.claim().filter(|_| *generation == 0), by_rule) {
            (None | Some(BY_RULE | BY_PARAMETERS), Some(claim), _) => {
                (claim.map_err(VoiceprintError::Invalid)?, BY_PARAMETERS)
            }
            (None, None, Some(voiceprint)) => {
                (NewClaim { repository: None, voiceprint, mode: ClaimMode::Verify }, BY_RULE)
            }
            _ => return Ok(()),
        };
        self.claim(&self.who.clone(), claim, by).await
    }

    async fn claim(&mut self, by: &Principal, new: NewClaim, claimed_by: &str) -> Result<(), VoiceprintError> {
        let own = self.who.client.stream_rules().repository.as_deref();
        let named = new.repository.as_deref().or(own).unwrap_or("default");
        let repository = RepositoryUri::new(named).ok_or(VoiceprintError::NoRepository)?;
        let claim = Claim { repository, ids: [identifier(&new.voiceprint)?].into(), mode: new.mode.into() };
        let store = &self.streams.voiceprints.store;
        store.while_reachable(self.call.make_claim(by, claim)).await?;
        self.claimed_by = Some(claimed_by.into());
        Ok(())
    }

    fn publish(&self, state: StreamState) {
        let Particulars { call_ids, caller, customer_rule, is_held, .. } = &self.particulars;
        let claim = self.call.claim();
        let has_changed = self.entry.record.send_if_modified(|record| {
            let old = &record.status;
            let status = StreamStatus {
                state: if state == StreamState::Live && *is_held { StreamState::Held } else { state },
                call_id: call_ids.first().unwrap_or(&old.id).clone(),
                other_call_ids: call_ids.iter().skip(1).cloned().collect(),
                caller: caller.clone(),
                customer_rule: customer_rule.map(String::from),
                repository: claim.map(|(repository, ..)| repository.into()).or(self.repository.clone()),
                voiceprint: claim.map(|(_, id, _)| id.into()),
                mode: claim.map(|(.., mode)| if mode == Mode::Train { ClaimMode::Enrol } else { ClaimMode::Verify }),
                claimed_by: self.claimed_by.clone(),
                verdict: self.call.verdict(),
                speech_seconds: (self.call.speech().as_millis() / 100) as f64 / 10.0,
                ended_at: (state == StreamState::Ended).then(|| Time::from_millis(now())),
                ..old.clone()
            };
            let new = StreamRecord { status, open_to: record.open_to.clone(), is_settling: self.call.is_unjudged() };
            std::mem::replace(record, new) != *record
        });
        if has_changed {
            self.streams.board.note_change(&self.who.call);
        }
    }
}

/// However the task ends, even by a panic, the stream ends with it, and its place is freed only then.
impl Drop for Listener {
    fn drop(&mut self) {
        if self.entry.record.borrow().status.state != StreamState::Ended {
            tokio::spawn(self.lose());
        }
        self.entry.stop("an internal error");
        let is_kept = self.entry.record.borrow().outlasts_its_call();
        self.streams.board.end(&self.who.call, is_kept.then_some(self.streams.limits.kept));
        tracing::debug!(source = self.admission.source.name(), "a stream has ended");
    }
}
