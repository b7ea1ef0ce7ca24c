//! An MRCPv2 speaker-verification media server.
//!
//! Its interfaces are the command line, the settings and the wire protocols. The library offers only the program.

mod admin;
mod cli;
mod client;
mod config;
mod content;
mod doctor;
mod evaluation;
mod events;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod load;
mod metrics;
mod server;
mod session;
mod store;
mod streams;
mod table;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
mod testing;
mod voiceprints;
mod webservices;

#[cfg(feature = "bench")]
pub use voxverify_engine::bench;

const PRODUCT: &str = concat!("voxverify/", env!("CARGO_PKG_VERSION"));

/// Runs the `voxverify` program with this process's arguments and environment.
///
/// # Safety
/// It sets environment variables for libtorch, so no other thread may be running.
pub unsafe fn run() -> std::process::ExitCode {
    // SAFETY: the caller's promise.
    unsafe { voxverify_engine::bound_libtorch_caches() };
    cli::run()
}
