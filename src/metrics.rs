//! What /metrics reports. No label names a caller or a client, and one names a repository only to a token that reaches it.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets, linear_buckets};
use prometheus_client::registry::Registry;
use voxverify_audio::metrics::{RTP_PACKETS, RTP_PACKETS_LOST};
use voxverify_common::cpu_time;
use voxverify_engine::metrics::{ANALYSIS_SECONDS, DIGITS_SECONDS};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics {
    sessions: Gauge::default(),
    engine_queue: Gauge::default(),
    digit_queue: Gauge::default(),
    recognitions: Family::default(),
    calls: Family::default(),
    reviews_open: Family::default(),
    decisions: Family::default(),
    flags: Family::default(),
    enrolments: Counter::default(),
    duplicate_voices: Counter::default(),
    several_voices: Counter::default(),
    judged_again: Counter::default(),
    watchlist_hits: Counter::default(),
    streams: Gauge::default(),
    streams_begun: Family::default(),
    streams_refused: Family::default(),
    stream_looks: Counter::default(),
    stream_pieces_dropped: Counter::default(),
    stream_withdrawals: Counter::default(),
    webhook_posts: Family::default(),
    tasks: Gauge::default(),
    scale_changes: Counter::default(),
    scores: Histogram::new(linear_buckets(-2.0, 1.0, 13).map(|tenths| tenths / 10.0)),
    write_seconds: Histogram::new(exponential_buckets(0.0005, 2.0, 12)),
});

type By<Value> = Family<[(&'static str, Value); 1], Counter>;

pub struct Metrics {
    pub sessions: Gauge,
    pub engine_queue: Gauge,
    pub digit_queue: Gauge,
    pub recognitions: By<String>,
    pub calls: By<&'static str>,
    pub reviews_open: Family<[(&'static str, &'static str); 1], Gauge>,
    pub decisions: By<&'static str>,
    pub flags: By<&'static str>,
    pub enrolments: Counter,
    pub duplicate_voices: Counter,
    pub several_voices: Counter,
    pub judged_again: Counter,
    pub watchlist_hits: Counter,
    pub streams: Gauge,
    pub streams_begun: By<&'static str>,
    pub streams_refused: By<&'static str>,
    pub stream_looks: Counter,
    pub stream_pieces_dropped: Counter,
    pub stream_withdrawals: Counter,
    pub webhook_posts: By<&'static str>,
    pub tasks: Gauge,
    pub scale_changes: Counter,
    pub scores: Histogram,
    pub write_seconds: Histogram,
}

impl Metrics {
    /// In the OpenMetrics text format, with those that `registry` has already.
    pub fn encode(&self, mut registry: Registry) -> String {
        let mut text = String::new();
        registry.register("sessions", "Calls under way", self.sessions.clone());
        registry.register("engine_queue", "Utterances that wait for the engine", self.engine_queue.clone());
        registry.register("digit_queue", "Utterances that wait for the digits' model", self.digit_queue.clone());
        registry.register("recognitions", "Completed RECOGNIZE requests", self.recognitions.clone());
        registry.register("sip_responses", "SIP responses, without repeats", voxverify_sip::metrics::RESPONSES.clone());
        registry.register("mrcp_responses", "MRCP responses", voxverify_mrcp::metrics::RESPONSES.clone());
        registry.register("calls", "Calls that have ended, by their last outcome", self.calls.clone());
        registry.register("reviews_open", "Items in the review queue of all nodes", self.reviews_open.clone());
        registry.register("decisions", "Verification results", self.decisions.clone());
        registry.register(
            "flags",
            "Locks, replays, wrong digits and watchlist hits that blocked a result",
            self.flags.clone(),
        );
        registry.register("enrolments", "Enrolments stored", self.enrolments.clone());
        registry.register(
            "duplicate_voices",
            "Enrolments of a voice that has another identifier",
            self.duplicate_voices.clone(),
        );
        registry.register(
            "several_voices",
            "Enrolment recordings in which more than one voice was found",
            self.several_voices.clone(),
        );
        registry.register(
            "judged_again",
            "Verdicts that were reached again because a voiceprint had changed",
            self.judged_again.clone(),
        );
        registry.register("watchlist_hits", "Calls whose voice was on a watchlist", self.watchlist_hits.clone());
        registry.register("streams", "Live calls that this node listens to", self.streams.clone());
        registry.register("streams_begun", "Live calls taken", self.streams_begun.clone());
        registry.register("streams_refused", "WebSockets refused or ended for a fault", self.streams_refused.clone());
        registry.register("stream_looks", "Times that a live call had the engine", self.stream_looks.clone());
        registry.register(
            "stream_pieces_dropped",
            "Pieces of live speech that the engine had no time for",
            self.stream_pieces_dropped.clone(),
        );
        registry.register("stream_withdrawals", "Acceptances withdrawn", self.stream_withdrawals.clone());
        registry.register("webhook_posts", "Tries to deliver an event", self.webhook_posts.clone());
        registry.register("tasks", "Bulk changes that are under way", self.tasks.clone());
        registry.register("scale_changes", "Scales that this node has learned", self.scale_changes.clone());
        registry.register("rtp_packets", "RTP packets received", RTP_PACKETS.clone());
        registry.register("rtp_packets_lost", "RTP packets missing from their sequences", RTP_PACKETS_LOST.clone());
        registry.register("cpu_seconds", "The process's CPU time", ConstCounter::new(cpu_time().as_secs_f64()));
        registry.register("scores", "The best score of each result", self.scores.clone());
        registry.register("write_seconds", "How long a write held the lock of the store", self.write_seconds.clone());
        registry.register("analysis_seconds", "The engine's time for one utterance", ANALYSIS_SECONDS.clone());
        registry.register("digits_seconds", "The engine's time for one string of digits", DIGITS_SECONDS.clone());
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("writing to memory cannot fail");
        text
    }
}
