//! Keeps decoding and other heavy work off the network threads, and bounds it.

use std::sync::LazyLock;

use tokio::sync::Semaphore;

static CORES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

/// Work that has begun cannot be cancelled, so it keeps its place until it ends, even if the caller has gone.
/// `None` if it panicked.
pub async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let place = CORES.acquire().await.ok()?;
    tokio::task::spawn_blocking(move || (work(), place)).await.ok().map(|(outcome, _)| outcome)
}
