//! Tells an operator which parts of a file were not used, and why.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use voxverify_audio::Excerpt;

/// Of one reason, or one speaker, so many spans are listed.
pub(super) const MOST_SPANS: usize = 500;
/// Less than this is rounding.
const LEAST_REPORTED: Duration = Duration::from_millis(50);

type Times = Vec<Range<Duration>>;

/// In seconds from the start of the file.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Span {
    pub from: f64,
    pub to: f64,
}

impl From<&Range<Duration>> for Span {
    fn from(times: &Range<Duration>) -> Self {
        Self { from: seconds(times.start), to: seconds(times.end) }
    }
}

pub(super) fn seconds(time: Duration) -> f64 {
    (time.as_secs_f64() * 100.0).round() / 100.0
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct LeftOut {
    pub reason: String,
    pub seconds: f64,
    /// The first 500.
    pub spans: Vec<Span>,
}

/// How much of a file was used.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Coverage {
    /// The one that was used, if the file has several.
    pub channel: Option<usize>,
    pub left_out: Vec<LeftOut>,
    /// What is wrong with the file, though it could be read.
    pub flaws: Vec<String>,
}

impl Coverage {
    /// One sentence for each thing that was left out or is wrong.
    pub fn notes(&self) -> Vec<String> {
        let channel = self.channel.map(|number| format!("channel {number} was used"));
        let left_out = self.left_out.iter().map(|it| format!("{:.1} s left out: {}", it.seconds, it.reason));
        self.flaws.iter().cloned().chain(channel).chain(left_out).collect()
    }
}

/// Gives each moment of a file that is left out one reason, the first that applies.
pub(super) struct Ledger {
    length: Duration,
    remaining: Times,
    pub coverage: Coverage,
}

impl Ledger {
    /// Begins with what the excerpt itself leaves out.
    pub fn new(excerpt: &Excerpt) -> Self {
        let coverage = Coverage { channel: excerpt.channel, left_out: Vec::new(), flaws: excerpt.flaws.clone() };
        let whole = Duration::ZERO..excerpt.length;
        let mut ledger = Self { length: excerpt.length, remaining: vec![whole], coverage };
        ledger.keep_only(std::slice::from_ref(&excerpt.asked), "outside the time range");
        let beyond = excerpt.filled_at.map(|at| at..excerpt.length);
        ledger.leave_out(beyond.as_slice(), "there was speech enough before it");
        ledger.keep_only(&excerpt.times_of(0..usize::MAX), "no speech");
        ledger
    }

    /// `times` are in order, and do not overlap.
    pub fn leave_out(&mut self, times: &[Range<Duration>], reason: &str) {
        let mut lost = common(&self.remaining, times);
        self.remaining = common(&self.remaining, &self.all_but(times));
        lost.retain(|span| span.end - span.start >= LEAST_REPORTED);
        if lost.is_empty() {
            return;
        }
        let all = &mut self.coverage.left_out;
        let entry = match all.iter().position(|it| it.reason == reason) {
            Some(place) => &mut all[place],
            None => all.push_mut(LeftOut { reason: reason.into(), seconds: 0.0, spans: Vec::new() }),
        };
        let before = Duration::from_secs_f64(entry.seconds);
        entry.seconds = seconds(lost.iter().map(|span| span.end - span.start).sum::<Duration>() + before);
        entry.spans.extend(lost.iter().map(Span::from));
        entry.spans.truncate(MOST_SPANS);
    }

    pub fn keep_only(&mut self, times: &[Range<Duration>], reason: &str) {
        self.leave_out(&self.all_but(times), reason);
    }

    fn all_but(&self, times: &[Range<Duration>]) -> Times {
        let starts = [Duration::ZERO].into_iter().chain(times.iter().map(|span| span.end));
        let ends = times.iter().map(|span| span.start).chain([self.length]);
        starts.zip(ends).map(|(start, end)| start..end).collect()
    }
}

fn common(one: &[Range<Duration>], other: &[Range<Duration>]) -> Times {
    let pairs = one.iter().flat_map(|a| other.iter().map(move |b| a.start.max(b.start)..a.end.min(b.end)));
    pairs.filter(|span| !span.is_empty()).collect()
}
