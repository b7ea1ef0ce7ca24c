//! What the API shows of a stream, and what it takes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::voiceprints::Mode;
use crate::voiceprints::live::{LiveVerdict, Reason};
use crate::voiceprints::manage::Time;

/// The way in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Siprec,
    Audiohook,
    Twilio,
    Pcm,
}

impl Source {
    pub fn name(self) -> &'static str {
        ["siprec", "audiohook", "twilio", "pcm"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum StreamState {
    Live,
    /// The platform has paused the customer's side.
    Held,
    /// Nobody is listening any more, so the decision can no longer be withdrawn.
    Ended,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ClaimMode {
    #[default]
    Verify,
    #[serde(alias = "enroll")]
    Enrol,
}

impl From<ClaimMode> for Mode {
    fn from(mode: ClaimMode) -> Self {
        if mode == ClaimMode::Enrol { Self::Train } else { Self::Verify { adapt: false } }
    }
}

/// Who the caller is said to be.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewClaim {
    /// A name or a URI. Unset, it is the stream's, or else `default`.
    pub repository: Option<String>,
    pub voiceprint: String,
    #[serde(default)]
    pub mode: ClaimMode,
}

/// One customer's side of one live call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct StreamStatus {
    /// It is the `call` of its audit entries.
    pub id: String,
    pub source: Source,
    pub client: String,
    pub state: StreamState,
    /// The SIP Call-ID, or the platform's own identifier of the call.
    pub call_id: String,
    /// Such as that of the call which is recorded. A search by `call_id` finds these too.
    pub other_call_ids: Vec<String>,
    /// The customer's number.
    pub caller: Option<String>,
    /// What chose the customer's side: a key of the client's rules, `vendor-hint`, `first-participant`, `transfer`,
    /// `parameter` or `only-channel`.
    pub customer_rule: Option<String>,
    /// The claim's, or else the client's own.
    pub repository: Option<String>,
    pub voiceprint: Option<String>,
    pub mode: Option<ClaimMode>,
    /// `rule`, `parameters`, `token:NAME` or `panel:NAME`.
    pub claimed_by: Option<String>,
    #[serde(flatten)]
    pub verdict: LiveVerdict,
    pub speech_seconds: f64,
    pub started_at: Time,
    pub ended_at: Option<Time>,
}

impl StreamStatus {
    /// The claim's repository and voiceprint.
    pub(super) fn claimed(&self) -> Option<(&str, &str)> {
        self.repository.as_deref().zip(self.voiceprint.as_deref())
    }
}

/// A stream as the nodes hold it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamRecord {
    pub status: StreamStatus,
    /// The repositories in which it can be claimed. `None` for all.
    pub(super) open_to: Option<Vec<String>>,
    /// Whether a new claim is still being judged.
    #[serde(skip)]
    pub(super) is_settling: bool,
}

impl StreamRecord {
    /// Whether a token that is limited to these repositories may see it.
    pub fn is_within(&self, reach: Option<&[String]>) -> bool {
        let Some(reach) = reach else { return true };
        match (&self.status.repository, &self.open_to) {
            (Some(own), _) => reach.contains(own),
            (None, Some(names)) => names.iter().any(|name| reach.contains(name)),
            (None, None) => true,
        }
    }

    /// Nothing is kept of a call that nobody claimed, unless its voice is on a watchlist.
    pub(super) fn outlasts_its_call(&self) -> bool {
        self.status.voiceprint.is_some() || !self.status.verdict.flags.is_empty()
    }

    /// What it can be searched by.
    pub(super) fn keys(&self) -> impl Iterator<Item = String> {
        let StreamStatus { call_id, other_call_ids, caller, .. } = &self.status;
        let ids = [call_id].into_iter().chain(other_call_ids).map(|id| call_key(id));
        ids.chain(caller.as_deref().map(caller_key))
    }

    /// Nobody can tell who has the line now, so no acceptance stands.
    pub(super) fn lost(mut self) -> Self {
        let flags = std::mem::take(&mut self.status.verdict.flags);
        self.status.verdict = LiveVerdict { flags, ..LiveVerdict::undecided(Reason::Lost) };
        self.status.state = StreamState::Ended;
        self.status.ended_at.get_or_insert_with(|| Time::from_millis(crate::store::now()));
        self
    }
}

fn call_key(id: &str) -> String {
    format!("call {id}")
}

/// A `+` that was not escaped in a query arrives as a space.
fn caller_key(number: &str) -> String {
    format!("caller {}", voxverify_access::dialled(number).trim_start_matches(['+', ' ']))
}

/// Which streams are wanted.
#[derive(Default)]
pub struct Search {
    pub call_id: Option<String>,
    pub caller: Option<String>,
    pub with_ended: bool,
}

impl Search {
    pub(super) fn keys(&self) -> Vec<String> {
        self.call_id.as_deref().map(call_key).into_iter().chain(self.caller.as_deref().map(caller_key)).collect()
    }

    pub(super) fn finds(&self, record: &StreamRecord) -> bool {
        (self.with_ended || record.status.state != StreamState::Ended)
            && self.keys().iter().all(|wanted| record.keys().any(|own| own == *wanted))
    }
}
