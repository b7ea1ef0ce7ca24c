//! Small parts that every layer needs, and that know no protocol.

pub mod address;
mod cause;
pub mod encodings;
pub mod files;
pub mod multipart;
mod offload;
pub mod quota;
pub mod text;
pub mod xml;

pub use cause::Cause;
pub use offload::{offload, offload_to_background};

/// What this process has used, in all its threads.
pub fn cpu_time() -> std::time::Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
