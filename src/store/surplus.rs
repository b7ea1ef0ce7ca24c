//! Gives back the connections to a shared database that a burst of calls opened.
//!
//! The pool's own idle timeout never does. It lends its connections in turn, so a node's polling keeps them all fresh.

use std::time::Duration;

use super::Store;

const INTERVAL: Duration = Duration::from_millis(100);
const LOOKS: usize = 100;
/// Enough for the polling, so that a node at rest opens no new ones.
const KEPT: usize = 3;

impl Store {
    /// Runs for ever. It goes by the fewest that were idle at any look, so that a busy node keeps what it uses.
    pub(super) async fn keep_closing_surplus(self) {
        loop {
            let pool = self.pools().0.calls;
            let mut unused = usize::MAX;
            for _ in 0..LOOKS {
                tokio::time::sleep(INTERVAL).await;
                unused = unused.min(pool.num_idle());
            }
            (KEPT..unused).map_while(|_| pool.try_acquire()).for_each(|mut connection| connection.close_on_drop());
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::try_join_all;

    use super::*;
    use crate::store::Database;
    use crate::testing::{open, postgres};

    #[tokio::test]
    async fn a_burst_leaves_few_connections_open_though_the_node_polls() {
        let store = open(&Database::Postgres(postgres::new_database().parse().unwrap())).await;
        let pool = store.pool();
        drop(try_join_all((0..12).map(|_| pool.acquire())).await.unwrap());
        tokio::spawn(store.clone().keep_closing_surplus());
        let polling = async {
            // The poll's own connection may have been in use at a look.
            while pool.size() as usize > KEPT + 1 {
                store.head().await.unwrap();
                tokio::time::sleep(INTERVAL / 2).await;
            }
        };
        assert!(tokio::time::timeout(Duration::from_secs(45), polling).await.is_ok(), "{} are open", pool.size());
    }
}
