//! Key presses, from the telephone events of RFC 4733.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// By event code.
const KEYS: &[u8; 16] = b"0123456789*#ABCD";
/// A sender reports on a held key every 50 ms or so. After this long, a packet is no such report.
const LONGEST_BETWEEN_REPORTS: Duration = Duration::from_millis(300);
/// Enough to know any late or repeated packet by.
const REMEMBERED: usize = 8;

struct Press {
    code: u8,
    timestamp: u32,
    has_ended: bool,
    last_report: Instant,
}

/// Tells each press once, at the first of its many packets. It goes by timestamps alone, since senders number these
/// packets in every way.
#[derive(Default)]
pub(crate) struct Keypad {
    presses: VecDeque<Press>,
}

impl Keypad {
    /// Returns the key if the packet is the first of a press.
    pub fn handle_event(&mut self, now: Instant, timestamp: u32, marker: bool, payload: &[u8]) -> Option<char> {
        let &[code, flags, _, _, ..] = payload else { return None };
        let key = char::from(*KEYS.get(usize::from(code))?);
        let is_end = flags & 0x80 != 0;
        let is_recent = |press: &Press| now < press.last_report + LONGEST_BETWEEN_REPORTS;
        let is_same = |(age, press): &(usize, &mut Press)| match press.timestamp == timestamp {
            _ if press.code != code => false,
            // A tester that plays one capture twice repeats its timestamp too.
            true => is_end || !press.has_ended || is_recent(press),
            // A long press goes on under a new timestamp (section 2.5.1.3), and some senders change it in each packet.
            false => *age == 0 && !marker && !press.has_ended && is_recent(press),
        };
        if let Some((_, press)) = self.presses.iter_mut().enumerate().find(is_same) {
            *press = Press { code, timestamp, has_ended: press.has_ended || is_end, last_report: now };
            return None;
        }
        self.presses.truncate(REMEMBERED - 1);
        self.presses.push_front(Press { code, timestamp, has_ended: is_end, last_report: now });
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use voxverify_testing::ms;

    use super::*;

    /// Each packet has its time in milliseconds, its timestamp, its code, and `M` for a marker or `E` for an end.
    fn keys(packets: &[(u64, u32, u8, char)]) -> String {
        let start = Instant::now();
        let mut keypad = Keypad::default();
        let hear = |&(at, timestamp, code, mark): &(u64, u32, u8, char)| {
            keypad.handle_event(start + ms(at), timestamp, mark == 'M', &[code, u8::from(mark == 'E') << 7, 0, 160])
        };
        packets.iter().filter_map(hear).collect()
    }

    #[test]
    fn a_press_counts_once_whichever_of_its_packets_are_lost_repeated_or_late() {
        assert_eq!(keys(&[(0, 1, 5, 'M'), (50, 1, 5, ' '), (99, 1, 5, 'E'), (99, 1, 5, 'E'), (900, 1, 5, 'E')]), "5");
        assert_eq!(keys(&[(0, 1, 11, 'E'), (10, 1, 11, 'M')]), "#");
        assert_eq!(keys(&[(0, 1, 1, 'M'), (90, 800, 2, 'M'), (95, 1, 1, 'E'), (150, 800, 2, 'E')]), "12");
        assert_eq!(keys(&[(0, 1, 7, 'M'), (50, 400, 7, ' '), (99, 800, 7, 'E'), (99, 800, 7, 'E')]), "7");
    }

    #[test]
    fn the_same_key_twice_counts_twice_and_what_is_no_key_does_not_count() {
        assert_eq!(keys(&[(0, 1, 5, 'M'), (50, 1, 5, 'E'), (100, 800, 5, ' ')]), "55");
        assert_eq!(keys(&[(0, 1, 5, 'M'), (100, 800, 5, 'M')]), "55");
        assert_eq!(keys(&[(0, 1, 5, 'M'), (50, 1, 5, 'E'), (500, 1, 5, 'M'), (550, 1, 5, 'E')]), "55");
        assert_eq!(keys(&[(0, 1, 16, 'M'), (50, 9, 255, 'M')]), "");
        assert_eq!(Keypad::default().handle_event(Instant::now(), 0, true, &[5, 0]), None);
    }
}
