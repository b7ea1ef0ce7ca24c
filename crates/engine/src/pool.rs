//! The threads on which inference runs, and the bounded queue in front of them.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use tch::TchError;
use tokio::sync::{mpsc, oneshot};
use voxverify_audio::{Clip, ClipId, SpeechModel};
use voxverify_common::Cause;

use crate::analyser::{Analyser, Sample};
use crate::libtorch::check_that_kernels_can_be_compiled;
use crate::metrics::ANALYSIS_SECONDS;
use crate::model::{ModelChoice, ModelError};
use crate::screening::Unusable;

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
type Job = Box<dyn FnOnce(&Analyser) + Send>;

/// A handle on the inference workers, cheap to clone.
///
/// `start` loads the models, and `analyse` turns a clip into a `Sample`. The workers end when the last clone is
/// dropped.
#[derive(Clone)]
pub struct Engine {
    jobs: mpsc::Sender<Job>,
    fingerprint: Arc<str>,
    speech_model: SpeechModel,
    workers: u32,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    anticipated: HashMap<ClipId, oneshot::Receiver<Analysed>>,
    /// By the clock, so it takes in whatever else keeps the cores busy.
    mean_time: Duration,
    /// The workers that have a job.
    working: u32,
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
        let analyser = Arc::new(tch::no_grad(|| Analyser::load(choice))?);
        let (jobs, waiting) = mpsc::channel(queue);
        let waiting = Arc::new(Mutex::new(waiting));
        let (warming, warm) = std::sync::mpsc::channel::<()>();
        let state = Arc::<Mutex<State>>::default();
        for number in 0..workers {
            let state = state.clone();
            let analyser = analyser.clone();
            let waiting = waiting.clone();
            let warming = warming.clone();
            let work = move || {
                // OpenMP's number of threads, and on Linux the niceness, are each thread's own.
                tch::set_num_threads(1);
                let _ = rustix::process::nice(WORKER_NICENESS);
                let _no_gradients = tch::no_grad_guard();
                let _ = analyser.warm_up();
                drop(warming);
                serve(&analyser, &waiting, &state);
            };
            thread::Builder::new().name(format!("engine-{number}")).spawn(work).expect("a thread can be started");
        }
        drop(warming);
        let _ = warm.recv();
        Ok(Self {
            jobs,
            fingerprint: analyser.model.fingerprint.as_str().into(),
            speech_model: analyser.speech_model.clone(),
            workers: workers as u32,
            state,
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
        (self.jobs.max_capacity() - self.jobs.capacity(), self.jobs.max_capacity())
    }

    /// New calls should be turned away. Those under way wait their turn.
    pub fn is_saturated(&self) -> bool {
        self.jobs.capacity() == 0
    }

    /// Whether every worker has a job, so that other work would slow a call.
    pub fn is_busy(&self) -> bool {
        lock(&self.state).working == self.workers
    }

    /// The time from one result to the next while all workers are busy.
    pub fn pace(&self) -> Duration {
        lock(&self.state).mean_time / self.workers
    }

    /// Begins what `analyse` will probably be asked for, unless the queue is full.
    pub fn anticipate(&self, clip: Clip) -> Option<Anticipation> {
        let id = clip.id();
        let (job, outcome) = self.analysis(clip);
        self.jobs.try_send(job).ok()?;
        lock(&self.state).anticipated.insert(id, outcome);
        Some(Anticipation { clip: id, state: self.state.clone() })
    }

    /// Dropping the future withdraws the clip from the queue.
    pub async fn analyse(&self, clip: Clip) -> Analysed {
        let anticipated = lock(&self.state).anticipated.remove(&clip.id());
        let outcome = match anticipated {
            Some(outcome) => outcome,
            None => {
                let (job, outcome) = self.analysis(clip);
                let _ = self.jobs.send(job).await;
                outcome
            }
        };
        finished(outcome).await
    }

    /// Other work for the networks. It should take no longer than an utterance does, since calls wait behind it.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Analyser) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        let (job, outcome) = job(work);
        let _ = self.jobs.send(job).await;
        finished(outcome).await
    }

    fn analysis(&self, clip: Clip) -> (Job, oneshot::Receiver<Analysed>) {
        let state = self.state.clone();
        job(move |analyser| {
            let started = Instant::now();
            let outcome = analyser.analyse(clip);
            let taken = started.elapsed();
            let mean = &mut lock(&state).mean_time;
            *mean = if mean.is_zero() { taken } else { (*mean * (REMEMBERED - 1) + taken) / REMEMBERED };
            ANALYSIS_SECONDS.observe(taken.as_secs_f64());
            outcome
        })
    }
}

/// The work is left undone if nobody waits for it any longer.
fn job<T: Send + 'static>(
    work: impl FnOnce(&Analyser) -> Result<T, EngineError> + Send + 'static,
) -> (Job, oneshot::Receiver<Result<T, EngineError>>) {
    let (reply, outcome) = oneshot::channel();
    let job = move |analyser: &Analyser| {
        if !reply.is_closed() {
            // tch reports libtorch's exceptions, such as a failed allocation, as panics.
            let done = catch_unwind(AssertUnwindSafe(|| work(analyser)));
            let _ = reply.send(done.unwrap_or_else(|_| Err(failed("the network raised an exception"))));
        }
    };
    (Box::new(job), outcome)
}

async fn finished<T>(outcome: oneshot::Receiver<Result<T, EngineError>>) -> Result<T, EngineError> {
    outcome.await.unwrap_or_else(|_| Err(failed("its workers have stopped")))
}

fn failed(why: &'static str) -> EngineError {
    EngineError::Failed(Cause::new(why))
}

fn serve(analyser: &Analyser, waiting: &Mutex<mpsc::Receiver<Job>>, state: &Mutex<State>) {
    let next = || waiting.lock().expect("nothing panics under this lock").blocking_recv();
    while let Some(job) = next() {
        lock(state).working += 1;
        job(analyser);
        lock(state).working -= 1;
    }
}
