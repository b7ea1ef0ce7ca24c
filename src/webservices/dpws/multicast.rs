//! The device's side of discovery over UDP.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use voxverify_common::quota::Rate;

use super::Dpws;
use super::interface::{GROUP, Interface, LARGEST_DATAGRAM};
use super::names::WSD;
use super::soap::Message;

/// Anyone on the link can ask, and an answer is larger than its question.
const ANSWERS_PER_SECOND: usize = 50;
const EACH_PER_SECOND: usize = 10;
/// Several seconds of those, so that each repeat finds its first.
const REMEMBERED: usize = 256;
/// Spreads the answers of many devices. The profile allows up to 2.5 s.
const LONGEST_DELAY_MS: u64 = 500;

struct Throttle {
    rate: Rate,
    hasher: RandomState,
    /// The hash of each message's identifier, its source and its time, latest first.
    answered: VecDeque<(u64, IpAddr, Instant)>,
}

impl Throttle {
    fn new() -> Self {
        Self { rate: Rate::per_second(ANSWERS_PER_SECOND), hasher: RandomState::new(), answered: VecDeque::new() }
    }

    fn allows(&mut self, now: Instant, source: IpAddr, id: Option<&str>) -> bool {
        let id = self.hasher.hash_one(id);
        let lately = self.answered.iter().filter(|&&(_, to, at)| to == source && now < at + Duration::from_secs(1));
        let is_repeat = self.answered.iter().any(|&(earlier, ..)| earlier == id);
        let allowed = lately.count() < EACH_PER_SECOND && !is_repeat && self.rate.allows(now);
        if allowed {
            self.answered.truncate(REMEMBERED);
            self.answered.push_front((id, source, now));
        }
        allowed
    }
}

async fn pause() {
    tokio::time::sleep(Duration::from_millis(rand::random_range(0..=LONGEST_DELAY_MS))).await;
}

impl Dpws {
    /// Says Hello, and then answers for ever.
    pub(super) async fn answer_on(self: Arc<Self>, interface: Arc<Interface>) {
        pause().await;
        if !self.has_said_bye.load(Ordering::Relaxed) {
            self.announce("Hello", &interface).await;
        }
        let mut throttle = Throttle::new();
        let mut datagram = vec![0; LARGEST_DATAGRAM + 1];
        loop {
            let Ok((length @ ..=LARGEST_DATAGRAM, source)) = interface.socket.recv_from(&mut datagram).await else {
                continue;
            };
            let Some(own) = interface.address_toward(source) else { continue };
            // Nothing is said to a message that is faulty, or that wants its answer elsewhere (R1018).
            let request = Message::parse(&datagram[..length]).ok().filter(|it| it.check().is_ok() && it.wants_reply());
            let Some(request) = request else { continue };
            let base = self.base(own);
            if matches!(self.device.answer(&request, &base), Ok(Some((_, true))))
                && throttle.allows(Instant::now(), source.ip(), request.id())
            {
                tokio::spawn(self.clone().answer(request, base, interface.clone(), source));
            }
        }
    }

    /// The answer is made after the pause, so that messages leave in the order of their numbers.
    async fn answer(self: Arc<Self>, request: Message, base: String, interface: Arc<Interface>, to: SocketAddr) {
        if request.action_in(WSD) == Some("Probe") {
            pause().await;
        }
        if let Ok(Some((answer, _))) = self.device.answer(&request, &base)
            && !self.has_said_bye.load(Ordering::Relaxed)
        {
            let _ = interface.send(&answer.document(), to).await;
        }
    }

    pub(super) async fn announce(&self, name: &str, interface: &Interface) {
        let message = self.device.announcement(name, &self.base(interface.address())).document();
        if let Err(error) = interface.send(&message, (GROUP, self.settings.port).into()).await {
            tracing::warn!(%error, "cannot send a DPWS {name}");
        }
    }

    fn base(&self, own: Ipv4Addr) -> String {
        let (scheme, listener) = self.settings.listener;
        let host = if listener.ip().is_unspecified() { own.into() } else { listener.ip() };
        format!("{scheme}://{}", SocketAddr::new(host, listener.port()))
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::ms;

    use super::*;

    #[test]
    fn answers_are_limited_for_each_source_and_for_all_and_a_repeat_gets_none() {
        let mut throttle = Throttle::new();
        let start = Instant::now();
        let mut answered = |after, host: u8, ids: std::ops::Range<u32>| {
            let now = start + ms(after);
            let source = IpAddr::from([192, 0, 2, host]);
            ids.filter(|id| throttle.allows(now, source, Some(&format!("{host}/{id}")))).count()
        };
        assert_eq!([1, 2, 3, 4, 5, 6].map(|host| answered(0, host, 0..100)), [10, 10, 10, 10, 10, 0]);
        assert_eq!([answered(100, 1, 100..200), answered(100, 6, 0..100)], [0, 5]);
        assert_eq!([answered(2000, 1, 0..10), answered(2000, 1, 10..100)], [0, 10]);
    }
}
