//! One line's sessions, lock and state. It has no socket and no clock.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use uuid::Uuid;

use super::configuration::Configuration;
use super::result::{Failure, OperationResult};

/// Section 6.4.2 asks for thousands.
pub(super) const MOST_SESSIONS: usize = 2000;
pub(super) const INACTIVITY: Duration = Duration::from_secs(600);

/// What a capture under way is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Go,
    End,
    Cancel,
}

/// A session as a request names it.
#[derive(Clone, Copy)]
pub(super) struct Caller<'a> {
    pub now: Instant,
    pub client: &'a str,
    pub session: Uuid,
}

pub(super) struct Sensor {
    /// Each one's client, and the start of its last operation.
    sessions: HashMap<Uuid, (String, Instant)>,
    holder: Option<Uuid>,
    prevention_period: Duration,
    protected_until: Option<Instant>,
    /// A line needs no setting up, so it is false only after the holder has asked for that.
    pub initialized: bool,
    pub configuration: Configuration,
    running: Option<(Uuid, watch::Sender<Order>)>,
}

impl Sensor {
    pub fn new(prevention_period: Duration) -> Self {
        Self {
            sessions: HashMap::new(),
            holder: None,
            prevention_period,
            protected_until: None,
            initialized: true,
            configuration: Configuration::default(),
            running: None,
        }
    }

    pub fn status(&self) -> &'static str {
        match &self.running {
            Some((_, orders)) if *orders.borrow() == Order::Cancel => "canceling",
            Some(_) => "capturing",
            None => "ready",
        }
    }

    pub fn holder(&mut self, now: Instant) -> Option<Uuid> {
        let running = self.running.as_ref().map(|(session, _)| *session);
        self.sessions.retain(|session, (_, active_at)| now <= *active_at + INACTIVITY || running == Some(*session));
        if self.holder.is_some_and(|holder| !self.sessions.contains_key(&holder)) {
            self.hand_over(None);
        }
        self.holder
    }

    pub fn register(&mut self, now: Instant, client: &str) -> OperationResult<Uuid> {
        self.holder(now);
        if self.sessions.len() == MOST_SESSIONS {
            return Err(Failure::service("the line has maximumConcurrentSessions sessions"));
        }
        let session = Uuid::new_v4();
        self.sessions.insert(session, (client.into(), now));
        Ok(session)
    }

    pub fn unregister(&mut self, caller: Caller<'_>) -> OperationResult<()> {
        if self.know(caller).is_err() {
            return Ok(());
        } else if self.holder == Some(caller.session) {
            self.unlock(caller)?;
        }
        self.sessions.remove(&caller.session);
        Ok(())
    }

    /// Another client's session is as unknown as one that was never made.
    pub fn know(&mut self, Caller { now, client, session }: Caller<'_>) -> OperationResult<()> {
        self.holder(now);
        let own = self.sessions.get_mut(&session).filter(|(owner, _)| owner == client);
        own.map(|(_, active_at)| *active_at = now).ok_or(Failure::InvalidId("sessionId"))
    }

    pub fn try_lock(&mut self, caller: Caller<'_>) -> OperationResult<()> {
        match self.require_lock(caller) {
            Err(Failure::LockNotHeld) => self.hand_over(Some(caller.session)),
            other => other?,
        }
        Ok(())
    }

    /// Returns whether another session lost the lock.
    pub fn steal_lock(&mut self, caller: Caller<'_>) -> OperationResult<bool> {
        match self.try_lock(caller) {
            Err(Failure::LockHeldByAnother) if self.protected_until > Some(caller.now) => {
                Err(Failure::service("the holder has used the line within lockStealingPreventionPeriod"))
            }
            Err(Failure::LockHeldByAnother) => {
                self.hand_over(Some(caller.session));
                Ok(true)
            }
            other => other.map(|()| false),
        }
    }

    pub fn unlock(&mut self, caller: Caller<'_>) -> OperationResult<()> {
        match self.require_lock(caller) {
            Ok(()) if self.orders_of(caller.session).is_some() => return Err(Failure::SensorBusy),
            Ok(()) => self.hand_over(None),
            Err(Failure::LockNotHeld) => {}
            Err(other) => return Err(other),
        }
        Ok(())
    }

    pub fn require_lock(&mut self, caller: Caller<'_>) -> OperationResult<()> {
        self.know(caller)?;
        match self.holder {
            Some(holder) if holder == caller.session => Ok(()),
            Some(_) => Err(Failure::LockHeldByAnother),
            None => Err(Failure::LockNotHeld),
        }
    }

    /// What comes before each operation on the sensor itself.
    pub fn operate(&mut self, caller: Caller<'_>) -> OperationResult<&mut Self> {
        self.require_lock(caller)?;
        if self.running.is_some() {
            return Err(Failure::SensorBusy);
        }
        self.protect(caller.now);
        Ok(self)
    }

    pub fn protect(&mut self, now: Instant) {
        self.protected_until = Some(now + self.prevention_period);
    }

    pub fn ready(&mut self) -> OperationResult<&mut Self> {
        if self.initialized { Ok(self) } else { Err(Failure::InitializationNeeded) }
    }

    /// The sensor is busy until `capture_ended`.
    pub fn begin_capture(&mut self, session: Uuid) -> watch::Receiver<Order> {
        self.running.insert((session, watch::Sender::new(Order::Go))).1.subscribe()
    }

    /// Returns whether it was cancelled. After this it cannot be.
    pub fn capture_ended(&mut self, now: Instant) -> bool {
        let Some((session, orders)) = self.running.take() else { return false };
        if self.holder == Some(session) {
            self.protect(now);
        }
        *orders.borrow() == Order::Cancel
    }

    pub fn orders_of(&self, session: Uuid) -> Option<&watch::Sender<Order>> {
        self.running.as_ref().filter(|(own, _)| *own == session).map(|(_, orders)| orders)
    }

    /// The holder may cancel a capture of the session that it stole the lock from. What is returned closes when the
    /// capture has ended.
    pub fn cancel(&mut self, caller: Caller<'_>) -> OperationResult<Option<watch::Sender<Order>>> {
        self.require_lock(caller)?;
        self.protect(caller.now);
        Ok(self.running.as_ref().map(|(_, orders)| orders.clone()).inspect(|it| _ = it.send_replace(Order::Cancel)))
    }

    /// No holder inherits another's settings.
    fn hand_over(&mut self, holder: Option<Uuid>) {
        (self.holder, self.protected_until) = (holder, None);
        (self.initialized, self.configuration) = (true, Configuration::default());
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::ms;

    use super::*;

    fn pair() -> (Sensor, [Caller<'static>; 2]) {
        let mut sensor = Sensor::new(ms(100_000));
        let now = Instant::now();
        let callers = ["a", "b"].map(|client| Caller { now, client, session: sensor.register(now, client).unwrap() });
        (sensor, callers)
    }

    fn later(caller: Caller<'_>, by: Duration) -> Caller<'_> {
        Caller { now: caller.now + by, ..caller }
    }

    #[test]
    fn the_prevention_period_begins_with_each_operation_and_not_with_the_lock() {
        let (mut sensor, [a, b]) = pair();
        sensor.try_lock(a).unwrap();
        assert_eq!(sensor.steal_lock(b), Ok(true));
        sensor.operate(later(b, ms(5000))).unwrap().configuration.final_silence = ms(1);
        assert!(matches!(sensor.steal_lock(later(a, ms(104_999))), Err(Failure::Service(_))));
        assert_eq!(sensor.steal_lock(later(b, ms(6000))), Ok(false));
        assert_eq!(sensor.steal_lock(later(a, ms(105_000))), Ok(true));
        assert_eq!(sensor.configuration, Configuration::default());
    }

    #[test]
    fn a_session_lapses_no_earlier_than_advertised_and_never_during_its_capture() {
        let (mut sensor, [a, b]) = pair();
        sensor.try_lock(a).unwrap();
        assert_eq!(sensor.try_lock(later(b, INACTIVITY)), Err(Failure::LockHeldByAnother));
        let _orders = sensor.begin_capture(a.session);
        assert_eq!(sensor.try_lock(later(b, 2 * INACTIVITY)), Err(Failure::LockHeldByAnother));
        sensor.capture_ended(a.now);
        assert_eq!(sensor.try_lock(later(b, 2 * INACTIVITY)), Ok(()));
        assert_eq!(sensor.know(a), Err(Failure::InvalidId("sessionId")));
    }

    #[test]
    fn the_end_of_a_capture_and_a_cancel_each_begin_a_prevention_period() {
        let (mut sensor, [a, b]) = pair();
        sensor.try_lock(a).unwrap();
        let _orders = sensor.begin_capture(a.session);
        assert!(!sensor.capture_ended(a.now + ms(90_000)));
        assert!(sensor.steal_lock(later(b, ms(189_000))).is_err());
        let _orders = sensor.begin_capture(a.session);
        assert_eq!(sensor.steal_lock(later(b, ms(190_000))), Ok(true));
        sensor.cancel(later(b, ms(190_000))).unwrap();
        assert_eq!((sensor.status(), sensor.capture_ended(a.now + ms(190_000))), ("canceling", true));
        assert!(sensor.steal_lock(later(a, ms(191_000))).is_err());
    }

    #[test]
    fn a_session_is_of_no_use_to_another_client() {
        let (mut sensor, [a, b]) = pair();
        let borrowed = Caller { session: a.session, ..b };
        assert_eq!(
            (sensor.try_lock(borrowed), sensor.unregister(borrowed)),
            (Err(Failure::InvalidId("sessionId")), Ok(()))
        );
        assert_eq!(sensor.try_lock(a), Ok(()));
    }
}
