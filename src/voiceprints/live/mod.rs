//! Verifying and enrolling while a customer talks to an agent.
//!
//! `backlog` has the engine analyse some of the speech, and `voices` says whose each piece is. `watch`, `verification`
//! and `enrolment` then act on those voices, by the same `decide` as any other call.

mod backlog;
mod enrolment;
mod verdict;
mod verification;
mod voices;
mod watch;

use std::time::{Duration, Instant};

use serde_json::json;
use voxverify_access::{Client, Principal};
use voxverify_audio::Piece;
use voxverify_engine::Turn;

pub use self::backlog::{Analysed, Backlog};
pub use self::verdict::{LiveVerdict, Reason};
use self::verification::SPEAKER_CHANGED;
pub use self::voices::Voices;
use super::activity::CallOutcome;
use super::error::{Result, VoiceprintError};
use super::hits::CallFlags;
use super::judge::live::{ENOUGH_TO_REJECT, has_lapsed};
use super::names::VoiceprintId;
use super::report::{Decision, Flag};
use super::service::Voiceprints;
use super::session::{Claim, Mode};
use crate::metrics::METRICS;
use crate::store::{AuditKind, StoredTrace, Subject};

/// In one call. Each is a guess, and a desktop that sends more is broken or is searching.
const MOST_CLAIMS: usize = 32;
/// The share of a piece that is taken for speech before the engine has heard it.
const USUALLY_SPEECH: f32 = 0.8;

/// The customer's side of one live call, with what is claimed of her.
///
/// Give it each piece with `handle_piece`. When it `wants_turn`, get one from the engine and `look`. When it
/// `wants_review`, `review`. Read the `verdict` after any of these, and `finish` at the end.
pub struct LiveCall {
    service: Voiceprints,
    who: Principal,
    flags: CallFlags,
    backlog: Backlog,
    voices: Voices,
    claimed: Option<Claimed>,
    claims: usize,
    /// What keeps the call from any verdict, whatever is claimed.
    obstacle: Option<Reason>,
    verdict: LiveVerdict,
    /// The claim whose verdict was withdrawn and why, until the audit trail has it.
    withdrawn: Option<(String, VoiceprintId, Reason)>,
    /// The fingerprints of each closed claim's accepted speech, until its voiceprint has them.
    unremembered: Vec<(Claim, Vec<StoredTrace>)>,
    wants_review: bool,
    is_lagging: bool,
    has_ended: bool,
}

struct Claimed {
    /// Its identifier is spelt as it is stored.
    claim: Claim,
    repository: String,
    /// The stream's client, with the lock-out of whoever made the claim too.
    who: Principal,
    /// Whether it has counted toward the lock-out since it was last accepted.
    is_counted: bool,
    /// The voice, its samples, and whether anything blocked it, when `decide` was last asked to accept it.
    last_try: Option<(u32, usize, bool)>,
    /// What kept the voiceprint from being used at the last review.
    bar: Option<VoiceprintError>,
    /// Whether no further speech can change its outcome.
    is_closed: bool,
}

impl LiveCall {
    pub fn new(service: Voiceprints, who: Principal) -> Self {
        Self {
            voices: Voices::new(service.scales.cautious.scorer.calibration().clone()),
            service,
            who,
            flags: CallFlags::default(),
            backlog: Backlog::default(),
            claimed: None,
            claims: 0,
            obstacle: None,
            verdict: LiveVerdict::undecided(Reason::NoClaim),
            withdrawn: None,
            unremembered: Vec::new(),
            wants_review: false,
            is_lagging: false,
            has_ended: false,
        }
    }

    pub fn verdict(&self) -> LiveVerdict {
        let mut verdict = self.verdict.clone();
        for flag in self.flags.watchlists().into_iter().map(|it| Flag::Watchlist(it).to_string()) {
            verdict.flags.retain(|own| *own != flag);
            verdict.flags.push(flag);
        }
        verdict
    }

    /// The repository's name, the identifier as it is stored, and the mode.
    pub fn claim(&self) -> Option<(&str, &str, Mode)> {
        self.claimed.as_ref().map(|it| (it.repository.as_str(), it.claim.ids[0].as_str(), it.claim.mode))
    }

    /// Whether something has happened that the verdict does not reflect yet.
    pub fn is_unjudged(&self) -> bool {
        self.wants_review
    }

    /// The platform's name for the call, for the audit trail.
    pub fn name(&mut self, call_id: &str) {
        self.who.tag = Some(call_id.into());
        self.claimed.iter_mut().for_each(|it| it.who.tag = self.who.tag.clone());
    }

    pub fn speech(&self) -> Duration {
        self.voices.speech() + self.backlog.waiting().mul_f32(USUALLY_SPEECH)
    }

    pub fn handle_piece(&mut self, now: Instant, piece: Piece) {
        METRICS.stream_pieces_dropped.inc_by(self.backlog.push(now, piece, &self.voices) as u64);
        self.notice_lapse();
    }

    /// Whether the pieces come long after they were spoken.
    pub fn handle_lag(&mut self, is_lagging: bool) {
        if std::mem::replace(&mut self.is_lagging, is_lagging) != is_lagging {
            self.wants_review = true;
            self.notice_lapse();
        }
    }

    /// `None` lifts it. What was heard on either side of such a change was not the same person's.
    pub fn handle_obstacle(&mut self, obstacle: Option<Reason>) {
        if std::mem::replace(&mut self.obstacle, obstacle) != obstacle {
            self.start_again(obstacle.unwrap_or(Reason::NotEnoughSpeech));
        }
    }

    /// The platform says that another person is now the customer. She may be verified, but never enrolled under the
    /// last one's identifier.
    pub fn handle_transfer(&mut self) {
        self.start_again(Reason::Transferred);
        self.claimed.take_if(|it| it.claim.mode == Mode::Train);
    }

    /// Her side has gone dead while the call goes on, so anyone may be on it.
    pub fn handle_missing_audio(&mut self) {
        if self.verdict.decision == Decision::Accepted {
            self.set_verdict(LiveVerdict::undecided(Reason::NoAudio));
            self.voices.doubt();
        }
    }

    /// For a claim that a rule made of a customer who has gone.
    pub fn drop_claim(&mut self) {
        self.close_claim();
        self.set_verdict(LiveVerdict::undecided(Reason::NoClaim));
        self.claimed = None;
    }

    /// For a claim in the stream's own parameters, where no response can say what is wrong with it.
    pub fn handle_refused_claim(&mut self, error: &VoiceprintError) {
        if self.claimed.is_none() {
            self.verdict = LiveVerdict::refused(error);
        }
    }

    /// The same claim again changes nothing, so that a request can be repeated.
    pub async fn make_claim(&mut self, by: &Principal, mut claim: Claim) -> Result<()> {
        if claim.ids[0].group().is_some() {
            return Err(VoiceprintError::Invalid("a live call is verified against one voiceprint, not a group".into()));
        }
        let repository = self.service.repository_for(&self.who, &claim).await?;
        claim.ids = self.service.look_up(&repository, &claim.ids).await?.0.into();
        let subject = repository.subject(claim.ids[0].as_str());
        let is_refused = self.verdict.reason == Some(Reason::EnrolmentRefused);
        if self.claim() == Some((subject.repository, subject.id, claim.mode)) && !is_refused {
            return Ok(());
        } else if self.claims == MOST_CLAIMS {
            return Err(VoiceprintError::Conflict(format!("a call takes at most {MOST_CLAIMS} claims")));
        }
        let actor = Principal { client: by.client.clone(), ..self.who.clone() };
        let mode = if claim.mode == Mode::Train { "enrol" } else { "verify" };
        self.service.audit(&actor, AuditKind::StreamClaimed, subject, json!({ "mode": mode })).await?;
        self.claims += 1;
        self.close_claim();
        self.set_verdict(LiveVerdict::undecided(Reason::ClaimChanged));
        self.verdict = LiveVerdict::undecided(self.obstacle.unwrap_or(Reason::NotEnoughSpeech));
        if claim.mode == Mode::Train && (is_refused || !self.voices.has_audio()) {
            self.voices.start_again();
        }
        self.voices.known.iter_mut().for_each(|voice| voice.was_accepted = false);
        let lockout = Some(self.who.counts_toward_lockout() || by.counts_toward_lockout());
        let who = Principal { client: Client { lockout, ..(*self.who.client).clone() }.into(), ..self.who.clone() };
        let repository = repository.name;
        self.claimed =
            Some(Claimed { claim, repository, who, is_counted: false, last_try: None, bar: None, is_closed: false });
        self.backlog.hurry();
        self.wants_review = true;
        Ok(())
    }

    /// For when the claimed voiceprint, its repository or a watchlist may have changed.
    pub fn handle_change(&mut self) {
        self.wants_review = true;
    }

    pub fn wants_turn(&self) -> bool {
        self.backlog.is_due(&self.voices)
    }

    /// It is false while a new claim waits for speech that has not been analysed, which may be another person's.
    pub fn wants_review(&self) -> bool {
        self.withdrawn.is_some() || !self.unremembered.is_empty() || (self.wants_review && !self.backlog.is_urgent())
    }

    pub async fn look(&mut self, turn: Turn) {
        METRICS.stream_looks.inc();
        let analysed = self.backlog.analyse(&self.service.engine, &self.voices).await;
        drop(turn);
        for piece in
            analysed.inspect_err(|error| tracing::warn!(%error, "a live call was not analysed")).unwrap_or_default()
        {
            match piece {
                Analysed::Speech(heard) if self.is_announcement(&heard).await => {}
                Analysed::Speech(heard) => self.voices.add(heard),
                Analysed::Distorted(length, level_db) => self.voices.add_unknown(length, level_db),
            }
        }
        self.wants_review = true;
    }

    /// Returns false if the store or the engine failed. No acceptance then stands, and it still `wants_review`.
    pub async fn review(&mut self) -> bool {
        let store = self.service.store.clone();
        self.wants_review = self.backlog.is_urgent();
        let outcome = store.while_reachable(self.judge_and_audit()).await;
        let has_failed = outcome.as_ref().is_err_and(|error| Reason::of(error) == Reason::Unavailable);
        self.wants_review |= has_failed;
        let is_open =
            self.verdict.decision != Decision::Rejected && self.claimed.as_ref().is_some_and(|it| !it.is_closed);
        if let Some(error) = outcome.err().filter(|_| is_open) {
            self.set_verdict(LiveVerdict::refused(&error));
        }
        let is_over =
            matches!(self.verdict.reason, None | Some(Reason::Enrolled | Reason::OptedOut | Reason::MixedStream));
        self.backlog.is_decided = is_over;
        self.voices.keep_audio(!is_over);
        !has_failed
    }

    /// Hears what is left, and gives the last verdict.
    pub async fn finish(&mut self) {
        self.backlog.hurry();
        while self.wants_turn() {
            self.look(self.service.engine.turn().await).await;
        }
        self.has_ended = true;
        self.review().await;
        self.close_claim();
        let store = self.service.store.clone();
        if let Err(error) = store.while_reachable(self.remember()).await {
            tracing::warn!(%error, "only the start of a live call will be known as a replay");
        }
        self.note_outcome();
    }

    /// What `decide` has not noted already. A call with no claim is not counted, since nothing is kept of it.
    fn note_outcome(&self) {
        let Some((repository, _, mode)) = self.claim() else { return };
        let LiveVerdict { decision, reason, flags, .. } = &self.verdict;
        let has_changed = *reason == Some(Reason::SpeakerChanged) || flags.iter().any(|it| it == SPEAKER_CHANGED);
        let outcome = &self.flags.outcome;
        if !self.flags.watchlists().is_empty() {
            outcome.note(&self.service, repository, CallOutcome::Watchlist);
        } else if has_changed && *decision != Decision::Accepted {
            outcome.note(&self.service, repository, CallOutcome::SpeakerChanged);
        } else if mode == Mode::Train {
            outcome.presume(&self.service, repository, CallOutcome::EnrolmentFailed);
        } else if self.obstacle.is_some() || *reason == Some(Reason::Unavailable) {
            outcome.presume(&self.service, repository, CallOutcome::Fault);
        } else {
            outcome.presume(&self.service, repository, CallOutcome::TooLittleSpeech);
        }
    }

    async fn judge_and_audit(&mut self) -> Result<()> {
        self.audit_withdrawal().await?;
        self.remember().await?;
        if self.backlog.is_urgent() {
            return Ok(());
        }
        let watched = self.watch().await;
        if self.verdict.decision == Decision::Accepted && !self.flags.watchlists().is_empty() {
            self.set_verdict(LiveVerdict::undecided(Reason::Watchlist));
        }
        watched?;
        match (self.obstacle, &self.claimed) {
            (Some(obstacle), _) => self.set_verdict(LiveVerdict::undecided(obstacle)),
            (None, None) => {
                if self.verdict.reason != Some(Reason::ClaimRefused) {
                    self.verdict = LiveVerdict::undecided(Reason::NoClaim);
                }
                self.verdict.progress =
                    progress(self.voices.presences().iter().map(|it| it.speech).max(), ENOUGH_TO_REJECT);
            }
            (None, Some(_)) if self.verdict.reason == Some(Reason::Enrolled) => self.notice_erasure().await?,
            (None, Some(claimed)) if claimed.is_closed => {}
            (None, Some(claimed)) if claimed.claim.mode == Mode::Train => self.enrol().await?,
            (None, Some(_)) => self.verify().await?,
        }
        self.audit_withdrawal().await
    }

    /// A verdict ends by this or by another that is recorded, so that none ends without an audit entry.
    fn set_verdict(&mut self, verdict: LiveVerdict) {
        let old = std::mem::replace(&mut self.verdict, verdict);
        let ended = self.verdict.reason.filter(|_| old.decision != Decision::Undecided);
        if let Some((reason, claimed)) = ended.zip(self.claimed.as_mut()) {
            claimed.last_try = None;
            self.withdrawn = Some((claimed.repository.clone(), claimed.claim.ids[0].clone(), reason));
            METRICS.stream_withdrawals.inc_by((old.decision == Decision::Accepted).into());
        }
    }

    async fn audit_withdrawal(&mut self) -> Result<()> {
        let Some((repository, id, reason)) = &self.withdrawn else { return Ok(()) };
        let facts = json!({ "decision": Decision::Undecided, "reason": reason });
        self.service
            .audit(&self.who, AuditKind::VerdictWithdrawn, Subject { repository, id: id.as_str() }, facts)
            .await?;
        self.withdrawn = None;
        Ok(())
    }

    fn start_again(&mut self, reason: Reason) {
        self.close_claim();
        self.set_verdict(LiveVerdict::undecided(reason));
        self.backlog = Backlog::default();
        self.voices.start_again();
        self.voices.keep_audio(true);
        if let Some(claimed) = self.claimed.as_mut().filter(|it| it.claim.mode != Mode::Train) {
            claimed.is_closed = false;
            claimed.is_counted = false;
        }
        self.wants_review = true;
    }

    fn notice_lapse(&mut self) {
        if self.verdict.decision == Decision::Accepted && self.has_lapsed() {
            self.set_verdict(LiveVerdict::undecided(Reason::Unchecked));
        }
    }

    fn has_lapsed(&self) -> bool {
        let presences = self.voices.presences();
        let accepted = presences.iter().filter(|it| it.was_accepted).min_by_key(|it| it.others_since);
        (self.is_lagging && !self.has_ended) || accepted.is_some_and(|it| has_lapsed(it, self.backlog.unchecked()))
    }

    fn claimed(&mut self) -> &mut Claimed {
        self.claimed.as_mut().expect("only a call with a claim is verified or enrolled")
    }
}

/// To two places.
fn progress(speech: Option<Duration>, needed: Duration) -> f64 {
    (100.0 * speech.unwrap_or_default().div_duration_f64(needed).min(1.0)).floor() / 100.0
}
