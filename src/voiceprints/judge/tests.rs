//! The judge's rulings, as tables: each row changes one thing in a case, and says in a line what must follow.

use voxverify_testing::ms;

use super::*;
use crate::voiceprints::evidence::Utterance;
use crate::voiceprints::report::Decision::{Accepted, Rejected, Undecided};
use crate::voiceprints::repository::ConsentState;

/// What a `Case` borrows. It starts as one good utterance by `a`, who is enrolled and has missed once.
struct Scene {
    mode: Mode,
    claimed: Vec<VoiceprintId>,
    criteria: Criteria,
    policy: RepositoryPolicy,
    misses_to_lock: Option<i64>,
    evidence: Evidence,
    standings: HashMap<VoiceprintId, Standing>,
    earlier_hits: Vec<String>,
}

type Row = (&'static str, fn(&mut Scene), &'static str);

const VERIFY: Mode = Mode::Verify { adapt: false };
const ADAPT: Mode = Mode::Verify { adapt: true };
const ENROLLED: Standing = Standing { is_enrolled: true, misses: 1, ..Standing::UNKNOWN };

fn id(text: &str) -> VoiceprintId {
    VoiceprintId::new(text).unwrap()
}

impl Scene {
    fn new(mode: Mode) -> Self {
        let utterance = Utterance { speech: ms(3000), length: ms(3500), ..Utterance::default() };
        let mut scene = Self {
            mode,
            claimed: Vec::new(),
            criteria: Criteria::ONE_PHRASE,
            policy: RepositoryPolicy::default(),
            misses_to_lock: Some(3),
            evidence: Evidence { utterances: vec![utterance], enrolled_speech: ms(12_000), ..Evidence::default() },
            standings: HashMap::new(),
            earlier_hits: Vec::new(),
        };
        scene.claim("a", 0.9);
        scene
    }

    fn claim(&mut self, name: &str, score: f32) {
        let score = Score::new(score);
        let likeness = Likeness { id: id(name), created_at: 0, whole: score, last: score, to_founding: vec![score] };
        self.evidence.likenesses.push(likeness);
        self.claimed.push(id(name));
        self.standings.insert(id(name), ENROLLED);
    }

    fn score(&mut self, score: f32) {
        self.evidence.likenesses.clear();
        self.claimed.clear();
        self.claim("a", score);
    }

    fn a(&mut self) -> &mut Standing {
        self.standings.get_mut(&id("a")).unwrap()
    }

    fn never_enrolled(&mut self) {
        self.evidence.likenesses.clear();
        *self.a() = Standing::UNKNOWN;
    }

    fn listed(&mut self, score: f32, members: usize, part_speech: Option<Duration>) {
        let score = Score::new(score);
        let nearest = NearestListed { watchlist: "fraud".into(), member: id("m"), members, score, part_speech };
        self.evidence.nearest_listed.push(nearest);
    }

    fn second_utterance(&mut self, speech: u64, agreement: f32) {
        let agreement = Some(Score::new(agreement));
        self.evidence.utterances[0].agreement = agreement;
        self.evidence.utterances.push(Utterance { speech: ms(speech), agreement, ..Utterance::default() });
        self.evidence.first_new = 1;
    }

    fn case(&self) -> Case<'_> {
        let Self { mode, claimed, criteria, policy, misses_to_lock, evidence, standings, earlier_hits } = self;
        Case {
            mode: *mode,
            claimed,
            criteria: *criteria,
            policy,
            misses_to_lock: *misses_to_lock,
            evidence,
            standings,
            earlier_hits,
        }
    }
}

/// The answer, and after a bar the effects.
fn brief<T>(verdict: Verdict<T>, answer: impl Fn(T) -> String) -> String {
    let effect = |effect: &Effect| match effect {
        Effect::Use { id, misses } => format!("use {} {misses}", id.as_str()),
        Effect::CountMiss { misses, .. } => format!("miss {misses}"),
        Effect::Lock(_) => "lock".into(),
        Effect::Remember(id) => format!("remember {}", id.as_str()),
        Effect::Audit(note) => note.kind.name().into(),
    };
    let holds = verdict.hits.iter().map(|watchlist| format!("hold {watchlist}"));
    let effects: Vec<String> = holds.chain(verdict.effects.iter().map(effect)).collect();
    let refusal = |error| format!("{error:?}").split([' ', '(']).next().unwrap().to_string();
    format!("{} | {}", verdict.answer.map_or_else(refusal, answer), effects.join(", ")).trim().into()
}

fn report(report: Report) -> String {
    let best = &report.matches[0];
    let flags: String = report.flags.iter().map(|flag| format!(" {flag}")).collect();
    let adapts = if report.adapted == Some(true) { " adapts" } else { "" };
    format!("{} {} {}{flags}{adapts}", best.id.as_str(), best.cumulative.decision.name(), best.cumulative.score.value())
}

#[track_caller]
fn check(mode: Mode, ruling: impl Fn(Case<'_>) -> String, rows: &[Row]) {
    for (scenario, change, expected) in rows {
        let mut scene = Scene::new(mode);
        change(&mut scene);
        assert_eq!(ruling(scene.case()), *expected, "{scenario}");
    }
}

#[test]
#[rustfmt::skip]
fn verdicts_on_one_claim() {
    check(VERIFY, |case| brief(judge(case), report), &[
        ("the speaker", |_| {},
            "a accepted 0.9 | use a 0, remember a, decision"),
        ("a near miss is remembered", |it| it.score(0.4),
            "a rejected 0.4 | miss 2, remember a, decision"),
        ("an impostor is not", |it| it.score(0.1),
            "a rejected 0.1 | miss 2, decision"),
        ("an undecided miss counts", |it| { it.score(0.4); it.criteria.max_phrases = 3 },
            "a undecided 0.4 | miss 2, remember a, decision"),
        ("the last miss locks", |it| { it.score(0.1); it.a().misses = 2 },
            "a rejected 0.1 | lock, decision"),
        ("a miss that does not count", |it| { it.score(0.1); it.misses_to_lock = None },
            "a rejected 0.1 | decision"),
        ("a lax acceptance clears no miss", |it| { it.score(0.2); it.criteria.threshold = Some(0.0) },
            "a accepted 0.2 | use a 1, remember a, decision"),
        ("the repository's threshold", |it| it.policy.threshold = 0.95,
            "a rejected 0.9 | miss 2, remember a, decision"),
        ("too little speech", |it| it.evidence.utterances[0].speech = ms(1499),
            "a rejected 0.9 | remember a, decision"),
        ("a lock hides the score, and counts no more", |it| it.a().is_locked = true,
            "a rejected -1 locked | remember a, decision"),
        ("a replay is a miss", |it| it.evidence.utterances[0].is_replay = true,
            "a rejected -1 replay | miss 2, remember a, decision"),
        ("so are wrong digits, whatever the voice scored", |it| it.evidence.has_wrong_digits = true,
            "a rejected -1 wrong-digits | miss 2, remember a, decision"),
        ("no fingerprints are kept", |it| it.policy.detect_replay = false,
            "a accepted 0.9 | use a 0, decision"),
        ("suspended meanwhile", |it| it.a().is_suspended = true,
            "Suspended | verification-refused"),
        ("consent withdrawn meanwhile", |it| it.a().consent = Some(ConsentState::Withdrawn),
            "NoConsent | verification-refused"),
        ("consent required", |it| it.policy.require_consent = true,
            "NoConsent | verification-refused"),
        ("another model's", |it| it.a().has_other_model = true,
            "OtherModel | verification-refused"),
        ("erased meanwhile", |it| *it.a() = Standing::UNKNOWN,
            "NoVoiceprint |"),
        ("replaced meanwhile", |it| it.evidence.likenesses.clear(),
            "NoVoiceprint |"),
    ]);
}

#[test]
#[rustfmt::skip]
fn verdicts_on_watchlists() {
    const HIT: &str = "a rejected -1 watchlist:fraud | hold fraud, remember a, decision";
    const CLEAR: &str = "a accepted 0.9 | use a 0, remember a, decision";
    check(VERIFY, |case| brief(judge(case), report), &[
        ("a member's voice", |it| it.listed(0.7, 1, None), HIT),
        ("nearly", |it| it.listed(0.69, 1, None), CLEAR),
        ("a long list asks for more", |it| it.listed(0.7, 100, None), CLEAR),
        ("one utterance among several", |it| it.listed(0.9, 1, Some(ms(1500))), HIT),
        ("one that is too short to tell", |it| it.listed(0.9, 1, Some(ms(1499))), CLEAR),
        ("a hit earlier in the call", |it| it.earlier_hits = vec!["fraud".into()], HIT),
        ("passing for a member", |it| { it.score(0.6); it.a().watchlist = Some("fraud".into()) }, HIT),
        ("failing to pass for one", |it| { it.score(0.1); it.a().watchlist = Some("fraud".into()) },
            "a rejected 0.1 | miss 2, decision"),
        ("a hit on a suspended claim", |it| { it.listed(0.9, 1, None); it.a().is_suspended = true },
            "Suspended | hold fraud, verification-refused"),
    ]);
}

#[test]
#[rustfmt::skip]
fn verdicts_on_lists_and_groups() {
    check(VERIFY, |case| brief(judge(case), report), &[
        ("the best of a list", |it| it.claim("b", 0.95),
            "b accepted 0.95 | use b 0, remember b, remember a, decision"),
        ("a list raises the threshold, and counts no miss", |it| { it.score(0.52); it.claim("b", 0.0) },
            "a rejected 0.52 | remember a, decision"),
        ("a locked one comes last", |it| { it.claim("b", 0.0); it.a().is_locked = true },
            "b rejected 0 locked | remember a, decision"),
        ("a suspended one is passed over", |it| { it.claim("b", 0.0); it.a().is_suspended = true },
            "b rejected 0 | verification-refused, remember a, decision"),
        ("a group's threshold is for its size", |it| { it.score(0.65); it.claimed.clear(); it.evidence.searched = Some(10) },
            "a rejected 0.65 | remember a, decision"),
    ]);
}

#[test]
#[rustfmt::skip]
fn verdicts_on_adaptation() {
    check(ADAPT, |case| brief(judge(case), report), &[
        ("a sure match", |_| {}, "a accepted 0.9 adapts | use a 0, remember a, decision"),
        ("a bare one", |it| it.score(0.79), "a accepted 0.79 | use a 0, remember a, decision"),
        ("under a high threshold", |it| it.criteria.threshold = Some(0.85), "a accepted 0.9 | use a 0, remember a, decision"),
    ]);
    check(ADAPT, |case| brief(judge_commit(case), |places| format!("{places:?}")), &[
        ("a sure match", |_| {}, "[0] |"),
        ("another voice in the session", |it| it.evidence.likenesses[0].to_founding.insert(0, Score::new(0.3)), "[1] |"),
        ("a hit that was rolled back", |it| it.earlier_hits = vec!["fraud".into()], "[] | hold fraud"),
        ("put on a watchlist meanwhile", |it| it.a().watchlist = Some("fraud".into()), "[] | hold fraud"),
        ("suspended meanwhile", |it| it.a().is_suspended = true, "[] |"),
    ]);
}

#[test]
#[rustfmt::skip]
fn verdicts_on_training() {
    check(Mode::Train, |case| brief(judge(case), report), &[
        ("a new voiceprint", Scene::never_enrolled,
            "a accepted 1 |"),
        ("with too little so far", |it| { it.never_enrolled(); it.evidence.enrolled_speech = ms(4999) },
            "a undecided 1 |"),
        ("with a second person", |it| { it.never_enrolled(); it.second_utterance(1500, 0.19) },
            "Inconsistent | enrolment-refused"),
        ("too briefly to tell", |it| { it.never_enrolled(); it.second_utterance(1499, 0.19) },
            "a accepted 0.19 |"),
        ("an existing one hides its score, and is on record", |_| {},
            "a accepted 1 | remember a, training-matched"),
        ("another speaker is a miss", |it| it.score(0.49),
            "AnotherSpeaker | miss 2, enrolment-refused, remember a"),
        ("however lax the repository", |it| { it.score(0.1); it.policy.threshold = -1.0 },
            "AnotherSpeaker | miss 2, enrolment-refused"),
        ("a replay", |it| it.evidence.utterances[0].is_replay = true,
            "Flagged | miss 2, enrolment-refused, remember a"),
        ("under a lock", |it| it.a().is_locked = true,
            "Locked | enrolment-refused, remember a"),
        ("a watchlist's voice", |it| { it.never_enrolled(); it.listed(0.9, 1, None) },
            "Flagged | hold fraud, enrolment-refused"),
        ("a suspension that outlasted its voiceprint", |it| { it.never_enrolled(); it.a().is_suspended = true },
            "Suspended | enrolment-refused"),
    ]);
    check(Mode::Train, |case| brief(judge_commit(case), |places| format!("{places:?}")), &[
        ("enough speech", Scene::never_enrolled, "[0] |"),
        ("too little", |it| it.evidence.enrolled_speech = ms(4999), "TooLittleSpeech |"),
        ("a hit earlier in the call", |it| { it.never_enrolled(); it.earlier_hits = vec!["fraud".into()] },
            "Flagged | hold fraud, enrolment-refused"),
        ("another person was first", |it| it.score(0.1), "AnotherSpeaker | enrolment-refused"),
        ("an opt-out meanwhile", |it| { it.never_enrolled(); it.a().consent = Some(ConsentState::OptedOut) },
            "NoConsent | enrolment-refused"),
    ]);
}

#[test]
#[rustfmt::skip]
fn verdicts_on_claims() {
    let ruling = |case: Case<'_>| {
        brief(judge_claim(case.mode, case.claimed, case.standings, case.policy), |ids| ids.len().to_string())
    };
    check(VERIFY, ruling, &[
        ("enrolled", |_| {}, "1 |"),
        ("unknown", Scene::never_enrolled, "NoVoiceprint |"),
        ("suspended", |it| it.a().is_suspended = true, "Suspended | verification-refused"),
        ("suspended, in a list", |it| { it.claim("b", 0.0); it.a().is_suspended = true }, "1 | verification-refused"),
    ]);
    check(Mode::Train, ruling, &[
        ("unknown", Scene::never_enrolled, "1 |"),
        ("suspended", |it| it.a().is_suspended = true, "Suspended | enrolment-refused"),
        ("a made-up name fills no trail", |it| { it.never_enrolled(); it.policy.require_consent = true }, "NoConsent |"),
    ]);
}

#[test]
fn rulings_on_erasure() {
    use Erasure::{Allowed, AllowedButStaysSuspended as Stays, NothingToErase, Refused};
    let [trusted, client] = [true, false].map(|may_lift_suspension| Eraser::Client { may_lift_suspension });
    let erasers = [Eraser::Operator, Eraser::OptOut, Eraser::Retention, trusted, client];
    for (standing, rulings) in [
        (Standing::UNKNOWN, [NothingToErase; 5]),
        (ENROLLED, [Allowed; 5]),
        (Standing { is_locked: true, ..ENROLLED }, [Allowed, Allowed, Allowed, Allowed, Refused]),
        (Standing { is_suspended: true, ..ENROLLED }, [Allowed, Stays, Stays, Stays, Refused]),
        (Standing { watchlist: Some("fraud".into()), ..ENROLLED }, [Allowed, Refused, Refused, Refused, Refused]),
    ] {
        assert_eq!(erasers.map(|eraser| judge_erasure(&standing, eraser)), rulings, "{standing:?}");
    }
}

#[test]
fn nobody_is_accepted_early_and_nobody_is_left_undecided() {
    let criteria = Criteria { threshold: Some(0.5), min_phrases: 2, max_phrases: 3 };
    for (score, phrases, speech, expected) in [
        (1.0, 1, 9000, Undecided),
        (-1.0, 1, 9000, Undecided),
        (0.5, 2, 1500, Accepted),
        (0.49999, 2, 9000, Undecided),
        (0.49999, 2, 10_000, Rejected),
        (0.29, 2, 9000, Rejected),
        (1.0, 2, 1499, Undecided),
        (1.0, 3, 1499, Rejected),
        (0.49999, 3, 9000, Rejected),
        (0.5, 4, 9000, Accepted),
    ] {
        assert_eq!(
            criteria.decide(Score::new(score), 0.5, phrases, ms(speech)),
            expected,
            "{score} {phrases} {speech}"
        );
    }
}
