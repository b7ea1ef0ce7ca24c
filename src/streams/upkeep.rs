//! What goes on beside the streams: following the store's changes, and clearing away what has ended.

use std::time::{Duration, Instant};

use super::listener::Mail;
use super::{Streams, hearing};
use crate::store::{StoreError, composed};

/// How soon a suspension or a consent reaches a stream on which nobody speaks.
const FOLLOW_CHANGES: Duration = Duration::from_millis(250);
const SWEEP: Duration = Duration::from_secs(5);

impl Streams {
    /// For ever.
    pub async fn tend(self) {
        let sharing = async {
            if let Some(cluster) = &self.cluster {
                cluster.serve(&self).await;
            }
        };
        tokio::join!(sharing, self.follow_changes(), self.sweep(), hearing::take_pulse(|| self.count() > 0));
    }

    async fn follow_changes(&self) {
        let store = &self.voiceprints.store;
        let mut seen = None;
        loop {
            tokio::time::sleep(FOLLOW_CHANGES).await;
            self.board.forget_old(Instant::now());
            if self.board.live() == 0 {
                seen = None;
                continue;
            }
            let reading = async {
                let head = store.head().await?.0;
                let changed = match seen {
                    Some(seen) if seen == head => Some(Vec::new()),
                    Some(seen) if seen < head => store.subjects_changed(seen, head).await?,
                    _ => None,
                };
                Ok::<_, StoreError>((head, changed))
            };
            // Without the store nobody knows what has changed, and each stream finds that out for itself.
            let (head, changed) =
                store.while_reachable(reading).await.map_or((None, None), |(head, it)| (Some(head), it));
            seen = head;
            if changed.as_ref().is_none_or(|it| !it.is_empty()) {
                self.tell_of_changes(changed.as_deref());
            }
        }
    }

    /// Each is a repository and an identifier, which is empty for the repository itself. `None` is for any.
    fn tell_of_changes(&self, changed: Option<&[(String, String)]>) {
        for entry in self.board.all() {
            let record = entry.record.borrow();
            let Some((repository, voiceprint)) = record.status.claimed() else {
                continue;
            };
            let concerns_it = |(name, id): &(String, String)| {
                name == repository && (id.is_empty() || composed(id) == composed(voiceprint))
            };
            if let Some(mailbox) =
                entry.mailbox.upgrade().filter(|_| changed.is_none_or(|it| it.iter().any(concerns_it)))
            {
                // A full mailbox is a busy stream, which is judged again in any case.
                let _ = mailbox.try_send(Mail::Change);
            }
        }
    }

    async fn sweep(&self) {
        let store = &self.voiceprints.store;
        loop {
            tokio::time::sleep(SWEEP).await;
            let sweeping = async {
                if let Some(cluster) = &self.cluster {
                    cluster.end_orphans(self).await?;
                }
                store.forget_old_streams().await
            };
            if let Err(error) = store.while_reachable(sweeping).await {
                tracing::debug!(%error, "what old streams left is still stored");
            }
        }
    }
}
