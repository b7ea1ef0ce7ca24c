//! The threads that read the streams' audio and find the speech in it.
//!
//! They are apart from the server's other tasks, so that an MRCP request never waits in line behind thousands of frames.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

const PULSE: Duration = Duration::from_millis(250);
/// They are behind once a task waits the first for its turn, and until it waits less than the second.
const BEHIND: Duration = Duration::from_secs(2);
const CAUGHT_UP: Duration = Duration::from_millis(500);

static IS_BEHIND: AtomicBool = AtomicBool::new(false);

/// A server that gets no stream never starts them.
static THREADS: LazyLock<Runtime> = LazyLock::new(|| {
    let runtime = Builder::new_multi_thread().thread_name("hearing").enable_all().build();
    let runtime = runtime.expect("the server has started a runtime like it");
    runtime.spawn(take_pulse());
    runtime
});

pub(super) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    THREADS.spawn(task);
}

/// Whether audio waits so long to be read that a takeover would be noticed late.
pub(super) fn is_behind() -> bool {
    IS_BEHIND.load(Ordering::Relaxed)
}

async fn take_pulse() {
    loop {
        let due = Instant::now() + PULSE;
        tokio::time::sleep_until(due.into()).await;
        let was_behind = is_behind();
        let is_behind = due.elapsed() >= if was_behind { CAUGHT_UP } else { BEHIND };
        if is_behind && !was_behind {
            tracing::warn!("there are more live calls than this server can hear, so it takes no more for now");
        }
        IS_BEHIND.store(is_behind, Ordering::Relaxed);
    }
}
