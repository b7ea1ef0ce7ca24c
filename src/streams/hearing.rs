//! The threads that read the streams' audio and find the speech in it.
//!
//! They are apart from the server's other tasks, so that an MRCP request never waits in line behind thousands of frames.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::task::yield_now;

const PULSE: Duration = Duration::from_millis(250);
/// They are behind once a task waits the first for its turn, and until it waits less than the second.
const BEHIND: Duration = Duration::from_secs(2);
const CAUGHT_UP: Duration = Duration::from_millis(500);

static IS_BEHIND: AtomicBool = AtomicBool::new(false);

/// A server that gets no stream never starts them.
static THREADS: LazyLock<Runtime> = LazyLock::new(|| {
    let runtime = Builder::new_multi_thread().thread_name("hearing").enable_all().build();
    runtime.expect("the server has started a runtime like it")
});

pub(super) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    THREADS.spawn(task);
}

/// Whether audio waits so long to be read that a takeover would be noticed late.
pub(super) fn is_behind() -> bool {
    IS_BEHIND.load(Ordering::Relaxed)
}

/// For ever. It is run on other threads, since a timer on these would jump the queue that it measures.
pub(super) async fn take_pulse(has_streams: impl Fn() -> bool) {
    loop {
        tokio::time::sleep(PULSE).await;
        let was_behind = is_behind();
        let patience = if was_behind { CAUGHT_UP } else { BEHIND };
        let is_behind = has_streams() && tokio::time::timeout(patience, THREADS.spawn(yield_now())).await.is_err();
        if is_behind && !was_behind {
            tracing::warn!("there are more live calls than this server can hear, so it takes no more for now");
        }
        IS_BEHIND.store(is_behind, Ordering::Relaxed);
    }
}
