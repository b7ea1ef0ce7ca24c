//! How operators' work, and work in the background, keeps out of the way of calls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Store;

/// However busy calls are, a step waits for no more than so many times its own length. So the work always ends.
const LONGEST_WAIT: u32 = 8;
const LOOK_AGAIN: Duration = Duration::from_millis(5);

/// Tells whether calls need every processor just now.
pub(super) type Pressure = Arc<dyn Fn() -> bool + Send + Sync>;

impl Store {
    /// A handle that reads through the operators' connections, and gives way.
    pub fn for_operators(&self, calls_are_busy: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { yields_to: Some(Arc::new(calls_are_busy)), ..self.clone() }
    }

    /// Between the steps of long work: rests for as long as the step took, and on while calls are busy.
    pub async fn give_way(&self, step_began: Instant) {
        if self.yields_to.is_some() {
            let step = step_began.elapsed();
            tokio::time::sleep(step).await;
            self.wait_for_a_lull(step).await;
        }
    }

    /// Before a step that takes about this long: waits while calls are busy.
    pub async fn wait_for_a_lull(&self, step: Duration) {
        let Some(calls_are_busy) = &self.yields_to else { return };
        let latest = Instant::now() + LONGEST_WAIT * step;
        while calls_are_busy() && Instant::now() < latest {
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }
}
