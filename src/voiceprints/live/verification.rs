//! Follows a claim to verify through a live call.

use voxverify_engine::Score;

use super::{LiveCall, LiveVerdict, Reason, progress};
use crate::store::{Party, Ruling, StoreError, StoredTrace, StoredVoiceprint};
use crate::voiceprints::error::{Result, VoiceprintError};
use crate::voiceprints::evidence::Voice;
use crate::voiceprints::judge::live::{ENOUGH_TO_REJECT, LiveCase, Step, judge_live};
use crate::voiceprints::judge::{Criteria, LEAST_SPEECH_TO_ACCEPT};
use crate::voiceprints::replays::traces;
use crate::voiceprints::report::{Decision, Flag, decimal};
use crate::voiceprints::repository::{ConsentState, Repository};
use crate::voiceprints::service::template_of;
use crate::voiceprints::session::{Claim, VerificationSession};

pub(super) const SPEAKER_CHANGED: &str = "speaker-changed";
/// To store fingerprints with a voiceprint that other calls keep changing.
const MOST_TRIES: usize = 5;

impl LiveCall {
    pub(super) async fn verify(&mut self) -> Result<()> {
        let claim = self.claimed().claim.clone();
        let repository = self.service.repository_for(&self.who, &claim).await?;
        let rows = self.service.unexpired(&repository, &[claim.ids[0].as_str()]).await?;
        let row = match rows.into_iter().find(|row| self.service.may_use(&repository, row)) {
            Some(row) => row,
            None => return self.admit(&repository).await.map(|is_admitted| self.wants_review |= is_admitted),
        };
        self.claimed().bar = None;
        let scores = self.scores(&repository, &row)?;
        let voices: Vec<_> = self.voices.presences().into_iter().zip(scores).collect();
        let threshold = repository.policy.threshold;
        let standing = self.service.standing(&row.standing());
        if self.verdict.decision == Decision::Accepted && standing.watchlist.is_some() {
            self.set_verdict(LiveVerdict::undecided(Reason::Watchlist));
            self.audit_withdrawal().await?;
        }
        let was = self.verdict.decision;
        let forgotten = self.voices.forgotten;
        let step =
            judge_live(LiveCase { voices: &voices, forgotten, threshold, is_accepted: was == Decision::Accepted });
        let is_blocked = standing.is_locked || !self.flags.watchlists().is_empty();
        if was == Decision::Accepted && matches!(step, Step::Reject(..) | Step::Wait(_)) {
            self.set_verdict(LiveVerdict::undecided(Reason::SpeakerChanged));
            self.audit_withdrawal().await?;
        }
        let is_rejected = self.verdict.decision == Decision::Rejected;
        match step {
            Step::Keep(place) => self.verdict.score = Some(decimal(voices[place].1.value())),
            Step::Accept(..) if self.has_lapsed() => {}
            Step::Accept(place, threshold) => {
                let voice = &self.voices.known[place];
                // While something blocks it, more speech changes nothing.
                let attempt = Some((voice.number, if is_blocked { 0 } else { voice.samples.len() }, is_blocked));
                if self.claimed().last_try != attempt && !(is_blocked && is_rejected && !self.verdict.flags.is_empty())
                {
                    self.decide(place, Criteria { threshold: Some(threshold), ..Criteria::ONE_PHRASE }).await?;
                    self.claimed().last_try = attempt;
                }
            }
            Step::Reject(..) | Step::Wait(_) if is_rejected => {}
            Step::Reject(place, threshold) => {
                self.decide(place, Criteria { threshold: Some(threshold), ..Criteria::ONE_PHRASE }).await?
            }
            Step::Wait(place) => {
                // Any voice that can be scored could have been accepted, however faint, so the guess counts from now on.
                let guess =
                    place.or(voices.iter().position(|(it, _)| it.speech >= LEAST_SPEECH_TO_ACCEPT && !it.was_accepted));
                let is_miss = |&place: &usize| voices[place].1.value() < threshold;
                let is_due =
                    |it: &usize| (is_blocked && place.is_some()) || (is_miss(it) && !self.claimed().is_counted);
                if let Some(place) = guess.filter(is_due) {
                    let not_yet = Criteria { threshold: None, min_phrases: u64::MAX, max_phrases: u64::MAX };
                    self.decide(place, not_yet).await?;
                }
                if self.verdict.decision == Decision::Undecided {
                    self.wait(place.map(|place| voices[place].1), place.map(|place| voices[place].0.speech));
                }
            }
        }
        Ok(())
    }

    /// Whether the claimed identifier may be used for the claim's mode. If not, the verdict says why, and the audit
    /// trail has each new refusal.
    pub(super) async fn admit(&mut self, repository: &Repository) -> Result<bool> {
        let mut claim = self.claimed().claim.clone();
        let (stored, standings) = self.service.look_up(repository, &claim.ids).await?;
        let standing = &standings[&stored[0]];
        claim.ids = stored.clone().into();
        self.claimed().claim = claim.clone();
        let Err(bar) = standing.admits(claim.mode, &repository.policy) else { return Ok(true) };
        self.set_verdict(match standing.consent {
            Some(ConsentState::OptedOut) => LiveVerdict::undecided(Reason::OptedOut),
            _ => LiveVerdict::refused(&bar),
        });
        if self.claimed().bar.as_ref() != Some(&bar) {
            let refusal = self.service.begin_in(&self.who, repository.clone(), self.flags.clone(), claim).await;
            if let Err(failure @ VoiceprintError::Store(_)) = refusal {
                return Err(failure);
            }
            self.claimed().bar = Some(bar);
        }
        Ok(false)
    }

    /// Sets the accepted voice's fingerprints aside for `remember`. It must come before the claim or the voices go.
    pub(super) fn close_claim(&mut self) {
        let accepted = self.voices.known.iter().filter(|it| it.was_accepted);
        let traces: Vec<_> =
            accepted.flat_map(|it| traces(&self.who, &it.number.to_string(), &it.samples, false)).collect();
        if let Some(claimed) = self.claimed.as_ref().filter(|_| !traces.is_empty()) {
            self.unremembered.push((claimed.claim.clone(), traces));
        }
    }

    /// Leaves those fingerprints with their voiceprints, so that this call cannot be played again. If the store fails,
    /// they wait for the next try.
    pub(super) async fn remember(&mut self) -> Result<()> {
        while let Some((claim, traces)) = self.unremembered.last() {
            match self.leave_traces(claim, traces).await {
                Err(failure) if Reason::of(&failure) == Reason::Unavailable => return Err(failure),
                Err(error) => tracing::warn!(%error, "only the start of a live call will be known as a replay"),
                Ok(()) => {}
            }
            self.unremembered.pop();
        }
        Ok(())
    }

    async fn leave_traces(&self, claim: &Claim, traces: &[StoredTrace]) -> Result<()> {
        for _ in 0..MOST_TRIES {
            let repository = self.service.repository_for(&self.who, claim).await?;
            let rows = self.service.unexpired(&repository, &[claim.ids[0].as_str()]).await?;
            let is_kept =
                |row: &&StoredVoiceprint| repository.policy.detect_replay && self.service.may_use(&repository, row);
            let Some(row) = rows.first().filter(is_kept) else { return Ok(()) };
            let parties = vec![Party { remembers: true, ..Party::new(&row.id, row.version) }];
            let ruling = Ruling { repository: repository.name, parties, traces: traces.to_vec(), entries: Vec::new() };
            if self.service.store.record(ruling).await? {
                return Ok(());
            }
        }
        Err(StoreError::Busy.into())
    }

    fn scores(&self, repository: &Repository, row: &StoredVoiceprint) -> Result<Vec<Score>> {
        let scorer = &repository.scale.scorer;
        let voiceprint = template_of(row)?.centroid().map(|it| scorer.profile(&it));
        let voices = self.voices.known.iter().map(|it| Voice::of(scorer, &it.samples));
        let score = |voice: Option<Voice>| Some(voice?.score(scorer, voiceprint.as_ref()?));
        Ok(voices.map(|voice| score(voice).unwrap_or(Score::NO_UTTERANCE)).collect())
    }

    fn wait(&mut self, score: Option<Score>, speech: Option<std::time::Duration>) {
        let reason = match self.verdict.reason {
            Some(reason @ (Reason::SpeakerChanged | Reason::Transferred | Reason::NoAudio)) => reason,
            _ => Reason::NotEnoughSpeech,
        };
        self.verdict = LiveVerdict {
            score: score.map(|it| decimal(it.value())),
            progress: progress(speech, ENOUGH_TO_REJECT),
            ..LiveVerdict::undecided(reason)
        };
    }

    /// Has one voice judged and recorded as any verification is.
    async fn decide(&mut self, place: usize, criteria: Criteria) -> Result<()> {
        let claimed = self.claimed.as_mut().expect("only a call with a claim is verified");
        let voice = &mut self.voices.known[place];
        let new = VerificationSession::new(claimed.claim.clone(), self.flags.clone(), false);
        let session = VerificationSession { samples: voice.samples.clone(), ..new };
        let serial = voice.number.into();
        let session = self.service.decide(&claimed.who, session, criteria, 0, serial, claimed.is_counted).await?;
        let report = session.report();
        let finding = report.matches[0].cumulative;
        let is_accepted = finding.decision == Decision::Accepted;
        voice.was_accepted |= is_accepted;
        claimed.is_counted = !is_accepted && (claimed.is_counted || session.missed);
        claimed.is_closed = report.flags.iter().any(|flag| *flag != Flag::Locked);
        if finding.decision == Decision::Undecided {
            return Ok(());
        }
        let mut flags: Vec<String> = report.flags.iter().map(Flag::to_string).collect();
        let follows_acceptance =
            self.voices.known.iter().any(|it| it.was_accepted) && !self.voices.known[place].was_accepted;
        flags.extend(follows_acceptance.then(|| SPEAKER_CHANGED.into()));
        self.verdict = LiveVerdict {
            decision: finding.decision,
            score: Some(decimal(finding.score.value())),
            threshold: report.threshold.map(decimal),
            flags,
            reason: None,
            explanation: None,
            progress: 1.0,
        };
        Ok(())
    }
}
