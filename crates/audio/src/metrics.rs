//! What this crate counts. The program gives each its name.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;

pub static RTP_PACKETS: LazyLock<Counter> = LazyLock::new(Counter::default);
pub static RTP_PACKETS_LOST: LazyLock<Counter> = LazyLock::new(Counter::default);
