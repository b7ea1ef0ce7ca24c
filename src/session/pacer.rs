//! Past capacity, lets calls in as fast as the engine can serve them.
//!
//! A call's work reaches the engine seconds after its INVITE. Refusing calls only while the queue is full would
//! therefore swing between a flooded engine and an idle one.

use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// Pacing begins with a full queue, and ends after a period in which the engine could have served all who called.
const PERIOD: Duration = Duration::from_secs(10);
/// Of the engine's time. The rest lets a queue drain.
const SHARE: f32 = 0.92;
/// The work that may be let in at once.
const BURST: Duration = Duration::from_millis(250);
/// The mean number of analyses is over about this many calls.
const REMEMBERED: f32 = 64.0;
/// One call counts as at most this many ordinary ones.
const OUTLIER: f32 = 4.0;

pub struct Pacer(Mutex<State>);

struct State {
    analyses_per_call: f32,
    /// When the present period of pacing began, and the work of all who have called since.
    period: Option<(Instant, Duration)>,
    /// When the engine will have done the work of the calls let in.
    busy_until: Option<Instant>,
}

impl Default for Pacer {
    fn default() -> Self {
        Self(Mutex::new(State { analyses_per_call: 1.0, period: None, busy_until: None }))
    }
}

impl Pacer {
    pub(super) fn handle_saturation(&self, now: Instant) {
        // Those who are refused for it are not counted, so it stands for more than a period's work.
        self.state().period = Some((now, 2 * PERIOD));
    }

    /// `pace` is the engine's time for one analysis.
    pub(super) fn admits(&self, now: Instant, pace: Duration) -> bool {
        let mut state = self.state();
        let cost = pace.mul_f32(state.analyses_per_call / SHARE);
        state.period = state.period.and_then(|(began, offered)| match now.saturating_duration_since(began) {
            elapsed if elapsed < PERIOD => Some((began, offered + cost)),
            elapsed => (offered > elapsed && elapsed < 2 * PERIOD).then_some((now, cost)),
        });
        let start = state.busy_until.filter(|_| state.period.is_some()).map_or(now, |at| at.max(now));
        if start > now + BURST {
            return false;
        }
        state.busy_until = Some(start + cost);
        true
    }

    pub(super) fn call_ended(&self, analyses: usize) {
        let mean = &mut self.state().analyses_per_call;
        *mean += ((analyses as f32).min(OUTLIER * mean.max(1.0)) - *mean) / REMEMBERED;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("nothing panics under this lock")
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::ms;

    use super::*;

    #[test]
    fn calls_are_paced_only_after_saturation_and_by_what_they_cost() {
        let pacer = Pacer::default();
        let mut now = Instant::now();
        // For ten seconds, a call each millisecond to an engine that does 100 analyses a second.
        let mut admitted = |pause: Duration, saturated_at_first: bool| {
            now += pause;
            if saturated_at_first {
                pacer.handle_saturation(now);
            }
            let count = (0..10_000).filter(|&n| pacer.admits(now + ms(n), ms(10))).count();
            now += ms(10_000);
            count
        };
        assert_eq!(admitted(ms(0), false), 10_000);
        assert!((900..=960).contains(&admitted(ms(0), true)));
        (0..1000).for_each(|_| pacer.call_ended(2));
        assert!((450..=480).contains(&admitted(ms(0), false)));
        assert_eq!(admitted(PERIOD, false), 10_000);
    }

    #[test]
    fn pacing_ends_under_a_load_that_the_engine_can_bear_however_it_bunches() {
        let pacer = Pacer::default();
        let now = Instant::now();
        pacer.call_ended(600);
        pacer.handle_saturation(now);
        // Five calls at once in every second, each for 120 ms.
        let admitted = |second: u64| (0..5).filter(|_| pacer.admits(now + ms(1000 * second), ms(120))).count();
        assert_eq!((0..30).map(admitted).collect::<Vec<_>>(), [[2; 10], [2; 10], [5; 10]].concat());
    }
}
