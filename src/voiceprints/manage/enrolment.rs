//! Enrolling from files, which may be whole calls with an agent in them.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_access::Principal;
use voxverify_audio::{Clip, Excerpt};
use voxverify_engine::Speaker;

use super::audio::{Selection, Upload, speech_seconds};
use super::coverage::{Coverage, Ledger, MOST_SPANS, Span, seconds};
use crate::metrics::METRICS;
use crate::voiceprints::analyse::MOST_UTTERANCES;
use crate::voiceprints::error::Result;
use crate::voiceprints::judge::speakers::{Asked, NoChoice, Party, choose_speaker};
use crate::voiceprints::repository::Repository;
use crate::voiceprints::{
    Criteria, Evaluation, Flag, Mode, PIECE, Turns, VerificationSession, VoiceprintError, Voiceprints,
};

/// Of one file, and of all its speakers together.
const MOST_SPEECH: Duration = Duration::from_secs(600);

/// Which audio of an enrolment's files is the caller's.
#[derive(Clone, Default)]
pub struct Whose {
    pub selection: Selection,
    pub speaker: Option<NonZeroUsize>,
    /// A group whose members' voices are left out.
    pub agents: Option<String>,
    /// Each is empty, or has an item for each file. Where that is `None`, what is asked for all files holds.
    pub channels: Vec<Option<NonZeroUsize>>,
    pub speakers: Vec<Option<NonZeroUsize>>,
}

impl Whose {
    fn check(&self, files: usize) -> Result<()> {
        let rule = if self.speaker.is_some() && files > 1 {
            "a speaker's number holds for one file; send each by itself, or give `speakers`"
        } else if [&self.channels, &self.speakers].iter().any(|list| ![0, files].contains(&list.len())) {
            "`channels` and `speakers` have one number for each file"
        } else {
            return Ok(());
        };
        Err(VoiceprintError::Invalid(rule.into()))
    }

    fn in_file(&self, place: usize) -> Self {
        let own = |list: &[Option<NonZeroUsize>]| list.get(place).copied().flatten();
        let channel = own(&self.channels).map(usize::from).or(self.selection.channel);
        let speaker = own(&self.speakers).or(self.speaker);
        Self { selection: Selection { channel, ..self.selection }, speaker, ..self.clone() }
    }
}

/// One voice in a file.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FoundSpeaker {
    /// From 1, in the order in which they first speak.
    pub number: usize,
    pub speech_seconds: f64,
    /// The first 500.
    pub turns: Vec<Span>,
    /// The member of the agents' group whose voice it is.
    pub agent: Option<String>,
    /// Whether it was taken for the caller's.
    pub chosen: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct FileOutcome {
    pub name: String,
    /// Why nothing of the file was used. It is null if something was.
    pub refused: Option<String>,
    #[serde(default)]
    pub speakers: Vec<FoundSpeaker>,
    #[serde(flatten)]
    pub coverage: Coverage,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Enrolment {
    pub id: String,
    /// Net speech that this enrolment brought.
    pub speech_seconds: f32,
    pub needs_more: bool,
    pub files: Vec<FileOutcome>,
    /// The other identifiers under which this voice is enrolled, most alike first and at most ten.
    #[serde(default)]
    pub duplicate_of: Vec<String>,
    /// Whether the search for those was still under way. It then tells only the audit trail.
    #[serde(default)]
    pub duplicate_check_pending: bool,
}

/// One request, as its files are added to its session.
struct Enroller<'a> {
    service: &'a Voiceprints,
    who: &'a Principal,
    /// For the file in hand.
    whose: Whose,
    repository: Repository,
    session: VerificationSession,
    serial: u64,
    /// One request is one miss toward a lock-out, however many of its pieces are refused.
    counted: bool,
}

fn refuses_only_its_file(error: &VoiceprintError) -> bool {
    error.is_about_the_audio() || matches!(error, VoiceprintError::Invalid(_))
}

impl Voiceprints {
    /// A file that is no voice sample is left out. `files` tells what became of each, even if the whole fails.
    pub async fn enrol_files(
        &self,
        who: &Principal,
        (repository, id): (&str, &str),
        uploads: Vec<Upload>,
        whose: &Whose,
        files: &mut Vec<FileOutcome>,
    ) -> Result<Enrolment> {
        let session =
            VerificationSession { is_one_voice: true, ..self.begin_for(who, repository, id, Mode::Train).await? };
        let repository = self.named(repository).await?;
        whose.check(uploads.len())?;
        if let Some(group) = &whose.agents
            && !self.has_group(&repository, group).await?
        {
            return Err(VoiceprintError::NoGroup);
        }
        let flags = session.flags.clone();
        let naming_hits = |error| match (&error, flags.hits().first()) {
            (VoiceprintError::Flagged(Flag::Watchlist(_)), Some(hit)) => {
                VoiceprintError::Conflict(format!("{error}: {hit}"))
            }
            _ => error,
        };
        let mut enroller =
            Enroller { service: self, who, whose: whose.clone(), repository, session, serial: 0, counted: false };
        let mut last_refusal = VoiceprintError::Invalid("no audio file was sent".into());
        for (place, upload) in uploads.into_iter().enumerate() {
            enroller.whose = whose.in_file(place);
            let mut outcome = FileOutcome { name: upload.name.clone(), ..FileOutcome::default() };
            match enroller.add_file(upload, &mut outcome).await {
                Ok(()) => {}
                Err(refusal) if refuses_only_its_file(&refusal) => {
                    outcome.refused = Some(refusal.to_string());
                    last_refusal = refusal;
                }
                Err(error) => return Err(naming_hits(error)),
            }
            files.push(outcome);
        }
        let session = enroller.session;
        if !session.has_changes() {
            return Err(last_refusal);
        }
        let committed = self.commit(who, &session).await.map_err(naming_hits)?;
        Ok(Enrolment {
            id: id.into(),
            speech_seconds: speech_seconds(&session),
            needs_more: session.report().needs_more,
            files: files.clone(),
            duplicate_of: committed.duplicate_of,
            duplicate_check_pending: committed.is_search_pending,
        })
    }
}

impl Enroller<'_> {
    async fn add_file(&mut self, upload: Upload, outcome: &mut FileOutcome) -> Result<()> {
        if self.session.phrases() == MOST_UTTERANCES {
            return Err(VoiceprintError::TooManyUtterances(MOST_UTTERANCES));
        }
        let mut excerpt = self.service.excerpt(upload, self.whose.selection, MOST_SPEECH).await?;
        let mut ledger = Ledger::new(&excerpt);
        outcome.coverage = ledger.coverage.clone();
        self.keep_the_caller(&mut excerpt, &mut ledger, &mut outcome.speakers).await?;
        let mut refusal = VoiceprintError::Invalid("the file holds no audio".into());
        let before = self.session.phrases();
        let mut start = 0;
        for piece in excerpt.clip.pieces(PIECE) {
            let samples = start..start + piece.samples().len();
            start = samples.end;
            match self.add_piece(piece).await {
                Err(error) if error.is_about_the_audio() => {
                    ledger.leave_out(&excerpt.times_of(samples), &error.to_string());
                    refusal = error;
                }
                other => other?,
            }
        }
        if self.session.phrases() == before {
            return Err(refusal);
        }
        outcome.coverage = ledger.coverage;
        Ok(())
    }

    async fn add_piece(&mut self, piece: Clip) -> Result<()> {
        let Self { serial, counted, .. } = *self;
        let session = self.session.clone();
        self.serial += 1;
        let criteria = Criteria::ONE_PHRASE;
        let evaluation = Evaluation { session, criteria, clips: vec![piece], challenge: None, serial, counted };
        let grown = self.service.evaluate(self.who, evaluation).await;
        self.counted |= matches!(grown, Err(VoiceprintError::AnotherSpeaker | VoiceprintError::Flagged(_)));
        self.session = grown?;
        Ok(())
    }

    /// Narrows the excerpt to the one speaker who may be enrolled.
    async fn keep_the_caller(
        &self,
        excerpt: &mut Excerpt,
        ledger: &mut Ledger,
        found: &mut Vec<FoundSpeaker>,
    ) -> Result<()> {
        let speakers = self.service.engine.speakers(&excerpt.clip, self.repository.scale.scorer.calibration()).await?;
        if speakers.is_empty() {
            return Ok(());
        }
        METRICS.several_voices.inc_by(u64::from(speakers.len() > 1));
        let envelope = |turn: &Range<usize>| {
            let times = excerpt.times_of(turn.clone());
            Some(times.first()?.start..times.last()?.end)
        };
        let turns = Turns(speakers.iter().map(|it| it.turns.iter().filter_map(envelope).collect()).collect());
        for ((number, speaker), turns) in (1..).zip(&speakers).zip(&turns.0) {
            let agent = match &self.whose.agents {
                Some(group) => self.service.agent_among(&self.repository, group, &excerpt.clip, speaker).await?,
                None => None,
            };
            found.push(FoundSpeaker {
                number,
                speech_seconds: seconds(speaker.speech),
                turns: turns.iter().take(MOST_SPANS).map(Span::from).collect(),
                agent: agent.map(|id| id.as_str().into()),
                chosen: false,
            });
        }
        let party = |(found, speaker): (&FoundSpeaker, &Speaker)| Party {
            is_agent: found.agent.is_some(),
            level_db: speaker.level_db,
        };
        let parties: Vec<Party> = found.iter().zip(&speakers).map(party).collect();
        let asked = match self.whose.speaker {
            Some(number) => Asked::Speaker(number.get() - 1),
            None if self.whose.selection.channel.and(excerpt.channel).is_some() => Asked::Channel,
            None => Asked::Nothing,
        };
        let chosen = choose_speaker(&parties, asked).map_err(|why| no_choice(why, &turns))?;
        found[chosen].chosen = true;
        if speakers.len() > 1 {
            for (other, turns) in found.iter().zip(&turns.0).filter(|(it, _)| !it.chosen) {
                ledger.leave_out(turns, &format!("speaker {}", other.number));
            }
            excerpt.narrow(&speakers[chosen].alone);
            ledger.keep_only(&excerpt.times_of(0..usize::MAX), "near a change of speaker");
        }
        Ok(())
    }
}

fn no_choice(why: NoChoice, turns: &Turns) -> VoiceprintError {
    VoiceprintError::Invalid(match why {
        NoChoice::Several => format!(
            "the audio holds {turns}; one voiceprint is one voice, so say which to take, with `speaker`, `from` and \
             `to`, or `agents`"
        ),
        NoChoice::OnlyAgents => "the voice that would be enrolled is an agent's".into(),
        NoChoice::NoSuchSpeaker => format!("there is no such speaker; the audio has {}", turns.0.len()),
    })
}
