//! What this crate counts. The program gives each its name.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

/// By status, without repeats.
pub static RESPONSES: LazyLock<Family<[(&'static str, u16); 1], Counter>> = LazyLock::new(Family::default);
