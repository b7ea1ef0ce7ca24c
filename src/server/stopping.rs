//! How the server ends: SIGTERM drains it, and SIGINT or a second signal hangs up at once.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use voxverify_common::quota::Quota;

use crate::session::Services;

/// How long sessions get to store what they have, after they are hung up.
const WINDING_DOWN: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    /// Ends when the calls that remain are to be hung up.
    pub async fn drain(mut self, services: Arc<Services>, sessions: Arc<Quota>, deadline: Duration) {
        let gently = self.next().await == SignalKind::terminate();
        services.drain.begin();
        if gently {
            tracing::info!(calls = sessions.in_use(), "draining");
            let held = [&*sessions, &services.drain.work];
            tokio::select! {
                _ = self.next() => {}
                _ = timeout(deadline, all_free(&held)) => {}
            }
        }
        tracing::info!(calls = sessions.in_use(), "stopping");
    }

    pub async fn next(&mut self) -> SignalKind {
        tokio::select! {
            _ = self.terminate.recv() => SignalKind::terminate(),
            _ = self.interrupt.recv() => SignalKind::interrupt(),
        }
    }
}

pub(super) async fn wind_down(sessions: &Quota) {
    let _ = timeout(WINDING_DOWN, all_free(&[sessions])).await;
}

/// The first pause also lets the last responses and BYEs leave their connections.
async fn all_free(quotas: &[&Quota]) {
    sleep(POLL).await;
    while quotas.iter().any(|quota| quota.in_use() > 0) {
        sleep(POLL).await;
    }
}
