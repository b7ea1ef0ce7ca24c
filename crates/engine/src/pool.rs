//! The engine as its users see it: analyses on worker threads, some of them begun ahead of time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tch::TchError;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use voxverify_audio::{Clip, ClipId, SpeechModel};
use voxverify_common::Cause;

use crate::analyser::{Analyser, Sample};
use crate::libtorch::check_that_kernels_can_be_compiled;
use crate::metrics::ANALYSIS_SECONDS;
use crate::model::{ModelChoice, ModelError};
use crate::screening::Unusable;
use crate::workers::{Pending, Staffing, Workers};

/// Packets and requests go before analyses, which can wait some milliseconds without harm.
const WORKER_NICENESS: i32 = 5;
/// The mean time of an analysis is over about this many.
const REMEMBERED: u32 = 64;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum EngineError {
    #[error(transparent)]
    Unusable(#[from] Unusable),
    #[error("the voice engine failed: {0}")]
    Failed(#[source] Cause),
}

impl From<TchError> for EngineError {
    fn from(error: TchError) -> Self {
        Self::Failed(Cause::new(error))
    }
}

type Analysed = Result<Sample, EngineError>;

/// A handle on the inference workers, cheap to clone.
///
/// `start` loads the models, and `analyse` turns a clip into a `Sample`. The workers end when the last clone is
/// dropped.
#[derive(Clone)]
pub struct Engine {
    workers: Arc<Workers<Analyser>>,
    fingerprint: Arc<str>,
    speech_model: SpeechModel,
    state: Arc<Mutex<State>>,
    turns: Arc<Semaphore>,
}

/// The right to give the engine work that nobody is waiting for, one job at a time. Dropping it passes it on.
pub struct Turn {
    _permit: OwnedSemaphorePermit,
}

#[derive(Default)]
struct State {
    anticipated: HashMap<ClipId, Pending<Sample>>,
    /// By the clock, so it takes in whatever else keeps the cores busy.
    mean_time: Duration,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().expect("nothing panics under this lock")
}

/// An analysis that was begun before it was asked for. Dropping it withdraws the clip from the queue.
pub struct Anticipation {
    pub clip: ClipId,
    state: Arc<Mutex<State>>,
}

impl Drop for Anticipation {
    fn drop(&mut self) {
        lock(&self.state).anticipated.remove(&self.clip);
    }
}

impl Engine {
    /// Blocks until every worker has run the networks once, because their first run is slow.
    pub fn start(choice: &ModelChoice, workers: usize, queue: usize) -> Result<Self, ModelError> {
        // The workers are the parallelism; libtorch's own pool would fight them for the cores.
        tch::set_num_threads(1);
        check_that_kernels_can_be_compiled().map_err(ModelError::of_kernels)?;
        let analyser = tch::no_grad(|| Analyser::load(choice))?;
        let staffing = Staffing { name: "engine", count: workers, queue, niceness: WORKER_NICENESS };
        Ok(Self {
            fingerprint: analyser.model.fingerprint.as_str().into(),
            speech_model: analyser.speech_model.clone(),
            workers: Workers::start(analyser, |it| _ = it.warm_up(), staffing).into(),
            state: Arc::default(),
            turns: Semaphore::new(workers).into(),
        })
    }

    /// Names the weights and the front end. Embeddings with different fingerprints cannot be compared.
    pub fn fingerprint(&self) -> &str {
        &self.fingerprint
    }

    /// For audio that is still arriving. It runs on the caller's thread, and never waits for a worker.
    pub fn speech_model(&self) -> SpeechModel {
        self.speech_model.clone()
    }

    /// How many utterances wait, and how many may.
    pub fn queue(&self) -> (usize, usize) {
        self.workers.queue()
    }

    /// New calls should be turned away. Those under way wait their turn.
    pub fn is_saturated(&self) -> bool {
        let (waiting, most) = self.queue();
        waiting == most
    }

    /// Whether every worker has a job, so that other work would slow a call.
    pub fn is_busy(&self) -> bool {
        self.workers.are_all_working()
    }

    /// The time from one result to the next while all workers are busy.
    pub fn pace(&self) -> Duration {
        lock(&self.state).mean_time / self.workers.count
    }

    /// There is one for each worker, given in the order asked for. So however many live calls there are, an utterance
    /// waits behind one job of theirs at most.
    pub fn turn(&self) -> impl Future<Output = Turn> + Send + use<> {
        let turns = self.turns.clone();
        async move { Turn { _permit: turns.acquire_owned().await.expect("it is never closed") } }
    }

    /// Begins what `analyse` will probably be asked for, unless the queue is full.
    pub fn anticipate(&self, clip: Clip) -> Option<Anticipation> {
        let id = clip.id();
        let pending = self.workers.offer(self.analysis(clip))?;
        lock(&self.state).anticipated.insert(id, pending);
        Some(Anticipation { clip: id, state: self.state.clone() })
    }

    /// Dropping the future withdraws the clip from the queue.
    pub async fn analyse(&self, clip: Clip) -> Analysed {
        let anticipated = lock(&self.state).anticipated.remove(&clip.id());
        match anticipated {
            Some(pending) => pending.finished().await,
            None => self.run(self.analysis(clip)).await,
        }
    }

    /// Other work for the networks. It should take no longer than an utterance does, since calls wait behind it.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Analyser) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        self.workers.run(work).await
    }

    fn analysis(&self, clip: Clip) -> impl FnOnce(&Analyser) -> Analysed + use<> {
        let state = self.state.clone();
        move |analyser| {
            let started = Instant::now();
            let outcome = analyser.analyse(clip);
            let taken = started.elapsed();
            let mean = &mut lock(&state).mean_time;
            *mean = if mean.is_zero() { taken } else { (*mean * (REMEMBERED - 1) + taken) / REMEMBERED };
            ANALYSIS_SECONDS.observe(taken.as_secs_f64());
            outcome
        }
    }
}
