//! Keeps decoding and other heavy work off the network threads, and bounds it.

use std::sync::LazyLock;

use tokio::sync::{Semaphore, oneshot};

/// Below the engine's workers, which leaves such a thread about a tenth of a processor that they want too.
const BACKGROUND_NICENESS: i32 = 15;

static CORES: LazyLock<Semaphore> = LazyLock::new(place_for_each_core);
static CORES_IN_BACKGROUND: LazyLock<Semaphore> = LazyLock::new(place_for_each_core);

fn place_for_each_core() -> Semaphore {
    Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from))
}

/// Work that has begun cannot be cancelled, so it keeps its place until it ends, even if the caller has gone.
/// `None` if it panicked.
pub async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let place = CORES.acquire().await.ok()?;
    tokio::task::spawn_blocking(move || (work(), place)).await.ok().map(|(outcome, _)| outcome)
}

/// The same for long work that must not slow calls: it takes none of their places, and has a low priority. So have
/// the threads that it starts.
pub async fn offload_to_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let place = CORES_IN_BACKGROUND.acquire().await.ok()?;
    let (done, outcome) = oneshot::channel();
    // A thread cannot raise its priority again, so it must not come from a pool.
    let started = std::thread::Builder::new().name("background".into()).spawn(move || {
        let _place = place;
        let _ = rustix::process::nice(BACKGROUND_NICENESS);
        let _ = done.send(work());
    });
    started.ok()?;
    outcome.await.ok()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::sync::RwLock;

    use super::*;

    fn niceness() -> i32 {
        rustix::process::nice(0).unwrap()
    }

    #[tokio::test]
    async fn work_in_the_background_takes_neither_the_places_nor_the_priority_of_other_work() {
        let gate = Arc::new(RwLock::new(()));
        let closed = gate.write().await;
        let (began, mut begun) = tokio::sync::mpsc::unbounded_channel();
        let mut long_work = tokio::task::JoinSet::new();
        for _ in 0..place_for_each_core().available_permits() {
            let gate = gate.clone();
            let began = began.clone();
            long_work.spawn(offload_to_background(move || {
                began.send(()).unwrap();
                drop(gate.blocking_read());
                niceness()
            }));
            begun.recv().await;
        }
        assert_eq!(offload(niceness).await, Some(niceness()));
        drop(closed);
        let lowered = (niceness() + BACKGROUND_NICENESS).min(19);
        assert!(long_work.join_all().await.iter().all(|it| *it == Some(lowered)));
    }

    #[tokio::test]
    async fn a_panic_in_the_background_gives_its_place_back() {
        for _ in 0..=place_for_each_core().available_permits() {
            assert_eq!(offload_to_background(|| panic!("on purpose")).await, None::<()>);
        }
        assert_eq!(offload_to_background(|| 7).await, Some(7));
    }
}
