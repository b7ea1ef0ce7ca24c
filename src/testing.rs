//! Peers, stores and services that unit tests and fuzz targets share.

use std::sync::Arc;

use voxverify_access::{Client, Principal};
use voxverify_net::Peer;

pub fn peer(address: &str) -> Peer {
    Peer { address: address.parse().unwrap(), encrypted: false, certificate: None }
}

pub fn principal(client: Client) -> Principal {
    Principal::new(Arc::new(client), [127, 0, 0, 1].into())
}

#[cfg(test)]
#[path = "../tests/e2e/support/postgres.rs"]
pub mod postgres;

/// The same for the same folder, and of the kind that TEST_STORE chooses.
#[cfg(test)]
pub fn database(folder: &tempfile::TempDir) -> crate::store::Database {
    let note = folder.path().join("url");
    let url = std::fs::read_to_string(&note).ok().or_else(postgres::chosen_database);
    url.inspect(|url| std::fs::write(note, url).unwrap())
        .map_or_else(|| sqlite(folder), |url| crate::store::Database::Postgres(url.parse().unwrap()))
}

pub fn sqlite(folder: &tempfile::TempDir) -> crate::store::Database {
    crate::store::Database::Sqlite(folder.path().join(crate::store::DATABASE_FILE))
}

pub async fn open(database: &crate::store::Database) -> crate::store::Store {
    crate::store::Store::open(database, crate::store::Key::from_hex(&"5a".repeat(32)).unwrap()).await.unwrap()
}

#[cfg(test)]
pub async fn store(folder: &tempfile::TempDir) -> crate::store::Store {
    open(&database(folder)).await
}

/// With an empty store, and no URI allowed.
#[cfg(test)]
pub async fn services(folder: &tempfile::TempDir) -> Arc<crate::session::Services> {
    services_on(store(folder).await, Default::default())
}

pub fn services_on(store: crate::store::Store, allowed: crate::content::AllowList) -> Arc<crate::session::Services> {
    use crate::content::{FetchLimits, Fetcher, IssuePolicy, Issued};
    use crate::session::Services;
    use crate::session::simulation::LIMITS;
    use crate::voiceprints::{Policy, Voiceprints};
    use voxverify_engine::Calibration;

    let hour = std::time::Duration::from_secs(3600);
    let policy = Policy { create_repositories: true, lockout_rejections: 1, lockout: hour };
    Arc::new(Services {
        voiceprints: Voiceprints::new(
            voxverify_engine::testing::engine(),
            store.clone(),
            Calibration::built_in(),
            policy,
        ),
        fetcher: Fetcher::new(allowed, FetchLimits { bytes: 1, time: hour }, Vec::new()).unwrap().into(),
        issued: Issued::new(
            store,
            IssuePolicy { base_url: None, listener: None, longest_call: hour, kept_after_call: hour, space: 1 },
        ),
        limits: LIMITS,
        pacer: Default::default(),
        drain: Default::default(),
    })
}
