//! Limits on how many, and on how often.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// Counts things that are held, in all and for each holder.
pub struct Quota {
    pub limit: usize,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    total: usize,
    by_holder: HashMap<Arc<str>, usize>,
}

/// Dropping it gives the place back.
pub struct Slot {
    quota: Arc<Quota>,
    holder: Arc<str>,
}

impl Quota {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, held: Mutex::default() })
    }

    pub fn take(self: &Arc<Self>, holder: &str, holder_limit: usize) -> Option<Slot> {
        let mut held = self.held();
        if held.total >= self.limit || held.by_holder.get(holder).copied().unwrap_or(0) >= holder_limit {
            return None;
        }
        let holder: Arc<str> = holder.into();
        held.total += 1;
        *held.by_holder.entry(holder.clone()).or_default() += 1;
        Some(Slot { quota: self.clone(), holder })
    }

    pub fn in_use(&self) -> usize {
        self.held().total
    }

    pub fn holders_of(&self, count: usize) -> Vec<String> {
        self.held().by_holder.iter().filter(|(_, held)| **held >= count).map(|(holder, _)| holder.to_string()).collect()
    }

    pub fn is_full(&self) -> bool {
        self.in_use() >= self.limit
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().expect("nothing panics under this lock")
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut held = self.quota.held();
        held.total -= 1;
        if held.by_holder.get_mut(&self.holder).is_some_and(|count| std::mem::replace(count, *count - 1) == 1) {
            held.by_holder.remove(&self.holder);
        }
    }
}

/// Allows a second's worth at once, and the given rate from then on.
pub struct Rate {
    interval: Duration,
    /// When all that was allowed would have been done at exactly the rate.
    paid_until: Mutex<Option<Instant>>,
}

impl Rate {
    pub fn per_second(count: usize) -> Self {
        Self { interval: Duration::from_nanos(1_000_000_000 / count as u64), paid_until: Mutex::new(None) }
    }

    pub fn allows(&self, now: Instant) -> bool {
        let mut paid_until = self.paid_until.lock().expect("nothing panics under this lock");
        let next = paid_until.map_or(now, |at| at.max(now)) + self.interval;
        let allowed = next <= now + Duration::from_secs(1);
        if allowed {
            *paid_until = Some(next);
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_binds_each_holder_and_all_together_until_a_slot_is_dropped() {
        let quota = Quota::new(3);
        let mut slots = vec![quota.take("a", 2).unwrap(), quota.take("a", 2).unwrap()];
        assert!(quota.take("a", 2).is_none());
        slots.push(quota.take("b", 2).unwrap());
        assert!(quota.take("b", 2).is_none());
        slots.remove(0);
        assert!(quota.take("a", 2).is_some());
        slots.clear();
        assert!(quota.in_use() == 0 && quota.held().by_holder.is_empty());
    }

    #[test]
    fn a_rate_allows_one_seconds_worth_and_saves_up_no_more() {
        let rate = Rate::per_second(10);
        let start = Instant::now();
        let allowed = |after_ms| (0..100).filter(|_| rate.allows(start + Duration::from_millis(after_ms))).count();
        assert_eq!([allowed(0), allowed(50), allowed(300), allowed(60_000)], [10, 0, 3, 10]);
    }
}
