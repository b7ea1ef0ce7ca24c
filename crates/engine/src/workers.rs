//! Threads that run one model, and the bounded queue in front of them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;

use tokio::sync::{mpsc, oneshot};
use voxverify_common::Cause;

use crate::pool::EngineError;

type Job<Model> = Box<dyn FnOnce(&Model) + Send>;

/// What a job will come to. Dropping it withdraws the job from the queue.
pub(crate) struct Pending<T>(oneshot::Receiver<Result<T, EngineError>>);

impl<T> Pending<T> {
    pub async fn finished(self) -> Result<T, EngineError> {
        self.0.await.unwrap_or_else(|_| Err(failed("its workers have stopped")))
    }
}

/// How many workers there are, how many jobs may wait for them, and how they stand among other threads.
pub(crate) struct Staffing {
    pub name: &'static str,
    pub count: usize,
    pub queue: usize,
    pub niceness: i32,
}

/// The workers of one model. They end when this is dropped.
pub(crate) struct Workers<Model> {
    jobs: mpsc::Sender<Job<Model>>,
    pub count: u32,
    /// Those that have a job.
    working: Arc<AtomicU32>,
}

impl<Model: Send + Sync + 'static> Workers<Model> {
    /// Blocks until every worker has run `warm_up`, because a network's first run on a thread is slow.
    pub fn start(model: Model, warm_up: fn(&Model), Staffing { name, count, queue, niceness }: Staffing) -> Self {
        let model = Arc::new(model);
        let (jobs, waiting) = mpsc::channel::<Job<Model>>(queue);
        let waiting = Arc::new(Mutex::new(waiting));
        let (warming, warm) = std::sync::mpsc::channel::<()>();
        let working = Arc::<AtomicU32>::default();
        for number in 0..count {
            let model = model.clone();
            let waiting = waiting.clone();
            let warming = warming.clone();
            let working = working.clone();
            let work = move || {
                // OpenMP's number of threads, and on Linux the niceness, are each thread's own.
                tch::set_num_threads(1);
                let _ = rustix::process::nice(niceness);
                let _no_gradients = tch::no_grad_guard();
                warm_up(&model);
                drop(warming);
                let next = || waiting.lock().expect("nothing panics under this lock").blocking_recv();
                while let Some(job) = next() {
                    working.fetch_add(1, Relaxed);
                    job(&model);
                    working.fetch_sub(1, Relaxed);
                }
            };
            thread::Builder::new().name(format!("{name}-{number}")).spawn(work).expect("a thread can be started");
        }
        drop(warming);
        let _ = warm.recv();
        Self { jobs, count: count as u32, working }
    }

    /// How many jobs wait, and how many may.
    pub fn queue(&self) -> (usize, usize) {
        (self.jobs.max_capacity() - self.jobs.capacity(), self.jobs.max_capacity())
    }

    pub fn are_all_working(&self) -> bool {
        self.working.load(Relaxed) == self.count
    }

    /// It waits for a place in the queue.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Model) -> Result<T, EngineError> + Send + 'static,
    ) -> Result<T, EngineError> {
        let (job, pending) = job(work);
        let _ = self.jobs.send(job).await;
        pending.finished().await
    }

    /// `None` if the queue is full.
    pub fn offer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Model) -> Result<T, EngineError> + Send + 'static,
    ) -> Option<Pending<T>> {
        let (job, pending) = job(work);
        self.jobs.try_send(job).ok().map(|()| pending)
    }
}

fn job<Model, T: Send + 'static>(
    work: impl FnOnce(&Model) -> Result<T, EngineError> + Send + 'static,
) -> (Job<Model>, Pending<T>) {
    let (reply, outcome) = oneshot::channel();
    let job = move |model: &Model| {
        if !reply.is_closed() {
            // tch reports libtorch's exceptions, such as a failed allocation, as panics.
            let done = catch_unwind(AssertUnwindSafe(|| work(model)));
            let _ = reply.send(done.unwrap_or_else(|_| Err(failed("the network raised an exception"))));
        }
    };
    (Box::new(job), Pending(outcome))
}

pub(crate) fn failed(why: &'static str) -> EngineError {
    EngineError::Failed(Cause::new(why))
}
