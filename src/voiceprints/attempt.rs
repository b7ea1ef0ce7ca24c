//! One training or verification session, as a value. Keeping an earlier one is all that a rollback needs.

use std::sync::Arc;
use std::time::Duration;

use super::decision::{Criteria, Decision, Finding, Match, Report};
use super::error::VoiceprintError;
use super::names::{RepositoryUri, VoiceprintId};
use super::template::{Template, centroid};
use crate::engine::{Calibration, Embedding, Sample, Score};

/// Net speech that a new voiceprint must have, and that it should have.
const LEAST_ENROLMENT: Duration = Duration::from_secs(5);
const AMPLE_ENROLMENT: Duration = Duration::from_secs(9);
/// Speech must reach these to change a voiceprint, however low the client's own threshold.
const LEAST_TO_EXTEND: f32 = 0.5;
const LEAST_TO_ADAPT: f32 = 0.7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Train,
    Verify { adapt: bool },
}

#[derive(Clone, Debug)]
pub struct Claim {
    pub repository: RepositoryUri,
    /// Distinct and never empty. Training has exactly one.
    pub ids: Arc<[VoiceprintId]>,
    pub mode: Mode,
}

/// A stored voiceprint, ready to be compared with.
pub(super) struct Candidate {
    pub id: VoiceprintId,
    pub template: Template,
    pub centroid: Embedding,
    pub locked: bool,
}

#[derive(Clone, Debug)]
pub struct Attempt {
    pub(super) claim: Claim,
    pub(super) samples: Vec<Sample>,
    pub report: Report,
    /// Whether the client may have this session's audio saved.
    pub may_record: bool,
    /// Whether the last score fell short of the threshold.
    pub missed: bool,
}

impl Attempt {
    pub fn new(claim: Claim, may_record: bool) -> Self {
        let cumulative = Finding { decision: Decision::Undecided, score: Score::NO_UTTERANCE, length: Duration::ZERO };
        let report = Report {
            matches: claim.ids.iter().map(|id| Match { id: id.clone(), cumulative }).collect(),
            incremental: None,
            adapted: (claim.mode != Mode::Train).then_some(false),
            needs_more: true,
            locked: false,
        };
        Self { claim, samples: Vec::new(), report, may_record, missed: false }
    }

    pub fn mode(&self) -> Mode {
        self.claim.mode
    }

    pub fn phrases(&self) -> usize {
        self.samples.len()
    }

    /// Whether committing would write anything.
    pub fn has_changes(&self) -> bool {
        self.report.adapted.unwrap_or(!self.samples.is_empty())
    }

    pub(super) fn speech(&self) -> Duration {
        self.samples.iter().map(|sample| sample.speech).sum()
    }

    fn length(&self) -> Duration {
        self.samples.iter().map(|sample| sample.clip.duration()).sum()
    }

    /// Reports on all samples, of which there is at least one, against at least one candidate.
    pub(super) fn verify(&mut self, calibration: &Calibration, criteria: &Criteria, candidates: &[Candidate]) {
        let (phrases, speech, length) = (self.samples.len(), self.speech(), self.length());
        let judge = |candidate: &Candidate, voice: Option<&Embedding>, length| match voice.filter(|_| !candidate.locked)
        {
            Some(voice) => {
                let score = calibration.score(&candidate.centroid, voice);
                Finding { decision: criteria.decide(score, phrases, speech), score, length }
            }
            None => Finding { decision: Decision::Rejected, score: Score::NO_UTTERANCE, length },
        };
        let voice = centroid(&self.samples);
        let mut ranked: Vec<_> =
            candidates.iter().map(|candidate| (candidate, judge(candidate, voice.as_ref(), length))).collect();
        ranked.sort_by(|(_, a), (_, b)| b.score.value().total_cmp(&a.score.value()));
        let (best, finding) = ranked[0];
        self.missed = finding.score.value() < criteria.threshold;
        let adapt = self.claim.mode == Mode::Verify { adapt: true } && finding.decision == Decision::Accepted;
        self.report = Report {
            incremental: self.samples.last().map(|last| judge(best, Some(&last.embedding), last.clip.duration())),
            adapted: Some(adapt && !self.fit_to_adapt(calibration, best).is_empty()),
            needs_more: finding.decision == Decision::Undecided,
            locked: candidates.iter().any(|candidate| candidate.locked),
            matches: ranked.into_iter().map(|(it, cumulative)| Match { id: it.id.clone(), cumulative }).collect(),
        };
    }

    /// Each utterance must match by itself, so that another voice cannot ride on an accepted session.
    pub(super) fn fit_to_adapt(&self, calibration: &Calibration, candidate: &Candidate) -> Vec<Sample> {
        let fits =
            |sample: &&Sample| calibration.score(&candidate.centroid, &sample.embedding).value() >= LEAST_TO_ADAPT;
        self.samples.iter().filter(fits).cloned().collect()
    }

    /// Scores here say how well the utterances agree: each against the rest, and the worst of those.
    pub(super) fn train(
        &mut self,
        calibration: &Calibration,
        existing: Option<&Candidate>,
    ) -> Result<(), VoiceprintError> {
        let template = self.trained(calibration, existing)?;
        let agreement = |index: usize| {
            let mut others = existing.map(|candidate| candidate.template.clone()).unwrap_or_default();
            others.enrol(&self.samples[..index]);
            others.enrol(&self.samples[index + 1..]);
            others
                .centroid()
                .map_or(Score::new(1.0), |others| calibration.score(&others, &self.samples[index].embedding))
        };
        let scores: Vec<Score> = (0..self.samples.len()).map(agreement).collect();
        let worst = scores.iter().copied().reduce(|a, b| if b < a { b } else { a }).unwrap_or(Score::NO_UTTERANCE);
        let decision =
            if template.enrolled_speech() >= LEAST_ENROLMENT { Decision::Accepted } else { Decision::Undecided };
        self.report.matches[0].cumulative = Finding { decision, score: worst, length: self.length() };
        self.report.incremental = self.samples.last().zip(scores.last()).map(|(last, &score)| Finding {
            decision,
            score,
            length: last.clip.duration(),
        });
        self.report.needs_more = template.enrolled_speech() < AMPLE_ENROLMENT;
        Ok(())
    }

    /// The template that training would store.
    pub(super) fn enrolment(
        &self,
        calibration: &Calibration,
        existing: Option<&Candidate>,
    ) -> Result<Template, VoiceprintError> {
        let template = self.trained(calibration, existing)?;
        match template.enrolled_speech() {
            heard if heard < LEAST_ENROLMENT => {
                Err(VoiceprintError::TooLittleSpeech { heard, needed: LEAST_ENROLMENT })
            }
            _ => Ok(template),
        }
    }

    /// Only speech that matches may join an existing voiceprint, so that nobody takes one over.
    fn trained(&self, calibration: &Calibration, existing: Option<&Candidate>) -> Result<Template, VoiceprintError> {
        let mut template = Template::default();
        if let Some(existing) = existing {
            let matches =
                |sample: &Sample| calibration.score(&existing.centroid, &sample.embedding).value() >= LEAST_TO_EXTEND;
            if existing.locked {
                return Err(VoiceprintError::Locked);
            } else if !self.samples.iter().all(matches) {
                return Err(VoiceprintError::AnotherSpeaker);
            }
            template = existing.template.clone();
        }
        template.enrol(&self.samples);
        Ok(template)
    }
}
