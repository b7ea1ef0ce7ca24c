//! Carries out bulk changes, in batches so short that calls hardly notice them.

use std::time::{Duration, Instant};

use futures_util::future::{OptionFuture, join_all};

use super::error::Result;
use super::service::Voiceprints;
use crate::metrics::METRICS;
use crate::store::{Store, Task, TaskKind};

/// How often a node looks for tasks that another has left.
const INTERVAL: Duration = Duration::from_secs(5);
const BATCH_SIZES: std::ops::RangeInclusive<usize> = 2..=2000;
/// What a batch should take before its commit. On SQLite decisions wait behind it, and on PostgreSQL only other changes.
const ON_SQLITE: Duration = Duration::from_millis(3);
const ON_POSTGRES: Duration = Duration::from_millis(60);

/// Does a task to its end, beside anyone else who works on it. Only retention needs the `service`.
pub(super) async fn carry_out(store: &Store, service: Option<&Voiceprints>, task: &Task) -> Result<()> {
    let usual = if store.is_shared() { ON_POSTGRES } else { ON_SQLITE };
    let mut size = *BATCH_SIZES.start();
    loop {
        let _turn = OptionFuture::from(service.map(|it| it.batch_turn.lock())).await;
        let mut change = store.change("retention").await?;
        if !change.has_task(task).await? {
            return Ok(());
        }
        let began = Instant::now();
        let done = match service.filter(|_| task.kind == TaskKind::Retention) {
            Some(service) => service.erase_some_expired(&mut change, &task.repository, size).await?,
            None => change.work_on(task, size).await?,
        };
        size = if began.elapsed() < usual { size + size.div_ceil(2) } else { size / 2 }
            .clamp(*BATCH_SIZES.start(), *BATCH_SIZES.end());
        if done == 0 {
            change.end_task(task).await?;
            return Ok(change.finish().await?);
        }
        change.advance_task(task, done).await?;
        change.finish().await?;
        store.write_back().await?;
        store.give_way(began).await;
    }
}

impl Voiceprints {
    /// Takes up what was under way when a node stopped, for ever.
    pub async fn resume_tasks(self) {
        loop {
            let tasks = self.store.while_reachable(self.store.tasks()).await.unwrap_or_default();
            METRICS.tasks.set(tasks.len() as i64);
            let all = join_all(tasks.into_iter().map(|it| self.finish_task(it.task)));
            // A long task must not keep a later one from being found. It goes on where it was.
            if let Ok(outcomes) = tokio::time::timeout(INTERVAL, all).await {
                for error in outcomes.into_iter().filter_map(Result::err) {
                    tracing::warn!(%error, "a bulk change has stopped, and will be tried again");
                }
                tokio::time::sleep(INTERVAL).await;
            }
        }
    }

    /// If it is given up, or fails, `resume_tasks` goes on with it.
    pub(super) async fn finish_task(&self, task: Task) -> Result<()> {
        self.store.while_reachable(carry_out(&self.store, Some(self), &task)).await?;
        self.scrub().await;
        Ok(())
    }
}
