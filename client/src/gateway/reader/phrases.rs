//! Times and counts in plain words.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

/// A number of things, such as "1 file" or "12,000 files".
pub(super) fn counted(count: u64, thing: &str) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    format!(
        "{} {thing}{}",
        groups.join(","),
        if count == 1 { "" } else { "s" }
    )
}

/// A length of time in one round unit, such as "3 minutes".
pub(super) fn span(time: Duration) -> String {
    let (unit_seconds, name) = match time.as_secs() {
        ..90 => (1.0, "second"),
        90..5400 => (60.0, "minute"),
        5400..129_600 => (3600.0, "hour"),
        _ => (86_400.0, "day"),
    };
    counted(
        (time.as_secs_f64() / unit_seconds).round().max(1.0) as u64,
        name,
    )
}

fn formatted(seconds: u64, zone: TimeZone, format: &str) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|seconds| Timestamp::from_second(seconds).ok());
    time.map_or(String::new(), |time| {
        time.to_zoned_datetime(zone).strftime(format).to_string()
    })
}

/// A file's date, of which only the day in UTC is aired.
pub(super) fn file_date(seconds: u64) -> String {
    formatted(seconds, TimeZone::UTC, "%-d %b %Y")
}

/// The local day of a time in seconds since 1970.
pub(super) fn day(seconds: u64) -> String {
    formatted(seconds, TimeZone::system(), "%A, %-d %B %Y")
}

/// The local day and time of a time in seconds since 1970.
pub(super) fn moment(seconds: u64) -> String {
    formatted(seconds, TimeZone::system(), "%-d %B %Y at %H:%M %Z")
}

/// The time in seconds since 1970.
pub(super) fn now() -> u64 {
    std::time::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}
