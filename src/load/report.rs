//! What became of a load's calls.

use std::time::Duration;

use serde::Serialize;

pub(super) struct CallResult {
    pub arrival: Duration,
    pub ending: Ending,
}

pub(super) enum Ending {
    Decided {
        accepted: bool,
        flagged: bool,
        /// From the last packet of speech to the result. `None` if the result came first.
        waited: Option<Duration>,
    },
    Refused,
    Failed(String),
}

#[derive(Default, Serialize)]
pub struct Report {
    calls: usize,
    accepted: usize,
    not_accepted: usize,
    /// Blocked by a lock, a watchlist or the check for replays.
    flagged: usize,
    refused_with_503: usize,
    pub failed: usize,
    first_failure: Option<String>,
    /// In the second half of the run, when an overloaded server has settled.
    results_per_second: f64,
    /// Beyond Speech-Complete-Timeout.
    delay_p50_ms: Option<f64>,
    delay_p99_ms: Option<f64>,
    delay_max_ms: Option<f64>,
    server_cpu_ms_per_call: Option<f64>,
    server_lost_packets: Option<u64>,
}

fn hundredths(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

impl Report {
    pub(super) fn new(outcomes: &[CallResult], length: Duration, closing_silence: Duration) -> Self {
        let mut report = Self { calls: outcomes.len(), ..Self::default() };
        let mut delays = Vec::new();
        let mut settled = 0;
        for CallResult { arrival, ending } in outcomes {
            match ending {
                Ending::Decided { accepted, flagged, waited } => {
                    *match (accepted, flagged) {
                        (true, _) => &mut report.accepted,
                        (_, true) => &mut report.flagged,
                        _ => &mut report.not_accepted,
                    } += 1;
                    settled += u32::from(*arrival >= length / 2);
                    delays.extend(waited.map(|it| it.as_secs_f64() - closing_silence.as_secs_f64()));
                }
                Ending::Refused => report.refused_with_503 += 1,
                Ending::Failed(why) => {
                    report.failed += 1;
                    report.first_failure.get_or_insert_with(|| why.clone());
                }
            }
        }
        delays.sort_by(f64::total_cmp);
        let percentile = |percent: usize| delays.get((delays.len() * percent).div_ceil(100).checked_sub(1)?);
        [report.delay_p50_ms, report.delay_p99_ms, report.delay_max_ms] =
            [50, 99, 100].map(|percent| percentile(percent).map(|seconds| hundredths(1000.0 * seconds)));
        Self { results_per_second: hundredths(f64::from(settled) / (length / 2).as_secs_f64()), ..report }
    }

    /// From the server's metrics before and after the calls. `None` if they are not ours.
    pub fn with_metrics(self, before: &str, after: &str) -> Option<Self> {
        let value = |text: &str, name| text.lines().find_map(|line| line.strip_prefix(name)?.parse::<f64>().ok());
        let growth = |name| Some(value(after, name)? - value(before, name)?);
        let cpu = growth("voxverify_cpu_seconds_total ")?;
        let lost = growth("voxverify_rtp_packets_lost_total ")?;
        let decided = self.accepted + self.not_accepted + self.flagged;
        let server_cpu_ms_per_call = (decided > 0).then(|| hundredths(1000.0 * cpu / decided as f64));
        Some(Self { server_cpu_ms_per_call, server_lost_packets: Some(lost as u64), ..self })
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::ms;

    use super::*;

    #[test]
    fn delays_count_from_the_timeout_and_the_rate_from_the_second_half() {
        let decided = |n| Ending::Decided { accepted: n > 3, flagged: n == 1, waited: Some(ms(800 + n)) };
        let mut outcomes: Vec<_> =
            (1..=200).map(|n| CallResult { arrival: ms(50 * n - 1), ending: decided(n) }).collect();
        outcomes.extend(
            [Ending::Refused, Ending::Failed("a".into())].map(|ending| CallResult { arrival: ms(9000), ending }),
        );
        let metrics = |cpu, lost| format!("voxverify_cpu_seconds_total {cpu}\nvoxverify_rtp_packets_lost_total {lost}");
        let report = Report::new(&outcomes, ms(10_000), ms(800)).with_metrics(&metrics(1.5, 2), &metrics(4.5, 9));
        let expected = serde_json::json!({
            "calls": 202, "accepted": 197, "not_accepted": 2, "flagged": 1, "refused_with_503": 1, "failed": 1,
            "first_failure": "a", "results_per_second": 20.0, "delay_p50_ms": 100.0, "delay_p99_ms": 198.0,
            "delay_max_ms": 200.0, "server_cpu_ms_per_call": 15.0, "server_lost_packets": 7,
        });
        assert_eq!(serde_json::json!(report), expected);
    }
}
