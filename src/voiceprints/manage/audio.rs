//! Reading uploaded files, and verifying and identifying from them by the same steps as a call.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_access::Principal;
use voxverify_audio::{AudioFileError, Content, Excerpt, Excerpting, Label, Reading};
use voxverify_engine::Unusable;

use super::coverage::{Coverage, Ledger};
use super::voiceprints::identifier;
use crate::voiceprints::error::Result;
use crate::voiceprints::hits::WatchlistHit;
use crate::voiceprints::report::{Decision, decimal};
use crate::voiceprints::service::heavy;
use crate::voiceprints::{
    CallFlags, Challenge, Claim, Criteria, Evaluation, Flag, Mode, RepositoryUri, VerificationSession, VoiceprintError,
    Voiceprints,
};

/// More speech than this does not make a score surer.
const LONGEST_VERIFIED: Duration = Duration::from_secs(60);

pub struct Upload {
    pub name: String,
    pub label: Label,
    pub content: Box<dyn Content>,
}

/// The part of a file that a request asks for.
#[derive(Clone, Copy, Default)]
pub struct Selection {
    /// Counted from 1.
    pub channel: Option<usize>,
    pub from: Duration,
    pub to: Option<Duration>,
}

/// What a verification must meet, beyond the repository's policy.
#[derive(Default)]
pub struct Demands {
    pub threshold: Option<f32>,
    pub challenge: Option<Challenge>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Ranked {
    pub id: String,
    pub decision: Decision,
    pub score: f64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Verification {
    #[serde(flatten)]
    pub best: Ranked,
    pub threshold: f64,
    pub speech_seconds: f32,
    /// What blocked acceptance: `locked`, `replay`, `wrong-digits` or `watchlist:NAME`. The score is then -1.
    pub flags: Vec<String>,
    /// For each `watchlist:NAME`, who matched and how well.
    #[serde(default)]
    pub watchlist_hits: Vec<WatchlistHit>,
    /// Whether `digits` were asked for, and said.
    #[serde(default)]
    pub challenge_passed: bool,
    /// Best first: up to ten in an identification, and otherwise the one.
    pub matches: Vec<Ranked>,
    #[serde(flatten)]
    pub coverage: Coverage,
}

pub(super) fn speech_seconds(session: &VerificationSession) -> f32 {
    session.speech().as_millis() as f32 / 1000.0
}

impl Voiceprints {
    pub(super) async fn begin_for(
        &self,
        who: &Principal,
        repository: &str,
        id: &str,
        mode: Mode,
    ) -> Result<VerificationSession> {
        let repository = self.named(repository).await?;
        let uri = RepositoryUri::new(&repository.name).ok_or(VoiceprintError::NoRepository)?;
        let claim = Claim { repository: uri, ids: [identifier(id)?].into(), mode };
        self.begin_in(who, repository, CallFlags::default(), claim).await
    }

    /// It reads in steps, so that the work ends when the request does.
    pub(super) async fn excerpt(&self, upload: Upload, selection: Selection, most: Duration) -> Result<Excerpt> {
        let Selection { channel, from, to } = selection;
        let reading = Reading { label: upload.label, channel, from, to, ..Reading::default() };
        let reading = reading.for_speech(most, self.engine.speech_model());
        let invalid = |error: AudioFileError| VoiceprintError::Invalid(error.to_string());
        let mut file = heavy(|| Excerpting::open(upload.content, reading)).await?.map_err(invalid)?;
        let mut has_more = true;
        while has_more {
            (has_more, file) = heavy(|| file.step().map(|has_more| (has_more, file))).await?.map_err(invalid)?;
        }
        let excerpt = heavy(|| file.finish()).await?.map_err(invalid)?;
        if excerpt.clip.samples().is_empty() && !excerpt.length.is_zero() {
            return Err(VoiceprintError::Unusable(Unusable::NoSpeech));
        }
        Ok(excerpt)
    }

    /// `id` may name a group, as in a call.
    pub async fn verify_file(
        &self,
        who: &Principal,
        repository: &str,
        id: &str,
        upload: Upload,
        selection: Selection,
        Demands { threshold, challenge }: Demands,
    ) -> Result<Verification> {
        let session = self.begin_for(who, repository, id, Mode::Verify { adapt: false }).await?;
        let excerpt = self.excerpt(upload, selection, LONGEST_VERIFIED).await?;
        let coverage = Ledger::new(&excerpt).coverage;
        let clips = vec![excerpt.clip];
        let criteria = Criteria { threshold, ..Criteria::ONE_PHRASE };
        let flags = session.flags.clone();
        let evaluation = Evaluation { session, criteria, clips, challenge, serial: 0, counted: false };
        let session = self.evaluate(who, evaluation).await.inspect_err(|error| flags.note_failure(error))?;
        let report = session.report();
        let ranked = |rank: usize| {
            let found = &report.matches[rank];
            Ranked {
                id: found.id.as_str().into(),
                decision: found.cumulative.decision,
                score: decimal(found.cumulative.score.value()),
            }
        };
        Ok(Verification {
            best: ranked(0),
            threshold: decimal(report.threshold.unwrap_or_default()),
            speech_seconds: speech_seconds(&session),
            flags: report.flags.iter().map(Flag::to_string).collect(),
            watchlist_hits: flags.hits(),
            challenge_passed: session.passed_challenge(),
            matches: (0..report.matches.len()).map(ranked).collect(),
            coverage,
        })
    }
}
