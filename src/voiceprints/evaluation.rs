//! The one way to a decision: begin a session, and then for each utterance analyse, judge and record.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use voxverify_access::{Principal, Right};
use voxverify_audio::Clip;

use super::activity::CallOutcome;
use super::challenge::Challenge;
use super::error::{Result, VoiceprintError};
use super::evidence::Likeness;
use super::hits::CallFlags;
use super::judge::{Case, Criteria, Verdict, judge, judge_claim};
use super::record::Proceedings;
use super::repository::Repository;
use super::service::Voiceprints;
use super::session::{Claim, Mode, VerificationSession};
use crate::store::StoreError;

/// How long a decision goes on being reached again, while others on its voiceprints come first.
const WAIT_FOR_RIVALS: Duration = Duration::from_secs(5);

/// New audio for a session, and what the client asks of the decision on it.
#[derive(Debug)]
pub struct Evaluation {
    pub session: VerificationSession,
    pub criteria: Criteria,
    /// Each is one utterance. Those that the session already holds do not count again.
    pub clips: Vec<Clip>,
    /// With one, only the last clip is heard.
    pub challenge: Option<Challenge>,
    /// The same for every look at the same audio, and otherwise unique in the call.
    pub serial: u64,
    /// Whether an earlier look has already counted toward a lock-out.
    pub counted: bool,
}

impl Voiceprints {
    /// A verification keeps only the identifiers that can be used, and needs at least one.
    pub async fn begin(&self, who: &Principal, flags: CallFlags, claim: Claim) -> Result<VerificationSession> {
        let repository = self.repository_for(who, &claim).await?;
        self.begin_in(who, repository, flags, claim).await
    }

    pub(super) async fn begin_in(
        &self,
        who: &Principal,
        repository: Repository,
        flags: CallFlags,
        mut claim: Claim,
    ) -> Result<VerificationSession> {
        let may = |right| who.client.may(right, &[&repository.name, claim.repository.as_str()]);
        let may_enrol = may(Right::Enrol);
        let may_record = may(Right::Record);
        if let Mode::Verify { adapt } = &mut claim.mode {
            *adapt &= may_enrol;
        }
        let presumed =
            if claim.mode == Mode::Train { CallOutcome::EnrolmentFailed } else { CallOutcome::TooLittleSpeech };
        flags.outcome.presume(self, &repository.name, presumed);
        match (claim.group(), claim.mode) {
            (Some(_), Mode::Train) => {
                let rule = "an identifier that begins with `group:` names a group, and cannot be enrolled";
                return Err(VoiceprintError::Invalid(rule.into()));
            }
            (Some(group), _) if !self.has_group(&repository, group).await? => {
                flags.outcome.note_fault();
                return Err(VoiceprintError::NoGroup);
            }
            (Some(_), _) => return Ok(VerificationSession::new(claim, flags, may_record)),
            (None, _) => {}
        }

        let (stored, standings) = self.look_up(&repository, &claim.ids).await?;
        let mut as_claimed = HashMap::new();
        let mut distinct = Vec::new();
        for (stored, claimed) in stored.into_iter().zip(claim.ids.iter()) {
            if let Entry::Vacant(first) = as_claimed.entry(stored.clone()) {
                first.insert(claimed.clone());
                distinct.push(stored);
            }
        }
        as_claimed.retain(|stored, claimed| stored != claimed);
        let verdict = judge_claim(claim.mode, &distinct, &standings, &repository.policy);
        if let (Err(refusal), Mode::Verify { .. }) = (&verdict.answer, claim.mode) {
            flags.outcome.note(self, &repository.name, CallOutcome::of_refusal(refusal));
        }
        claim.ids = self.record_claim(who, &repository, verdict).await?.into();
        Ok(VerificationSession { as_claimed: as_claimed.into(), ..VerificationSession::new(claim, flags, may_record) })
    }

    /// Hears the new audio, and decides.
    pub async fn evaluate(&self, who: &Principal, evaluation: Evaluation) -> Result<VerificationSession> {
        let Evaluation { mut session, criteria, clips, challenge, serial, counted } = evaluation;
        session.admits(challenge.as_ref())?;
        let first_new = match challenge.zip(clips.last().cloned()) {
            Some((challenge, answer)) => {
                session = session.awaiting_answer();
                self.hear_answer(&mut session, answer, challenge).await?
            }
            None => self.hear(who, &mut session, clips).await?,
        };
        self.decide(who, session, criteria, first_new, serial, counted).await
    }

    /// On the session's samples, which are new from `first_new` on. `serial` and `counted` are as in an `Evaluation`.
    ///
    /// A verdict is stored only if its voiceprints are still as the judge saw them, and is otherwise reached again. So no
    /// result leaves unrecorded, what an operator does binds calls under way, and guesses made at once are all counted.
    pub(super) async fn decide(
        &self,
        who: &Principal,
        mut session: VerificationSession,
        criteria: Criteria,
        first_new: usize,
        serial: u64,
        counted: bool,
    ) -> Result<VerificationSession> {
        let counts = who.counts_toward_lockout() && !counted;
        let mut turn = None;
        let mut gives_up_at = None;
        let mut is_known_replay = false;
        loop {
            let analysis = self.analyse(who, &mut session, criteria, first_new, is_known_replay).await?;
            is_known_replay = analysis.replay_of.is_some();
            let verdict = judge(Case {
                mode: session.mode(),
                claimed: if session.claim.group().is_some() { &[] } else { &session.claim.ids },
                criteria,
                policy: &analysis.repository.policy,
                misses_to_lock: counts.then_some(self.policy.lockout_rejections as i64),
                evidence: &analysis.evidence,
                standings: &analysis.standings,
                earlier_hits: &session.flags.watchlists(),
            });
            for watchlist in &verdict.found {
                session.flags.hold(&analysis.repository, watchlist, &analysis.evidence.nearest_listed);
            }
            let claimed = session.claim.single().map(|id| (analysis.repository.subject(id.as_str()), session.mode()));
            self.audit_hits(who, &session.flags, claimed).await?;
            let proceedings = Proceedings { who, session: &session, analysis: &analysis, serial, verdict: &verdict };
            if self.record_verdict(proceedings).await? {
                if let Some(Likeness { id, created_at, .. }) = verdict.recognised(&analysis.evidence) {
                    self.callers.note(analysis.repository.subject(id.as_str()), *created_at, &session.samples);
                }
                if session.mode() != Mode::Train || !verdict.hits.is_empty() {
                    let outcome = CallOutcome::of_verdict(&verdict, analysis.evidence.speech());
                    session.flags.outcome.note(self, &analysis.repository.name, outcome);
                }
                let Verdict { answer, missed, .. } = verdict;
                session.enrolled_speech = analysis.evidence.enrolled_speech;
                return Ok(VerificationSession { last_report: answer?, missed, stamp: rand::random(), ..session });
            }
            let deadline = *gives_up_at.get_or_insert_with(|| Instant::now() + WAIT_FOR_RIVALS);
            if turn.is_none() {
                let rivals = (analysis.repository.name, session.claim.ids[0].clone());
                turn = timeout_at(deadline, self.rivals.turn(rivals)).await.ok();
            }
            if Instant::now() >= deadline {
                return Err(StoreError::Busy.into());
            }
        }
    }

    /// For audio that went on for too long: says so, unless it is no speech at all, as hold music is not.
    pub async fn refuse_overlong(&self, clip: Clip) -> VoiceprintError {
        let limit = clip.duration();
        let start = self.engine.analyse(clip.first(Duration::from_secs(10))).await;
        start.map_or_else(VoiceprintError::from, |_| VoiceprintError::TooLong(limit))
    }
}
