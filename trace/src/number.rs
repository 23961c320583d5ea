//! Numbers as logs and spreadsheets spell them.

/// Microseconds since the start of 1970.
pub(crate) type Micros = i64;

/// Plain decimal digits and nothing else.
pub(crate) fn digits(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |sum, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        sum.checked_mul(10)?.checked_add(digit.into())
    })
}

/// A number known to be whole, so that `1,713`, `1.713` and `1713.0` are all the same.
pub(crate) fn whole(text: &[u8]) -> Option<u64> {
    digits(text).or_else(|| {
        [Mark::Point, Mark::Comma]
            .into_iter()
            .filter_map(|mark| decimal(text, mark))
            .filter(|value| value.fract() == 0.0 && *value < 1e18)
            .map(|value| value as u64)
            .max()
    })
}

/// The character before the decimals. The other one may group thousands.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Mark {
    Point,
    Comma,
}

/// A finite number that is not negative, with `mark` before its decimals.
pub(crate) fn decimal(text: &[u8], mark: Mark) -> Option<f64> {
    let (mark, grouping) = match mark {
        Mark::Point => ('.', ','),
        Mark::Comma => (',', '.'),
    };
    let narrow =
        |wide: char| char::from_digit(u32::from(wide).wrapping_sub(0xff10), 10).unwrap_or(wide);
    let text: String = str::from_utf8(text)
        .ok()?
        .trim()
        .chars()
        .map(narrow)
        .collect();
    let text = text.strip_prefix('+').unwrap_or(&text);
    let (text, divisor) = match text.strip_suffix('%') {
        Some(percent) => (percent.trim_end(), 100.0),
        None => (text, 1.0),
    };
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (integer, fraction) = mantissa.split_once(mark).unwrap_or((mantissa, ""));
    let groups: Vec<&str> = integer
        .split([grouping, ' ', '\'', '\u{a0}', '\u{202f}', '\u{2019}'])
        .collect();
    if let [first, middle @ .., last] = &groups[..] {
        // India groups by two above the thousands.
        let well_grouped = (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && middle.iter().all(|group| (2..=3).contains(&group.len()))
            && last.len() == 3;
        well_grouped.then_some(())?;
    }
    let integer = groups.concat();
    let mut all_digits = integer.bytes().chain(fraction.bytes());
    all_digits.all(|byte| byte.is_ascii_digit()).then_some(())?;
    let value: f64 = format!("{integer}.{fraction}e{exponent}").parse().ok()?;
    value.is_finite().then_some(value / divisor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spelling_is_read_only_with_the_marks_that_fit_it() {
        let read = |text: &str| [Mark::Point, Mark::Comma].map(|m| decimal(text.as_bytes(), m));
        assert_eq!(read("12"), [Some(12.0), Some(12.0)]);
        assert_eq!(read("0,125"), [None, Some(0.125)]);
        assert_eq!(read("1,250"), [Some(1250.0), Some(1.25)]);
        assert_eq!(read("1.234,5"), [None, Some(1234.5)]);
        assert_eq!(read("1\u{a0}234.5"), [Some(1234.5), None]);
        assert_eq!(read("2,5E-01"), [None, Some(0.25)]);
        assert_eq!(read("50 %"), [Some(0.5), Some(0.5)]);
        for wrong in ["", ".", "-1", "nan", "inf", "1e999", "1,2,3", "12 kB"] {
            assert_eq!(read(wrong), [None, None], "{wrong}");
        }
    }

    #[test]
    fn whole_numbers_may_be_grouped_or_end_in_zero_decimals() {
        for text in ["2000", "2,000", "2.000", "2 000", "2000.0", "2.000,00"] {
            assert_eq!(whole(text.as_bytes()), Some(2000), "{text}");
        }
        assert_eq!(whole(b"1.5"), None);
        assert_eq!(whole(b"99999999999999999999"), None);
    }
}
