//! Whether the server is to stop once its work has ended, and the work besides calls that it waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use voxverify_common::quota::{Quota, Slot};

pub struct Drain {
    has_begun: AtomicBool,
    pub work: Arc<Quota>,
}

impl Default for Drain {
    fn default() -> Self {
        Self { has_begun: false.into(), work: Quota::new(usize::MAX) }
    }
}

impl Drain {
    pub fn begin(&self) {
        self.has_begun.store(true, Ordering::Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.has_begun.load(Ordering::Relaxed)
    }

    /// The server waits until this is dropped, or until its deadline.
    pub fn hold_up(&self) -> Slot {
        self.work.take("", usize::MAX).expect("there is no limit")
    }
}
