//! Signals, voices and parts that unit tests and fuzz targets share.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crate::access::{Algorithm, Authenticator, Client, ClientLimits, Directory, Peer, Principal};
use crate::engine::{Engine, ModelChoice};
use crate::media::{Clip, read_file};

/// Each lasts 4 to 7 s in every voice.
const PROMPTS: [&str; 8] =
    ["agent-user", "vm-intro", "agent-alreadyon", "vm-forward", "dir-instr", "vm-newuser", "vm-rec-unv", "vm-saveoper"];

fn assets() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(".assets")
}

pub fn models() -> PathBuf {
    assets().join("models")
}

pub fn voice(speaker: &str, phrase: usize) -> Clip {
    read_file(&assets().join(format!("voices/{speaker}/{}.wav", PROMPTS[phrase])), None)
        .expect("`make voices` fetches it")
}

pub fn engine() -> Engine {
    static ENGINE: LazyLock<Engine> =
        LazyLock::new(|| Engine::start(&ModelChoice::in_folder(models()), 2, 64).unwrap());
    ENGINE.clone()
}

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// At half of full scale.
pub fn sine(hertz: f64, rate: usize, length: usize) -> Vec<f32> {
    (0..length).map(|n| (0.5 * (TAU * hertz * n as f64 / rate as f64).sin()) as f32).collect()
}

pub fn amplitude_at(signal: &[f32], hertz: f64, rate: usize) -> f64 {
    let phase = |n: usize| TAU * hertz * n as f64 / rate as f64;
    let sum =
        |wave: fn(f64) -> f64| signal.iter().enumerate().map(|(n, &x)| f64::from(x) * wave(phase(n))).sum::<f64>();
    2.0 * sum(f64::cos).hypot(sum(f64::sin)) / signal.len() as f64
}

/// A buzz that swells five times a second. It passes the endpointer, and never meets the engine.
pub fn syllables(length: Duration) -> Vec<i16> {
    (0..length.as_millis() as usize * 8)
        .map(|n| ((n % 50) as i16 - 25) * (10 + (n % 1600 / 50).pow(2) as i16))
        .collect()
}

pub fn rtp_packet(payload_type: u8, sequence: u16, timestamp: u32, ssrc: u32, payload: &[u8]) -> Vec<u8> {
    [&[0x80, payload_type], &sequence.to_be_bytes()[..], &timestamp.to_be_bytes(), &ssrc.to_be_bytes(), payload]
        .concat()
}

pub fn big_endian(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_be_bytes()).collect()
}

pub fn peer(address: &str) -> Peer {
    Peer { address: address.parse().unwrap(), encrypted: false, certificate: None }
}

pub fn principal(client: Client) -> Principal {
    Principal::new(Arc::new(client), [127, 0, 0, 1].into())
}

pub fn directory(now: Instant, clients: Vec<Client>) -> Arc<Directory> {
    let limits = ClientLimits { sessions: 100, connections: 100, calls_per_second: 1000, requests_per_second: 1000 };
    Arc::new(Directory::new(clients, limits, Authenticator::new(now, vec![Algorithm::Sha256, Algorithm::Md5])))
}

/// The same cases on every run.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(6787);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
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

#[cfg(test)]
pub fn sqlite(folder: &tempfile::TempDir) -> crate::store::Database {
    crate::store::Database::Sqlite(folder.path().join(crate::store::DATABASE_FILE))
}

#[cfg(test)]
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
    use crate::content::{FetchLimits, Fetcher, IssuePolicy, Issued};
    use crate::engine::Calibration;
    use crate::session::Services;
    use crate::session::simulation::LIMITS;
    use crate::voiceprints::{Policy, Voiceprints};

    let (store, hour) = (store(folder).await, Duration::from_secs(3600));
    let policy = Policy { create_repositories: true, lockout_rejections: 1, lockout: hour };
    Arc::new(Services {
        voiceprints: Voiceprints::new(engine(), store.clone(), Calibration::built_in(), policy),
        fetcher: Fetcher::new(Default::default(), FetchLimits { bytes: 1, time: hour }, Vec::new()).unwrap(),
        issued: Issued::new(
            store,
            IssuePolicy { base_url: None, listener: None, longest_call: hour, kept_after_call: hour, space: 1 },
        ),
        limits: LIMITS,
        pacer: Default::default(),
        drain: Default::default(),
    })
}
