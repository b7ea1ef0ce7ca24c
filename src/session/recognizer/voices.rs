//! Verifying and enrolling through grammars: the sessions behind them, and their verdicts as recognition results.

use voxverify_mrcp::nlsml::recognition::{InputType, Instance, Interpretation};
use voxverify_mrcp::{RecognizerCause as Cause, Reply, Status};

use super::results::Found;
use crate::voiceprints::{Claim, Decision, Flag, Mode, VerificationSession, VoiceprintError};

/// Each holds its phrases' audio, so their number bounds the call's memory.
const MOST_OPEN: usize = 4;

/// The sessions that want another phrase, oldest first. One that has been decided is not kept, so no later speaker
/// can lean on its acceptance.
#[derive(Default)]
pub(super) struct OpenSessions(Vec<(Claim, VerificationSession)>);

impl OpenSessions {
    pub fn get(&self, claim: &Claim) -> Option<&VerificationSession> {
        self.0.iter().find(|(own, _)| own == claim).map(|(_, session)| session)
    }

    pub fn end(&mut self, claim: &Claim) {
        self.0.retain(|(own, _)| own != claim);
    }

    pub fn update(&mut self, claim: &Claim, session: &VerificationSession) {
        self.end(claim);
        if decision_of(session) == Decision::Undecided {
            self.0.drain(..self.0.len().saturating_sub(MOST_OPEN - 1));
            self.0.push((claim.clone(), session.clone()));
        }
    }
}

pub(super) fn decision_of(session: &VerificationSession) -> Decision {
    session.report().matches[0].cumulative.decision
}

/// For an error that is no verdict on the caller.
pub(super) fn failure_of(error: &VoiceprintError) -> Reply {
    use VoiceprintError::*;
    let is_absent = matches!(error, NoRepository | RetiredUri | NoVoiceprint | ErasedButSuspended | NoGroup);
    let cause = if is_absent { Cause::GrammarLoadFailure } else { Cause::Error };
    let status = if matches!(error, Forbidden(_)) { Status::MethodNotAllowed } else { Status::Failed };
    status.because(error).cause(cause)
}

/// Whether the error turns an enrolment's speaker away, which the client hears of as a rejection.
pub(super) fn is_rejection(error: &VoiceprintError) -> bool {
    use VoiceprintError::*;
    matches!(error, Flagged(_) | Locked | AnotherSpeaker | Inconsistent | SeveralVoices(_) | DuplicateVoice)
}

pub(super) fn verdict(grammar: &str, session: &VerificationSession) -> Found {
    let report = session.report();
    let best = &report.matches[0];
    if session.mode() == Mode::Train {
        return enrolment(grammar, best.cumulative.decision, report.needs_more, session);
    }
    let flags: Vec<String> = report.flags.iter().map(Flag::to_string).collect();
    let slots = vec![
        ("score", format!("{:.5}", best.cumulative.score.value())),
        ("voiceprint", best.id.as_str().into()),
        ("flags", flags.join(" ")),
        ("needmoredata", report.needs_more.to_string()),
    ];
    matched(grammar, best.cumulative.decision, slots)
}

pub(super) fn enrolment(grammar: &str, decision: Decision, needs_more: bool, session: &VerificationSession) -> Found {
    // Rounded down, so that too little never reads as enough.
    let tenths = session.enrolled_speech.as_millis() / 100;
    let seconds = format!("{}.{}", tenths / 10, tenths % 10);
    matched(grammar, decision, vec![("needmoredata", needs_more.to_string()), ("speech-seconds", seconds)])
}

/// Any verdict is a match, and a sure one: platforms hide the body of a no-match, and drop a match of low confidence.
/// Some show only the input, so that is the decision too.
fn matched(grammar: &str, decision: Decision, mut slots: Vec<(&'static str, String)>) -> Found {
    slots.insert(0, ("decision", decision.name().into()));
    let instance = Instance::Slots(slots);
    let interpretation =
        Interpretation { grammar: grammar.into(), confidence: 1.0, instance, input: decision.name().into() };
    Found { interpretations: vec![interpretation], ..Found::nothing_in(InputType::Speech) }
}
