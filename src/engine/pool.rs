//! The threads on which inference runs, and the bounded queue in front of them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::thread;

use tokio::sync::{mpsc, oneshot};

use super::analyser::{Analyser, Sample};
use super::model::{ModelChoice, ModelError};
use super::screening::Unusable;
use crate::media::Clip;
use crate::metrics::METRICS;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum EngineError {
    #[error(transparent)]
    Unusable(#[from] Unusable),
    #[error("the voice engine failed: {0}")]
    Failed(String),
}

type Job = (Clip, oneshot::Sender<Result<Sample, EngineError>>);

/// The workers end when the last clone is dropped.
#[derive(Clone)]
pub struct Engine {
    jobs: mpsc::Sender<Job>,
    fingerprint: Arc<str>,
}

impl Engine {
    /// Blocks until every worker has run the networks once, because their first run is slow.
    pub fn start(choice: &ModelChoice, workers: usize, queue: usize) -> Result<Self, ModelError> {
        // The workers are the parallelism; libtorch's own pool would fight them for the cores.
        tch::set_num_threads(1);
        let analyser = Arc::new(tch::no_grad(|| Analyser::load(choice))?);
        let (jobs, waiting) = mpsc::channel(queue);
        let waiting = Arc::new(Mutex::new(waiting));
        let (warming, warm) = std::sync::mpsc::channel::<()>();
        for number in 0..workers {
            let (analyser, waiting, warming) = (analyser.clone(), waiting.clone(), warming.clone());
            let work = move || {
                tch::set_num_threads(1);
                let _no_gradients = tch::no_grad_guard();
                let _ = analyser.model.warm_up();
                drop(warming);
                serve(&analyser, &waiting);
            };
            thread::Builder::new().name(format!("engine-{number}")).spawn(work).expect("a thread can be started");
        }
        drop(warming);
        let _ = warm.recv();
        Ok(Self { jobs, fingerprint: analyser.model.fingerprint.as_str().into() })
    }

    /// Names the weights and the front end. Embeddings with different fingerprints cannot be compared.
    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    /// How many utterances wait, and how many may.
    pub fn queue(&self) -> (usize, usize) {
        (self.jobs.max_capacity() - self.jobs.capacity(), self.jobs.max_capacity())
    }

    /// New calls should be turned away. Those under way wait their turn.
    pub fn is_saturated(&self) -> bool {
        self.jobs.capacity() == 0
    }

    /// Dropping the future withdraws the clip from the queue.
    pub async fn analyse(&self, clip: Clip) -> Result<Sample, EngineError> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.jobs.send((clip, reply)).await;
        outcome.await.unwrap_or_else(|_| Err(EngineError::Failed("its workers have stopped".into())))
    }
}

fn serve(analyser: &Analyser, waiting: &Mutex<mpsc::Receiver<Job>>) {
    let next = || waiting.lock().expect("nothing panics under this lock").blocking_recv();
    while let Some((clip, reply)) = next() {
        if reply.is_closed() {
            continue;
        }
        let started = std::time::Instant::now();
        // tch reports libtorch's exceptions, such as a failed allocation, as panics.
        let _ = reply.send(match catch_unwind(AssertUnwindSafe(|| analyser.analyse(clip))) {
            Ok(Ok(outcome)) => outcome.map_err(EngineError::from),
            Ok(Err(error)) => Err(EngineError::Failed(error.to_string())),
            Err(_) => Err(EngineError::Failed("the network raised an exception".into())),
        });
        METRICS.analysis_seconds.observe(started.elapsed().as_secs_f64());
    }
}

/// libtorch keeps kernels for every input length that it meets, and no two utterances are equally long.
///
/// # Safety
/// It sets environment variables, so no other thread may be running.
pub unsafe fn bound_libtorch_caches() {
    for name in ["ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"] {
        if std::env::var_os(name).is_none() {
            // SAFETY: the caller's promise.
            unsafe { std::env::set_var(name, "32") };
        }
    }
}
