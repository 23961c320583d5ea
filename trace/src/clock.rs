//! The many spellings of a time. One without a zone is taken as UTC: only differences matter.

use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use crate::number::{self, Mark, Micros};
use crate::reading::DateOrder;
use crate::same_day::SameDay;

/// Smaller numbers, before March 1973, are counts or spreadsheet days and no Unix times.
const EARLIEST_UNIX_SECONDS: f64 = 1e8;

#[derive(Clone, Copy)]
enum Spelling {
    Pattern(&'static str),
    Iso8601,
    Unix,
    /// `DD:HH:MM:SS`, as in some of the Internet Traffic Archive's logs.
    DayOfMonth,
    /// `01/02/2024` and a time, once the order of day and month is known.
    Numbered,
}

/// No text fits two of these, so the order in which they are tried changes no result.
const SPELLINGS: [Spelling; 18] = [
    Spelling::Pattern("%d/%b/%Y:%H:%M:%S%.f %z"),
    Spelling::Iso8601,
    Spelling::Unix,
    Spelling::DayOfMonth,
    Spelling::Numbered,
    Spelling::Pattern("%d/%b/%Y:%H:%M:%S%.f"),
    Spelling::Pattern("%d/%b/%Y %H:%M:%S%.f"),
    Spelling::Pattern("%d/%b/%Y %H:%M:%S%.f %z"),
    Spelling::Pattern("%d %b %Y %H:%M:%S%.f"),
    Spelling::Pattern("%b %d, %Y %H:%M:%S%.f"),
    Spelling::Pattern("%d-%b-%Y %H:%M:%S%.f"),
    Spelling::Pattern("%Y-%m-%d %H:%M:%S%.f %z"),
    Spelling::Pattern("%Y-%m-%d %H:%M:%S%.f UTC"),
    Spelling::Pattern("%Y/%m/%d %H:%M:%S%.f"),
    Spelling::Pattern("%d.%m.%Y %H:%M:%S%.f"),
    Spelling::Pattern("%d.%m.%Y %H:%M"),
    Spelling::Pattern("%a %b %d %H:%M:%S %Y"),
    Spelling::Pattern("%a, %d %b %Y %H:%M:%S GMT"),
];

/// Reads the times of one file, remembering how the last was spelt.
#[derive(Default)]
pub(crate) struct Clock {
    pub(crate) order: Option<DateOrder>,
    spelling: usize,
    same_day: SameDay,
    joined: Vec<u8>,
    last_day: u64,
    days_of_past_months: u64,
}

impl Clock {
    /// Either part may be empty, and `time` may hold its own date.
    pub(crate) fn read(&mut self, date: &[u8], time: &[u8]) -> Option<Micros> {
        if time.is_empty() {
            return self.read_whole(date);
        }
        if date.is_empty() || !is_time_of_day(time) {
            return self.read_whole(time);
        }
        let mut joined = std::mem::take(&mut self.joined);
        joined.clear();
        joined.extend_from_slice(date);
        // Spreadsheets drop the zero of an early hour.
        joined.extend_from_slice(if time[1] == b':' { b" 0" } else { b" " });
        joined.extend_from_slice(time);
        let micros = self.read_whole(&joined);
        self.joined = joined;
        micros
    }

    fn read_whole(&mut self, text: &[u8]) -> Option<Micros> {
        let text = match text {
            [b'[', inner @ .., b']'] => inner,
            _ => text,
        };
        if let Some(micros) = self.same_day.read(text) {
            return Some(micros);
        }
        (0..SPELLINGS.len()).find_map(|step| {
            let spelling = (self.spelling + step) % SPELLINGS.len();
            let micros = match SPELLINGS[spelling] {
                Spelling::Pattern(pattern) => by_pattern(pattern, text),
                Spelling::Iso8601 => iso_8601(text),
                Spelling::Unix => unix(text),
                Spelling::DayOfMonth => self.day_of_month(text),
                Spelling::Numbered => self.numbered(text),
            }?;
            self.spelling = spelling;
            if let Spelling::Pattern(_) | Spelling::Iso8601 = SPELLINGS[spelling] {
                self.same_day.remember(text, micros);
            }
            Some(micros)
        })
    }

    fn numbered(&mut self, text: &[u8]) -> Option<Micros> {
        let (date, time) = text.split_at(
            text.iter()
                .position(|byte| b" ,".contains(byte))
                .unwrap_or(text.len()),
        );
        let [first, second, year] = numbers_of(date)?;
        self.order = self.order.or(order_shown(date));
        let (day, month) = match self.order {
            _ if first == second => (first, second),
            Some(DateOrder::DayFirst) => (first, second),
            Some(DateOrder::MonthFirst) => (second, first),
            None => return None,
        };
        let year = if year < 100 {
            self.order.map(|_| 2000 + year)?
        } else {
            year
        };
        let time = str::from_utf8(time).ok()?.trim_start_matches(',').trim();
        let text = format!(
            "{year}-{month}-{day} {}",
            if time.is_empty() { "0:00" } else { time }
        );
        let patterns = [
            "%H:%M:%S%.f",
            "%H:%M",
            "%I:%M:%S%.f %p",
            "%I:%M %p",
            "%H:%M:%S%.f %z",
        ];
        patterns
            .into_iter()
            .find_map(|pattern| by_pattern(&format!("%Y-%m-%d {pattern}"), text.as_bytes()))
    }

    fn day_of_month(&mut self, text: &[u8]) -> Option<Micros> {
        let mut parts = text.split(|&byte| byte == b':').map(number::digits);
        let mut part = |below| parts.next()?.filter(|&value| value < below);
        let (day, hour, minute, second) = (part(32)?, part(24)?, part(60)?, part(61)?);
        parts.next().is_none().then_some(())?;
        let mut days = self.days_of_past_months;
        if day + 20 < self.last_day {
            self.days_of_past_months += self.last_day;
            days = self.days_of_past_months;
            self.last_day = day;
        } else if day > self.last_day + 20 && days > 0 {
            // A straggler from the month before.
            days = days.saturating_sub(day);
        } else {
            self.last_day = self.last_day.max(day);
        }
        let seconds = (((days + day) * 24 + hour) * 60 + minute) * 60 + second;
        Micros::try_from(seconds).ok()?.checked_mul(1_000_000)
    }
}

/// Whether `text` starts like `7:05` or `07:05`.
pub(crate) fn is_time_of_day(text: &[u8]) -> bool {
    matches!(
        text,
        [b'0'..=b'9', b':', _, _, ..] | [b'0'..=b'9', b'0'..=b'9', b':', _, _, ..]
    )
}

/// Whether `text` starts like `01/02/2024`, which means two different days.
pub(crate) fn is_ambiguous_date(text: &[u8]) -> bool {
    let mut parts = text.split(|&byte| byte == b'/' || byte == b'-');
    let mut short_number = || {
        parts
            .next()
            .is_some_and(|part| part.len() <= 2 && number::digits(part).is_some())
    };
    short_number() && short_number()
}

/// Those of `01/02/2024`.
fn numbers_of(date: &[u8]) -> Option<[u64; 3]> {
    let parts = is_ambiguous_date(date).then(|| date.split(|byte| b"/-".contains(byte)))?;
    parts
        .take(4)
        .map(number::digits)
        .collect::<Option<Vec<_>>>()?
        .try_into()
        .ok()
}

/// The order of day and month, if a date in the line can be read only one way.
pub(crate) fn order_shown(line: &[u8]) -> Option<DateOrder> {
    line.split(|byte| b" \t,;|\"[".contains(byte))
        .find_map(|word| match numbers_of(word)? {
            [13..=31, 1..=12, 1000..=9999] => Some(DateOrder::DayFirst),
            [1..=12, 13..=31, 1000..=9999] => Some(DateOrder::MonthFirst),
            _ => None,
        })
}

/// Whether `text` is like `20240301`.
pub(crate) fn is_bare_date(text: &[u8]) -> bool {
    text.len() == 8
        && text.starts_with(b"20")
        && strtime::parse("%Y%m%d", text).is_ok_and(|date| date.to_date().is_ok())
}

fn by_pattern(pattern: &str, text: &[u8]) -> Option<Micros> {
    let parsed = strtime::parse(pattern, text).ok()?;
    let civil = parsed.to_datetime().ok()?;
    // `%Y` also takes the `24` of `24/01/02`, which may well be a day.
    (civil.year() >= 1000).then_some(())?;
    let offset = parsed.offset().unwrap_or(Offset::UTC);
    offset
        .to_timestamp(civil)
        .ok()
        .map(Timestamp::as_microsecond)
}

fn iso_8601(text: &[u8]) -> Option<Micros> {
    // Without its dashes, a date could not be told from a Unix time.
    (text.get(4) == Some(&b'-')).then_some(())?;
    let pieces = Pieces::parse(text).ok()?;
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let offset = pieces.to_numeric_offset().unwrap_or(Offset::UTC);
    offset
        .to_timestamp(civil)
        .ok()
        .map(Timestamp::as_microsecond)
}

/// Seconds, or milli-, micro- or nanoseconds, told apart by size.
fn unix(text: &[u8]) -> Option<Micros> {
    let plain = str::from_utf8(text).ok()?.parse().ok();
    let value: f64 = plain
        .or_else(|| number::decimal(text, Mark::Comma))
        .or_else(|| number::decimal(text, Mark::Point))?;
    [1.0, 1e3, 1e6, 1e9]
        .into_iter()
        .find(|per_second| (EARLIEST_UNIX_SECONDS..1e10).contains(&(value / per_second)))
        .map(|per_second| (value * (1e6 / per_second)).round() as Micros)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_instant_in_every_spelling() {
        let mut clock = Clock::default();
        for (date, time) in [
            ("", "09/Sep/2001:03:46:40 +0200"),
            ("", "[09/Sep/2001:01:46:40.000]"),
            ("", "2001-09-08T21:46:40-04:00"),
            ("", "2001-09-09 01:46:40Z"),
            ("", "2001-09-09 02:46:40 +0100"),
            ("", "1000000000.000"),
            ("", "1000000000000"),
            ("", "Sun Sep  9 01:46:40 2001"),
            ("", "Sun, 09 Sep 2001 01:46:40 GMT"),
            ("", "9 Sep 2001 01:46:40"),
            ("Sep 9, 2001", "01:46:40"),
            ("2001-09-09", "1:46:40"),
            ("09/Sep/2001", "01:46:40"),
            ("09.09.2001", "01:46:40"),
            ("2001/09/09 01:46:40", ""),
        ] {
            let micros = clock.read(date.as_bytes(), time.as_bytes());
            assert_eq!(micros, Some(1_000_000_000_000_000), "{date} {time}");
        }
    }

    #[test]
    fn what_is_no_certain_time_is_refused() {
        for text in [
            "01/02/2024 10:00:00",
            "01/02/24 10:00:00",
            "31/Feb/2024:10:00:00 +0000",
            "45123.5",
            "20240102100000",
            "nan",
        ] {
            assert_eq!(Clock::default().read(b"", text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn shortened_dates_run_on_into_the_next_month() {
        let mut clock = Clock::default();
        let seconds = ["30:23:59:58", "01:00:00:01", "30:23:59:59", "01:00:00:02"]
            .map(|text| clock.read(b"", text.as_bytes()).unwrap() / 1_000_000);
        assert_eq!(seconds.map(|second| second - seconds[0]), [0, 3, 1, 4]);
    }

    #[test]
    fn the_shortcut_changes_no_result() {
        let mut experienced = Clock::default();
        for text in [
            "01/Mar/2012:10:00:00 +0100",
            "01/Mar/2012:23:59:59 +0100",
            "01/Mar/2012:24:00:00 +0100",
            "01/Mar/2012:23:59:60 +0100",
            "01/Mar/2012:23:59:60 +0100",
            "01/Mar/2013:23:59:00 +0100",
            "01/Mar/2013:23:59:01 +0200",
            "02/Mar/2013:23:59:01 +0200",
            "2024-03-01T10:00:00.25+01:00:00",
            "2024-03-01T10:00:00.25+02:00:00",
            "2024-03-01T11:00:07.25+02:00:00",
            "2024-03-01T11:00:07.75+02:00:00",
        ] {
            let afresh = Clock::default().read(b"", text.as_bytes());
            assert_eq!(experienced.read(b"", text.as_bytes()), afresh, "{text}");
        }
    }
}
