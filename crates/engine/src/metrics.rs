//! What this crate measures. The program gives each its name.

use std::sync::LazyLock;

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

/// A worker's time for one utterance.
pub static ANALYSIS_SECONDS: LazyLock<Histogram> =
    LazyLock::new(|| Histogram::new(exponential_buckets(0.005, 2.0, 10)));

/// A worker's time for one string of spoken digits.
pub static DIGITS_SECONDS: LazyLock<Histogram> = LazyLock::new(|| Histogram::new(exponential_buckets(0.05, 2.0, 8)));
