//! XML Schema's booleans, times and durations. Times are milliseconds since 1970.

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};

/// A longer duration is cut to this.
const MOST_YEARS: f64 = 1000.0;

/// Liberty's own examples say "True".
pub fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}

/// One without a zone is in UTC.
pub fn time(text: &str) -> Option<i64> {
    // .NET's way to say "never" is a day past the last that the library has.
    let text = text.replace("9999-12-31T", "9999-12-29T");
    let time: Timestamp = text.parse().or_else(|_| format!("{text}Z").parse()).ok()?;
    Some(time.as_millisecond())
}

pub fn write_time(time: i64) -> String {
    Timestamp::from_millisecond(time).unwrap_or(Timestamp::MAX).to_string()
}

/// The number before each letter, in this order. Only seconds can have a fraction.
fn amounts(mut text: &str, letters: [char; 3]) -> Option<[f64; 3]> {
    let mut amounts = [0.0; 3];
    for (amount, letter) in amounts.iter_mut().zip(letters) {
        if let Some((number, rest)) = text.split_once(letter) {
            let is_plain = number.chars().all(|it| it.is_ascii_digit() || (it, letter) == ('.', 'S'));
            (*amount, text) = (number.parse().ok().filter(|_| is_plain)?, rest);
        }
    }
    text.is_empty().then_some(amounts)
}

/// When a duration that begins at `start` ends. Months differ in length, so it depends on the start. The library's
/// own parser refuses durations that XML Schema allows.
pub fn after(start: i64, duration: &str) -> Option<i64> {
    let (sign, duration) = duration.strip_prefix('-').map_or((1, duration), |rest| (-1, rest));
    let parts = duration.strip_prefix('P').filter(|it| !it.is_empty() && !it.ends_with('T'))?;
    let (date, clock) = parts.split_once('T').unwrap_or((parts, ""));
    let [years, months, days] = amounts(date, ['Y', 'M', 'D'])?;
    let [hours, minutes, seconds] = amounts(clock, ['H', 'M', 'S'])?;
    let months = Span::new().months(sign * (12.0 * years + months).min(12.0 * MOST_YEARS) as i64);
    let seconds = (((days * 24.0 + hours) * 60.0 + minutes) * 60.0 + seconds).min(MOST_YEARS * 365.0 * 86_400.0);
    let start = Timestamp::from_millisecond(start).ok()?.to_zoned(TimeZone::UTC);
    Some(
        start.saturating_add(months).timestamp().as_millisecond()
            + sign * ((seconds * 1e6).round() / 1e3).ceil() as i64,
    )
}

pub fn write_duration(milliseconds: i64) -> String {
    format!("PT{}S", milliseconds.max(0) as f64 / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_durations_are_read_as_xml_schema_has_them() {
        let start = time("2027-01-31T00:00:00Z").unwrap();
        for same in ["2027-01-31T01:00:00.0004+01:00", "2027-01-31T00:00:00"] {
            assert_eq!(time(same), Some(start));
        }
        assert_eq!(write_time(after(start, "P1M").unwrap()), "2027-02-28T00:00:00Z");
        let lengths = ["PT0.5S", "P0Y0M1DT0H", "-PT1S", "P0D", "1h", "P", ""].map(|it| Some(after(start, it)? - start));
        assert_eq!(lengths, [Some(500), Some(86_400_000), Some(-1000), Some(0), None, None, None]);
        for malformed in ["PT", "P1DT", "P1.5D", "P1D1Y", "PT1e3S", "P-1D"] {
            assert_eq!(after(start, malformed), None, "{malformed}");
        }
        assert_eq!(["PT0.0001S", "PT1.0000000001S"].map(|it| after(0, it)), [Some(1), Some(1000)]);
        let far = [after(start, "P10675199DT2H48M5.4775807S"), after(start, "P99999Y"), time("9999-12-31T23:59:59Z")];
        assert!(far.iter().all(|&it| it > time("3000-01-01T00:00:00Z")));
        assert_eq!([write_duration(1500), write_duration(3_600_000)], ["PT1.5S", "PT3600S"]);
    }
}
