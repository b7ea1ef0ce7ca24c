//! The route /metrics, and the gauges that are read when it is asked.

use std::sync::atomic::AtomicU64;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Ready;
use super::auth::Viewer;
use super::problem::Problem;
use crate::metrics::METRICS;
use crate::voiceprints::Voiceprints;

type ByGroup = Family<[(&'static str, String); 2], Gauge<f64, AtomicU64>>;

pub(super) async fn metrics(State(ready): State<Ready>, viewer: Result<Viewer, Problem>) -> impl IntoResponse {
    let mut registry = Registry::with_prefix("voxverify");
    if let Some(admin) = ready.get() {
        METRICS.sessions.set(admin.switchboard.call_count() as i64);
        METRICS.streams.set(admin.streams.count() as i64);
        METRICS.engine_queue.set(admin.voiceprints.engine.queue().0 as i64);
        METRICS.digit_queue.set(admin.voiceprints.digit_engine().map_or(0, |it| it.queue().0) as i64);
        for (name, help, value) in [
            ("max_sessions", "The most calls that this node takes", admin.switchboard.most_calls()),
            ("max_engine_queue", "The most utterances that may wait", admin.voiceprints.engine.queue().1),
            ("database_up", "1 if the database answers and the last commit succeeded", admin.store.is_healthy().into()),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        let may_name = |repository: &str| viewer.as_ref().is_ok_and(|it| it.reach.covers(repository));
        register_false_accepts(&mut registry, &admin.voiceprints, may_name);
    }
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], METRICS.encode(registry))
}

fn register_false_accepts(registry: &mut Registry, voiceprints: &Voiceprints, may_name: impl Fn(&str) -> bool) {
    let findings = voiceprints.last_false_accepts();
    let alarms = findings.values().filter(|it| it.alarm).count() as i64;
    let rates = findings.values().flat_map(|it| &it.estimates).map(|it| it.at_threshold.rate);
    let help = "Repositories whose false accepts are surely above what their thresholds promise";
    registry.register("false_accept_alarms", help, ConstGauge::new(alarms));
    let help = "The highest estimate for any repository or group of voices";
    registry.register("false_accept_rate_highest", help, ConstGauge::new(rates.fold(0.0, f64::max)));

    let families: [ByGroup; 4] = Default::default();
    for (repository, found) in findings.iter().filter(|(repository, _)| may_name(repository)) {
        for estimate in &found.estimates {
            let labels = [("repository", repository.clone()), ("group", estimate.group.clone())];
            let point = estimate.at_threshold;
            for (family, value) in families.iter().zip([point.rate, point.low, point.high, point.promised]) {
                family.get_or_create(&labels).set(value);
            }
        }
    }
    let names = [
        ("false_accept_rate", "The share of impostors that reach a repository's threshold"),
        ("false_accept_rate_low", "The lower end of its 95% interval"),
        ("false_accept_rate_high", "The upper end of its 95% interval"),
        ("false_accept_rate_promised", "What the threshold promises"),
    ];
    names.into_iter().zip(families).for_each(|((name, help), family)| registry.register(name, help, family));
}
