//! The first step to a decision: from audio to evidence. It reads the store and writes no result.

use std::collections::HashMap;

use voxverify_access::Principal;
use voxverify_audio::Clip;
use voxverify_engine::{EngineError, Sample, Unusable};

use super::challenge::Challenged;
use super::error::{Result, VoiceprintError};
use super::evidence::{Candidate, Evidence, NearestListed, Voice};
use super::judge::{BEST, Criteria, Standing, plausible, watchlist_hits};
use super::names::VoiceprintId;
use super::replays::{Novelty, Remembered, ReplayOrigin, novelty_of};
use super::repository::Repository;
use super::service::{Voiceprints, heavy, template_of};
use super::session::{Mode, VerificationSession};
use super::template::MOST_ENROLLED;
use crate::store::{StoredVoiceprint, Version};

/// A session keeps each utterance's audio, so their number bounds its memory.
pub(super) const MOST_UTTERANCES: usize = MOST_ENROLLED;
/// Of a group, these are scored exactly. Some may turn out to be suspended, or without consent.
const SHORTLIST: usize = 5 * BEST;

/// The evidence, with all else that the judge needs and that the store must confirm.
pub(super) struct Analysis {
    pub repository: Repository,
    pub evidence: Evidence,
    /// Of each identifier that was claimed or shortlisted.
    pub standings: HashMap<VoiceprintId, Standing>,
    /// Of those that have a voiceprint.
    pub versions: Vec<(VoiceprintId, Version)>,
    /// Of the latest utterance that is a replay.
    pub replay_of: Option<ReplayOrigin>,
}

/// One comparison of a session's samples with the store.
struct Look {
    analysis: Analysis,
    remembered: Remembered,
    likeliest: Option<Candidate>,
}

impl Voiceprints {
    /// Adds the clips' samples to the session, and returns the place of the first. Fails for unusable audio only if none
    /// of the clips is usable.
    pub(super) async fn hear(
        &self,
        who: &Principal,
        session: &mut VerificationSession,
        clips: Vec<Clip>,
    ) -> Result<usize> {
        let first_new = session.samples.len();
        self.add_samples(&mut session.samples, clips).await?;
        if session.mode() == Mode::Train && !session.is_one_voice {
            let repository = self.repository_for(who, &session.claim).await?;
            for sample in &session.samples[first_new..] {
                self.check_one_voice(&repository, sample).await?;
            }
        }
        Ok(first_new)
    }

    /// It comes after `hear`, because the engine can take a while.
    ///
    /// `is_known_replay` is true if an earlier analysis of these samples found one. Trying again to excuse it would wait
    /// for the engine twice more, and under load other decisions on the voiceprint would always come first.
    pub(super) async fn analyse(
        &self,
        who: &Principal,
        session: &mut VerificationSession,
        criteria: Criteria,
        first_new: usize,
        is_known_replay: bool,
    ) -> Result<Analysis> {
        let repository = self.repository_for(who, &session.claim).await?;
        let look = self.look(who, repository, session, criteria, first_new).await?;
        if !is_known_replay && self.drop_harmless_repetitions(&mut session.samples, &look).await? {
            return Ok(self.look(who, look.analysis.repository, session, criteria, first_new).await?.analysis);
        }
        Ok(look.analysis)
    }

    /// The voiceprints are read before their fingerprints, so one that is added in between shows in their versions.
    async fn look(
        &self,
        who: &Principal,
        repository: Repository,
        session: &VerificationSession,
        criteria: Criteria,
        first_new: usize,
    ) -> Result<Look> {
        let nearest_listed = self.nearest_listed(&repository, &session.samples, first_new).await?;
        // The client may abort the request before its verdict, and the hit must hold even so.
        watchlist_hits(&nearest_listed)
            .for_each(|watchlist| session.flags.hold(&repository, watchlist, &nearest_listed));

        let (ids, searched) = self.shortlist(&repository, session).await?;
        let rows = self.unexpired(&repository, &ids.iter().map(VoiceprintId::as_str).collect::<Vec<_>>()).await?;
        let versions = rows.iter().map(|row| (VoiceprintId::stored(&row.id), row.version)).collect();
        let standings = self.standings_with(&repository, &ids, &rows).await?;
        let candidates = self.candidates(&repository, &ids, &rows)?;
        let scale = repository.scale.clone();
        let samples = session.samples.clone();
        let mode = session.mode();
        let comparing = heavy(move || {
            let evidence = match mode {
                Mode::Train => Evidence::compare_for_training(&scale.scorer, &samples, candidates.first()),
                Mode::Verify { adapt } => Evidence::compare(&scale.scorer, &samples, &candidates, adapt),
            };
            (evidence, candidates)
        });
        let (compared, candidates) = comparing.await?;
        let has_wrong_digits = session.challenged == Challenged::Failed;
        let mut evidence = Evidence { first_new, searched, nearest_listed, has_wrong_digits, ..compared };

        let threshold = criteria.threshold_for(&repository.policy, searched.unwrap_or(evidence.likenesses.len()));
        let resembled = plausible(&evidence.likenesses, threshold);
        let likeliest = candidates.into_iter().find(|it| resembled.first() == Some(&&it.id));
        let remembered = self.remembered(who, &repository, &resembled).await?;
        let repeats = remembered.repeats(&session.samples).await?;
        evidence
            .utterances
            .iter_mut()
            .zip(&repeats)
            .for_each(|(utterance, found)| utterance.is_replay = found.is_some());
        let replay_of = repeats.into_iter().flatten().next_back().cloned();
        Ok(Look { analysis: Analysis { repository, evidence, standings, versions, replay_of }, remembered, likeliest })
    }

    /// `rows` are those of the identifiers that have a voiceprint.
    async fn standings_with(
        &self,
        repository: &Repository,
        ids: &[VoiceprintId],
        rows: &[StoredVoiceprint],
    ) -> Result<HashMap<VoiceprintId, Standing>> {
        let mut standings: HashMap<_, _> =
            rows.iter().map(|row| (VoiceprintId::stored(&row.id), self.standing(&row.standing()))).collect();
        self.add_absent(repository, ids, &mut standings).await?;
        Ok(standings)
    }

    /// Cuts from the new samples what was heard before but did not earn their scores. Returns whether it cut any.
    async fn drop_harmless_repetitions(&self, samples: &mut [Sample], look: &Look) -> Result<bool> {
        let Analysis { repository, evidence, .. } = &look.analysis;
        let scorer = &repository.scale.scorer;
        let mut is_cut = false;
        let new = samples.iter_mut().zip(&evidence.utterances).skip(evidence.first_new);
        for (sample, _) in new.filter(|(_, utterance)| utterance.is_replay) {
            let Some(voiceprint) = look.likeliest.as_ref().and_then(|it| it.template.centroid()) else { break };
            let fingerprints = look.remembered.fingerprints.clone();
            let novelty =
                novelty_of(&self.engine, sample, fingerprints, (scorer, &scorer.profile(&voiceprint))).await?;
            if let Novelty::Partial(rest) = novelty {
                *sample = rest;
                is_cut = true;
            }
        }
        Ok(is_cut)
    }

    pub(super) async fn add_samples(&self, samples: &mut Vec<Sample>, clips: Vec<Clip>) -> Result<()> {
        let mut any_usable = false;
        let mut last_fault = Unusable::Silent;
        for clip in clips {
            if samples.iter().all(|sample| sample.clip.id() != clip.id()) {
                if samples.len() == MOST_UTTERANCES {
                    return Err(VoiceprintError::TooManyUtterances(MOST_UTTERANCES));
                }
                match self.engine.analyse(clip).await {
                    Ok(sample) => samples.push(sample),
                    Err(EngineError::Unusable(fault)) => {
                        last_fault = fault;
                        continue;
                    }
                    Err(failure) => return Err(failure.into()),
                }
            }
            any_usable = true;
        }
        if any_usable { Ok(()) } else { Err(VoiceprintError::Unusable(last_fault)) }
    }

    /// Each utterance from `first_new` on is also compared alone, so that no other speech can dilute a hit.
    pub(super) async fn nearest_listed(
        &self,
        repository: &Repository,
        samples: &[Sample],
        first_new: usize,
    ) -> Result<Vec<NearestListed>> {
        let alone = samples[first_new..].chunks(1).filter(|_| samples.len() > 1).map(|one| (one, Some(one[0].speech)));
        let parts: Vec<_> = alone.chain([(samples, None)]).collect();
        let scorer = &repository.scale.scorer;
        let mut found = Vec::new();
        for watchlist in &repository.watchlists {
            for &(part, part_speech) in &parts {
                let Some(voice) = Voice::of(scorer, part) else { continue };
                let best = self.nearest_member(repository, watchlist, &voice).await?;
                found.extend(best.map(|(member, score, members)| NearestListed {
                    watchlist: watchlist.clone(),
                    member,
                    members,
                    score,
                    part_speech,
                }));
            }
        }
        Ok(found)
    }

    /// The identifiers to compare with exactly, and the size of the group that they were found in.
    async fn shortlist(
        &self,
        repository: &Repository,
        session: &VerificationSession,
    ) -> Result<(Vec<VoiceprintId>, Option<usize>)> {
        let Some(group) = session.claim.group() else { return Ok((session.claim.ids.to_vec(), None)) };
        let voice = Voice::of(&repository.scale.scorer, &session.samples)
            .ok_or(VoiceprintError::Unusable(Unusable::NoSpeech))?;
        let (nearest, members) = self.nearest(repository, group, &voice, SHORTLIST).await?;
        Ok((nearest.into_iter().map(|(id, _)| id).collect(), Some(members)))
    }

    /// In the order asked for. One that may not be used is not so much as compared with.
    fn candidates(
        &self,
        repository: &Repository,
        ids: &[VoiceprintId],
        rows: &[StoredVoiceprint],
    ) -> Result<Vec<Candidate>> {
        let rows: HashMap<_, _> = rows.iter().map(|row| (row.id.as_str(), row)).collect();
        let found = ids.iter().filter_map(|id| self.candidate(repository, id, rows.get(id.as_str())?).transpose());
        found.collect()
    }

    pub(super) fn candidate(
        &self,
        repository: &Repository,
        id: &VoiceprintId,
        row: &StoredVoiceprint,
    ) -> Result<Option<Candidate>> {
        if !self.may_use(repository, row) {
            return Ok(None);
        }
        Ok(Some(Candidate { id: id.clone(), created_at: row.created_at, template: template_of(row)? }))
    }
}
